//! The moments of partitions that backups are reading.
//!
//! An export is one snapshot of one replica, which its node keeps while pages of it are asked for. So it is one moment
//! however long it takes and whatever happens meanwhile, a split or the replica's removal included. If the node stops,
//! the backup begins that partition again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::error::substatus;
use orrery_model::{Error, PartitionId, Reply};
use orrery_store::{Result, StoreError};

use super::Env;
use crate::job::{Bookmark, Export, ExportPage, Job, JobId};
use crate::message::{Answer, Caller, overloaded};

/// A snapshot keeps the disk from freeing what is deleted meanwhile.
const IDLE_MAX: Duration = Duration::from_secs(120);
const EXPORTS_MAX: usize = 64;
const PAGE_CHUNKS: usize = 2;

#[derive(Default)]
pub struct Exports {
    /// With when each was last read.
    kept: BTreeMap<u64, (Arc<Export>, Duration)>,
    running: BTreeMap<JobId, (Caller, u64)>,
}

impl Exports {
    pub fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }
}

impl Env {
    pub fn begin_export(&mut self, caller: Caller, export: Export) {
        if self.exports.kept.len() >= EXPORTS_MAX || !self.has_room_for_job(export.partition) {
            return self.answer(caller, overloaded());
        }
        let (id, export) = (self.lane_nonce(), Arc::new(export));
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
            Ok(()) if self.has_room_for_job(export.partition) => self.read_page(caller, export, bookmark),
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
