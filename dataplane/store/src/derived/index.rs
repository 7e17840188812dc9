//! The rows of a container's indexes.

use orrery_model::schema::Container;
use orrery_model::{Epk, Item};

use crate::{Result, Staged};

#[derive(Debug)]
pub struct Index {}

impl Index {
    pub fn new(_container: &Container) -> Index {
        Index {}
    }

    pub fn update(
        &self,
        _rows: &mut Staged<'_>,
        _key: &Epk,
        _before: Option<&Item>,
        _after: Option<&Item>,
    ) -> Result<()> {
        Ok(())
    }

    pub fn adopt(&self, _rows: &mut Staged<'_>, _previous: Option<&Index>) -> Result<()> {
        Ok(())
    }

    pub fn upkeep(&self, _rows: &mut Staged<'_>) -> Result<bool> {
        Ok(false)
    }
}
