//! The partition keys that a query's filters leave possible.

use orrery_model::key::{KeyValue, PartitionKeyDefinition};
use orrery_model::request::Scope;
use orrery_model::{Epk, EpkRange, path};

use super::{Analysis, Need, Path, Spans};
use crate::bound::{Input, Select};
use crate::value::Value;

/// Beyond this many keys, a query goes to every partition.
const KEYS_MAX: usize = 1024;
/// Only this many terms of an AND are combined.
const TERMS_MAX: usize = 8;

/// For each level of the key, the values that it can have. `None` allows any.
type Levels = Vec<Option<Spans>>;

/// Whole keys and hierarchical prefixes, sorted and disjoint. `None` when the filters leave the key open.
pub fn scopes(select: &Select, definition: &PartitionKeyDefinition) -> Option<Vec<Scope>> {
    if select.input == Input::Nothing {
        return Some(Vec::new());
    }
    let paths: Vec<Path> = definition.paths.iter().map(|at| Path::named(path::segments(at))).collect();
    let mut scopes = Vec::new();
    for levels in alternatives(&Analysis::of(select).1, &paths) {
        let mut keys: Vec<Vec<KeyValue<'_>>> = vec![Vec::new()];
        for values in levels.iter().map_while(|spans| values(spans.as_ref()?, paths.len() > 1)) {
            if keys.len() * values.len() > KEYS_MAX {
                break;
            }
            keys = keys
                .iter()
                .flat_map(|key| values.iter().map(|value| [&key[..], std::slice::from_ref(value)].concat()))
                .collect();
        }
        for key in keys {
            scopes.push(definition.scope(&key).ok().filter(|_| !key.is_empty() && scopes.len() < KEYS_MAX)?);
        }
    }
    scopes.sort_by(|left, right| start(left).cmp(start(right)));
    scopes.dedup_by(|later, earlier| earlier.contains(start(later)));
    Some(scopes)
}

fn start(scope: &Scope) -> &Epk {
    let (Scope::Key(start) | Scope::Range(EpkRange { min: start, .. })) = scope;
    start
}

pub fn range_of(scope: &Scope) -> EpkRange {
    match scope {
        Scope::Key(key) => EpkRange::with_prefix(key.clone()),
        Scope::Range(range) => range.clone(),
    }
}

/// `None` unless the spans are single values. A missing level of a hierarchical key may be stored under null, so it
/// names no one key.
fn values(spans: &Spans, is_hierarchical: bool) -> Option<Vec<KeyValue<'_>>> {
    let values = spans.iter().map(|span| match span.point.as_ref()? {
        Value::Null => Some(KeyValue::Null),
        Value::Bool(value) => Some(KeyValue::Bool(*value)),
        Value::Number(number) => Some(KeyValue::Number(number.as_f64())),
        Value::String(text) => Some(KeyValue::String((&**text).into())),
        _ => (!is_hierarchical).then_some(KeyValue::Undefined),
    });
    values.collect()
}

/// An item that meets the need fits one of these.
fn alternatives(need: &Need, paths: &[Path]) -> Vec<Levels> {
    let open = || vec![vec![None; paths.len()]];
    match need {
        Need::Within(path, spans) => vec![paths.iter().map(|own| (own == path).then(|| spans.clone())).collect()],
        Need::Any(needs) if needs.len() > KEYS_MAX => open(),
        Need::Any(needs) => needs.iter().flat_map(|need| alternatives(need, paths)).collect(),
        Need::All(needs) => {
            let is_open = |levels: &Levels| levels.iter().all(Option::is_none);
            let narrowing = needs.iter().map(|need| alternatives(need, paths)).filter(|next| !next.iter().any(is_open));
            narrowing.take(TERMS_MAX).fold(open(), |so_far, next| {
                let spans = |all: &[Levels]| all.iter().flatten().flatten().map(|spans| spans.len()).sum::<usize>();
                if so_far.len() * spans(&next) + next.len() * spans(&so_far) > 4 * KEYS_MAX {
                    return so_far;
                }
                so_far.iter().flat_map(|one| next.iter().filter_map(|other| both(one, other))).collect()
            })
        }
    }
}

fn both(one: &Levels, other: &Levels) -> Option<Levels> {
    let levels = one.iter().zip(other).map(|pair| match pair {
        (Some(one), Some(other)) => Some(one.intersection(other)).filter(|common| !common.is_empty()).map(Some),
        (one, other) => Some(one.clone().or_else(|| other.clone())),
    });
    levels.collect()
}
