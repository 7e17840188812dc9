//! A query of the one item that a patch is about to change.

use orrery_model::Timestamp;
use orrery_model::schema::ContainerSettings;

use crate::bind::{Binder, Parameters};
use crate::bound::{ITEM, Input};
use crate::clock::Clock;
use crate::eval::{Runtime, no_udfs};
use crate::value::Value;
use crate::{Result, json, syntax};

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
        let (mut stages, item) = (vec![&select], json::parse_item(item, None));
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
