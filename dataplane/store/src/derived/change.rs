//! What each derived table is told of a write.

use bytes::Bytes;
use orrery_model::{Epk, Item};

/// One item's step from one version to the next.
#[derive(Clone, Copy)]
pub(crate) struct Change<'a> {
    pub key: &'a Epk,
    pub id: &'a str,
    pub address: &'a Bytes,
    pub before: Option<&'a Item>,
    pub after: Option<&'a Item>,
}
