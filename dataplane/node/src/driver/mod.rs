//! Runs one state machine on one open store, with a thread for each lane of partitions and one more for the sync.
//!
//! Waking a thread costs more than a small turn does. So a thread that has a little work for a lane that is free takes
//! that turn itself. The state machine cannot tell: each lane's turns still come one at a time.

mod lifecycle;
mod schedule;
mod workers;

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use orrery_replication::{CallId, Catalog, Clock, Input, Job, LaneId, Node, Output, Work};
use orrery_store::{RocksDisk, StoreError};
use parking_lot::Mutex;

pub use self::lifecycle::spawn;
use self::schedule::{Done, Duty, Queued, Schedule};
pub use self::workers::Workers;
use crate::NodeError;
use crate::inbox::{Caller, Entry, Room};
use crate::parts::Parts;

const REPORT_INTERVAL: Duration = Duration::from_millis(200);
/// A node whose sync takes longer shows no signs of life.
const SYNC_PATIENCE: Duration = Duration::from_secs(1);
/// Short enough to cost no election.
const THROTTLE_PAUSE_MAX: Duration = Duration::from_millis(200);
/// More than this is not a little work.
const BORROWED_BYTES_MAX: usize = 16 << 10;

/// Empty while the store is not open.
pub type CurrentDriver = Arc<ArcSwapOption<Driver>>;

pub struct Driver {
    pub machine: Node,
    pub workers: Workers,
    pub parts: Arc<Parts>,
    disk: Arc<RocksDisk>,
    schedule: Schedule<Item>,
    /// By lane. A call is answered by the lane that took it.
    callers: Vec<Mutex<HashMap<CallId, Caller>>>,
    calls: AtomicU64,
    /// When the node's status is next published.
    report_at: Mutex<Duration>,
    /// The bytes of state that a throttle has accounted for.
    throttled_bytes: AtomicU64,
    /// Once this is set, the state machine must not advance again.
    halt: Mutex<Option<Halt>>,
}

enum Halt {
    /// The store is closed and opened again, within this process.
    Reopen,
    Fenced(String),
    Stop,
}

struct Item {
    work: Work,
    caller: Option<(CallId, Caller)>,
    room: Option<Arc<Room>>,
}

impl From<Work> for Item {
    fn from(work: Work) -> Item {
        Item { work, caller: None, room: None }
    }
}

impl Queued for Item {
    fn is_of_client(&self) -> bool {
        self.caller.as_ref().is_some_and(|(_, caller)| caller.ticket.is_some())
    }

    fn bytes(&self) -> usize {
        let ticket = self.caller.as_ref().and_then(|(_, caller)| caller.ticket.as_ref());
        ticket.map_or(0, |ticket| ticket.bytes()) + self.room.as_ref().map_or(0, |room| room.bytes())
    }
}

impl Driver {
    /// From any thread.
    fn take(self: &Arc<Self>, entry: Entry) {
        match entry {
            Entry::Input(input) => self.machine.sort(input, &mut |lane, work| self.schedule.push(lane, work.into())),
            Entry::Frame(envelopes, room) => {
                let (is_alone, room) = (envelopes.len() == 1, Arc::new(room));
                let mut deliver = |lane, work| {
                    let item = Item { work, caller: None, room: Some(room.clone()) };
                    if is_alone { self.offer_item(lane, item) } else { self.schedule.push(lane, item) }
                };
                envelopes.into_iter().for_each(|envelope| self.machine.sort(Input::Peer(envelope), &mut deliver));
            }
            Entry::Call(call, caller) => {
                let id = CallId(self.calls.fetch_add(1, Ordering::Relaxed));
                let mut caller = Some((id, caller));
                let mut deliver = |lane, work| self.offer_item(lane, Item { work, caller: caller.take(), room: None });
                self.machine.sort(Input::Call(id, call), &mut deliver);
            }
            Entry::Rewritten => self.halt(Halt::Reopen),
            Entry::Closed => self.halt(Halt::Stop),
        }
    }

    /// From a thread that could spare the time for a small turn.
    pub fn offer(self: &Arc<Self>, lane: LaneId, work: Work) {
        self.offer_item(lane, work.into());
    }

    fn offer_item(self: &Arc<Self>, lane: LaneId, item: Item) {
        let state = &self.parts.state;
        let is_light = lane != LaneId::CATALOG
            && item.bytes() <= BORROWED_BYTES_MAX
            && state.write_bytes_per_second_max.load(Ordering::Relaxed) == 0
            && !self.disk.is_congested();
        if !is_light {
            self.schedule.push(lane, item);
        } else if let Some(item) = self.schedule.borrow(lane, item) {
            let done = self.turn(lane, &mut vec![item]);
            self.schedule.give_back(done, state.clock.monotonic());
        }
    }

    /// The work of one of the driver's own threads.
    fn serve(self: &Arc<Self>, thread: usize) {
        let (clock, mut done, mut items) = (&*self.parts.state.clock, None, Vec::new());
        while let Some(duty) = self.schedule.next(thread, done, || clock.monotonic(), &mut items) {
            done = Some(match duty {
                Duty::Turn(lane) => self.turn(lane, &mut items),
                Duty::Sync => self.sync(),
            });
            match duty {
                Duty::Turn(LaneId::CATALOG) => {
                    self.workers.demote_long_jobs();
                    self.report();
                }
                Duty::Turn(_) => self.throttle(),
                Duty::Sync => {}
            }
        }
    }

    fn turn(self: &Arc<Self>, lane: LaneId, items: &mut Vec<Item>) -> Done {
        let (clock, mut callers) = (&*self.parts.state.clock, self.callers[lane.0].lock());
        let started = clock.monotonic();
        callers.extend(items.iter_mut().filter_map(|item| item.caller.take()));
        let work = items.drain(..).map(|item| item.work);
        let wake_at =
            self.supervise(|| self.machine.advance(lane, work, &mut |output| self.hand_out(output, &mut callers)));
        self.parts.metrics.record_turn(clock.monotonic() - started);
        Done::Turn(lane, wake_at.unwrap_or(Duration::MAX))
    }

    fn sync(self: &Arc<Self>) -> Done {
        self.supervise(|| {
            let Some(sync) = self.machine.begin_sync()? else { return Ok(()) };
            let _timer = self.parts.metrics.time_sync();
            self.machine.finish_sync(sync, &mut |lane, work| self.schedule.push_on_duty(lane, work.into()))
        });
        Done::Sync
    }

    /// None of this blocks.
    fn hand_out(self: &Arc<Self>, output: Output, callers: &mut HashMap<CallId, Caller>) {
        match output {
            Output::Send { peer, envelope } => self.parts.peers.send(&peer, envelope.encode()),
            Output::Reply(call, reply) => {
                let Caller { reply: sender, ticket } = callers.remove(&call).expect("a call is answered once");
                // Freed first, so that a client at the bound is not refused for the call that has just been answered.
                drop(ticket);
                let _ = sender.send(reply);
            }
            Output::Work(lane, work) => self.schedule.push_on_duty(lane, work.into()),
            Output::Sync => self.schedule.want_sync(),
            Output::Job(job) => self.start(job),
            Output::Catalog(catalog) => self.publish(catalog),
            Output::Event(event) => self.parts.metrics.record_event(&event),
            Output::Fenced(reason) => self.halt(Halt::Fenced(reason)),
        }
    }

    fn start(self: &Arc<Self>, job: Job) {
        let driver = self.clone();
        self.workers.run(job.container(), move || {
            driver.parts.guard_job(|| driver.take(Entry::Input(Input::JobDone(job.run()))));
        });
    }

    fn publish(&self, catalog: Arc<Catalog>) {
        self.parts.metrics.follow(&catalog);
        let before = self.parts.state.catalog.swap(Some(catalog.clone()));
        if before.is_none_or(|before| before.epoch() != catalog.epoch()) {
            tracing::info!(account = catalog.account_name(), hub = catalog.hub_name(), epoch = catalog.epoch(), "hub");
        }
        self.parts.peers.reconsider();
        *self.report_at.lock() = Duration::ZERO;
    }

    fn report(&self) {
        let state = &self.parts.state;
        let now = state.clock.monotonic();
        if now >= *self.report_at.lock() {
            *self.report_at.lock() = now + REPORT_INTERVAL;
            state.report(self.machine.identity(), self.machine.status());
            if self.schedule.syncing_since().is_none_or(|since| now < since + SYNC_PATIENCE) {
                state.note_life();
            }
        }
    }

    /// Lets a compaction that makes room on a full disk keep up.
    fn throttle(&self) {
        let written = self.disk.state_bytes_written();
        let bytes = written.saturating_sub(self.throttled_bytes.fetch_max(written, Ordering::Relaxed));
        let rate = self.parts.state.write_bytes_per_second_max.load(Ordering::Relaxed);
        if rate > 0 && bytes > 0 {
            std::thread::sleep(Duration::from_secs_f64(bytes as f64 / rate as f64).min(THROTTLE_PAUSE_MAX));
        }
    }

    fn supervise<T>(&self, work: impl FnOnce() -> Result<T, StoreError>) -> Option<T> {
        let folder = &self.parts.state.folder;
        let error = match catch_unwind(AssertUnwindSafe(work)) {
            Ok(Ok(value)) => return Some(value),
            Ok(Err(StoreError::Full(cause))) => {
                tracing::error!(cause, "the disk is full, so the store is opened again once there is room");
                let _ = folder.set_ballast(0);
                self.halt(Halt::Reopen);
                return None;
            }
            Ok(Err(cause)) => folder.stop_for(cause),
            Err(payload) => NodeError::panic("replication", &*payload),
        };
        self.halt(Halt::Stop);
        self.parts.fail(error);
        None
    }

    /// The first reason counts.
    fn halt(&self, halt: Halt) {
        self.halt.lock().get_or_insert(halt);
        self.schedule.end();
    }
}
