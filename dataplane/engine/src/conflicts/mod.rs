//! What the engine contributes to conflicts between regions. Replication detects them and applies the policy; here
//! versions are ranked and merged, the container's procedure is run, and the conflicts feed is served.

pub(crate) mod feed;
mod procedure;

use orrery_model::document::Document;
use orrery_model::item::PatchedPath;
use orrery_model::{Item, json, patch};

pub use self::procedure::{Resolution, resolve};
use crate::context::Context;

/// The number at a path of the item, as last-writer-wins ranks it: 0 when there is none.
pub fn rank(item: &Item, path: &str) -> f64 {
    if path == "/_ts" { item.written.seconds() as f64 } else { json::rank(&item.body, path) }
}

/// A new version of `committed` with the values that `incoming` has at the patched paths, and the later of their
/// times. `None` when `committed` no longer has what the patch found there, or the result breaks a limit.
pub fn merge_patch(context: &Context<'_>, committed: &Item, incoming: &Item, patched: &[PatchedPath]) -> Option<Item> {
    let text = patch::merge(&committed.body, &incoming.body, patched)?;
    let document = Document::parse(text.as_bytes()).ok()?;
    let ttl = document.ttl(false).ok()?;
    let (etag, written) = (context.ids.etag(), committed.written.max(incoming.written));
    let body = document.into_body(context.container.id, committed.rid, etag, written);
    Some(Item { etag, written, ttl, lsn: <_>::default(), confirmed: <_>::default(), body, ..*committed })
}
