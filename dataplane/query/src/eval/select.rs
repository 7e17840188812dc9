//! Runs a select in memory: the loops over one item, subqueries, and the stages that must see all their rows at once.

use std::collections::{BTreeMap, BTreeSet};

use orrery_model::Error;

use super::Runtime;
use crate::Result;
use crate::aggregate::Accumulator;
use crate::bound::{Column, Grouping, Select, Step};
use crate::budget::{check_weight, checked};
use crate::syntax::SubqueryKind;
use crate::value::Value;
use crate::value::key;

/// What holding one more row or group costs.
const ROW_STEPS: u64 = 8;

/// Is called for each tuple, and says whether to go on.
type Visit<'v, 'a> = &'v mut dyn FnMut(&mut Runtime<'a>) -> Result<bool>;

impl Grouping {
    pub fn accumulators(&self) -> Vec<Accumulator> {
        self.aggregates.iter().map(|(_, aggregate, _)| Accumulator::new(*aggregate)).collect()
    }
}

impl<'a> Runtime<'a> {
    /// Binds the variables of each tuple in turn. False when `visit` stopped it.
    pub fn for_each_tuple(&mut self, steps: &[Step], visit: Visit<'_, 'a>) -> Result<bool> {
        for (at, step) in steps.iter().enumerate() {
            match (step, self.eval(step.expr())?) {
                (Step::Filter(_), Value::Bool(true)) => {}
                (Step::Bind(slot, _), value) if value.is_defined() => self.variables[*slot] = value,
                (Step::Each(slot, _), Value::Array(elements)) => {
                    for element in elements.iter() {
                        self.budget().spend(1)?;
                        self.variables[*slot] = element.clone();
                        if !self.for_each_tuple(&steps[at + 1..], visit)? {
                            return Ok(false);
                        }
                    }
                    return Ok(true);
                }
                _ => return Ok(true),
            }
        }
        visit(self)
    }

    /// Adds the present tuple to a group.
    pub fn accumulate(&mut self, grouping: &Grouping, group: &mut [Accumulator]) -> Result<()> {
        for ((_, aggregate, argument), accumulator) in grouping.aggregates.iter().zip(group) {
            let (value, before) = (self.eval(argument)?, accumulator.weight());
            self.budget().spend_on_reading(if aggregate.compares() {
                value.weight()
            } else {
                value.weight().min(4096)
            })?;
            accumulator.add(value);
            self.budget().spend_on_writing(accumulator.weight().saturating_sub(before))?;
            check_weight(accumulator.weight())?;
        }
        Ok(())
    }

    /// Puts a group's results where the projection reads them.
    pub fn enter_group(&mut self, grouping: &Grouping, group: Vec<Accumulator>) -> Result<()> {
        for ((slot, ..), accumulator) in grouping.aggregates.iter().zip(group) {
            self.variables[*slot] = checked(accumulator.result())?;
        }
        Ok(())
    }

    pub fn push_columns(&mut self, key: &mut Vec<u8>, columns: &[Column]) -> Result<()> {
        for column in columns {
            let value = self.eval(&column.expr)?;
            self.budget().spend_on_writing(value.as_str().map_or(0, str::len))?;
            key::push_column(key, &value, column.descending);
        }
        Ok(())
    }

    pub(super) fn subquery(&mut self, kind: SubqueryKind, select: &Select) -> Result<Value> {
        match kind {
            SubqueryKind::Exists => Ok((!self.rows(select, 1)?.is_empty()).into()),
            SubqueryKind::Array => checked(Value::array(self.rows(select, usize::MAX)?)),
            SubqueryKind::Scalar => match &self.rows(select, 2)?[..] {
                [] => Ok(Value::Undefined),
                [only] => Ok(only.clone()),
                _ => Err(Error::bad_request(
                    "A scalar subquery returned more than one row. Wrap it in ARRAY( ), or aggregate it.",
                )),
            },
        }
    }

    /// Up to `count_max` of the select's rows.
    pub fn rows(&mut self, select: &Select, count_max: usize) -> Result<Vec<Value>> {
        let count_max = select.limit.map_or(count_max, |limit| count_max.min(limit as usize));
        let needed = count_max.saturating_add(select.offset as usize);
        let can_stop_early = select.order.is_empty() && !select.distinct;
        let mut rows: Vec<(Vec<u8>, Value)> = Vec::new();
        let mut project = |runtime: &mut Runtime<'a>| {
            let row = runtime.eval(&select.projection)?;
            if row.is_defined() {
                runtime.budget().spend(ROW_STEPS)?;
                let mut sort_key = Vec::new();
                runtime.push_columns(&mut sort_key, &select.order)?;
                rows.push((sort_key, row));
            }
            Ok(!can_stop_early || rows.len() < needed)
        };
        match &select.grouping {
            None => drop(self.for_each_tuple(&select.steps, &mut project)?),
            Some(grouping) => {
                for group in self.groups(&select.steps, grouping)? {
                    self.enter_group(grouping, group)?;
                    project(self)?;
                }
            }
        }
        rows.sort_by(|left, right| left.0.cmp(&right.0));
        let mut rows: Vec<Value> = rows.into_iter().map(|(_, row)| row).collect();
        if select.distinct {
            self.budget().spend_on_writing(super::weight_of(&rows))?;
            let mut seen = BTreeSet::new();
            rows.retain(|row| seen.insert(key::of(row)));
        }
        Ok(rows.into_iter().skip(select.offset as usize).take(count_max).collect())
    }

    fn groups(&mut self, steps: &[Step], grouping: &Grouping) -> Result<Vec<Vec<Accumulator>>> {
        let mut groups = BTreeMap::new();
        if grouping.keys.is_empty() {
            groups.insert(Vec::new(), grouping.accumulators());
        }
        self.for_each_tuple(steps, &mut |runtime| {
            let mut identity = Vec::new();
            runtime.push_identity(&mut identity, &grouping.keys)?;
            if !groups.contains_key(&identity) {
                runtime.budget().spend(ROW_STEPS * (1 + 2 * grouping.aggregates.len() as u64))?;
            }
            let group = groups.entry(identity).or_insert_with(|| grouping.accumulators());
            runtime.accumulate(grouping, group).map(|()| true)
        })?;
        Ok(groups.into_values().collect())
    }
}
