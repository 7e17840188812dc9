//! Draws requests for a number of sessions, and records what became of them.
//!
//! The sessions crowd on a few logical partitions, and move on to a fresh one when it has had its share of requests.
//! That keeps contention high and each partition's history short, so the cost of checking grows only linearly. Now
//! and then a session goes back to read a partition that has been left, which is where long staleness shows.

mod answer;

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_model::request::{FeedStart, ItemOperation, Page, Triggers};
use orrery_model::{ConsistencyLevel, Lsn, Operation as Call, Reply, SessionToken};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::document;
use crate::history::{
    Action, Change, History, ITEMS, Item, Key, Operation, Outcome, Region, Resolution, Staleness, Value, item_id,
};

/// The requests after which a logical partition is left for a fresh one. Refused requests do not count.
const REQUESTS_PER_KEY: u32 = 96;
/// The further reads that it may get afterwards.
const REVISITS_PER_KEY: u32 = 32;
/// The writes of unknown outcome after which it is left early, since each multiplies the possible explanations.
const UNKNOWN_WRITES_PER_KEY: u32 = 8;

#[derive(Clone, Debug)]
pub struct Options {
    pub seed: u64,
    /// The first is taken to be the hub until [`Workload::set_hub`] says otherwise.
    pub regions: Vec<String>,
    pub sessions: usize,
    /// The logical partitions in use at one time.
    pub keys: usize,
    /// The account's default level.
    pub level: ConsistencyLevel,
    pub staleness: Option<Staleness>,
    /// Set if the account has multi-region writes.
    pub resolution: Option<Resolution>,
    /// Reads ask for this level while they are held to `level`: a way to see the checker fail.
    pub read_at: Option<ConsistencyLevel>,
    /// The share of reads that ask for a weaker level than `level`, and are held to that one.
    pub weaker_reads: f64,
    pub latest_versions_feed: bool,
    /// The container must retain its changes for the whole run.
    pub all_versions_feed: bool,
}

impl Options {
    pub fn new(seed: u64, regions: Vec<String>, level: ConsistencyLevel) -> Options {
        Options {
            seed,
            regions,
            sessions: 6,
            keys: 2,
            level,
            staleness: None,
            resolution: None,
            read_at: None,
            weaker_reads: 0.0,
            latest_versions_feed: true,
            all_versions_feed: false,
        }
    }
}

/// A request for the driver to send, once, to any node of `region`, with tentative writes allowed.
#[derive(Clone, Debug)]
pub struct Step {
    pub region: Region,
    /// Its text form is the partition key's value.
    pub key: Key,
    pub level: ConsistencyLevel,
    pub token: Option<SessionToken>,
    pub ask: Ask,
}

#[derive(Clone, Debug)]
pub enum Ask {
    Call(Call),
    /// The text of a query of the logical partition.
    Query(&'static str),
}

#[derive(Default)]
struct Session {
    region: Region,
    /// The index of its unanswered operation.
    waiting: Option<usize>,
    /// Where it last wrote, so that it often reads that back at once.
    wrote: Option<(Key, Item)>,
    tokens: BTreeMap<Key, SessionToken>,
}

#[derive(Clone, Copy, Default)]
struct Cursor {
    position: Option<Lsn>,
    drained: bool,
}

#[derive(Default)]
struct KeyState {
    requests: u32,
    unknown_writes: u32,
    /// The version of each item that any session saw last, with its etag.
    versions: [Option<(Value, String)>; ITEMS],
    /// Indexed by whether the feed is that of all versions.
    cursors: [Cursor; 2],
}

pub struct Workload {
    options: Options,
    rng: SmallRng,
    hub: Region,
    sessions: Vec<Session>,
    /// Indexed by key.
    keys: Vec<KeyState>,
    active: Vec<Key>,
    values_drawn: u32,
    operations: Vec<Operation>,
    settled: Option<Duration>,
}

impl Workload {
    /// There must be at least one region, session and key.
    pub fn new(options: Options) -> Workload {
        assert!(!options.regions.is_empty() && options.sessions > 0 && options.keys > 0);
        let session = |index| Session { region: index % options.regions.len(), ..Session::default() };
        Workload {
            rng: SmallRng::seed_from_u64(options.seed),
            hub: 0,
            sessions: (0..options.sessions).map(session).collect(),
            keys: (0..options.keys).map(|_| KeyState::default()).collect(),
            active: (0..options.keys as u32).map(Key).collect(),
            values_drawn: 0,
            operations: Vec::new(),
            settled: None,
            options,
        }
    }

    /// Says where most writes should go when there is one write region. The workload also learns it from answers.
    pub fn set_hub(&mut self, hub: Region) {
        self.hub = hub;
    }

    /// The session's next request. If its last one is still unanswered, that stays unknown.
    /// `None` only after [`settle`](Self::settle), once the session has nothing more to do.
    pub fn next(&mut self, session: usize, now: Duration) -> Option<Step> {
        let (key, action) = if self.settled.is_some() { self.undrained_feed(session)? } else { self.draw(session) };
        let is_write = matches!(action, Action::Write(_));
        let region = self.draw_region(session, is_write);
        let level = if is_write { self.options.level } else { self.draw_level() };
        let asked = if is_write { level } else { self.options.read_at.unwrap_or(level) };
        // As in the SDKs, only requests at Session carry a token.
        let carries_token = asked.min(level) == ConsistencyLevel::Session;
        let token = self.sessions[session].tokens.get(&key).filter(|_| carries_token).cloned();
        let ask = self.ask(key, &action);
        self.sessions[session].waiting = Some(self.operations.len());
        let outcome = Outcome::Unknown;
        self.operations.push(Operation { session, region, key, level, action, outcome, start: now, end: now });
        Some(Step { region, key, level: asked, token, ask })
    }

    /// Records the answer to the session's last request. `None` says that it was lost.
    pub fn complete(&mut self, session: usize, now: Duration, reply: Option<&Reply>) {
        let Some(index) = self.sessions[session].waiting.take() else { return };
        let operation = &mut self.operations[index];
        let state = &mut self.keys[operation.key.0 as usize];
        operation.end = now;
        if let Some(reply) = reply {
            operation.outcome =
                answer::interpret(operation, reply, state).unwrap_or_else(|error| Outcome::Malformed(error.0));
        }
        let session = &mut self.sessions[session];
        if let Some(token) = reply.and_then(|reply| reply.session.as_ref()) {
            session.tokens.entry(operation.key).and_modify(|held| held.merge(token)).or_insert_with(|| token.clone());
        }
        match (&operation.action, &operation.outcome) {
            (Action::Write(changes), Outcome::Applied) => {
                session.wrote = Some((operation.key, changes[0].item()));
                self.hub = operation.region;
            }
            (Action::Write(_), Outcome::Unknown) => state.unknown_writes += 1,
            (&Action::Feed { all_versions }, Outcome::CaughtUp | Outcome::Malformed(_)) => {
                let drained = self.settled.is_some_and(|settled| operation.start >= settled);
                state.cursors[usize::from(all_versions)].drained = drained;
            }
            _ => {}
        }
        let write_is_open = operation.outcome == Outcome::Unknown && !operation.changes().is_empty();
        state.requests +=
            u32::from(write_is_open || !matches!(operation.outcome, Outcome::Refused(_) | Outcome::Unknown));
    }

    /// Call it when every region has every write. From then on the sessions only read the change feeds to their ends.
    /// If a straggling write arrives after all, call it again.
    pub fn settle(&mut self, now: Duration) {
        self.settled = Some(now);
        self.keys.iter_mut().flat_map(|state| &mut state.cursors).for_each(|cursor| cursor.drained = false);
    }

    /// The driver adds what only it knows: outages, tenures, partitions and the final state of the replicas.
    pub fn into_history(self) -> History {
        let Options { regions, level, staleness, resolution, .. } = self.options;
        let (operations, settled) = (self.operations, self.settled);
        History { regions, level, staleness, resolution, operations, settled, ..History::default() }
    }

    fn draw(&mut self, session: usize) -> (Key, Action) {
        if let Some((key, item)) = self.sessions[session].wrote.take()
            && self.rng.random_ratio(1, 3)
        {
            return (key, if self.rng.random() { Action::Read(item) } else { self.read_all() });
        }
        if self.rng.random_ratio(1, 16) {
            // Mostly a recent one.
            let back = self.rng.random_range(0..self.keys.len());
            let key = self.keys.len() - 1 - self.rng.random_range(0..=back);
            if self.keys[key].requests < REQUESTS_PER_KEY + REVISITS_PER_KEY {
                return (Key(key as u32), self.read_all());
            }
        }
        let key = self.draw_key();
        if self.reads_feeds_of(session, key) {
            let unopened = self.keys[key.0 as usize].cursors[1].position.is_none();
            if self.options.all_versions_feed && self.rng.random_ratio(if unopened { 4 } else { 1 }, 5) {
                return (key, Action::Feed { all_versions: true });
            }
            if self.options.latest_versions_feed && self.rng.random_ratio(1, 4) {
                return (key, Action::Feed { all_versions: false });
            }
        }
        let item = self.rng.random_range(0..ITEMS);
        let action = match self.rng.random_range(0..100) {
            0..25 => Action::Read(item),
            25..50 => self.read_all(),
            50..88 => Action::Write(vec![self.draw_change(key, item)]),
            _ => {
                let count = self.rng.random_range(2..=ITEMS);
                Action::Write((0..count).map(|offset| self.draw_change(key, (item + offset) % ITEMS)).collect())
            }
        };
        (key, action)
    }

    /// Half of these are queries.
    fn read_all(&self) -> Action {
        Action::ReadAll(document::QUERIES.get(self.operations.len() % (2 * document::QUERIES.len())).copied())
    }

    fn draw_key(&mut self) -> Key {
        let slot = self.rng.random_range(0..self.active.len());
        let state = &self.keys[self.active[slot].0 as usize];
        if state.requests >= REQUESTS_PER_KEY || state.unknown_writes >= UNKNOWN_WRITES_PER_KEY {
            self.active[slot] = Key(self.keys.len() as u32);
            self.keys.push(KeyState::default());
        }
        self.active[slot]
    }

    fn draw_change(&mut self, key: Key, item: Item) -> Change {
        self.values_drawn += 1;
        let value = Value(self.values_drawn);
        let expected = self.keys[key.0 as usize].versions[item].as_ref().map(|(value, _)| *value);
        // An absence does not say which delete it shows, so only the last item is ever deleted.
        let deletable = item == ITEMS - 1;
        match self.rng.random_range(0..20) {
            0..3 if deletable => Change::Delete { item, expected: None },
            3..5 if deletable => Change::Delete { item, expected },
            5..9 if expected.is_none() => Change::Create { item, value },
            5 => Change::Create { item, value },
            6..11 if expected.is_some() => Change::Replace { item, value, expected },
            11 | 12 => Change::Replace { item, value, expected: None },
            _ => Change::Upsert { item, value },
        }
    }

    fn draw_region(&mut self, session: usize, is_write: bool) -> Region {
        if self.rng.random_ratio(1, 3) {
            self.sessions[session].region = self.rng.random_range(0..self.options.regions.len());
        }
        // Some writes stray, to find a new hub or an old one that still takes them.
        let to_hub = is_write && self.options.resolution.is_none() && self.rng.random_ratio(4, 5);
        if to_hub { self.hub } else { self.sessions[session].region }
    }

    fn draw_level(&mut self) -> ConsistencyLevel {
        let weaker = self.options.level as usize;
        if weaker > 0 && self.rng.random::<f64>() < self.options.weaker_reads {
            ConsistencyLevel::ALL[self.rng.random_range(0..weaker)]
        } else {
            self.options.level
        }
    }

    fn reads_feeds_of(&self, session: usize, key: Key) -> bool {
        key.0 as usize % self.sessions.len() == session
    }

    fn undrained_feed(&self, session: usize) -> Option<(Key, Action)> {
        let own = self.keys.iter().zip((0..).map(Key)).filter(|(_, key)| self.reads_feeds_of(session, *key));
        own.filter_map(|(state, key)| {
            let [latest, all] = state.cursors;
            let all_versions = all.position.is_some() && !all.drained;
            (all_versions || self.options.latest_versions_feed && !latest.drained)
                .then_some((key, Action::Feed { all_versions }))
        })
        .next()
    }

    fn ask(&mut self, key: Key, action: &Action) -> Ask {
        let state = &self.keys[key.0 as usize];
        let etag = |change: Change| change.expected().and(state.versions[change.item()].as_ref()).map(|(_, etag)| etag);
        let body = |item, value| document::body(key, item, value).to_string().into();
        let id = |item| item_id(item).to_string();
        let operation = match action {
            Action::Read(item) => ItemOperation::Read { id: id(*item), if_none_match: None },
            Action::ReadAll(query) => return query.map_or(Ask::Call(Call::List(Page::default())), Ask::Query),
            &Action::Feed { all_versions } => {
                let unopened = if all_versions { FeedStart::Now } else { FeedStart::Beginning };
                let start = state.cursors[usize::from(all_versions)].position.map_or(unopened, FeedStart::After);
                // Small pages try the boundaries between them.
                let items_max = (self.settled.is_none() && self.rng.random()).then(|| self.rng.random_range(1..4));
                return Ask::Call(Call::ChangeFeed { all_versions, start, items_max });
            }
            Action::Write(changes) if changes.len() > 1 => {
                let entry = |change: &Change| document::batch_entry(key, *change, etag(*change).map(String::as_str));
                let entries: serde_json::Value = changes.iter().map(entry).collect();
                return Ask::Call(Call::Batch { body: entries.to_string().into() });
            }
            Action::Write(changes) => {
                let if_match = etag(changes[0]).cloned();
                match changes[0] {
                    Change::Create { item, value } => ItemOperation::Create { body: body(item, value) },
                    Change::Upsert { item, value } => {
                        ItemOperation::Upsert { body: body(item, value), if_match: None, if_none_match: None }
                    }
                    Change::Replace { item, value, .. } => {
                        ItemOperation::Replace { id: id(item), body: body(item, value), if_match }
                    }
                    Change::Delete { item, .. } => ItemOperation::Delete { id: id(item), if_match },
                }
            }
        };
        Ask::Call(Call::Item { operation, triggers: Triggers::default() })
    }
}
