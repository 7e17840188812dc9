//! `orrery drain`: the sidecar that empties conflicts feeds, and copies containers that ask for it.
//!
//! It works on the partitions that its node leads as hub, and keeps nothing that matters: an entry leaves the feed in
//! the transaction that stores its merged item. So it may be killed at any moment, and two may briefly work on one
//! partition. A merge may be computed more than once, but is applied only once.

mod copy;
mod entry;
mod feed;
mod merge;
mod node;
mod schedule;
mod webhook;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use futures::FutureExt;
use futures::future::BoxFuture;
use orrery_admin::{AdminClient, CopyState, Credentials, HubPartition};
use orrery_model::PartitionId;
use tokio::task::JoinHandle;

use self::feed::Feed;
use crate::logging;
use crate::signals::StopSignals;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub struct Args {
    /// The peer address of the node beside which it runs
    #[arg(long, value_name = "HOST:PORT")]
    node: String,
    /// The folder that holds ca.crt, tls.crt and tls.key; it is read again when they change
    #[arg(long, value_name = "DIR")]
    tls: PathBuf,
    /// How to write the log, which goes to standard error
    #[arg(long, value_enum, default_value = "text")]
    log_format: logging::Format,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    logging::init(args.log_format);
    let credentials = Credentials::read(&args.tls).context("cannot read --tls")?;
    let node = AdminClient::new(&args.node, &credentials)?;
    let mut sidecar = Sidecar { args, credentials, node, workers: BTreeMap::new(), is_connected: None };
    let mut signals = StopSignals::new()?;
    tokio::select! {
        _ = sidecar.follow_node() => {}
        () = signals.next() => {}
    }
    Ok(ExitCode::SUCCESS)
}

struct Sidecar {
    args: Args,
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
    async fn follow_node(&mut self) {
        loop {
            self.reload_credentials();
            let state = tokio::try_join!(self.node.hub_partitions(), self.node.copies());
            if self.is_connected.replace(state.is_ok()) != Some(state.is_ok()) {
                match &state {
                    Ok(_) => tracing::info!(node = self.args.node, "connected"),
                    Err(error) => tracing::warn!(%error, "waiting for the node"),
                }
            }
            let (led, copies) = state.unwrap_or_default();
            self.assign(led, &copies);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Files that are caught halfway through a renewal are read again at the next poll.
    fn reload_credentials(&mut self) {
        if let Ok(credentials) = Credentials::read(&self.args.tls)
            && credentials != self.credentials
            && let Ok(node) = AdminClient::new(&self.args.node, &credentials)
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
                    let start = copy::follow(self.node.clone(), state.clone(), partition, progress.clone());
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
