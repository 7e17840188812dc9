//! An account in memory that does what the design says, as late as it may, unless it is given a [`Flaw`].
//!
//! Each region has its own copy of the confirmed log, and the writes that it took. Nothing waits: a request that
//! would have to makes the replication happen at once.

mod requests;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use orrery_history::{ConflictEntry, History, Key, Options, Outage, Replica, Resolution, Staleness, Tenure, Value};
use orrery_model::ConsistencyLevel::Strong;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    ReadsDoNotWait,
    WritesDoNotWait,
    OneItemLags,
    AppliesWhatItRefuses,
    DropsWrites,
    /// Neither stranded writes nor losers reach the conflicts feed.
    RecordsNothing,
    /// A new hub goes on from its own log, although another region has a longer one.
    DoesNotPull,
    /// A hub that returns takes a write for stranded that it had shipped.
    StrandsShippedWrites,
    /// The hub takes writes however far the others are behind, and they refuse reads.
    DoesNotThrottle,
    DoesNotReissue,
    FeedRunsBackwards,
}

#[derive(Clone, Copy, PartialEq)]
struct Version {
    value: Value,
    /// Also its time of writing.
    etag: u64,
    rid: u64,
}

type State = [Option<Version>; 3];

#[derive(Clone, Copy)]
struct Edit {
    item: usize,
    before: Option<Version>,
    after: Option<Version>,
}

struct Write {
    key: Key,
    edits: Vec<Edit>,
    at: Duration,
}

struct Entry {
    lsn: u64,
    /// The origin whose next write this is the verdict on.
    origin: Option<usize>,
    key: Key,
    stored: Vec<(usize, Option<Version>)>,
    conflicts: Vec<ConflictEntry>,
}

#[derive(Default)]
struct Region {
    log: Vec<Rc<Entry>>,
    /// For each origin, how many of its writes have their verdict in the log.
    verdicts: [usize; 3],
    writes: Vec<Rc<Write>>,
    epoch: u64,
}

pub struct Model {
    options: Options,
    flaw: Option<Flaw>,
    rng: SmallRng,
    now: Duration,
    etags: u64,
    regions: [Region; 3],
    hub: usize,
    /// The former hub, which goes on as if nothing had happened.
    offline: Option<usize>,
    outages: Vec<Outage>,
    tenures: Vec<Tenure>,
}

fn state_in(log: &[Rc<Entry>], key: Key) -> State {
    let mut state = State::default();
    for (item, version) in log.iter().filter(|entry| entry.key == key).flat_map(|entry| &entry.stored) {
        state[*item] = *version;
    }
    state
}

fn conflict(key: Key, edit: Edit) -> ConflictEntry {
    let value = edit.after.or(edit.before).unwrap().value;
    ConflictEntry { key, item: edit.item, value, is_delete: edit.after.is_none() }
}

impl Region {
    fn lsn(&self) -> u64 {
        self.log.last().map_or(0, |entry| entry.lsn)
    }

    fn push(&mut self, entry: Rc<Entry>) {
        entry.origin.inspect(|origin| self.verdicts[*origin] += 1);
        self.log.push(entry);
    }

    fn has_had(&self, rid: u64) -> bool {
        self.log.iter().flat_map(|entry| &entry.stored).any(|(_, stored)| stored.is_some_and(|own| own.rid == rid))
    }

    /// Returns the entries after the first `kept`.
    fn undo(&mut self, kept: usize) -> Vec<Rc<Entry>> {
        let undone = self.log.split_off(kept.min(self.log.len()));
        undone.iter().filter_map(|entry| entry.origin).for_each(|origin| self.verdicts[origin] -= 1);
        undone
    }

    /// How many of its writes every other region must have. Each of the three has its share of K.
    fn writes_beyond(&self, bounds: Staleness, now: Duration) -> usize {
        let old = self.writes.partition_point(|write| now - write.at >= bounds.age_max);
        old.max(self.writes.len().saturating_sub(bounds.writes_max as usize / 3))
    }

    fn append(&mut self, entry: Entry) {
        self.push(Rc::new(Entry { lsn: self.epoch << 32 | (self.log.len() as u64 + 1), ..entry }));
    }
}

impl Entry {
    fn empty(key: Key) -> Entry {
        Entry { lsn: 0, origin: None, key, stored: Vec::new(), conflicts: Vec::new() }
    }
}

impl Model {
    pub fn new(options: &Options, flaw: Option<Flaw>) -> Model {
        Model {
            options: options.clone(),
            flaw,
            rng: SmallRng::seed_from_u64(options.seed ^ 0xA5),
            now: Duration::ZERO,
            etags: 0,
            regions: Default::default(),
            hub: 0,
            offline: None,
            outages: Vec::new(),
            tenures: vec![Tenure { region: 0, from: Duration::ZERO, until: Duration::MAX }],
        }
    }

    pub fn tick(&mut self, now: Duration, with_failovers: bool) {
        self.now = now;
        let region = self.rng.random_range(0..3);
        match self.rng.random_range(0..400) {
            0..2 if with_failovers && self.offline.is_none() => self.fail_over(),
            2..4 => self.rejoin(),
            4..80 => drop(self.ship(region)),
            80..110 => drop(self.send(region)),
            _ => {}
        }
    }

    pub fn heal(&mut self) {
        self.rejoin();
        (0..3).for_each(|region| while self.send(region) {});
        (0..3).for_each(|region| while self.ship(region) {});
    }

    /// Adds what only the driver knows.
    pub fn describe(self, history: History) -> History {
        let keys: BTreeMap<Key, u32> = history.operations.iter().map(|operation| (operation.key, 0)).collect();
        let replica = |(region, name): (&Region, &String)| {
            let mut replica = Replica::new(name);
            for key in keys.keys() {
                for item in requests::render_all(*key, state_in(&region.log, *key)) {
                    replica.add_item(item.to_string().as_bytes()).unwrap();
                }
            }
            let entries = region.log.iter().flat_map(|entry| entry.conflicts.clone());
            replica.conflicts = entries.enumerate().map(|(id, entry)| (id.to_string(), entry)).collect();
            replica
        };
        let replicas = self.regions.iter().zip(&history.regions).map(replica).collect();
        History { outages: self.outages, tenures: self.tenures, partitions: keys, replicas, ..history }
    }

    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    /// Brings the region one more entry of the hub's log, if it can.
    fn ship(&mut self, region: usize) -> bool {
        let next = self.regions[self.hub].log.get(self.regions[region].log.len()).cloned();
        next.filter(|_| self.offline != Some(region)).map(|entry| self.regions[region].push(entry)).is_some()
    }

    /// Brings the hub the origin's next tentative write, if it can.
    fn send(&mut self, origin: usize) -> bool {
        self.offline != Some(origin) && self.confirm(self.hub, origin)
    }

    fn confirm(&mut self, hub: usize, origin: usize) -> bool {
        let next = self.regions[origin].writes.get(self.regions[hub].verdicts[origin]);
        let Some(write) = next.cloned() else { return false };
        let state = state_in(&self.regions[hub].log, write.key);
        let mut entry = Entry { origin: Some(origin), ..Entry::empty(write.key) };
        if !(self.has(Flaw::DropsWrites) && self.rng.random_ratio(1, 10)) {
            for &edit in &write.edits {
                // After a failover a replace can arrive before the create that it built on. It meets no delete.
                let is_early =
                    state[edit.item].is_none() && edit.after.is_some_and(|own| !self.regions[hub].has_had(own.rid));
                let before = edit.before.filter(|_| !is_early);
                self.resolve(Edit { before, ..edit }, state[edit.item], &mut entry);
            }
        }
        self.record(hub, entry);
        true
    }

    fn record(&mut self, hub: usize, mut entry: Entry) {
        entry.conflicts.retain(|_| !self.has(Flaw::RecordsNothing));
        self.regions[hub].append(entry);
    }

    fn resolve(&mut self, mut edit: Edit, committed: Option<Version>, entry: &mut Entry) {
        let Some(policy) = self.options.resolution.filter(|_| committed != edit.before) else {
            return entry.stored.push((edit.item, edit.after));
        };
        let rid = |version: Option<Version>| version.map(|version| version.rid);
        if edit.after.is_none() && rid(committed) != rid(edit.before) {
            return;
        }
        let outranks = |rank: fn(Version) -> u32| match (edit.after, committed) {
            (Some(incoming), Some(committed)) => (rank(incoming), incoming.etag) > (rank(committed), committed.etag),
            (incoming, _) => incoming.is_none(),
        };
        let (wins, records_loser) = match policy {
            Resolution::LatestWins { record_losers, .. } => (outranks(|_| 0), record_losers),
            Resolution::HighestWins { record_losers } => (outranks(|version| version.value.rank()), record_losers),
            Resolution::Feed => (false, true),
            Resolution::Procedure => {
                self.etags += 1;
                edit.after = edit.after.map(|version| Version { etag: self.etags, ..version });
                (self.rng.random(), false)
            }
        };
        let loser = if wins { Edit { after: committed, ..edit } } else { edit };
        entry.conflicts.extend(records_loser.then(|| conflict(entry.key, loser)));
        entry.stored.extend(wins.then_some((edit.item, edit.after)));
    }

    fn fail_over(&mut self) {
        let (old, new, third) = (self.hub, (self.hub + 1) % 3, (self.hub + 2) % 3);
        let length = self.regions[if self.options.level == Strong { old } else { third }].log.len();
        while !self.has(Flaw::DoesNotPull) && self.regions[new].log.len() < length && self.ship(new) {}
        if let Some(bounds) = self.options.staleness.filter(|_| !self.has(Flaw::DoesNotThrottle)) {
            let shipped = self.regions[old].writes_beyond(bounds, self.now);
            while self.regions[new].verdicts[old] < shipped && self.ship(new) {}
        }
        let adopted = self.regions[new].log.len();
        self.regions[third].undo(adopted);
        (self.hub, self.offline) = (new, Some(old));
        self.regions[new].epoch = self.regions[old].epoch + 1;
        self.regions[new].append(Entry::empty(Key(0)));
        while self.send(new) {}
        self.outages.push(Outage { region: old, from: self.now, until: Duration::MAX });
        self.tenures.last_mut().unwrap().until = self.now;
        self.tenures.push(Tenure { region: new, from: self.now, until: Duration::MAX });
    }

    fn rejoin(&mut self) {
        let Some(old) = self.offline.take() else { return };
        self.outages.last_mut().unwrap().until = self.now;
        let logs = self.regions[old].log.iter().zip(&self.regions[self.hub].log);
        let common = logs.take_while(|(own, hubs)| own.lsn == hubs.lsn).count();
        for undone in self.regions[old].undo(common) {
            let (key, state) = (undone.key, state_in(&self.regions[self.hub].log, undone.key));
            let reissued = undone.stored.iter().filter(|_| !self.has(Flaw::DoesNotReissue));
            let stored = reissued.map(|(item, _)| (*item, state[*item])).collect();
            self.record(self.hub, Entry { stored, ..Entry::empty(key) });
        }
        if self.options.resolution.is_none() {
            let confirmed = self.regions[old].verdicts[old];
            let mistaken = confirmed.checked_sub(10).filter(|_| self.has(Flaw::StrandsShippedWrites));
            let mistaken = mistaken.map(|index| self.regions[old].writes[index].clone());
            for stranded in mistaken.into_iter().chain(self.regions[old].writes.split_off(confirmed)) {
                let conflicts = stranded.edits.iter().map(|edit| conflict(stranded.key, *edit)).collect();
                self.record(self.hub, Entry { conflicts, ..Entry::empty(stranded.key) });
            }
        }
        while self.send(old) {}
        while self.ship(old) {}
    }
}
