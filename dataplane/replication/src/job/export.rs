//! Reads one page of an export: one moment of a partition, as a backup stores it.

use std::io::Write;
use std::sync::Arc;

use bytes::Bytes;
use orrery_engine::page_charge;
use orrery_model::request::{Moment, Scope};
use orrery_model::{Epk, Error, Item, Operation, PartitionId, Reply, Request};
use orrery_store::changes::Shadow;
use orrery_store::{Result, Table, View, codec, items};

use crate::ids::NodeId;
use crate::state::State;

pub struct Export {
    pub partition: PartitionId,
    pub scope: Scope,
    pub view: Arc<dyn View>,
    pub state: State,
    pub moment: Moment,
}

/// What a continuation says.
pub struct Bookmark {
    pub node: NodeId,
    pub export: u64,
    /// The last row that has been read.
    pub row: Bytes,
}

impl Bookmark {
    /// `None` unless the request continues an export.
    pub fn of(request: &Request) -> Option<std::result::Result<Bookmark, Error>> {
        let Operation::Export { continuation: Some(text), .. } = &request.operation else { return None };
        let parse = || {
            let mut parts = text.splitn(3, '.');
            let (node, export) = (NodeId(parts.next()?.parse().ok()?), parts.next()?.parse().ok()?);
            Some(Bookmark { node, export, row: hex::decode(parts.next()?).ok()?.into() })
        };
        Some(parse().ok_or_else(Error::bad_continuation))
    }
}

pub struct ExportPage {
    pub export: Arc<Export>,
    pub after: Bookmark,
    pub bytes: usize,
}

impl ExportPage {
    /// An item that has a tentative version is left for its shadow to give, and shadows follow all items.
    pub fn read(self) -> Result<Reply> {
        let Export { scope, view, state, moment, .. } = &*self.export;
        let mut body = [&br#"{"moment":"#[..], &codec::encode_json(moment), br#","Documents":["#].concat();
        let ranges = [Table::Item, Table::Shadow].map(|table| table.scope(scope).after(&self.after.row));
        let (mut count, mut bytes_read, mut continuation) = (0, 0, None);
        for row in ranges.iter().flat_map(|range| view.sweep(range)) {
            let (row_key, value) = row?;
            let (key, id) = items::locate(&row_key)?;
            let is_hidden = || view.get(&items::row_key(Table::Shadow, &key, &id)).map(|shadow| shadow.is_some());
            let item = match Table::Item.holds(&row_key) {
                true if state.progress.counts.shadows > 0 && is_hidden()? => None,
                true => Some(codec::decode(&value)?),
                false => codec::decode::<Shadow>(&value)?.confirmed,
            };
            let has_expired =
                |item: &Item| state.rules.iter().any(|rules| rules.derived.has_expired(item, moment.taken));
            if let Some(item) = item.filter(|item| !has_expired(item)) {
                write_item(&mut body, count == 0, &key, &id, &item);
                count += 1;
            }
            bytes_read += row_key.len() + value.len();
            if bytes_read >= self.bytes {
                continuation = Some(format!("{}.{}.{}", self.after.node.0, self.after.export, hex::encode(row_key)));
                break;
            }
        }
        body.extend_from_slice(b"]}");
        Ok(Reply {
            charge: page_charge(count, body.len()),
            item_count: Some(count),
            continuation,
            ..Reply::new(200, body)
        })
    }
}

fn write_item(body: &mut Vec<u8>, is_first: bool, key: &Epk, id: &str, item: &Item) {
    let (comma, id) = (if is_first { "" } else { "," }, serde_json::Value::from(id));
    write!(body, r#"{comma}{{"epk":"{key}","id":{id},"item":"#).expect("writing to memory cannot fail");
    body.extend_from_slice(&item.body);
    body.push(b'}');
}
