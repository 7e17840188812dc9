//! What every thread of a node works with.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use tokio::sync::mpsc;

use crate::NodeError;
use crate::admission::Admission;
use crate::inbox::Inbox;
use crate::metrics::Metrics;
use crate::peers::Peers;
use crate::state::State;

pub struct Parts {
    pub state: Arc<State>,
    pub inbox: Arc<Inbox>,
    pub admission: Arc<Admission>,
    pub peers: Arc<Peers>,
    pub metrics: Metrics,
    failures: mpsc::Sender<NodeError>,
}

impl Parts {
    pub fn new(state: Arc<State>, metrics: Metrics, peer_port: u16, failures: mpsc::Sender<NodeError>) -> Parts {
        let inbox = Arc::new(Inbox::new(state.config.inbox_bytes_max()));
        let peers = Peers::new(state.clone(), inbox.clone(), peer_port);
        let admission = Admission::new(state.config.calls_max, state.config.call_bytes_max());
        Parts { state, inbox, admission, peers, metrics, failures }
    }

    pub fn name(&self) -> &str {
        &self.state.config.name
    }

    /// Stops replication, and tells the server why. The first cause counts.
    pub fn fail(&self, cause: NodeError) {
        self.inbox.close();
        let _ = self.failures.try_send(cause);
    }

    /// After a panic, replication would wait for the job's result for ever, and a partition with it.
    pub fn guard_job<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let fail = |payload: Box<_>| self.fail(NodeError::panic("a query or script", &*payload));
        catch_unwind(AssertUnwindSafe(work)).map_err(fail).ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use orrery_admin::pki::Authority;

    use crate::testing::TestNode;

    #[tokio::test]
    async fn a_job_that_panics_closes_the_inbox_and_fails_the_node() {
        let authority = Authority::generate("shop", SystemTime::now()).unwrap();
        let mut test = TestNode::new("a", &authority, ([127, 0, 0, 1], 0).into());
        let parts = test.node.parts();
        let is_open = || parts.inbox.pause(Duration::ZERO);

        assert_eq!(parts.guard_job(|| 1), Some(1));
        assert!(is_open() && test.failures.is_empty());
        assert_eq!(parts.guard_job(|| panic!("a broken invariant")), None::<()>);
        assert!(!is_open());
        let failure = test.failures.try_recv().unwrap().to_string();
        assert!(failure.starts_with("a query or script") && failure.ends_with("a broken invariant"), "{failure}");
    }
}
