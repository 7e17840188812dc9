//! The moments of partitions that backups are reading.
//!
//! An export is one snapshot of one replica, which its node keeps while pages of it are asked for. So it is one moment
//! however long it takes and whatever happens meanwhile, a split or the replica's removal included. If the node stops,
//! the backup begins that partition again.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_engine::page_charge;
use orrery_model::error::substatus;
use orrery_model::request::{Moment, Scope};
use orrery_model::{Epk, Error, Item, Operation, PartitionId, Reply, Request};
use orrery_store::changes::Shadow;
use orrery_store::{Result, StoreError, Table, View, codec, items};

use crate::env::Env;
use crate::ids::NodeId;
use crate::job::{Job, JobId};
use crate::message::{Answer, Caller};
use crate::partition::{State, overloaded};

/// A snapshot keeps the disk from freeing what is deleted meanwhile.
const IDLE_MAX: Duration = Duration::from_secs(120);
const EXPORTS_MAX: usize = 64;
const PAGE_CHUNKS: usize = 2;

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
    export: u64,
    /// The last row that has been read.
    row: Bytes,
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

#[derive(Default)]
pub struct Exports {
    /// With when each was last read.
    kept: BTreeMap<u64, (Arc<Export>, Duration)>,
    running: BTreeMap<JobId, (Caller, u64)>,
}

impl Env {
    pub fn begin_export(&mut self, caller: Caller, export: Export) {
        if self.exports.kept.len() >= EXPORTS_MAX || !self.has_room_for_job() {
            return self.answer(caller, overloaded());
        }
        let (id, export) = (self.nonce(), Arc::new(export));
        self.exports.kept.insert(id, (export.clone(), self.now));
        self.read_page(caller, export, Bookmark { node: self.me, export: id, row: Bytes::new() });
    }

    /// `partition` is the one that the caller was allowed to ask for. An export of any of its container will do.
    pub fn continue_export(&mut self, caller: Caller, partition: PartitionId, bookmark: Bookmark) {
        let kept = self.exports.kept.get_mut(&bookmark.export);
        let Some((export, read_at)) = kept.filter(|(export, _)| export.partition.container == partition.container)
        else {
            return self.answer(caller, gone("it was left unread for too long, or its node has restarted"));
        };
        *read_at = self.now;
        let export = export.clone();
        match self.budgets.admit(&self.catalog, export.partition, self.now) {
            Ok(()) if self.has_room_for_job() => self.read_page(caller, export, bookmark),
            refusal => self.answer(caller, refusal.err().unwrap_or_else(overloaded)),
        }
    }

    fn read_page(&mut self, caller: Caller, export: Arc<Export>, after: Bookmark) {
        let id = after.export;
        let job = self.start(Job::export(ExportPage { export, after, bytes: PAGE_CHUNKS * self.tuning.chunk_bytes }));
        self.exports.running.insert(job, (caller, id));
    }

    /// Returns a fault that the page has met, with the partition whose replica has it.
    pub fn finish_export_page(&mut self, job: JobId, page: Result<Reply>) -> Option<(PartitionId, StoreError)> {
        let (caller, id) = self.exports.running.remove(&job)?;
        let (export, read_at) = self.exports.kept.remove(&id).unzip();
        match page {
            Ok(reply) => {
                if let Some((export, read_at)) = export.zip(read_at) {
                    self.budgets.spend(&self.catalog, export.partition, reply.charge, self.now);
                    self.exports.kept.extend(reply.continuation.as_ref().map(|_| (id, (export, read_at))));
                }
                self.answer(caller, Answer::Done(reply));
                None
            }
            Err(fault) => {
                self.answer(caller, gone(&fault.to_string()));
                Some((export?.partition, fault))
            }
        }
    }

    pub fn expire_exports(&mut self) {
        self.exports.kept.retain(|_, (_, read_at)| self.now < *read_at + IDLE_MAX);
    }
}

fn gone(reason: &str) -> Error {
    let message = format!("The moment that this export was reading is no longer kept: {reason}. Begin it again.");
    Error::new(410, message).with_substatus(substatus::EXPORT_GONE)
}

pub struct ExportPage {
    export: Arc<Export>,
    after: Bookmark,
    bytes: usize,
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
