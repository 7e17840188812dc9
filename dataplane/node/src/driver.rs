//! The replication thread: take what has arrived, advance the state machine, hand out what it produces, sleep.
//!
//! Batching needs no timer. Whatever arrives during one turn's sync makes up the next turn, so a lone request waits for
//! nothing and a busy node syncs once for many.
//!
//! Waking a thread costs more than a small read does. So while this one sleeps, a thread that has a lone read or a job's
//! result takes that turn in its place. The state machine cannot tell: turns still come one at a time.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use orrery_replication::{CallId, Catalog, Clock, Input, Job, JobResult, Node, Output};
use orrery_store::StoreError;
use parking_lot::Mutex;

use crate::inbox::{Caller, Entry};
use crate::workers::{self, Workers};
use crate::{NodeError, NodeHandle};

const STACK_BYTES: usize = 32 << 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// A node with very many replicas reports less often, so that reports take at most this share of the thread.
const REPORT_COST_DIVISOR: u32 = 200;
const REPORT_INTERVAL_MAX: Duration = Duration::from_secs(1);

/// Holds the state machine for as long as the replication thread runs.
#[derive(Default)]
pub struct Seat(Mutex<Option<Driver>>);

struct Driver {
    machine: Node,
    outlets: Outlets,
    calls: u64,
    /// When the replication thread will wake by itself.
    sleeps_until: Duration,
    /// After a failure the state machine must not advance again.
    has_failed: bool,
}

/// The thread ends when the inbox is closed, as it is when the node fails.
pub fn spawn(machine: Node, node: NodeHandle) -> Result<JoinHandle<()>, NodeError> {
    let thread = std::thread::Builder::new().name("replication".into()).stack_size(STACK_BYTES);
    thread.spawn(move || run(machine, &node)).map_err(NodeError::Thread)
}

fn run(machine: Node, node: &NodeHandle) {
    // Dropping it waits for the jobs that are running.
    let pool = match workers::pool() {
        Ok(pool) => pool,
        Err(cause) => return node.fail(NodeError::Thread(cause)),
    };
    let outlets = Outlets { workers: Workers::new(&pool), callers: HashMap::new(), report_at: Duration::ZERO };
    let Seat(seat) = node.seat();
    *seat.lock() = Some(Driver { machine, outlets, calls: 0, sleeps_until: Duration::ZERO, has_failed: false });

    let (mut entries, mut patience) = (Vec::new(), Duration::ZERO);
    while node.inbox().take(patience, &mut entries) {
        let mut seat = seat.lock();
        let driver = seat.as_mut().expect("only this thread empties the seat");
        driver.supervise(node, |driver| {
            driver.turn(node, entries.drain(..), |workers, job| workers.run(node, job))?;
            driver.report(node)?;
            driver.sleeps_until = driver.wake_at();
            Ok(())
        });
        patience = driver.sleeps_until.saturating_sub(node.state().clock.monotonic());
    }
    *seat.lock() = None;
}

/// Takes a read's turn on the calling thread, and runs its query there too if that is brief.
pub fn serve_here(node: &NodeHandle, read: Entry) {
    let mut kept = None;
    borrow_turn(node, read, |workers, job| match kept {
        None => kept = Some((workers.clone(), job)),
        Some(_) => workers.run(node, job),
    });
    if let Some((workers, job)) = kept {
        workers.run_here_if_brief(node, job);
    }
}

pub fn finish_job(node: &NodeHandle, result: JobResult) {
    borrow_turn(node, Entry::Input(Input::JobDone(result)), |workers, job| workers.run(node, job));
}

/// Queues the entry instead, unless the replication thread sleeps and has nothing to wake for. So a borrowed turn seldom
/// has anything to sync.
fn borrow_turn(node: &NodeHandle, entry: Entry, start: impl FnMut(&Workers, Job)) {
    let mut seat = node.inbox().is_quiet().then(|| node.seat().0.try_lock()).flatten();
    let driver = seat.as_deref_mut().and_then(Option::as_mut);
    let Some(driver) = driver.filter(|driver| node.state().clock.monotonic() < driver.sleeps_until) else {
        drop(seat);
        return node.inbox().push(entry);
    };
    driver.supervise(node, |driver| driver.turn(node, [entry], start));
    let is_due_sooner = !driver.has_failed && driver.wake_at() < driver.sleeps_until;
    drop(seat);
    if is_due_sooner {
        node.inbox().push(Entry::Nudge);
    }
}

impl Driver {
    fn supervise(&mut self, node: &NodeHandle, work: impl FnOnce(&mut Driver) -> Result<(), StoreError>) {
        if self.has_failed {
            return;
        }
        let error = match catch_unwind(AssertUnwindSafe(|| work(self))) {
            Ok(Ok(())) => return,
            Ok(Err(cause)) => node.state().folder.give_up(cause),
            Err(payload) => NodeError::panic("replication", &*payload),
        };
        self.has_failed = true;
        node.fail(error);
    }

    fn turn(
        &mut self,
        node: &NodeHandle,
        entries: impl IntoIterator<Item = Entry>,
        mut start: impl FnMut(&Workers, Job),
    ) -> Result<(), StoreError> {
        let clock = &*node.state().clock;
        let (started, mut inputs) = (clock.monotonic(), Vec::new());
        for entry in entries {
            match entry {
                Entry::Input(input) => inputs.push(input),
                Entry::Frame(envelopes, _room) => inputs.extend(envelopes.into_iter().map(Input::Peer)),
                Entry::Call(call, caller) => {
                    self.calls += 1;
                    self.outlets.callers.insert(CallId(self.calls), caller);
                    inputs.push(Input::Call(CallId(self.calls), call));
                }
                Entry::Nudge => {}
            }
        }
        self.machine.advance(inputs, &mut |output| self.outlets.hand_out(node, output, &mut start))?;
        node.metrics().record_turn(clock.monotonic() - started);
        Ok(())
    }

    fn report(&mut self, node: &NodeHandle) -> Result<(), StoreError> {
        let clock = &*node.state().clock;
        let started = clock.monotonic();
        if started >= self.outlets.report_at {
            node.state().report(self.machine.identity(), self.machine.status()?);
            let pause = (clock.monotonic() - started) * REPORT_COST_DIVISOR;
            self.outlets.report_at = started + pause.clamp(REPORT_INTERVAL, REPORT_INTERVAL_MAX);
        }
        Ok(())
    }

    fn wake_at(&self) -> Duration {
        self.machine.wake_at().min(self.outlets.report_at)
    }
}

/// Where outputs go. None of them blocks.
struct Outlets {
    workers: Workers,
    callers: HashMap<CallId, Caller>,
    /// When the node's status is next published.
    report_at: Duration,
}

impl Outlets {
    fn hand_out(&mut self, node: &NodeHandle, output: Output, start: &mut impl FnMut(&Workers, Job)) {
        match output {
            Output::Send { peer, envelope } => node.peers().send(&peer, envelope.encode()),
            Output::Reply(call, reply) => {
                let Caller { reply: sender, ticket } = self.callers.remove(&call).expect("a call is answered once");
                // Freed first, so that a client at the bound is not refused for the call that has just been answered.
                drop(ticket);
                let _ = sender.send(reply);
            }
            Output::Job(job) => start(&self.workers, job),
            Output::Catalog(catalog) => self.publish(node, catalog),
            Output::Event(event) => node.metrics().record_event(&event),
        }
    }

    fn publish(&mut self, node: &NodeHandle, catalog: Arc<Catalog>) {
        node.metrics().follow(&catalog);
        let before = node.state().catalog.swap(Some(catalog.clone()));
        if before.is_none_or(|before| before.epoch() != catalog.epoch()) {
            tracing::info!(account = catalog.account_name(), hub = catalog.hub_name(), epoch = catalog.epoch(), "hub");
        }
        node.peers().reconsider();
        self.report_at = Duration::ZERO;
    }
}
