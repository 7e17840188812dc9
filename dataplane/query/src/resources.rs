//! Queries of things that are in no partition: databases, offers, conflicts and the like, and the item of a patch.

use std::collections::BTreeMap;

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::ContainerSettings;
use orrery_model::{EpkRange, Timestamp};

use crate::bind::{Binder, Parameters};
use crate::bound::{ITEM, Input};
use crate::eval::{Clock, Runtime, no_udfs};
use crate::index::{Coverage, Definition, Indexer};
use crate::partition::{Keys, Partition, Rids, Source};
use crate::value::Value;
use crate::{QueryPage, Result, json, syntax};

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

/// The condition of a patch: a query without its SELECT clause, such as `FROM c WHERE c.stock > 0`.
pub struct Condition {
    text: String,
    query: syntax::Query,
}

impl Condition {
    pub fn parse(text: &str) -> Result<Condition> {
        Ok(Condition { text: text.into(), query: syntax::parse_condition(text)? })
    }

    pub fn matches(&self, item: &[u8], settings: &ContainerSettings, now: Timestamp) -> Result<bool> {
        let (parameters, clock) = (Parameters::new(), Clock::at(now));
        let mut binder = Binder::new(&self.text, &parameters, settings, Some(clock));
        let select = binder.query(&self.query)?;
        let mut runtime = Runtime::new(binder.slot_count, clock, settings.geometry, &no_udfs);
        let (mut stages, item) = (vec![&select], json::parse_stored(item, None)?);
        while let Some(Input::Rows(inner)) = stages.last().map(|stage| &stage.input) {
            stages.push(inner);
        }
        let rows = stages.into_iter().rev().try_fold(item, |input, stage| {
            runtime.variables[ITEM] = input;
            runtime.rows(stage, usize::MAX).map(Value::array)
        })?;
        Ok(rows.as_array().is_some_and(|rows| !rows.is_empty()))
    }
}
