//! What is indexed of an item, as keys. The store keeps them, and partitions read them.
//!
//! An *entry* is an index's id, a *term* and the item's rid. There are three kinds of index:
//!
//! - One for each path that the policy includes, whose id is a hash of the path. A term is the key of a value. The
//!   elements of an array share one path. Outside arrays, an array or object has its type as a term.
//! - One for each composite index and each included computed property. A term is the keys of all its columns, undefined
//!   ones too.
//! - One of *shapes*. An item's term is a hash of which indexed paths it has at the top, and one of those below that,
//!   outside arrays. So any one item of a shape tells whether all of them lack a path, and ORDER BY finds those that
//!   sort first without reading the rest.
//!
//! Long terms are cut, hashes may collide, and an item that repeats a name has entries for each of its values. So
//! entries only ever name candidates.

mod entries;
mod rules;

use std::sync::Arc;

use orrery_model::schema::{ComputedProperty, ContainerSettings, IndexingPolicy};
use orrery_model::{Error, path};
use serde::{Deserialize, Serialize};

pub use self::entries::Few;
use self::rules::Rule;
use crate::bind::bind_computed;
use crate::bound::{Expr, ITEM};
use crate::need::{Path, Segment};
use crate::{Result, hash};

pub(crate) const PATH_TERM_BYTES_MAX: usize = 128;
pub(crate) const TUPLE_TERM_BYTES_MAX: usize = 256;
pub(crate) const SHAPES: u64 = 1;
const ROOT: u64 = 2;
const TUPLES: u64 = 3;

/// All that an item's entries depend on, apart from the item.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    pub policy: IndexingPolicy,
    pub computed: Vec<ComputedProperty>,
}

impl Definition {
    pub fn of(settings: &ContainerSettings) -> Definition {
        Definition { policy: settings.indexing.clone(), computed: settings.computed_properties.clone() }
    }

    pub fn disabled() -> Definition {
        Definition { policy: IndexingPolicy { disabled: true, ..IndexingPolicy::default() }, computed: Vec::new() }
    }
}

/// A definition, worked out for use.
#[derive(Debug)]
pub struct Indexer {
    definition: Definition,
    /// `None` when nothing is indexed.
    rules: Option<Rule>,
    tuples: Vec<Tuple>,
    /// The properties that the tuples read, sorted. `None` when one reads the item whole.
    tuple_properties: Option<Vec<Arc<str>>>,
}

/// A composite index, or that of one computed property.
#[derive(Debug)]
pub(crate) struct Tuple {
    pub id: u64,
    pub columns: Vec<TupleColumn>,
}

#[derive(Debug)]
pub(crate) struct TupleColumn {
    pub path: Path,
    pub descending: bool,
    value: Expr,
}

impl Indexer {
    pub fn new(definition: Definition) -> Indexer {
        let Definition { policy, computed } = &definition;
        let composites =
            policy.composites.iter().map(|parts| parts.iter().map(|part| (&*part.path, part.descending)).collect());
        let included =
            policy.included_paths.iter().filter_map(|path| path.strip_suffix("/?").or(path.strip_suffix("/*")));
        let alone = included.filter(|path| computed_at(path, computed).is_some()).map(|path| vec![(path, false)]);
        let tuples: Vec<Tuple> =
            composites.chain(alone).filter(|_| !policy.disabled).filter_map(|parts| tuple(&parts, computed)).collect();
        let values = tuples.iter().flat_map(|tuple| &tuple.columns).map(|column| &column.value);
        let tuple_properties = crate::program::properties_read(values);
        Indexer { rules: (!policy.disabled).then(|| Rule::of(policy)), tuples, tuple_properties, definition }
    }

    pub fn definition(&self) -> &Definition {
        &self.definition
    }

    /// Whether the two give every item the same entries.
    pub fn agrees_with(&self, other: &Indexer) -> bool {
        self.rules == other.rules && self.tuples.iter().map(|own| own.id).eq(other.tuples.iter().map(|own| own.id))
    }
}

/// The indexes that are complete. During a rebuild, an item's entries may be those of any of several definitions.
#[derive(Clone, Copy)]
pub struct Coverage<'a> {
    pub current: &'a Indexer,
    pub earlier: &'a [Indexer],
}

impl<'a> Coverage<'a> {
    /// The id of the path's own index.
    pub(crate) fn path(self, path: &Path) -> Option<u64> {
        let includes = |indexer: &Indexer| indexer.rules.as_ref().is_some_and(|rules| rules.includes(path));
        let id = path.0.iter().try_fold(ROOT, |id, segment| match segment {
            Segment::Name(name) => Some(member_id(id, name)),
            Segment::Element(_) => Some(element_id(id)),
            Segment::Computed(_) => None,
        });
        id.filter(|_| !path.0.is_empty() && includes(self.current) && self.earlier.iter().all(includes))
    }

    pub(crate) fn tuples(self) -> impl Iterator<Item = &'a Tuple> {
        let is_in = |indexer: &Indexer, id| indexer.tuples.iter().any(|own| own.id == id);
        self.current.tuples.iter().filter(move |tuple| self.earlier.iter().all(|earlier| is_in(earlier, tuple.id)))
    }
}

/// An entry's term, after whatever it starts with, and its rid.
pub fn split_entry(entry: &[u8]) -> Result<(&[u8], u64)> {
    let (term, rid) = entry.split_last_chunk().ok_or_else(|| Error::internal("An index entry is malformed."))?;
    Ok((term, u64::from_be_bytes(*rid)))
}

fn member_id(parent: u64, name: &str) -> u64 {
    hash::extend(parent, name.as_bytes())
}

fn element_id(parent: u64) -> u64 {
    hash::mix(!parent)
}

fn computed_at<'d>(at: &str, computed: &'d [ComputedProperty]) -> Option<&'d ComputedProperty> {
    computed.iter().find(|property| path::segments(at).eq([&*property.name]))
}

/// `None` when a column is a computed property that is invalid: no query can use the index then.
fn tuple(parts: &[(&str, bool)], computed: &[ComputedProperty]) -> Option<Tuple> {
    let mut tuple = Tuple { id: TUPLES, columns: Vec::new() };
    for &(at, descending) in parts {
        let (path, value, source) = match computed_at(at, computed) {
            Some(property) => (
                Path(vec![Segment::Computed(property.name.as_str().into())]),
                bind_computed(property).ok()?,
                &*property.query,
            ),
            None => {
                let read = |base, name: &str| Expr::Member(Box::new(base), name.into());
                (Path::named(path::segments(at)), path::segments(at).fold(Expr::Variable(ITEM), read), "")
            }
        };
        tuple.id = [at.as_bytes(), source.as_bytes(), &[descending.into()]].into_iter().fold(tuple.id, hash::extend);
        tuple.columns.push(TupleColumn { path, descending, value });
    }
    Some(tuple)
}
