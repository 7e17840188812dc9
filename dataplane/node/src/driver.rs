//! The replication thread: take what has arrived, advance the state machine, hand out what it produces, sleep.
//!
//! Batching needs no timer. Whatever arrives during one turn's sync makes up the next turn, so a lone request waits for
//! nothing and a busy node syncs once for many.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use orrery_replication::{CallId, Catalog, Clock, Input, Node, Output};
use orrery_store::StoreError;
use tokio::sync::mpsc;

use crate::inbox::{Caller, Entry};
use crate::workers::Workers;
use crate::{NodeError, NodeHandle};

const STACK_BYTES: usize = 32 << 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// A node with very many replicas reports less often, so that reports take at most this share of the thread.
const REPORT_COST_DIVISOR: u32 = 200;
const REPORT_INTERVAL_MAX: Duration = Duration::from_secs(1);

/// The thread ends when the inbox is closed, or after it has sent why it cannot go on.
pub fn spawn(machine: Node, node: NodeHandle, failures: mpsc::Sender<NodeError>) -> Result<JoinHandle<()>, NodeError> {
    let thread = std::thread::Builder::new().name("replication".into()).stack_size(STACK_BYTES);
    thread.spawn(move || supervise(machine, &node, &failures)).map_err(NodeError::Thread)
}

fn supervise(machine: Node, node: &NodeHandle, failures: &mpsc::Sender<NodeError>) {
    let fail = |error| {
        node.inbox().close();
        let _ = failures.try_send(error);
    };
    let workers = match Workers::new(node.inbox().clone(), failures.clone()) {
        Ok(workers) => workers,
        Err(cause) => return fail(NodeError::Thread(cause)),
    };
    let outlets = Outlets { node, workers: &workers, callers: HashMap::new(), report_at: Duration::ZERO };
    match catch_unwind(AssertUnwindSafe(|| run(machine, outlets))) {
        Ok(Ok(())) => {}
        Ok(Err(cause)) => fail(node.state().folder.give_up(cause)),
        Err(payload) => fail(NodeError::panic("the replication thread", &*payload)),
    }
}

fn run(mut machine: Node, mut outlets: Outlets<'_>) -> Result<(), StoreError> {
    let node = outlets.node;
    let clock = &*node.state().clock;
    let (mut entries, mut inputs) = (Vec::new(), Vec::new());
    let (mut calls, mut patience) = (0, Duration::ZERO);
    while node.inbox().take(patience, &mut entries) {
        let started = clock.monotonic();
        for entry in entries.drain(..) {
            match entry {
                Entry::Input(input) => inputs.push(input),
                Entry::Frame(envelopes, _room) => inputs.extend(envelopes.into_iter().map(Input::Peer)),
                Entry::Call(call, caller) => {
                    calls += 1;
                    outlets.callers.insert(CallId(calls), caller);
                    inputs.push(Input::Call(CallId(calls), call));
                }
            }
        }
        machine.advance(inputs.drain(..), &mut |output| outlets.hand_out(output))?;

        let finished = clock.monotonic();
        node.metrics().record_turn(finished - started);
        if finished >= outlets.report_at {
            node.state().report(machine.identity(), machine.status()?);
            let cost = clock.monotonic() - finished;
            outlets.report_at = finished + (cost * REPORT_COST_DIVISOR).clamp(REPORT_INTERVAL, REPORT_INTERVAL_MAX);
        }
        patience = machine.wake_at().min(outlets.report_at).saturating_sub(finished);
    }
    Ok(())
}

/// Where outputs go. None of them blocks.
struct Outlets<'a> {
    node: &'a NodeHandle,
    workers: &'a Workers,
    callers: HashMap<CallId, Caller>,
    /// When the node's status is next published.
    report_at: Duration,
}

impl Outlets<'_> {
    fn hand_out(&mut self, output: Output) {
        match output {
            Output::Send { peer, envelope } => self.node.peers().send(&peer, envelope.encode()),
            Output::Reply(call, reply) => {
                let Caller { reply: sender, ticket } = self.callers.remove(&call).expect("a call is answered once");
                // Freed first, so that a client at the bound is not refused for the call that has just been answered.
                drop(ticket);
                let _ = sender.send(reply);
            }
            Output::Job(job) => self.workers.run(job),
            Output::Catalog(catalog) => self.publish(catalog),
            Output::Event(event) => self.node.metrics().record_event(&event),
        }
    }

    fn publish(&mut self, catalog: Arc<Catalog>) {
        self.node.metrics().follow(&catalog);
        let before = self.node.state().catalog.swap(Some(catalog.clone()));
        if before.is_none_or(|before| before.epoch() != catalog.epoch()) {
            tracing::info!(account = catalog.account_name(), hub = catalog.hub_name(), epoch = catalog.epoch(), "hub");
        }
        self.node.peers().reconsider();
        self.report_at = Duration::ZERO;
    }
}
