//! The machines, the network between them, and the queue of events that is their time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use orrery_model::Reply;
use orrery_replication::{Call, CallId, Catalog, ENVELOPE_BYTES_MAX, Envelope, Event, Input, Node, Owner, Tuning};
use orrery_store::{Disk, MemoryDisk, StoreError};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::machine::{Duty, Machine, Process};
use crate::network::{Network, Weather};
use crate::plan::{Plan, REGIONS};
use crate::trace::{Step, Traced};
use crate::{millis, seconds};

/// No call may go unanswered for longer while its node runs.
const ANSWER_WITHIN: Duration = seconds(30);
const RESTART_AFTER: Duration = millis(500);
const SAMPLE_BYTES_MAX: usize = 16 << 10;

pub struct World {
    pub seed: u64,
    pub plan: Plan,
    pub rng: Xoshiro256PlusPlus,
    /// Added to the time that each job takes.
    pub job_delay: Duration,
    /// What a sync takes on average, and how long a lane may now and then wait for a thread.
    pub sync_time: Duration,
    pub lane_delay_max: Duration,
    /// How many reads have been answered without a lane.
    pub direct_reads: usize,
    pub bytes_sent: usize,
    /// Each catalog that was newer than all before it, and when it first stood on any node.
    pub catalogs: Vec<(Duration, Arc<Catalog>)>,
    pub events: Vec<Event>,
    /// When all the disks of a region were put back, with its place among the regions.
    pub restores: Vec<(usize, Duration)>,
    /// Some of the envelopes that were sent, encoded.
    pub samples: Vec<Bytes>,
    /// Kept only once it is set.
    pub trace: Option<Vec<Traced>>,
    pub(crate) machines: Vec<Machine>,
    pub(crate) indexes: BTreeMap<Arc<str>, usize>,
    network: Network,
    /// True time, in microseconds, which the machines' clocks read.
    now: Arc<AtomicU64>,
    queue: BTreeMap<(Duration, u64), Happening>,
    serial: u64,
    /// `None` is a call whose node died.
    pub(crate) answers: BTreeMap<CallId, Option<Reply>>,
}

#[expect(clippy::large_enum_variant, reason = "most are arrivals, and a box for each would slow the run")]
pub(crate) enum Happening {
    Arrival {
        to: usize,
        boot: Option<u64>,
        input: Input,
    },
    Duty {
        index: usize,
        boot: u64,
        duty: Duty,
    },
    /// A node that has stopped by itself starts again, as its pod would.
    Restart(usize),
}

impl World {
    /// The plan's nodes run, with empty disks.
    pub fn new(seed: u64, plan: Plan) -> World {
        let mut world = World {
            seed,
            plan,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            job_delay: Duration::ZERO,
            sync_time: Duration::from_micros(100),
            lane_delay_max: Duration::ZERO,
            direct_reads: 0,
            bytes_sent: 0,
            catalogs: Vec::new(),
            events: Vec::new(),
            restores: Vec::new(),
            samples: Vec::new(),
            trace: None,
            machines: Vec::new(),
            indexes: BTreeMap::new(),
            network: Network::default(),
            now: Arc::default(),
            queue: BTreeMap::new(),
            serial: 0,
            answers: BTreeMap::new(),
        };
        world.set_round_trip(millis(40));
        world.add_planned_machines();
        world
    }

    pub(crate) fn add_planned_machines(&mut self) {
        for name in self.plan.node_names() {
            if !self.indexes.contains_key(&*name) {
                self.network
                    .places
                    .push(REGIONS.iter().position(|region| name.starts_with(region)).unwrap_or(usize::MAX));
                self.indexes.insert(name.as_str().into(), self.machines.len());
                self.machines.push(Machine::new(name.as_str().into()));
                self.start(&name);
            }
        }
    }

    pub fn now(&self) -> Duration {
        Duration::from_micros(self.now.load(Relaxed))
    }

    /// A selector is the name of a node, that of a region, or `*`. With `!` in front it selects all the others.
    pub(crate) fn select(&self, selector: &str) -> Vec<usize> {
        let (is_negated, name) = selector.strip_prefix('!').map_or((false, selector), |name| (true, name));
        let matches = |machine: &Machine| {
            name == "*"
                || *machine.name == *name
                || machine.name.rsplit_once('-').is_some_and(|(region, _)| region == name)
        };
        (0..self.machines.len()).filter(|index| matches(&self.machines[*index]) != is_negated).collect()
    }

    pub fn names(&self, selector: &str) -> Vec<String> {
        self.select(selector).into_iter().map(|index| self.machines[index].name.to_string()).collect()
    }

    fn process(&self, name: &str) -> Option<&Process> {
        self.machines[*self.indexes.get(name)?].process.as_ref()
    }

    pub fn node(&self, name: &str) -> Option<&Node> {
        self.process(name).map(|process| &process.node)
    }

    pub fn disk(&self, name: &str) -> &MemoryDisk {
        &self.machines[self.indexes[name]].disk
    }

    /// That node's own copy.
    pub fn catalog_of(&self, name: &str) -> Option<&Arc<Catalog>> {
        self.process(name)?.catalog.as_ref()
    }

    /// The newest that any node has had.
    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalogs.last().expect("the account has been founded").1
    }

    pub fn any_running(&mut self) -> Option<String> {
        self.running_in("*")
    }

    /// Drawn from those that are planned, run and are not paused.
    pub fn running_in(&mut self, selector: &str) -> Option<String> {
        let planned = self.plan.node_names();
        let mut names = self.names(selector);
        names.retain(|name| planned.contains(name) && self.process(name).is_some_and(|process| !process.is_paused));
        (!names.is_empty()).then(|| names.swap_remove(self.rng.random_range(0..names.len())))
    }

    pub(crate) fn schedule(&mut self, at: Duration, happening: Happening) {
        self.serial += 1;
        self.queue.insert((at, self.serial), happening);
    }

    /// Runs the next event, unless it lies beyond the limit. Then it moves the time there and returns false.
    pub(crate) fn step(&mut self, limit: Duration) -> bool {
        let Some(next) = self.queue.first_entry().filter(|next| next.key().0 <= limit) else {
            self.now.fetch_max(limit.as_micros() as u64, Relaxed);
            return false;
        };
        let ((at, _), happening) = next.remove_entry();
        self.now.fetch_max(at.as_micros() as u64, Relaxed);
        let runs = |machine: &Machine, boot: Option<u64>| {
            machine.process.is_some() && boot.is_none_or(|boot| boot == machine.boots)
        };
        match happening {
            Happening::Arrival { to, boot, input } if runs(&self.machines[to], boot) => self.arrive(to, input),
            Happening::Duty { index, boot, duty } if runs(&self.machines[index], Some(boot)) => {
                self.perform(index, duty)
            }
            Happening::Restart(index) => self.start_machine(index),
            _ => {}
        }
        true
    }

    pub(crate) fn stop_by_itself(&mut self, index: usize) {
        self.kill(&self.machines[index].name.clone());
        self.schedule(self.now() + RESTART_AFTER, Happening::Restart(index));
    }

    pub(crate) fn record(&mut self, node: usize, what: Step) {
        let at = self.now();
        if let Some(trace) = &mut self.trace {
            trace.push(Traced { at, node: self.machines[node].name.clone(), what });
        }
    }

    pub(crate) fn transmit(&mut self, from: usize, peer: &str, mut envelope: Envelope) {
        let (Some(&to), now) = (self.indexes.get(peer), self.now()) else { return };
        let bytes = envelope.encoded_bytes();
        self.bytes_sent += bytes;
        assert!(bytes <= ENVELOPE_BYTES_MAX, "a real network would drop this message of {bytes} bytes for ever");
        if self.serial.is_multiple_of(32) && bytes < SAMPLE_BYTES_MAX {
            let sample = envelope.encode();
            envelope = Envelope::decode(&sample).expect("an envelope decodes to itself");
            self.samples.push(sample);
        }
        let [first, second] = self.network.arrivals(&mut self.rng, now, from, to);
        let is_followed = self.trace.is_some() || tracing::enabled!(tracing::Level::TRACE);
        let lines = self.catalogs.last().filter(|_| is_followed).map(|(_, catalog)| envelope.describe(catalog));
        for (topic, text) in lines.into_iter().flatten() {
            let is_lost = first.is_none();
            tracing::trace!(to = peer, is_lost, "{text}");
            self.record(from, Step::Sent { to: peer.into(), topic, text, is_lost });
        }
        if let Some(at) = second {
            self.schedule(at, Happening::Arrival { to, boot: None, input: Input::Peer(envelope.clone()) });
        }
        if let Some(at) = first {
            self.schedule(at, Happening::Arrival { to, boot: None, input: Input::Peer(envelope) });
        }
    }

    pub fn run_for(&mut self, duration: Duration) {
        let limit = self.now() + duration;
        while self.step(limit) {}
    }

    /// Makes a call without waiting for its answer.
    pub fn send(&mut self, node: &str, call: Call) -> CallId {
        self.serial += 1;
        let (id, index) = (CallId(self.serial), self.indexes[node]);
        if let Some(process) = &mut self.machines[index].process {
            process.open_calls.insert(id);
            self.arrive(index, Input::Call(id, call));
        } else {
            self.answers.insert(id, None);
        }
        id
    }

    pub fn is_answered(&self, call: CallId) -> bool {
        self.answers.contains_key(&call)
    }

    pub fn has_succeeded(&self, call: CallId) -> bool {
        self.answers.get(&call).is_some_and(|reply| reply.as_ref().is_some_and(|reply| reply.status < 300))
    }

    /// `None` if the node died first.
    #[track_caller]
    pub fn answer(&mut self, call: CallId) -> Option<Reply> {
        let limit = self.now() + ANSWER_WITHIN;
        while !self.is_answered(call) {
            assert!(self.step(limit), "a call had no answer after {ANSWER_WITHIN:?}");
        }
        self.answers.remove(&call).flatten()
    }

    #[track_caller]
    pub fn ask(&mut self, node: &str, call: Call) -> Option<Reply> {
        let call = self.send(node, call);
        self.answer(call)
    }
}

/// Faults. Each takes selectors.
impl World {
    pub fn start(&mut self, selector: &str) {
        self.select(selector).into_iter().for_each(|index| self.start_machine(index));
    }

    /// It treats a disk that it cannot use as the real driver does.
    fn start_machine(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        if machine.process.is_some() {
            return;
        }
        let (clock, disk) = (machine.new_clock(&self.now), Arc::new(machine.disk.clone()));
        let owner = Owner::of(|space| Some(disk.live(space)));
        if let Ok(Some(Owner { name, .. })) = &owner
            && *name != *machine.name
        {
            machine.refusal = Some(format!("the disk belongs to {name}"));
            return;
        }
        // A pod may come back on a machine with another number of cores.
        let tuning = Tuning { lanes: self.rng.random_range(1..=3), ..self.plan.tuning.clone() };
        match owner.and_then(|_| Node::open(&machine.name, disk, clock.clone(), self.rng.random(), tuning)) {
            Ok(node) => {
                machine.process = Some(Process::new(node, clock));
                (machine.boots, machine.refusal) = (machine.boots + 1, None);
                self.rouse(index);
                return self.tell_peers(index, true);
            }
            Err(StoreError::Corrupt(_)) => self.set_aside(index),
            Err(error @ StoreError::Full(_)) => machine.refusal = Some(error.to_string()),
            Err(error) => panic!("{} does not start: {error}", machine.name),
        }
        self.schedule(self.now() + RESTART_AFTER, Happening::Restart(index));
    }

    fn tell_peers(&mut self, index: usize, up: bool) {
        let (peer, at) = (self.machines[index].name.clone(), self.now() + millis(1));
        for to in (0..self.machines.len()).filter(|to| *to != index) {
            if up || self.network.wire(index, to).cuts == 0 {
                self.schedule(at, Happening::Arrival { to, boot: None, input: Input::Link { peer: peer.clone(), up } });
            }
        }
    }

    fn end_process(&mut self, index: usize) -> bool {
        let Some(process) = self.machines[index].process.take() else { return false };
        self.answers.extend(process.open_calls.into_iter().map(|call| (call, None)));
        true
    }

    /// As by SIGKILL: what was written stays, and the peers' connections break.
    pub fn kill(&mut self, selector: &str) {
        for index in self.select(selector) {
            if self.end_process(index) {
                self.machines[index].disk.crash(usize::MAX, usize::MAX);
                self.tell_peers(index, false);
            }
        }
    }

    /// Some of what was not synced is lost, and the peers are not told.
    pub fn cut_power(&mut self, selector: &str) {
        self.select(selector).into_iter().for_each(|index| self.lose_power(index));
    }

    pub(crate) fn lose_power(&mut self, index: usize) {
        self.end_process(index);
        let disk = &self.machines[index].disk;
        let mut kept_from =
            |least| if self.rng.random() { least } else { self.rng.random_range(least..=disk.unsynced_batches()) };
        let logs_kept = kept_from(0);
        disk.crash(logs_kept, kept_from(logs_kept));
    }

    /// The power fails after the node has sent what may leave before its next sync, and before that sync ends.
    pub fn cut_power_at_next_sync(&mut self, selector: &str) {
        let running = self.select(selector).into_iter().filter(|index| self.machines[*index].process.is_some());
        running.for_each(|index| self.machines[index].disk.fail_next_sync());
    }

    /// Leaves the machine stopped, with an empty disk.
    pub fn wipe(&mut self, selector: &str) {
        self.kill(selector);
        self.select(selector).into_iter().for_each(|index| self.machines[index].disk = MemoryDisk::default());
    }

    /// As by SIGSTOP: the clocks go on, and messages pile up.
    pub fn set_paused(&mut self, selector: &str, is_paused: bool) {
        for index in self.select(selector) {
            let was_paused = self.machines[index]
                .process
                .as_mut()
                .map(|process| std::mem::replace(&mut process.is_paused, is_paused));
            if was_paused == Some(true) && !is_paused {
                self.rouse(index);
            }
        }
    }

    fn wires(&self, from: &str, to: &str) -> Vec<(usize, usize)> {
        let targets = self.select(to);
        self.select(from).into_iter().flat_map(|from| targets.iter().map(move |to| (from, *to))).collect()
    }

    /// In one direction. Blocks add up, and each is lifted by itself.
    pub fn set_blocked(&mut self, from: &str, to: &str, is_blocked: bool) {
        for (from, to) in self.wires(from, to) {
            let cuts = &mut self.network.wire(from, to).cuts;
            *cuts = if is_blocked { *cuts + 1 } else { cuts.saturating_sub(1) };
        }
    }

    pub fn cut(&mut self, one: &str, other: &str) {
        self.set_blocked(one, other, true);
        self.set_blocked(other, one, true);
    }

    pub fn mend(&mut self, one: &str, other: &str) {
        self.set_blocked(one, other, false);
        self.set_blocked(other, one, false);
    }

    pub fn isolate(&mut self, selector: &str) {
        self.cut(selector, &format!("!{selector}"));
    }

    /// In one direction.
    pub fn delay(&mut self, from: &str, to: &str, delay: Duration) {
        self.wires(from, to).into_iter().for_each(|(from, to)| self.network.wire(from, to).extra_delay = delay);
    }

    pub fn set_round_trip(&mut self, between_regions: Duration) {
        self.network.distance = between_regions / 2;
    }

    pub fn set_weather(&mut self, weather: Weather) {
        self.network.weather = weather;
    }

    pub fn skew_clock(&mut self, selector: &str, microseconds: i64) {
        self.select(selector).into_iter().for_each(|index| self.machines[index].skew.store(microseconds, Relaxed));
    }

    /// From the machine's next start on.
    pub fn set_clock_rate(&mut self, selector: &str, rate: f64) {
        self.select(selector).into_iter().for_each(|index| self.machines[index].rate = rate);
    }

    /// Undoes every fault but those of the clocks, and what has been done to the contents of disks.
    pub fn heal(&mut self) {
        self.network.heal();
        self.machines.iter().for_each(|machine| machine.disk.crash(usize::MAX, usize::MAX));
        self.machines.iter().for_each(|machine| machine.disk.set_capacity(None));
        self.slow_syncs("*", Duration::ZERO);
        self.set_paused("*", false);
        self.start("*");
    }
}
