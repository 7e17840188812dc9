//! Unique keys: (key, hash of one unique key's values, id) → nothing.
//!
//! The table refuses nothing itself. Several ids may stand under one hash: an expired item frees its unique keys at
//! once, and a tentative item may share one with a confirmed item until the hub has decided.

use std::collections::BTreeMap;

use bytes::Bytes;
use orrery_model::{Epk, Item, json};
use serde_json::Value;

use super::change::Change;
use crate::items::rows as item_rows;
use crate::{Direction, Result, RowKey, Staged, Table, View};

#[derive(Debug)]
pub(super) struct UniqueKeys(Vec<Vec<String>>);

impl UniqueKeys {
    pub fn new(unique_keys: &[Vec<String>]) -> UniqueKeys {
        UniqueKeys(unique_keys.to_vec())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn update(&self, rows: &mut Staged<'_>, Change { key, id, before, after, .. }: Change<'_>) {
        if self.is_empty() {
            return;
        }
        let row_keys = |item: Option<&Item>| -> Vec<Bytes> {
            let values = item.into_iter().flat_map(|item| self.values_of(item));
            values.map(|values| prefix(key, &values).raw(id.as_bytes()).into()).collect()
        };
        let (before, after) = (row_keys(before), row_keys(after));
        for removed in before.iter().filter(|row_key| !after.contains(row_key)) {
            rows.delete(removed.clone());
        }
        for added in after.iter().filter(|row_key| !before.contains(row_key)) {
            rows.put(added.clone(), Bytes::new());
        }
    }

    /// In the order of their ids.
    pub fn clashes(&self, view: &dyn View, key: &Epk, id: &str, item: &Item) -> Result<Vec<(String, Item)>> {
        if self.is_empty() {
            return Ok(Vec::new());
        }
        let mut clashes = BTreeMap::new();
        for values in self.values_of(item) {
            let prefix = prefix(key, &values);
            let prefix_length = prefix.len();
            for row in view.scan(&prefix.range(), Direction::Forward) {
                let other_id = String::from_utf8_lossy(&row?.0[prefix_length..]).into_owned();
                if other_id != id
                    && let Some(other) = item_rows::get(view, key, &other_id)?
                    && self.values_of(&other).contains(&values)
                {
                    clashes.insert(other_id, other);
                }
            }
        }
        Ok(clashes.into_iter().collect())
    }

    /// For each unique key, its number and the item's values, as text that is equal when the values are. A value that
    /// is missing or cannot be read counts as null.
    fn values_of(&self, item: &Item) -> Vec<String> {
        let members = json::stored_members(&item.body);
        let value_at = |path: &String| {
            let value = json::lookup(&members, path).and_then(|text| json::parse(text.as_bytes()).ok());
            value.unwrap_or(Value::Null)
        };
        let canonical = |(number, paths): (usize, &Vec<String>)| {
            let mut values = Value::Array(paths.iter().map(value_at).collect());
            normalize(&mut values);
            format!("{number}{values}")
        };
        self.0.iter().enumerate().map(canonical).collect()
    }
}

fn prefix(key: &Epk, values: &str) -> RowKey {
    let hash = murmur3::murmur3_x64_128(&mut values.as_bytes(), 0).expect("reading a slice cannot fail");
    Table::Unique.key().epk(key).number(hash as u64)
}

/// `1.0` is `1`, and the order of properties means nothing.
fn normalize(value: &mut Value) {
    match value {
        Value::Number(number) if number.is_f64() => {
            let whole = number.as_f64().filter(|float| float.fract() == 0.0);
            if let Some(integer) = whole.and_then(|float| serde_json::Number::from_i128(float as i128)) {
                *number = integer;
            }
        }
        Value::Array(elements) => elements.iter_mut().for_each(normalize),
        Value::Object(members) => {
            members.sort_keys();
            members.values_mut().for_each(normalize);
        }
        _ => {}
    }
}
