//! Brings this node's copy of the catalog up to date, for the answers that depend on its being so.

use std::time::{Duration, Instant};

use orrery_model::Error;
use orrery_node::NodeHandle;
use orrery_replication::Call;
use parking_lot::Mutex;

/// How long a read of the schema waits for the catalog's leader before it settles for the local copy.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long such reads do not ask again, after the leader has not answered.
const RESPITE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Freshness {
    failed_at: Mutex<Option<Instant>>,
}

impl Freshness {
    pub async fn insist(&self, node: &NodeHandle) -> Result<(), Error> {
        let error = node.call(Call::SyncCatalog).await.error;
        *self.failed_at.lock() = error.as_ref().filter(|error| error.status != 429).map(|_| Instant::now());
        error.map_or(Ok(()), Err)
    }

    /// Says whether the copy is now up to date. SDKs read a container before they touch its items, so a region that
    /// is cut off must go on answering from what it has.
    pub async fn attempt(&self, node: &NodeHandle) -> bool {
        if self.failed_at.lock().is_some_and(|at| at.elapsed() < RESPITE) {
            return false;
        }
        let outcome = tokio::time::timeout(PATIENCE, self.insist(node)).await;
        if outcome.is_err() {
            *self.failed_at.lock() = Some(Instant::now());
        }
        matches!(outcome, Ok(Ok(())))
    }
}
