//! Serves a read on the thread that received it, or on a worker if it is long, without a lane of replication.

use std::sync::Arc;
use std::time::Duration;

use orrery_model::{Error, Reply, Request};
use orrery_replication::{DirectRead, Effort, Unserved};
use tokio::sync::oneshot;

use crate::admission::Ticket;
use crate::driver::Driver;

/// Then the lane, which knows what to do without a quorum, takes the read over.
const BARRIER_PATIENCE: Duration = Duration::from_millis(40);

/// Gives the request back if it must go through its lane.
pub async fn read(driver: Arc<Driver>, request: Request, ticket: Ticket) -> Result<Reply, (Request, Ticket)> {
    let Some(read) = driver.machine.begin_read(&request, &mut |lane, work| driver.offer(lane, work)) else {
        return Err((request, ticket));
    };
    if !read.is_ready() {
        let _ = tokio::time::timeout(BARRIER_PATIENCE, read.ready()).await;
    }
    match finish(&driver, &read, &request, Effort::Brief) {
        Ok(reply) => Ok(reply),
        Err(Unserved::NeedsLane) => Err((request, ticket)),
        Err(Unserved::NeedsFullEffort) => {
            let ((sender, answer), own) = (oneshot::channel(), driver.clone());
            driver.workers.run(Some(request.partition.container), move || {
                // Nothing is paid for a client that has gone.
                if !sender.is_closed() {
                    let reply = finish(&own, &read, &request, Effort::Full).ok();
                    let _ = sender.send((reply, request, ticket));
                }
            });
            drop(driver);
            match answer.await {
                Ok((reply, request, ticket)) => reply.ok_or((request, ticket)),
                Err(_) => Ok(Error::unavailable("The node is opening its store again.").into()),
            }
        }
    }
}

fn finish(driver: &Driver, read: &DirectRead, request: &Request, effort: Effort) -> Result<Reply, Unserved> {
    driver.parts.guard_job(|| driver.machine.finish_read(read, request, effort)).unwrap_or(Err(Unserved::NeedsLane))
}
