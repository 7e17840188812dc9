//! The threads that run queries, scripts and whatever else is too slow for the replication thread.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use orrery_replication::{Input, Job};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;

use crate::NodeError;
use crate::inbox::{Entry, Inbox};

/// The script engine and the query parser recurse, within limits of their own. Untouched pages cost nothing.
const STACK_BYTES: usize = 32 << 20;
/// More than there are cores, so that a few scripts that loop until their time limit do not stop every query.
const THREADS_PER_CORE: usize = 4;
const THREADS_MAX: usize = 32;

/// Threads start when there is work for them and end when there has been none for a while. The queue needs no bound of
/// its own, because replication bounds the jobs that it hands out.
pub struct Workers {
    /// Only its pool of blocking threads is used.
    pool: Runtime,
    inbox: Arc<Inbox>,
    failures: mpsc::Sender<NodeError>,
}

impl Workers {
    pub fn new(inbox: Arc<Inbox>, failures: mpsc::Sender<NodeError>) -> std::io::Result<Workers> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let pool = Builder::new_current_thread()
            .max_blocking_threads((cores * THREADS_PER_CORE).min(THREADS_MAX))
            .thread_stack_size(STACK_BYTES)
            .thread_name("worker")
            .build()?;
        Ok(Workers { pool, inbox, failures })
    }

    pub fn run(&self, job: Job) {
        let (inbox, failures) = (self.inbox.clone(), self.failures.clone());
        self.pool.spawn_blocking(move || match catch_unwind(AssertUnwindSafe(|| job.run())) {
            Ok(result) => inbox.push(Entry::Input(Input::JobDone(result))),
            // Replication would wait for this result for ever, and a partition with it.
            Err(payload) => drop(failures.try_send(NodeError::panic("a worker thread", &*payload))),
        });
    }
}
