//! Queries against one view of a partition.

use orrery_model::request::{Page, Scope};
use orrery_model::{Epk, Error, Reply};
use orrery_store::{Result, View};

use crate::Context;

pub fn run(_context: &Context<'_>, _view: &dyn View, _scope: &Scope, _request: &[u8]) -> Result<Reply> {
    Ok(Error::new(501, "queries are not built yet").into())
}

pub fn run_in_script(
    _context: &Context<'_>,
    _view: &dyn View,
    _key: &Epk,
    _spec: &[u8],
    _page: &Page,
) -> Result<Reply> {
    Ok(Error::new(501, "queries are not built yet").into())
}
