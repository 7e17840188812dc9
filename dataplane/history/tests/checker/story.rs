//! Writes a short history down, one operation after another.

use std::time::Duration;

use orrery_history::{
    Action, Change, ConflictEntry, History, Key, Operation, Outage, Outcome, Promise, Replica, Resolution, Snapshot,
    Staleness, Stored, Value, check,
};
use orrery_model::ConsistencyLevel;

pub const EAST: usize = 0;
pub const WEST: usize = 1;
pub const NORTH: usize = 2;
pub const LATEST: Resolution = Resolution::LatestWins { clock_skew: Duration::ZERO, record_losers: false };

/// Operations follow one another, a second apart. In a state, 0 is an absent item.
#[derive(Clone)]
pub struct Story {
    pub history: History,
    session: usize,
    region: usize,
    now: Duration,
}

pub fn story(level: ConsistencyLevel) -> Story {
    let history = History { regions: vec!["East".into(), "West".into()], level, ..History::default() };
    Story { history, session: 0, region: EAST, now: Duration::ZERO }
}

pub fn snapshot(state: [u32; 3]) -> Snapshot {
    state.map(|value| (value != 0).then_some(Value(value)))
}

pub fn put(item: usize, value: u32) -> Change {
    Change::Upsert { item, value: Value(value) }
}

impl Story {
    pub fn with(mut self, change: impl FnOnce(&mut History)) -> Story {
        change(&mut self.history);
        self
    }

    pub fn resolving(self, resolution: Resolution) -> Story {
        self.with(|history| history.resolution = Some(resolution))
    }

    pub fn bounded(self, writes_max: u64, seconds: u64) -> Story {
        self.with(|history| history.staleness = Some(Staleness { writes_max, age_max: Duration::from_secs(seconds) }))
    }

    pub fn with_north(self) -> Story {
        self.with(|history| history.regions.push("North".into()))
    }

    pub fn by(self, session: usize, region: usize) -> Story {
        Story { session, region, ..self }
    }

    pub fn then(mut self, action: Action, outcome: Outcome) -> Story {
        let (start, end) = (self.now, self.now + Duration::from_millis(100));
        let (session, region, level) = (self.session, self.region, self.history.level);
        self.history.operations.push(Operation { session, region, key: Key(0), level, action, outcome, start, end });
        self.now += Duration::from_secs(1);
        self
    }

    pub fn write(self, changes: &[Change]) -> Story {
        self.then(Action::Write(changes.to_vec()), Outcome::Applied)
    }

    pub fn put(self, item: usize, value: u32) -> Story {
        self.write(&[put(item, value)])
    }

    pub fn attempt(self, change: Change, outcome: Outcome) -> Story {
        self.then(Action::Write(vec![change]), outcome)
    }

    pub fn sees(self, state: [u32; 3]) -> Story {
        self.then(Action::ReadAll(None), Outcome::Saw(snapshot(state)))
    }

    pub fn reads(self, item: usize, value: u32) -> Story {
        let state = std::array::from_fn(|index| if index == item { value } else { 0 });
        self.then(Action::Read(item), Outcome::Saw(snapshot(state)))
    }

    /// Changes the last operation.
    pub fn but(self, change: impl FnOnce(&mut Operation)) -> Story {
        self.with(|history| change(history.operations.last_mut().unwrap()))
    }

    /// A page that lists these values of the first item. An empty one is the end of a settled feed.
    pub fn feed(self, all_versions: bool, values: &[u32]) -> Story {
        let changes = values.iter().map(|value| (0, Some(Value(*value)))).collect();
        let (outcome, now) = (if values.is_empty() { Outcome::CaughtUp } else { Outcome::Changes(changes) }, self.now);
        self.with(|history| history.settled = Some(now)).then(Action::Feed { all_versions }, outcome)
    }

    /// The region is offline for the next two operations.
    pub fn outage(self, region: usize) -> Story {
        let from = self.now;
        self.with(|history| history.outages.push(Outage { region, from, until: from + Duration::from_secs(2) }))
    }

    /// One more replica, with these values of the first item in its conflicts feed.
    pub fn ends(self, state: [u32; 3], conflicts: &[u32]) -> Story {
        let mut replica = Replica::new(format!("replica-{}", self.history.replicas.len()));
        for (item, value) in snapshot(state).into_iter().enumerate() {
            replica.items.extend(value.map(|value| ((Key(0), item), Stored { value, json: value.to_string() })));
        }
        for value in conflicts {
            let entry = ConflictEntry { key: Key(0), item: 0, value: Value(*value), is_delete: false };
            replica.conflicts.insert(value.to_string(), entry);
        }
        self.with(|history| history.replicas.push(replica))
    }

    #[track_caller]
    pub fn passes(self) {
        let report = check(&self.history);
        assert!(report.passed(), "{report}");
    }

    #[track_caller]
    pub fn breaks(self, promise: Promise) {
        let report = check(&self.history);
        assert!(report.is_broken(promise), "{promise} should be broken:\n{report}");
    }
}
