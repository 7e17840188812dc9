//! Ships the confirmed log to one other region, and keeps track of how far that has come.
//!
//! Only committed entries are shipped, and only committed positions acknowledged. Appends are pipelined up to a window
//! of bytes; after a loss the receiver names the gap and the sender goes back to it.

use std::collections::VecDeque;
use std::time::Duration;

use orrery_model::{Lsn, RegionId, Timestamp};
use orrery_store::log::{Cause, Entry};
use orrery_store::{Result, View, codec, log};

use super::contacts::Contacts;
use super::seed::SeedSender;
use crate::env::Env;
use crate::group::Group;
use crate::message::{Ack, Append, Fork, Order, PeerReport, RegionMessage};
use crate::partition::ledger::missing_entry;
use crate::state::State;
use crate::tuning::{HEARTBEAT, millis};

const WINDOW_CHUNKS: usize = 4;
/// While an answer is due, so that a loss is noticed soon.
const NUDGE_EVERY: Duration = millis(200);
const SILENT_AFTER: Duration = millis(2_000);
/// Long enough for the other region to elect a leader twice.
const STALLED_AFTER: Duration = millis(4_000);
/// How far to look for a client's write among housekeeping entries.
const LOOK_AHEAD: usize = 8;

/// The log that is being shipped.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub group: &'a Group,
    pub applied: &'a State,
    pub contacts: &'a Contacts,
    pub stable: Lsn,
    pub floor: u64,
    /// Whether readers or writers there are waiting to hear what is stable.
    pub hurries: bool,
}

pub struct Link {
    region: RegionId,
    epoch: u32,
    /// The newest acknowledgement under this epoch's fence.
    pub last_ack: Option<Box<Ack>>,
    /// Of the stint that its position belongs to, unless it is of format 1.
    last_run: Option<u64>,
    /// The furthest position there that is one of this log's, and the clients' writes up to it.
    matched: Option<(Lsn, u64)>,
    /// Its requests for reissues count once it has come this far, so that none is served twice.
    pub reissued: Option<Lsn>,

    /// `None` while the region's position is unknown, or not one of this log's.
    sent: Option<Lsn>,
    /// Rises each time that it goes back. A gap that was reported in an earlier round has been dealt with.
    round: u64,
    /// The last LSN and the size of each append that is not acknowledged. The sizes add up to `window_bytes`.
    window: VecDeque<(Lsn, usize)>,
    window_bytes: usize,
    told_stable: Lsn,
    seeding: Option<SeedSender>,
    seeded: Lsn,

    sent_at: Option<Duration>,
    heard_at: Duration,
    /// When it last made progress, or had none to make.
    advanced_at: Duration,
    /// An index that it has, and when the first write after that was confirmed.
    oldest_missing: Option<(u64, Timestamp)>,
}

impl Link {
    pub fn new(env: &mut Env, region: RegionId, epoch: u32) -> Link {
        Link {
            region,
            epoch,
            last_ack: None,
            last_run: None,
            matched: None,
            reissued: None,
            sent: None,
            round: env.nonce(),
            window: VecDeque::new(),
            window_bytes: 0,
            told_stable: Lsn(0),
            seeding: None,
            seeded: Lsn(0),
            sent_at: None,
            heard_at: env.now,
            advanced_at: env.now,
            oldest_missing: None,
        }
    }

    pub fn matched(&self) -> Option<Lsn> {
        self.matched.map(|(lsn, _)| lsn)
    }

    /// Where the region's log will stay until this epoch's hub adds to it.
    pub fn fenced_at(&self) -> Option<Lsn> {
        self.last_ack.as_ref().filter(|ack| !ack.is_repairing).map(|ack| ack.position)
    }

    pub fn answers(&self, env: &Env) -> bool {
        self.last_ack.is_some() && env.since(self.heard_at) < SILENT_AFTER
    }

    /// Whether the region has entries of this epoch beyond `last`, which only a hub that has gone back in time can
    /// find.
    pub fn is_ahead_of(&self, env: &Env, last: Lsn) -> bool {
        let is_ahead = |ack: &Ack| ack.position > last && ack.position.epoch() == self.epoch;
        self.answers(env) && self.last_ack.as_deref().is_some_and(is_ahead)
    }

    /// While the region answers, the log is kept from here whatever its size, or it might never catch up.
    pub fn needs_log_after(&self, env: &Env) -> Option<u64> {
        let position = self.matched().unwrap_or_default().max(self.seeded);
        (self.answers(env) && env.since(self.advanced_at) < STALLED_AFTER).then_some(position.index())
    }

    /// This process was stopped, so the silence was its own.
    pub fn excuse(&mut self, env: &Env) {
        (self.heard_at, self.advanced_at) = (env.now, env.now);
    }

    pub fn go_back_to(&mut self, position: Option<Lsn>) {
        self.round += 1;
        (self.sent, self.window_bytes, self.told_stable) = (position, 0, Lsn(0));
        self.window.clear();
    }

    /// The receiver has a new leader, which has none of what was on its way.
    pub fn greet(&mut self) {
        self.start_over();
        self.sent_at = None;
    }

    fn start_over(&mut self) {
        self.go_back_to(None);
        self.seeding = None;
    }

    pub fn order(&mut self, env: &mut Env, contacts: &Contacts, order: Order) {
        self.sent_at = Some(env.now);
        contacts.send(env, self.region, RegionMessage::Order { epoch: self.epoch, order });
    }

    fn is_due(&self, env: &Env, awaits_answer: bool) -> bool {
        let pause = if awaits_answer && env.since(self.heard_at) < SILENT_AFTER { NUDGE_EVERY } else { HEARTBEAT };
        self.sent_at.is_none_or(|sent_at| env.since(sent_at) >= pause)
    }

    /// For a hub that is taking over, and has no log to ship yet.
    pub fn fence(&mut self, env: &mut Env, contacts: &Contacts) {
        if self.fenced_at().is_some() {
            self.advanced_at = env.now;
        }
        if self.is_due(env, self.fenced_at().is_none()) {
            self.order(env, contacts, Order::Fence);
        }
    }

    pub fn hear(&mut self, env: &Env, ack: Box<Ack>, run: Option<u64>) {
        if ack.is_repairing || !self.answers(env) {
            self.advanced_at = env.now;
        }
        self.heard_at = env.now;
        (self.last_ack, self.last_run) = (Some(ack), run);
    }

    /// Acts on the last acknowledgement.
    pub fn follow(&mut self, env: &mut Env, source: Source<'_>) -> Result<()> {
        let Some(ack) = &self.last_ack else { return Ok(()) };
        let Ack { position, writes, gap, piece_stored, is_repairing, wants_seed, .. } = **ack;
        if let Some(seeding) = self.seeding.as_mut().filter(|seeding| piece_stored.is_some_and(|id| seeding.awaits(id)))
        {
            self.advanced_at = env.now;
            if !seeding.read_next(env)? {
                self.seeding = None;
            }
        }
        // It no longer has what it acknowledged: its disks have gone back in time.
        let has_lost = |(round, at): (u64, Lsn)| {
            round == self.round && (Some(at) < self.matched() || !source.applied.contains(at))
        };
        if gap.is_some_and(has_lost) {
            self.matched = None;
            self.go_back_to(None);
        }
        let stints = source.applied.control().map(|control| &control.stints);
        let has_forked = stints.zip(self.last_run).is_some_and(|(stints, run)| stints.contradict(position, run));
        if is_repairing {
            self.go_back_to(None);
        } else if self.is_ahead_of(env, source.applied.progress.lsn) {
            self.advanced_at = env.now;
        } else if source.applied.contains(position) && !has_forked {
            self.advance(env, position, writes);
            let gap = gap.filter(|(round, at)| *round == self.round && source.applied.contains(*at));
            if let Some(resume) = gap.map(|(_, at)| at).or(self.matched().filter(|_| self.sent.is_none())) {
                self.go_back_to(Some(resume));
            }
        } else if let Some(control) = source.applied.control().filter(|_| self.matched.is_none()) {
            if wants_seed {
                self.start_seeding(env, source)?;
            } else {
                let (epochs, stints, last) =
                    (control.epochs.clone(), control.stints.clone(), source.applied.progress.lsn);
                let fork = Fork { epochs, stints, last, forced_epoch: control.forced_epoch };
                self.order(env, source.contacts, Order::Fork(Box::new(fork)));
            }
        }
        Ok(())
    }

    fn advance(&mut self, env: &Env, position: Lsn, writes: u64) {
        if self.matched() < Some(position) {
            (self.matched, self.advanced_at) = (Some((position, writes)), env.now);
        }
        self.sent = self.sent.map(|sent| sent.max(position));
        self.seeding.take_if(|seeding| seeding.lsn() <= position);
        while let Some((_, bytes)) = self.window.pop_front_if(|(last, _)| *last <= position) {
            self.window_bytes -= bytes;
        }
    }

    fn start_seeding(&mut self, env: &mut Env, source: Source<'_>) -> Result<()> {
        if self.seeding.is_none() {
            let seeding = SeedSender::start(env, source.group.snapshot(env), &source.applied.progress)?;
            self.seeded = seeding.lsn();
            self.seeding = Some(seeding);
        }
        Ok(())
    }

    pub fn ship(&mut self, env: &mut Env, source: Source<'_>) -> Result<()> {
        let progress = &source.applied.progress;
        if self.matched() == Some(progress.lsn) {
            self.advanced_at = env.now;
        }
        if !self.answers(env) || self.seeding.as_ref().is_some_and(|seeding| seeding.has_failed(env)) {
            self.start_over();
        }
        if self.sent.is_some_and(|sent| sent.index() < progress.trimmed) {
            self.go_back_to(None);
            self.start_seeding(env, source)?;
        }
        if source.contacts.knows_leader(env, self.region) {
            if let Some(piece) = self.seeding.as_mut().and_then(|seeding| seeding.piece_due(env)) {
                let standing = Order::Standing { floor: source.floor, judged: progress.judged(self.region) };
                self.order(env, source.contacts, standing);
                self.order(env, source.contacts, Order::Seed(Box::new(piece)));
            }
            while let Some(after) = self.sent.filter(|sent| *sent < progress.lsn)
                && self.window_bytes < WINDOW_CHUNKS * env.tuning.chunk_bytes
            {
                let (entries, bytes) =
                    read_entries(&**source.group.view(), after, progress.lsn, env.tuning.chunk_bytes)?;
                let last = entries.last().map_or(after, |entry| entry.lsn);
                self.append(env, source, after, entries);
                self.window.push_back((last, bytes));
                (self.sent, self.window_bytes) = (Some(last), self.window_bytes + bytes);
            }
        }
        let has_news = source.hurries && self.sent.is_some_and(|sent| source.stable.min(sent) > self.told_stable);
        if has_news || self.is_due(env, self.matched() != Some(progress.lsn)) {
            match self.sent {
                Some(after) => self.append(env, source, after, Vec::new()),
                None => self.order(env, source.contacts, Order::Fence),
            }
        }
        Ok(())
    }

    fn append(&mut self, env: &mut Env, source: Source<'_>, after: Lsn, entries: Vec<Entry>) {
        let Source { stable, floor, .. } = source;
        self.told_stable = stable.min(entries.last().map_or(after, |entry| entry.lsn));
        let judged = source.applied.progress.judged(self.region);
        self.order(
            env,
            source.contacts,
            Order::Append(Append { round: self.round, after, entries, stable, floor, judged }),
        );
    }

    /// Finds out how old the lag is. It reads the log, so it is done once a tick.
    pub fn measure(&mut self, view: &dyn View, applied: &State) -> Result<()> {
        let progress = &applied.progress;
        let has = self.matched().map_or(progress.floor, Lsn::index);
        if self.lag_writes(applied) == 0 {
            self.oldest_missing = None;
        } else if self.oldest_missing.is_none_or(|(measured, _)| measured != has) {
            for index in (has.max(progress.trimmed) + 1..=progress.lsn.index()).take(LOOK_AHEAD) {
                let entry = log::get(view, index)?.ok_or_else(|| missing_entry(index))?.entry;
                self.oldest_missing = Some((has, entry.confirmed));
                if matches!(entry.cause, Cause::Write { .. }) {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Of a region that has not answered this leader, only a bound is known.
    fn lag_writes(&self, applied: &State) -> u64 {
        let progress = &applied.progress;
        let bound = || progress.lsn.index().saturating_sub(progress.floor).min(progress.writes());
        self.matched.map_or_else(bound, |(_, writes)| progress.writes().saturating_sub(writes))
    }

    pub fn report(&self, env: &Env, applied: &State) -> PeerReport {
        let lag_writes = self.lag_writes(applied);
        let oldest = self.oldest_missing.filter(|_| lag_writes > 0);
        PeerReport {
            region: self.region,
            answers: self.answers(env),
            stalled: env.since(self.heard_at.min(self.advanced_at)) > STALLED_AFTER,
            lag_writes,
            lag_age: oldest.map(|(_, confirmed)| env.wall.since(confirmed)).unwrap_or_default(),
        }
    }
}

/// At least one entry, and their size when encoded.
fn read_entries(view: &dyn View, after: Lsn, last: Lsn, bytes_max: usize) -> Result<(Vec<Entry>, usize)> {
    let (mut entries, mut bytes) = (Vec::new(), 0);
    for index in after.index() + 1..=last.index() {
        let entry = log::get(view, index)?.ok_or_else(|| missing_entry(index))?.entry;
        bytes += codec::encoded_bytes(&entry);
        entries.push(entry);
        if bytes >= bytes_max {
            break;
        }
    }
    Ok((entries, bytes))
}
