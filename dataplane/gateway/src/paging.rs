//! Listings that walk a container's partitions in the order of their keys.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use orrery_model::request::{PAGE_BYTES_MAX, PAGE_ROWS_DEFAULT, Page, Scope};
use orrery_model::{Epk, Error, Operation, Reply, compact};
use serde::{Deserialize, Serialize};

use crate::partitions::Partitions;

/// How far a listing has come. It names keys and not ranges, so it stays valid when a range splits.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// The keys below this have been listed.
    done: Epk,
    /// Each is a partition's own continuation, which holds for the keys below its bound. The bounds ascend.
    begun: Vec<(Epk, String)>,
}

impl Cursor {
    pub fn decode(token: &str) -> Result<Cursor, Error> {
        let bytes = URL_SAFE_NO_PAD.decode(token).map_err(|_| Error::bad_continuation())?;
        postcard::from_bytes(&bytes).map_err(|_| Error::bad_continuation())
    }

    pub fn encode(&self) -> String {
        URL_SAFE_NO_PAD.encode(compact::encode(self))
    }

    /// The continuation for the range that ends at `end`.
    fn position(&self, end: &Epk) -> Option<String> {
        self.begun.iter().find(|(bound, _)| bound >= end).map(|(_, position)| position.clone())
    }

    pub fn advance(&mut self, end: &Epk, position: Option<String>) {
        self.begun.retain(|(bound, _)| bound > end);
        match position {
            Some(position) => self.begun.insert(0, (end.clone(), position)),
            None => self.done = end.clone(),
        }
    }
}

/// Fills one page from as many partitions as it takes. The reply's body is a JSON array.
pub async fn walk(
    partitions: &Partitions<'_>,
    scope: &Scope,
    page: Page,
    operation: fn(Page) -> Operation,
) -> Result<Reply, Error> {
    let mut cursor = page.continuation.as_deref().map_or_else(|| Ok(Cursor::default()), Cursor::decode)?;
    let count_max = page.items_max.unwrap_or(PAGE_ROWS_DEFAULT);
    let (mut parts, mut count, mut bytes, mut charge) = (Vec::new(), 0, 0, 0);
    let mut ranges = partitions.covering(scope);
    ranges.retain(|(range, _)| range.keys.max > cursor.done);

    for (range, scope) in &ranges {
        let end = &range.keys.max;
        let page = Page { items_max: Some(count_max - count), continuation: cursor.position(end) };
        // With rows in hand, a partition that throttles ends the page and is not waited for.
        let reply = match count {
            0 => partitions.ask(range.id, scope.clone(), operation(page)).await,
            _ => partitions.ask_once(range.id, scope.clone(), operation(page)).await,
        };
        charge += reply.charge;
        bytes += reply.body.len();
        match reply.error {
            Some(error) if count == 0 => return Err(error),
            // The next page meets the error again, if it lasts.
            Some(_) => break,
            None if count > 0 && bytes > PAGE_BYTES_MAX => break,
            None => cursor.advance(end, reply.continuation),
        }
        if let Some(rows @ 1..) = reply.item_count {
            count += rows;
            parts.push(reply.body.slice(1..reply.body.len() - 1));
        }
        if cursor.done != *end || count >= count_max {
            break;
        }
    }
    let continuation = ranges.last().filter(|(last, _)| cursor.done != last.keys.max).map(|_| cursor.encode());
    Ok(Reply { charge, continuation, item_count: Some(count), ..rows_reply(&parts) })
}

/// A reply whose body is the JSON array of these rows.
pub fn rows_reply(rows: &[impl AsRef<[u8]>]) -> Reply {
    array_between("", rows, "")
}

/// The same, with text before and after the array.
pub fn array_between(head: &str, rows: &[impl AsRef<[u8]>], tail: &str) -> Reply {
    let row_bytes: usize = rows.iter().map(|row| row.as_ref().len() + 1).sum();
    let mut body = Vec::with_capacity(head.len() + row_bytes + 2 + tail.len());
    body.extend_from_slice(head.as_bytes());
    body.push(b'[');
    for (index, row) in rows.iter().enumerate() {
        body.extend((index > 0).then_some(b','));
        body.extend_from_slice(row.as_ref());
    }
    body.push(b']');
    body.extend_from_slice(tail.as_bytes());
    Reply { item_count: Some(rows.len() as u32), ..Reply::new(200, body) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_children_of_a_range_resume_from_its_position() {
        let [middle, end, later] = ["10", "20", "FF"].map(|hex| Epk::from_hex(hex).unwrap());
        let mut cursor = Cursor::default();
        cursor.advance(&end, Some("parent".into()));
        assert_eq!(cursor.position(&middle).as_deref(), Some("parent"));

        cursor.advance(&middle, Some("left".into()));
        let mut cursor = Cursor::decode(&cursor.encode()).unwrap();
        assert_eq!(cursor.position(&middle).as_deref(), Some("left"));
        cursor.advance(&middle, None);
        assert_eq!((cursor.position(&end).as_deref(), cursor.position(&later)), (Some("parent"), None));
        cursor.advance(&end, None);
        assert_eq!(cursor, Cursor { done: end, begun: Vec::new() });
    }
}
