//! Decides which thread does what: a lane's turn, the sync, or nothing.
//!
//! Threads belong to no lane. The one whose turn has asked for a sync runs that itself, while another is free to take
//! the lane, and then takes the turns that the sync has made due. So a write changes threads as seldom as it can.
//!
//! Batching needs no timer. Whatever arrives during a lane's turn makes up its next. Each lane has two queues, and a
//! turn takes a bounded share of each. So clients cannot starve the messages that keep leaders in place, nor can a busy
//! peer starve clients.

use std::collections::VecDeque;
use std::time::Duration;

use orrery_replication::LaneId;
use parking_lot::{Condvar, Mutex, MutexGuard};

/// What one turn takes from a queue, give or take an item. It bounds how long timers and replies wait for the turn.
const TURN_ITEMS_MAX: usize = 512;
const TURN_BYTES_MAX: usize = 4 << 20;

pub trait Queued {
    fn is_of_client(&self) -> bool;
    fn bytes(&self) -> usize;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Duty {
    Turn(LaneId),
    Sync,
}

/// What a thread has just done. A lane names when it wants its next turn.
#[derive(Clone, Copy)]
pub enum Done {
    Turn(LaneId, Duration),
    Sync,
}

pub struct Schedule<Item> {
    state: Mutex<State<Item>>,
    /// One for each thread.
    alarms: Vec<Condvar>,
}

struct State<Item> {
    lanes: Vec<Lane<Item>>,
    /// The lane that had the last turn.
    last: usize,
    wants_sync: bool,
    /// When the sync that is under way began.
    syncing_since: Option<Duration>,
    /// Each with the time at which it wakes by itself. As a rule only one has any.
    sleepers: Vec<(usize, Duration)>,
    is_over: bool,
}

struct Lane<Item> {
    internal: VecDeque<Item>,
    clients: VecDeque<Item>,
    is_taken: bool,
    wake_at: Duration,
}

impl<Item> Lane<Item> {
    fn is_due(&self, now: Duration) -> bool {
        !self.is_taken && (self.wake_at <= now || !self.internal.is_empty() || !self.clients.is_empty())
    }
}

impl<Item: Queued> Schedule<Item> {
    pub fn new(lanes: usize, threads: usize) -> Schedule<Item> {
        let lane =
            |_| Lane { internal: VecDeque::new(), clients: VecDeque::new(), is_taken: false, wake_at: Duration::ZERO };
        let lanes = (0..lanes).map(lane).collect();
        let state =
            State { lanes, last: 0, wants_sync: false, syncing_since: None, sleepers: Vec::new(), is_over: false };
        Schedule { state: Mutex::new(state), alarms: (0..threads).map(|_| Condvar::new()).collect() }
    }

    /// From a thread that has no duty here.
    pub fn push(&self, lane: LaneId, item: Item) {
        let mut state = self.state.lock();
        if state.enqueue(lane, item) {
            self.wake_one(state);
        }
    }

    /// From one that has, and so will look for the next when it is done.
    pub fn push_on_duty(&self, lane: LaneId, item: Item) {
        self.state.lock().enqueue(lane, item);
    }

    /// The same.
    pub fn want_sync(&self) {
        self.state.lock().wants_sync = true;
    }

    /// Gives the calling thread the lane's turn if no lane has anything else to do, and otherwise queues the item.
    pub fn borrow(&self, lane: LaneId, item: Item) -> Option<Item> {
        let mut state = self.state.lock();
        let own = &state.lanes[lane.0];
        if !state.is_over && !own.is_taken && own.internal.is_empty() && own.clients.is_empty() {
            state.lanes[lane.0].is_taken = true;
            return Some(item);
        }
        if state.enqueue(lane, item) {
            self.wake_one(state);
        }
        None
    }

    pub fn give_back(&self, done: Done, now: Duration) {
        let mut state = self.state.lock();
        state.finish(done);
        if state.needs_thread(now) {
            self.wake_one(state);
        }
    }

    /// Waits for this thread's next duty, and moves a turn's items to `items`. `None` once it is over.
    pub fn next(
        &self,
        thread: usize,
        done: Option<Done>,
        clock: impl Fn() -> Duration,
        items: &mut Vec<Item>,
    ) -> Option<Duty> {
        let mut state = self.state.lock();
        done.into_iter().for_each(|done| state.finish(done));
        while !state.is_over {
            let now = clock();
            if let Some(duty) = state.assign(now, items) {
                // A turn is short, so the timers can wait for its end.
                if state.has_duty(now) || (duty == Duty::Sync && state.needs_thread(now)) {
                    self.wake_one(state);
                }
                return Some(duty);
            }
            let until = state.unwatched_timer().unwrap_or(Duration::MAX);
            state.sleepers.push((thread, until));
            match until {
                Duration::MAX => self.alarms[thread].wait(&mut state),
                _ => drop(self.alarms[thread].wait_for(&mut state, until - now)),
            }
            state.sleepers.retain(|(sleeper, _)| *sleeper != thread);
        }
        None
    }

    /// The one that has slept least, whose cache is warm, but not the one that watches the timers.
    fn wake_one(&self, mut state: MutexGuard<'_, State<Item>>) {
        let place = state.sleepers.iter().enumerate().max_by_key(|(_, (_, until))| *until).map(|(place, _)| place);
        if let Some((thread, _)) = place.map(|place| state.sleepers.remove(place)) {
            drop(state);
            self.alarms[thread].notify_one();
        }
    }

    pub fn syncing_since(&self) -> Option<Duration> {
        self.state.lock().syncing_since
    }

    /// Drops what is queued, and all that comes later.
    pub fn end(&self) {
        let mut state = self.state.lock();
        state.is_over = true;
        let dropped: Vec<_> =
            state.lanes.iter_mut().flat_map(|lane| lane.internal.drain(..).chain(lane.clients.drain(..))).collect();
        drop((state, dropped));
        for alarm in &self.alarms {
            alarm.notify_all();
        }
    }
}

impl<Item: Queued> State<Item> {
    /// Says whether that has made the lane due.
    fn enqueue(&mut self, lane: LaneId, item: Item) -> bool {
        let lane = &mut self.lanes[lane.0];
        let is_first = !lane.is_taken && lane.internal.is_empty() && lane.clients.is_empty();
        match item.is_of_client() {
            _ if self.is_over => {}
            true => lane.clients.push_back(item),
            false => lane.internal.push_back(item),
        }
        is_first
    }

    fn finish(&mut self, done: Done) {
        match done {
            Done::Turn(lane, wake_at) => (self.lanes[lane.0].is_taken, self.lanes[lane.0].wake_at) = (false, wake_at),
            Done::Sync => self.syncing_since = None,
        }
    }

    fn can_sync(&self) -> bool {
        self.wants_sync && self.syncing_since.is_none()
    }

    fn has_duty(&self, now: Duration) -> bool {
        self.can_sync() || self.lanes.iter().any(|lane| lane.is_due(now))
    }

    fn unwatched_timer(&self) -> Option<Duration> {
        let first = self.lanes.iter().filter(|lane| !lane.is_taken).map(|lane| lane.wake_at).min()?;
        self.sleepers.iter().all(|(_, until)| *until > first).then_some(first)
    }

    fn needs_thread(&self, now: Duration) -> bool {
        self.has_duty(now) || self.unwatched_timer().is_some_and(|at| at != Duration::MAX)
    }

    fn assign(&mut self, now: Duration, items: &mut Vec<Item>) -> Option<Duty> {
        if self.can_sync() {
            (self.wants_sync, self.syncing_since) = (false, Some(now));
            return Some(Duty::Sync);
        }
        let count = self.lanes.len();
        self.last = (1..=count).map(|step| (self.last + step) % count).find(|lane| self.lanes[*lane].is_due(now))?;
        let lane = &mut self.lanes[self.last];
        lane.is_taken = true;
        take_share(&mut lane.internal, items);
        take_share(&mut lane.clients, items);
        Some(Duty::Turn(LaneId(self.last)))
    }
}

fn take_share<Item: Queued>(queue: &mut VecDeque<Item>, turn: &mut Vec<Item>) {
    let (mut items, mut bytes) = (0, 0);
    while items < TURN_ITEMS_MAX
        && bytes < TURN_BYTES_MAX
        && let Some(item) = queue.pop_front()
    {
        (items, bytes) = (items + 1, bytes + item.bytes());
        turn.push(item);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Queued for &str {
        fn is_of_client(&self) -> bool {
            *self == "call"
        }

        fn bytes(&self) -> usize {
            0
        }
    }

    const NEVER: Duration = Duration::MAX;

    /// With two lanes that have had their first turns.
    fn idle() -> Schedule<&'static str> {
        let schedule = Schedule::new(2, 3);
        schedule.state.lock().lanes.iter_mut().for_each(|lane| lane.wake_at = NEVER);
        schedule
    }

    fn next(schedule: &Schedule<&'static str>, done: Option<Done>) -> (Duty, Vec<&'static str>) {
        let mut items = Vec::new();
        (schedule.next(0, done, || Duration::ZERO, &mut items).unwrap(), items)
    }

    #[test]
    fn a_flood_of_calls_holds_up_neither_a_peer_nor_another_lane() {
        let schedule = idle();
        (0..10 * TURN_ITEMS_MAX).for_each(|_| schedule.push(LaneId(1), "call"));
        schedule.push(LaneId(1), "message");
        schedule.push(LaneId(0), "other");
        let (_, items) = next(&schedule, None);
        assert_eq!((items[0], items.len()), ("message", 1 + TURN_ITEMS_MAX));
        assert_eq!(next(&schedule, Some(Done::Turn(LaneId(1), NEVER))), (Duty::Turn(LaneId(0)), vec!["other"]));
    }

    #[test]
    fn turns_go_on_during_a_sync_and_the_next_sync_waits_for_it() {
        let schedule = idle();
        schedule.want_sync();
        assert_eq!(next(&schedule, None).0, Duty::Sync);
        schedule.want_sync();
        schedule.push(LaneId(1), "message");
        assert_eq!(next(&schedule, None).0, Duty::Turn(LaneId(1)));
        assert_eq!(next(&schedule, Some(Done::Sync)).0, Duty::Sync);
    }

    #[test]
    fn a_lane_is_lent_only_while_it_is_free_and_a_sleeper_takes_up_what_is_left() {
        let schedule = idle();
        assert_eq!(schedule.borrow(LaneId(1), "first"), Some("first"));
        assert_eq!(schedule.borrow(LaneId(1), "second"), None);
        std::thread::scope(|scope| {
            let sleeper = scope.spawn(|| next(&schedule, None));
            while schedule.state.lock().sleepers.is_empty() {
                std::thread::yield_now();
            }
            schedule.give_back(Done::Turn(LaneId(1), NEVER), Duration::ZERO);
            assert_eq!(sleeper.join().unwrap(), (Duty::Turn(LaneId(1)), vec!["second"]));
        });
    }
}
