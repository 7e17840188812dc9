//! Queries of things that are in no partition: databases, offers, conflicts and the like.

use std::collections::BTreeMap;

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::ContainerSettings;
use orrery_model::{EpkRange, Timestamp};

use crate::eval::no_udfs;
use crate::index::{Coverage, Definition, Indexer};
use crate::partition::{Keys, Partition, Rids, Source};
use crate::{QueryPage, Result};

/// Runs a query over resources, each given with a number that orders it and that stays its own from page to page.
pub fn query_resources(body: &[u8], resources: Vec<(u64, Bytes)>, page: &Page, now: Timestamp) -> Result<QueryPage> {
    let source = Listed { resources: resources.into_iter().collect(), indexer: Indexer::new(Definition::disabled()) };
    let (scope, settings) = (Scope::Range(EpkRange::ALL), ContainerSettings::default());
    Partition { source: &source, scope: &scope, settings: &settings, udfs: &no_udfs }.page(body, page, now)
}

struct Listed {
    resources: BTreeMap<u64, Bytes>,
    indexer: Indexer,
}

impl Source for Listed {
    fn coverage(&self) -> Coverage<'_> {
        Coverage { current: &self.indexer, earlier: &[] }
    }

    fn entries(&self, _: &[u8], _: &[u8], _: bool) -> Keys<'_> {
        Box::new(std::iter::empty())
    }

    fn rids(&self, first: u64, backward: bool) -> Rids<'_> {
        match backward {
            false => Box::new(self.resources.range(first..).map(|(rid, _)| Ok(*rid))),
            true => Box::new(self.resources.range(..=first).rev().map(|(rid, _)| Ok(*rid))),
        }
    }

    fn rids_under_prefix(&self) -> Option<Rids<'_>> {
        None
    }

    fn is_visible(&self, rid: u64) -> Result<bool> {
        Ok(self.resources.contains_key(&rid))
    }

    fn item(&self, rid: u64, _: bool) -> Result<Option<Bytes>> {
        Ok(self.resources.get(&rid).cloned())
    }
}
