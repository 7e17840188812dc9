//! Pages of rows, and the listing of items in the order of their creation.

use orrery_model::request::{PAGE_BYTES_MAX, PAGE_ROWS_DEFAULT, Page, Scope};
use orrery_model::{Error, Reply};
use orrery_store::derived::rids;
use orrery_store::{View, items};

use crate::charge;
use crate::context::Context;
use crate::outcome::Attempt;

/// A JSON array that is being filled.
pub(crate) struct Rows {
    body: Vec<u8>,
    count: u32,
    count_max: u32,
}

impl Rows {
    pub fn new(count_max: Option<u32>) -> Rows {
        Rows { body: vec![b'['], count: 0, count_max: count_max.unwrap_or(PAGE_ROWS_DEFAULT).max(1) }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// An empty page takes anything, so that paging always advances.
    pub fn has_room(&self, count: usize, bytes: usize) -> bool {
        let fits = self.count as usize + count <= self.count_max as usize;
        self.is_empty() || (fits && self.body.len() + bytes + count < PAGE_BYTES_MAX)
    }

    pub fn push(&mut self, row: &[u8]) {
        if !self.is_empty() {
            self.body.push(b',');
        }
        self.body.extend_from_slice(row);
        self.count += 1;
    }

    pub fn into_reply(mut self, continuation: Option<String>) -> Reply {
        self.body.push(b']');
        let charge = charge::page(self.count, self.body.len());
        Reply { charge, item_count: Some(self.count), continuation, ..Reply::new(200, self.body) }
    }
}

pub(crate) fn items(context: &Context<'_>, view: &dyn View, scope: &Scope, page: &Page) -> Attempt<Reply> {
    let decode =
        |token| hex::decode(token).ok().filter(|bytes| rids::is_position(bytes)).ok_or_else(Error::bad_continuation);
    let after = page.continuation.as_ref().map(decode).transpose()?;
    let mut rows = Rows::new(page.items_max);
    let mut last = None;
    for listed in rids::scan(view, scope, after.as_deref()) {
        let listed = listed?;
        let stored = items::at(view, &listed.address)?;
        let Some(item) = stored.filter(|item| !context.derived.has_expired(item, context.now)) else { continue };
        if !rows.has_room(1, item.body.len()) {
            return Ok(rows.into_reply(last.map(hex::encode)));
        }
        rows.push(&item.body);
        last = Some(listed.position);
    }
    Ok(rows.into_reply(None))
}
