//! A page of one partition's change feed. The first reader of all versions turns their retention on.

use std::time::Duration;

use orrery_model::request::{FeedStart, Scope};
use orrery_model::schema::Command;
use orrery_model::{Error, Operation, RangeId, Reply};
use orrery_replication::Call;

use crate::auth::Credential;
use crate::partitions::Partitions;

/// How long a replica may take to hear that its container now keeps all versions.
const ENABLING_PAUSE: Duration = Duration::from_millis(50);
const ENABLING_ATTEMPTS: usize = 20;

pub async fn read(
    partitions: &Partitions<'_>,
    range: RangeId,
    scope: &Scope,
    all_versions: bool,
    start: FeedStart,
    items_max: Option<u32>,
) -> Result<Reply, Error> {
    let is_first_reader =
        all_versions && start == FeedStart::Now && partitions.container.settings.change_retention_minutes.is_none();
    // It changes the container, which only a full key may do.
    if is_first_reader && matches!(partitions.exchange.credential, Credential::Key { is_read_only: false, .. }) {
        let keep = Call::Schema(Command::KeepChanges(partitions.container.id));
        partitions.exchange.node.call(keep).await.error.map_or(Ok(()), Err)?;
    }
    let ask = || partitions.ask(range, scope.clone(), Operation::ChangeFeed { all_versions, start, items_max });
    let mut reply = ask().await;
    // From now on, the only fault that a partition can find is that it does not keep all versions yet.
    for _ in 0..ENABLING_ATTEMPTS {
        if !(all_versions && start == FeedStart::Now && reply.status == 400) {
            break;
        }
        tokio::time::sleep(ENABLING_PAUSE).await;
        reply = ask().await;
    }
    Ok(reply)
}
