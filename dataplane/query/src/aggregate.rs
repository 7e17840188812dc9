//! Aggregates, as states that partitions build apart and that are then merged.

use std::collections::BTreeMap;

use crate::value::Value;
use crate::value::key;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregate {
    Count,
    CountIf,
    Sum,
    Average,
    Min,
    Max,
    MakeList,
    MakeSet,
    /// The value of an expression that is the same throughout a group.
    First,
}

impl Aggregate {
    pub fn named(name: &str) -> Option<Aggregate> {
        const NAMES: [(&str, Aggregate); 8] = [
            ("COUNT", Aggregate::Count),
            ("COUNTIF", Aggregate::CountIf),
            ("SUM", Aggregate::Sum),
            ("AVG", Aggregate::Average),
            ("MIN", Aggregate::Min),
            ("MAX", Aggregate::Max),
            ("MAKELIST", Aggregate::MakeList),
            ("MAKESET", Aggregate::MakeSet),
        ];
        NAMES.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, aggregate)| *aggregate)
    }

    /// Whether it may read all of each value, to compare it with those that it has kept.
    pub fn compares(self) -> bool {
        matches!(self, Aggregate::Min | Aggregate::Max | Aggregate::MakeSet)
    }
}

#[derive(Clone, Debug)]
pub struct Accumulator {
    aggregate: Aggregate,
    count: f64,
    /// The second part holds what rounding took from the first, so that the order of the terms hardly matters.
    sum: (f64, f64),
    /// Set by a value of a type that the aggregate has no meaning for. The result is then undefined.
    is_spoilt: bool,
    kept: Value,
    list: Vec<Value>,
    set: BTreeMap<Vec<u8>, Value>,
    collected_weight: usize,
}

impl Accumulator {
    pub fn new(aggregate: Aggregate) -> Accumulator {
        let (count, sum, is_spoilt, kept, list, set, collected_weight) = Default::default();
        Accumulator { aggregate, count, sum, is_spoilt, kept, list, set, collected_weight }
    }

    pub fn of<'v>(aggregate: Aggregate, values: impl IntoIterator<Item = &'v Value>) -> Value {
        let mut accumulator = Accumulator::new(aggregate);
        values.into_iter().for_each(|value| accumulator.add(value.clone()));
        accumulator.result()
    }

    pub fn weight(&self) -> usize {
        size_of::<Accumulator>() + self.kept.weight() + self.collected_weight
    }

    pub fn add(&mut self, value: Value) {
        match (self.aggregate, &value) {
            (_, Value::Undefined) => {}
            (Aggregate::Count, _) => self.count += 1.0,
            (Aggregate::CountIf, _) => self.count += f64::from(u8::from(value.is_true())),
            (Aggregate::Sum | Aggregate::Average, Value::Number(number)) => {
                self.count += 1.0;
                self.add_to_sum(number.as_f64());
            }
            (Aggregate::Sum | Aggregate::Average, _) => self.is_spoilt = true,
            (Aggregate::Min | Aggregate::Max, _) if value.is_nested() => self.is_spoilt = true,
            (Aggregate::Min | Aggregate::Max | Aggregate::First, _) if !self.kept.is_defined() => self.kept = value,
            (Aggregate::Min, _) if value.rank(&self.kept).is_lt() => self.kept = value,
            (Aggregate::Max, _) if value.rank(&self.kept).is_gt() => self.kept = value,
            (Aggregate::Min | Aggregate::Max | Aggregate::First, _) => {}
            (Aggregate::MakeList, _) => {
                self.collected_weight += value.weight();
                self.list.push(value);
            }
            (Aggregate::MakeSet, _) => {
                let weight = value.weight();
                self.collected_weight += if self.set.insert(key::of(&value), value).is_none() { weight } else { 0 };
            }
        }
    }

    fn add_to_sum(&mut self, term: f64) {
        let (sum, total) = (self.sum.0, self.sum.0 + term);
        let lost = if sum.abs() >= term.abs() { (sum - total) + term } else { (term - total) + sum };
        self.sum = (total, self.sum.1 + if total.is_finite() { lost } else { 0.0 });
    }

    /// What [`merge`](Self::merge) takes: the count, the sum in two parts, whether it is spoilt, and the values kept.
    pub fn state(&self) -> Value {
        let numbers = [self.count, self.sum.0, self.sum.1].map(Value::from);
        let kept = self.list.iter().chain(self.set.values()).chain([&self.kept]).cloned();
        Value::array(numbers.into_iter().chain([self.is_spoilt.into()]).chain(kept))
    }

    /// `None` for a value that is no state.
    pub fn merge(&mut self, state: &Value) -> Option<()> {
        let [count, sum, lost, is_spoilt, kept @ ..] = state.as_array()? else { return None };
        self.count += count.as_f64()?;
        self.add_to_sum(sum.as_f64()?);
        self.sum.1 += lost.as_f64()?;
        self.is_spoilt |= is_spoilt.as_bool()?;
        kept.iter().for_each(|value| self.add(value.clone()));
        Some(())
    }

    pub fn result(self) -> Value {
        let sum = self.sum.0 + self.sum.1;
        match self.aggregate {
            _ if self.is_spoilt => Value::Undefined,
            Aggregate::Count | Aggregate::CountIf => self.count.into(),
            Aggregate::Sum => sum.into(),
            Aggregate::Average => (self.count > 0.0).then(|| sum / self.count).into(),
            Aggregate::Min | Aggregate::Max | Aggregate::First => self.kept,
            Aggregate::MakeList => Value::array(self.list),
            Aggregate::MakeSet => Value::array(self.set.into_values()),
        }
    }
}
