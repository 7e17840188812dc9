//! The threads that run queries, scripts and whatever else is too slow for the replication thread.

use std::panic::{AssertUnwindSafe, catch_unwind};

use orrery_replication::Job;
use tokio::runtime::{Builder, Handle, Runtime};

use super::{DriverHandle, finish_job};
use crate::NodeError;

/// The script engine and the query parser recurse, within limits of their own. Untouched pages cost nothing.
const STACK_BYTES: usize = 32 << 20;
/// More than there are cores, so that a few scripts that loop until their time limit do not stop every query.
const THREADS_PER_CORE: usize = 4;
const THREADS_MAX: usize = 32;

/// Only its blocking threads are used. They start when there is work for them and end when there has been none for a
/// while. Their queue needs no bound of its own, because replication bounds the jobs that it hands out.
pub fn pool() -> std::io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Builder::new_current_thread()
        .max_blocking_threads((cores * THREADS_PER_CORE).min(THREADS_MAX))
        .thread_stack_size(STACK_BYTES)
        .thread_name("worker")
        .build()
}

#[derive(Clone)]
pub struct Workers {
    pool: Handle,
}

impl Workers {
    pub fn new(pool: &Runtime) -> Workers {
        Workers { pool: pool.handle().clone() }
    }

    pub fn run(&self, node: &DriverHandle, job: Job) {
        let node = node.clone();
        self.pool.spawn_blocking(move || supervise(&node, || finish_job(&node, job.run())));
    }

    pub fn run_here_if_brief(&self, node: &DriverHandle, job: Job) {
        supervise(node, || match job.run_if_brief() {
            Some(result) => finish_job(node, result),
            None => self.run(node, job),
        });
    }
}

/// After a panic, replication would wait for the job's result for ever, and a partition with it.
fn supervise(node: &DriverHandle, work: impl FnOnce()) {
    if let Err(payload) = catch_unwind(AssertUnwindSafe(work)) {
        node.fail(NodeError::panic("a query or script", &*payload));
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use orrery_admin::pki::Authority;

    use super::*;
    use crate::testing::TestNode;

    #[tokio::test]
    async fn a_job_that_panics_closes_the_inbox_and_fails_the_node() {
        let authority = Authority::generate("shop", SystemTime::now()).unwrap();
        let mut test = TestNode::new("a", &authority, ([127, 0, 0, 1], 0).into());
        let node = test.node.driver();
        let is_open = || node.inbox.take(Duration::ZERO, &mut Vec::new());

        supervise(node, || {});
        assert!(is_open() && test.failures.is_empty());
        supervise(node, || panic!("a broken invariant"));
        assert!(!is_open());
        let failure = test.failures.try_recv().unwrap().to_string();
        assert!(failure.starts_with("a query or script") && failure.ends_with("a broken invariant"), "{failure}");
    }
}
