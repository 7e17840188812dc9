//! What a query reads in a partition.

use bytes::Bytes;
use orrery_model::request::Scope;
use orrery_model::schema::ContainerSettings;

use crate::Result;
use crate::eval::Udfs;
use crate::index::Coverage;

pub type Keys<'a> = Box<dyn Iterator<Item = Result<Bytes>> + 'a>;
pub type Rids<'a> = Box<dyn Iterator<Item = Result<u64>> + 'a>;

/// One snapshot of a partition's items and index entries.
pub trait Source {
    fn coverage(&self) -> Coverage<'_>;

    /// Whether the request has had its time, whatever steps it has left. It then answers with what it has.
    fn is_late(&self) -> bool {
        false
    }

    /// The index entries from `start` up to, but without, `end`.
    fn entries(&self, start: &[u8], end: &[u8], backward: bool) -> Keys<'_>;

    /// Rids in order, from `first` on. They take in every item of the request's scope and, when that is one logical
    /// partition, no other.
    fn rids(&self, first: u64, backward: bool) -> Rids<'_>;

    /// When the scope is a prefix of a hierarchical key: the rids of its items, in any order.
    fn rids_under_prefix(&self) -> Option<Rids<'_>>;

    /// Whether the item is in the scope and has not expired. It may cost less than reading it.
    fn is_visible(&self, rid: u64) -> Result<bool>;

    /// The item's JSON. `None` when it is not visible, unless `even_if_hidden`.
    fn item(&self, rid: u64, even_if_hidden: bool) -> Result<Option<Bytes>>;
}

/// What a partition has to run a query with.
#[derive(Clone, Copy)]
pub struct Partition<'a> {
    pub source: &'a dyn Source,
    pub scope: &'a Scope,
    pub settings: &'a ContainerSettings,
    pub udfs: &'a dyn Udfs,
}
