//! The replication thread: take what has arrived, advance the state machine, hand out what it produces, sleep.
//!
//! Batching needs no timer. Whatever arrives during one turn's sync makes up the next turn, so a lone request waits for
//! nothing and a busy node syncs once for many.
//!
//! Waking a thread costs more than a small read does. So while this one sleeps, a thread that has a lone read or a job's
//! result takes that turn in its place. The state machine cannot tell: turns still come one at a time.

mod workers;

use std::collections::HashMap;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::time::Duration;

use orrery_replication::{CallId, Catalog, Clock, Input, Job, JobResult, Node, Output};
use orrery_store::{RocksDisk, StoreError};
use parking_lot::Mutex;

use self::workers::Workers;
use crate::NodeError;
use crate::inbox::{Caller, Entry};
use crate::parts::Parts;
use crate::state::State;
use crate::storage::{self, Opened};

const STACK_BYTES: usize = 32 << 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// A node with very many replicas reports less often, so that reports take at most this share of the thread.
const REPORT_COST_DIVISOR: u32 = 200;
const REPORT_INTERVAL_MAX: Duration = Duration::from_secs(1);
/// Short enough to cost no election.
const THROTTLE_PAUSE_MAX: Duration = Duration::from_millis(200);

/// Lets any thread take a turn.
#[derive(Clone)]
pub struct DriverHandle(Arc<Shared>);

struct Shared {
    parts: Parts,
    /// Present for as long as the replication thread drives a store. Whoever holds the lock has the turn.
    driver: Mutex<Option<Driver>>,
}

impl DriverHandle {
    pub fn new(parts: Parts) -> DriverHandle {
        DriverHandle(Arc::new(Shared { parts, driver: Mutex::new(None) }))
    }
}

impl Deref for DriverHandle {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.0.parts
    }
}

struct Driver {
    machine: Node,
    outlets: Outlets,
    calls: u64,
    /// When the replication thread will wake by itself.
    sleeps_until: Duration,
    /// Once this is set, the state machine must not advance again.
    halt: Option<Halt>,
}

enum Halt {
    /// The store is closed and opened again, within this process.
    Reopen,
    Fenced(String),
    Failed,
}

/// The thread ends when the inbox is closed, as it is when the node fails.
pub fn spawn(opened: Option<Opened>, node: DriverHandle) -> Result<JoinHandle<()>, NodeError> {
    let thread = std::thread::Builder::new().name("replication".into()).stack_size(STACK_BYTES);
    thread.spawn(move || run(opened, &node).unwrap_or_else(|error| node.fail(error))).map_err(NodeError::Thread)
}

fn run(mut opened: Option<Opened>, node: &DriverHandle) -> Result<(), NodeError> {
    let folder = &node.state.folder;
    while let Some(Opened { disk, machine }) =
        opened.take().map_or_else(|| storage::reopen(node), |one| Ok(Some(one)))?
    {
        let halt = drive(machine, &disk, node)?;
        node.state.forget_disk();
        match halt {
            None | Some(Halt::Failed) => break,
            Some(Halt::Fenced(reason)) => {
                RocksDisk::close(disk);
                return Err(folder.fence(reason));
            }
            Some(Halt::Reopen) => match RocksDisk::close_and_exchange(disk) {
                Ok(()) | Err(StoreError::Full(_)) => {}
                Err(cause) => return Err(folder.stop_for(cause)),
            },
        }
    }
    Ok(())
}

/// `None` when the inbox is closed.
fn drive(machine: Node, disk: &RocksDisk, node: &DriverHandle) -> Result<Option<Halt>, NodeError> {
    // Dropping it waits for the jobs that are running.
    let pool = workers::pool().map_err(NodeError::Thread)?;
    let outlets =
        Outlets { workers: Workers::new(&pool), callers: HashMap::new(), report_at: Duration::ZERO, fenced: None };
    let lock = &node.0.driver;
    *lock.lock() = Some(Driver { machine, outlets, calls: 0, sleeps_until: Duration::ZERO, halt: None });

    let (mut entries, mut patience, mut written) = (Vec::new(), Duration::ZERO, 0);
    while node.inbox.take(patience, &mut entries) {
        let mut guard = lock.lock();
        let driver = guard.as_mut().expect("only this thread takes the driver away");
        driver.supervise(node, |driver| {
            driver.turn(node, entries.drain(..), |workers, job| workers.run(node, job))?;
            driver.report(node);
            driver.sleeps_until = driver.wake_at();
            Ok(())
        });
        if driver.halt.is_some() {
            break;
        }
        let sleeps_until = driver.sleeps_until;
        drop(guard);
        let before = std::mem::replace(&mut written, disk.state_bytes_written());
        throttle(&node.state, written - before);
        patience = sleeps_until.saturating_sub(node.state.clock.monotonic());
    }
    Ok(lock.lock().take().and_then(|driver| driver.halt))
}

/// Lets a compaction that makes room on a full disk keep up. `written_bytes` are those of the last turn.
fn throttle(state: &State, written_bytes: u64) {
    let rate = state.write_bytes_per_second_max.load(Ordering::Relaxed);
    if rate > 0 && written_bytes > 0 {
        std::thread::sleep(Duration::from_secs_f64(written_bytes as f64 / rate as f64).min(THROTTLE_PAUSE_MAX));
    }
}

/// Takes a read's turn on the calling thread, and runs its query there too if that is brief.
pub fn serve_here(node: &DriverHandle, read: Entry) {
    let mut kept = None;
    borrow_turn(node, read, |workers, job| match kept {
        None => kept = Some((workers.clone(), job)),
        Some(_) => workers.run(node, job),
    });
    if let Some((workers, job)) = kept {
        workers.run_here_if_brief(node, job);
    }
}

fn finish_job(node: &DriverHandle, result: JobResult) {
    borrow_turn(node, Entry::Input(Input::JobDone(result)), |workers, job| workers.run(node, job));
}

/// Queues the entry instead, unless the replication thread sleeps and has nothing to wake for. So a borrowed turn seldom
/// has anything to sync.
fn borrow_turn(node: &DriverHandle, entry: Entry, start: impl FnMut(&Workers, Job)) {
    let mut guard = node.inbox.is_quiet().then(|| node.0.driver.try_lock()).flatten();
    let driver = guard.as_deref_mut().and_then(Option::as_mut);
    let is_asleep = |driver: &&mut Driver| driver.halt.is_none() && node.state.clock.monotonic() < driver.sleeps_until;
    let Some(driver) = driver.filter(is_asleep) else {
        drop(guard);
        return node.inbox.push(entry);
    };
    driver.supervise(node, |driver| driver.turn(node, [entry], start));
    let is_due_sooner = driver.halt.is_some() || driver.wake_at() < driver.sleeps_until;
    drop(guard);
    if is_due_sooner {
        node.inbox.push(Entry::Nudge);
    }
}

impl Driver {
    fn supervise(&mut self, node: &DriverHandle, work: impl FnOnce(&mut Driver) -> Result<(), StoreError>) {
        if self.halt.is_some() {
            return;
        }
        let error = match catch_unwind(AssertUnwindSafe(|| work(self))) {
            Ok(Ok(())) => return self.halt = self.outlets.fenced.take().map(Halt::Fenced).or(self.halt.take()),
            Ok(Err(StoreError::Full(cause))) => {
                tracing::error!(cause, "the disk is full, so the store is opened again once there is room");
                let _ = node.state.folder.set_ballast(0);
                return self.halt = Some(Halt::Reopen);
            }
            Ok(Err(cause)) => node.state.folder.stop_for(cause),
            Err(payload) => NodeError::panic("replication", &*payload),
        };
        self.halt = Some(Halt::Failed);
        node.fail(error);
    }

    fn turn(
        &mut self,
        node: &DriverHandle,
        entries: impl IntoIterator<Item = Entry>,
        mut start: impl FnMut(&Workers, Job),
    ) -> Result<(), StoreError> {
        let clock = &*node.state.clock;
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
                Entry::Rewritten => self.halt = Some(Halt::Reopen),
            }
        }
        self.machine.advance(inputs, &mut |output| self.outlets.hand_out(node, output, &mut start))?;
        node.metrics.record_turn(clock.monotonic() - started);
        Ok(())
    }

    fn report(&mut self, node: &DriverHandle) {
        let clock = &*node.state.clock;
        let started = clock.monotonic();
        if started >= self.outlets.report_at {
            node.state.report(self.machine.identity(), self.machine.status());
            let pause = (clock.monotonic() - started) * REPORT_COST_DIVISOR;
            self.outlets.report_at = started + pause.clamp(REPORT_INTERVAL, REPORT_INTERVAL_MAX);
        }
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
    fenced: Option<String>,
}

impl Outlets {
    fn hand_out(&mut self, node: &DriverHandle, output: Output, start: &mut impl FnMut(&Workers, Job)) {
        match output {
            Output::Send { peer, envelope } => node.peers.send(&peer, envelope.encode()),
            Output::Reply(call, reply) => {
                let Caller { reply: sender, ticket } = self.callers.remove(&call).expect("a call is answered once");
                // Freed first, so that a client at the bound is not refused for the call that has just been answered.
                drop(ticket);
                let _ = sender.send(reply);
            }
            Output::Job(job) => start(&self.workers, job),
            Output::Catalog(catalog) => self.publish(node, catalog),
            Output::Event(event) => node.metrics.record_event(&event),
            Output::Fenced(reason) => self.fenced = Some(reason),
        }
    }

    fn publish(&mut self, node: &DriverHandle, catalog: Arc<Catalog>) {
        node.metrics.follow(&catalog);
        let before = node.state.catalog.swap(Some(catalog.clone()));
        if before.is_none_or(|before| before.epoch() != catalog.epoch()) {
            tracing::info!(account = catalog.account_name(), hub = catalog.hub_name(), epoch = catalog.epoch(), "hub");
        }
        node.peers.reconsider();
        self.report_at = Duration::ZERO;
    }
}
