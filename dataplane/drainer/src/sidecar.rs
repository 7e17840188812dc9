//! Follows the node, and keeps a worker on each partition that has conflicts to drain or items to copy.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use futures::FutureExt;
use futures::future::BoxFuture;
use orrery_admin::{AdminClient, CopyState, Credentials, HubPartition};
use orrery_model::PartitionId;
use tokio::task::JoinHandle;

use crate::feed::Feed;
use crate::log::LOG_TARGET;
use crate::schedule;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct Options {
    /// The peer address of the node beside which it runs.
    pub node: String,
    /// The folder of its certificates, which is read again when they change.
    pub tls: PathBuf,
}

pub struct Sidecar {
    options: Options,
    credentials: Credentials,
    node: AdminClient,
    workers: BTreeMap<Work, Worker>,
    /// So that only a change is logged.
    is_connected: Option<bool>,
}

/// A changed definition, or a split of a target, is other work and so gets a new worker.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Work {
    Drain { partition: PartitionId, version: u64 },
    Copy { partition: PartitionId, into: Vec<PartitionId> },
}

/// Works until it is dropped.
struct Worker(JoinHandle<()>);

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Sidecar {
    pub fn new(options: Options) -> anyhow::Result<Sidecar> {
        let credentials = Credentials::read(&options.tls).context("cannot read --tls")?;
        let node = AdminClient::new(&options.node, &credentials)?;
        Ok(Sidecar { options, credentials, node, workers: BTreeMap::new(), is_connected: None })
    }

    /// Never returns. The work stops when the sidecar is dropped.
    pub async fn run(&mut self) {
        loop {
            self.reload_credentials();
            let state = tokio::try_join!(self.node.hub_partitions(), self.node.copies());
            if self.is_connected.replace(state.is_ok()) != Some(state.is_ok()) {
                match &state {
                    Ok(_) => tracing::info!(target: LOG_TARGET, node = self.options.node, "connected"),
                    Err(error) => tracing::warn!(target: LOG_TARGET, %error, "waiting for the node"),
                }
            }
            let (led, copies) = state.unwrap_or_default();
            self.assign(led, &copies);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Files that are caught halfway through a renewal are read again at the next poll.
    fn reload_credentials(&mut self) {
        if let Ok(credentials) = Credentials::read(&self.options.tls)
            && credentials != self.credentials
            && let Ok(node) = AdminClient::new(&self.options.node, &credentials)
        {
            (self.credentials, self.node) = (credentials, node);
            self.workers.clear();
        }
    }

    fn assign(&mut self, led: Vec<HubPartition>, copies: &[CopyState]) {
        let mut previous = std::mem::take(&mut self.workers);
        let mut keep_or_start = |work: Work, start: BoxFuture<'static, ()>| {
            let running = previous.remove(&work).filter(|worker| !worker.0.is_finished());
            self.workers.insert(work, running.unwrap_or_else(|| Worker(tokio::spawn(start))));
        };
        for HubPartition { partition, container, conflict_depth } in led {
            for state in copies {
                if let Some((_, progress)) = state.source_partitions.iter().find(|(source, _)| *source == partition) {
                    let into = state.target_partitions.iter().map(|(target, _)| *target).collect();
                    let start = orrery_copier::follow(self.node.clone(), state.clone(), partition, progress.clone());
                    keep_or_start(Work::Copy { partition, into }, start.boxed());
                }
            }
            if let Some(drainer) = container.settings.drainer.clone().filter(|_| conflict_depth > 0) {
                let work = Work::Drain { partition, version: container.version };
                keep_or_start(
                    work,
                    schedule::drain(Feed { node: self.node.clone(), partition, container }, drainer).boxed(),
                );
            }
        }
    }
}
