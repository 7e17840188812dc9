//! A Raft group that replicates rows.
//!
//! **Promise.** Every replica applies the same rows in the same order. A proposal that is committed is on the disks of
//! a majority, three of four, and is applied whole or not at all.
//!
//! **How.** The `raft` crate elects the leader and matches the logs. The leader runs each request once, against its
//! rows plus the proposals in flight (`staging`), and proposes the rows that result. Replicating the *request* is the
//! usual way, but it needs every replica to compute the same: one script that reads the clock, or one node of a newer
//! release, and they diverge. Rows need no such care, and this module knows nothing of what they mean.
//!
//! **Why four.** A majority of four is three, so any *two* replicas have every committed entry between them. A read
//! that must be current asks any one other replica (`barrier`), and two lost disks lose no write.
//!
//! Raft assumes that a disk keeps what it synced. Say that A, B and C commit an entry, A is away, and B's and C's
//! volumes are restored from yesterday. B, C and D then elect a leader that lacks the entry, and A is told to drop it.
//! So a replica that may have forgotten something abstains until it knows how far the log had come (`doubt`).
//!
//! | File | Job |
//! |---|---|
//! | `log`, `staging` | The stored log and vote; the leader's rows ahead of the commit |
//! | `unsynced` | Going on while entries and votes are being synced |
//! | `quiet` | Doing without heartbeats while nothing happens |
//! | `opening`, `membership` | A replica's beginning and end; changing members and leaders one step at a time |
//! | `barrier` | Learning that everything committed before some moment is applied here |
//! | `snapshot`, `refill` | All rows, for a replica that lags or is new; and for one whose rows are damaged |
//! | `doubt` | A replica whose disk has gone back in time |
//! | `duplicate` | A second copy of the rows on the same disk, for a split |

mod barrier;
mod doubt;
mod duplicate;
mod log;
mod membership;
mod opening;
mod quiet;
mod refill;
mod snapshot;
mod staging;
mod unsynced;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_store::{Layered, Packed, Result, Space, Table, View, Writes};
use raft::eraftpb::{Entry, EntryType, MessageType};
use raft::{RawNode, StateRole};

pub use self::barrier::BarrierTicket;
use self::barrier::Barriers;
use self::doubt::Doubt;
use self::duplicate::Duplicate;
use self::log::RaftLog;
use self::membership::Handover;
use self::quiet::Quiet;
use self::refill::Refill;
pub use self::snapshot::read_chunk;
use self::staging::Assembly;
pub use self::staging::{Staging, Ticket};
use self::unsynced::Unsynced;
use crate::api::Event;
use crate::env::{Env, ReplicaRecord};
use crate::ids::{GroupId, NodeId, ReplicaId};
use crate::message::{GroupMessage, LeaderHint, Message, RaftMessage};
use crate::state::{LogPoint, Membership};

/// The context of an entry whose data goes on in the next.
const CONTINUED: &[u8] = &[1];
const FOUNDED: LogPoint = LogPoint { index: 1, term: 1 };
/// How far a log may outgrow its limits for the sake of a replica that is catching up.
const LOG_STRETCH: u64 = 16;
/// Three fit in the shortest election timeout. More would be most of what an idle replica set costs.
const HEARTBEAT_TICKS: usize = 3;
/// A flawed replica stands for election only after this many timeouts, when no other seems able to.
const RELUCTANCE: usize = 3;

pub struct Group {
    record: ReplicaRecord,
    raw: RawNode<RaftLog>,
    view: Arc<dyn View>,
    assembly: Assembly,
    changes: Changes,

    unsynced: Unsynced,
    quiet: Quiet,
    election_ticks: usize,
    /// The term and role for which `election_ticks` was drawn.
    role: (u64, StateRole),
    heard: BTreeMap<ReplicaId, Duration>,
    /// Every member has had the log up to here. One that joins later needs a snapshot anyway.
    unneeded: u64,
    handover: Handover,
    barriers: Barriers,
    snapshots_wanted: BTreeSet<ReplicaId>,
    outgoing: BTreeMap<ReplicaId, snapshot::Outgoing>,
    incoming: Option<snapshot::Incoming>,
    duplicate: Option<Duplicate>,
    refill: Refill,
    pub doubt: Doubt,
}

/// What has been applied since the owner last asked.
#[derive(Default)]
pub struct Changes {
    /// A snapshot has replaced all rows; `proposals` came after it.
    pub replaced: bool,
    proposals: Vec<Packed>,
    /// An index whose entry asks for an audit, and the rows as they were then.
    pub audit: Option<(u64, Arc<dyn View>)>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        !self.replaced && self.proposals.is_empty()
    }

    pub fn rows(&self) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
        self.proposals.iter().flat_map(Packed::iter)
    }

    fn replacement() -> Changes {
        Changes { replaced: true, ..Changes::default() }
    }
}

fn election_ticks(group: GroupId) -> Range<usize> {
    match group {
        GroupId::Catalog => 15..25,
        GroupId::Partition(_) => 10..16,
    }
}

impl Group {
    pub fn group_id(&self) -> GroupId {
        self.record.group
    }

    pub fn id(&self) -> ReplicaId {
        self.record.id
    }

    pub fn term(&self) -> u64 {
        self.raw.raft.term
    }

    pub fn membership(&self) -> &Membership {
        &self.raw.store().applied.membership
    }

    pub fn applied_index(&self) -> u64 {
        self.raw.store().applied.point.index
    }

    /// The applied rows.
    pub fn view(&self) -> &Arc<dyn View> {
        &self.view
    }

    pub fn snapshot(&self, env: &Env) -> Arc<dyn View> {
        env.disk.snapshot(Space::State(self.record.state))
    }

    /// The rows as they would be if the whole log were applied, committed or not.
    pub fn snapshot_with_log(&self, env: &Env) -> Result<Arc<dyn View>> {
        let (log, mut assembly, mut writes) = (self.raw.store(), Assembly::default(), Writes::default());
        if self.applied_index() < log.last() {
            for entry in log.read_some(self.applied_index() + 1, log.last(), usize::MAX)? {
                assembly.add(entry)?.iter().flat_map(Packed::rows).for_each(|(key, value)| writes.set(key, value));
            }
        }
        Ok(Arc::new(Layered { base: self.snapshot(env), layers: [writes].into() }))
    }

    pub fn spaces(&self) -> [Space; 3] {
        self.record.spaces()
    }

    /// For a row that the disk can no longer read.
    pub fn save_applied(&self, env: &mut Env) {
        self.raw.store().save_applied(&mut env.batch);
    }

    pub fn leader(&self) -> Option<LeaderHint> {
        let leader = self.raw.raft.leader_id;
        (leader != raft::INVALID_ID).then(|| LeaderHint { node: ReplicaId(leader).node(), term: self.term() })
    }

    /// The term, if this replica leads and its rows have everything of earlier terms.
    pub fn leading(&self) -> Option<u64> {
        let established = self.raw.store().applied.point.term == self.term() && !self.is_void();
        (self.raw.raft.state == StateRole::Leader && established).then(|| self.term())
    }

    /// The only voter, just after a start: one sync from now it will have applied all that it has ever acknowledged.
    pub fn is_resuming_alone(&self) -> bool {
        self.raw.raft.state == StateRole::Leader && self.leading().is_none() && self.membership().voters == [self.id()]
    }

    pub fn take_changes(&mut self) -> Changes {
        std::mem::take(&mut self.changes)
    }

    /// Spares a new group the wait for an election timeout.
    pub fn elect_first_leader(&mut self, env: &mut Env, first: ReplicaId) {
        if first == self.id() {
            self.campaign();
        } else {
            self.send(env, first, GroupMessage::Founded);
        }
    }

    /// Until a snapshot is synced, Raft would look for the entries that it has replaced.
    fn may_campaign(&self) -> bool {
        !self.abstains() && self.raw.raft.raft_log.applied >= self.raw.store().cut_index()
    }

    fn campaign(&mut self) {
        let is_idle = matches!(self.raw.raft.state, StateRole::Follower | StateRole::PreCandidate);
        if is_idle && self.raw.raft.promotable() && self.may_campaign() {
            // Raft reports no error for a campaign; it ignores one that it cannot start.
            let _ = self.raw.campaign();
        }
    }

    /// Ends a leadership or a campaign. Whatever was staged under it is void.
    pub fn step_down(&mut self) {
        if self.raw.raft.state != StateRole::Follower {
            self.raw.raft.become_follower(self.term(), raft::INVALID_ID);
        }
    }

    fn send(&self, env: &mut Env, to: ReplicaId, body: GroupMessage) {
        env.mailbox.send(to.node(), Message::Group { group: self.record.group, from: self.id(), to, body });
    }

    pub fn receive(&mut self, env: &mut Env, from: ReplicaId, message: GroupMessage) -> Result<()> {
        self.heard.insert(from, env.now);
        self.wake_on(env, from, &message);
        match message {
            GroupMessage::Raft { message, unneeded } => {
                self.unneeded = self.unneeded.max(unneeded);
                let declines = env.retiring || !self.may_campaign() || self.flaw().is_some();
                let message = message.into_raft(self.id().0).and_then(|message| self.screen(message));
                if let Some(message) = message.filter(|one| !(declines && one.msg_type == MessageType::MsgTimeoutNow)) {
                    self.step_raft(message);
                }
            }
            GroupMessage::Founded if self.term() == FOUNDED.term => self.campaign(),
            GroupMessage::Founded => {}
            GroupMessage::AskExtent { round } => self.tell_extent(env, from, round),
            GroupMessage::Extent { round, extent } => self.hear_extent(from, round, extent),
            GroupMessage::Piece(piece) => self.hear_piece(env, from, *piece, false),
            GroupMessage::RefillPiece(piece) => self.hear_piece(env, from, *piece, true),
            GroupMessage::AskStanding { round } => self.tell_standing(env, from, round),
            GroupMessage::Standing { round, standing } => self.hear_standing(env, from, round, *standing),
            GroupMessage::MayHaveLost => self.hear_may_have_lost(),
            GroupMessage::Introduce(replica) => env.mailbox.nudge(replica.node()),
            GroupMessage::Quiet { term, index, unneeded } => {
                self.unneeded = self.unneeded.max(unneeded);
                self.hear_quiet(env, from, term, index);
            }
            GroupMessage::Flawed => self.hear_flawed(env, from),
            GroupMessage::Sound { applied } => self.hear_sound(env, from, applied),
            GroupMessage::AskRefill { transfer } => drop(self.refill.wanted.insert(from, transfer)),
            GroupMessage::PieceStored { transfer, number } => self.hear_piece_stored(env, from, (transfer, number))?,
        }
        Ok(())
    }

    /// An append that only moves the commit index goes unanswered, since its answer would only repeat the last. If that
    /// was lost, the leader asks again, and then the commit index does not move.
    fn step_raft(&mut self, message: raft::eraftpb::Message) {
        let is_bare = message.msg_type == MessageType::MsgAppend && message.entries.is_empty();
        let (committed, answers) = (self.raw.raft.raft_log.committed, self.raw.raft.msgs.len());
        // An error only says that the sender is no longer a member.
        let _ = self.raw.step(message);
        if is_bare && self.raw.raft.raft_log.committed > committed {
            self.raw.raft.msgs.truncate(answers);
        }
    }

    /// When the connection to the leader breaks, its process has most likely died. The followers then stand for
    /// election one after another without waiting out the timeout. If it lives, their pre-votes fail and do no harm.
    pub fn lose_link(&mut self, env: &Env, node: NodeId) {
        self.wake_for(env, node);
        if self.raw.raft.state == StateRole::Follower && self.leader().is_some_and(|leader| leader.node == node) {
            let ticks = election_ticks(self.record.group);
            let turn = self.membership().voters.iter().filter(|voter| voter.node() != node && **voter < self.id());
            self.election_ticks = (ticks.start + 1 + 2 * turn.count()).min(ticks.end - 1);
            self.raw.raft.election_elapsed = self.raw.raft.election_elapsed.max(ticks.start);
        }
    }

    pub fn tick(&mut self, env: &mut Env) {
        if self.tick_quiet(env) {
            return;
        }
        let is_stalled = self.is_stalled(env);
        if is_stalled {
            self.step_down();
        }
        // Raft draws its own timeout from the thread's generator, which a seed could not replay.
        self.raw.raft.set_randomized_election_timeout(self.election_ticks);
        // A new leader waits until it is in phase with the node's others, so that all heartbeats share one envelope.
        let raft = &self.raw.raft;
        let waits = raft.state == StateRole::Leader && raft.heartbeat_elapsed() != env.ticks % HEARTBEAT_TICKS;
        let is_reluctant = self.flaw().is_some() && raft.election_elapsed < RELUCTANCE * self.election_ticks;
        if raft.state == StateRole::Follower
            && (is_stalled || !self.may_campaign() || (is_reluctant && self.membership().voters.len() > 1))
        {
            // Time passes all the same, so that it gives up on a silent leader and votes for another.
            self.raw.raft.election_elapsed += 1;
        } else if !waits && self.raw.tick() && self.raw.raft.state != StateRole::Leader {
            self.draw_election_ticks(env);
        }
        self.tick_snapshots(env);
        self.tick_doubt(env);
        self.tick_refill(env);
    }

    fn draw_election_ticks(&mut self, env: &mut Env) {
        let ticks = election_ticks(self.record.group);
        self.election_ticks = ticks.start + env.random_below(ticks.len());
    }

    /// The last index that every member which answers has, or is being sent a snapshot of.
    fn index_that_all_have(&self, env: &Env) -> u64 {
        if self.raw.raft.state != StateRole::Leader {
            return u64::MAX;
        }
        let members = self.raw.raft.prs().iter().map(|(id, progress)| (ReplicaId(*id), progress));
        let answering = members.filter(|(replica, _)| self.answers(env, *replica));
        let reached = answering.map(|(replica, progress)| match self.outgoing.get(&replica) {
            Some(outgoing) => outgoing.index(),
            None => progress.matched.max(progress.pending_snapshot),
        });
        reached.min().unwrap_or(u64::MAX)
    }

    pub fn cut_log(&mut self, env: &mut Env) {
        let (entries_max, bytes_max) = (env.tuning.raft_log_entries_max, env.tuning.raft_log_bytes_max);
        let wanted_after = if self.is_refilling() { 0 } else { self.index_that_all_have(env) };
        if self.raw.raft.state == StateRole::Leader {
            let matched = self.raw.raft.prs().iter().map(|(_, progress)| progress.matched).min().unwrap_or_default();
            self.unneeded = self.unneeded.max(matched.min(self.raw.raft.raft_log.committed));
        }
        let log = self.raw.mut_store();
        log.evict(wanted_after);
        // At once, so that the entries die in the journal.
        log.cut(&mut env.batch, 0, 0, self.unneeded.min(wanted_after));
        if log.exceeds(entries_max, bytes_max) {
            let overgrown = log.exceeds(entries_max * LOG_STRETCH, bytes_max * LOG_STRETCH);
            log.cut(&mut env.batch, entries_max / 2, bytes_max / 2, if overgrown { u64::MAX } else { wanted_after });
        }
    }

    pub fn accepts_proposals(&self) -> bool {
        self.leading().is_some() && self.raw.raft.lead_transferee.is_none()
    }

    /// Returns the index of the proposal's last entry.
    fn propose(&mut self, data: Bytes, part_bytes: usize) -> Option<u64> {
        let mut entries: Vec<Entry> = (data.chunks(part_bytes))
            .map(|part| Entry { data: data.slice_ref(part), context: CONTINUED.into(), ..Entry::default() })
            .collect();
        entries.last_mut()?.context.clear();
        let proposal = raft::eraftpb::Message {
            msg_type: MessageType::MsgPropose,
            from: self.id().0,
            entries: entries.into(),
            ..Default::default()
        };
        self.raw.raft.step(proposal).ok()?;
        Some(self.raw.raft.raft_log.last_index())
    }

    pub fn has_work(&self) -> bool {
        self.raw.has_ready() || !self.snapshots_wanted.is_empty() || !self.refill.wanted.is_empty() || self.can_replay()
    }

    /// Whether the next [`collect`](Self::collect), or the batch as it is, may change the applied rows.
    pub fn may_change_rows(&self) -> bool {
        self.raw.raft.raft_log.committed > self.applied_index() || !self.changes.is_empty() || self.can_replay()
    }

    fn note_role(&mut self, env: &mut Env) {
        let role = (self.term(), self.raw.raft.state);
        if std::mem::replace(&mut self.role, role) == role {
            return;
        }
        self.draw_election_ticks(env);
        self.pause_handovers(env);
        self.outgoing.clear();
        self.snapshots_wanted.clear();
        if role.1 == StateRole::Leader {
            tracing::debug!(group = %self.record.group, term = role.0, "elected");
            env.event(Event::Elected { partition: self.record.group.partition() });
        }
    }

    fn dispatch(&mut self, env: &mut Env, messages: Vec<raft::eraftpb::Message>) {
        for message in messages {
            let to = ReplicaId(message.to);
            if message.msg_type == MessageType::MsgSnapshot {
                self.snapshots_wanted.extend((self.raw.raft.state == StateRole::Leader).then_some(to));
            } else if let Some(message) = RaftMessage::from_raft(message) {
                if self.doubt.may_have_lost {
                    self.send(env, to, GroupMessage::MayHaveLost);
                }
                self.send(env, to, GroupMessage::Raft { message, unneeded: self.unneeded });
            }
        }
    }

    fn apply(&mut self, env: &mut Env, entries: Vec<Entry>) -> Result<()> {
        let Some(last) = entries.last().map(|entry| entry.index) else { return Ok(()) };
        for entry in entries {
            let point = LogPoint { index: entry.index, term: entry.term };
            if entry.entry_type != EntryType::EntryNormal {
                self.apply_membership(&entry)?;
            }
            let Some(rows) = self.assembly.add(entry)? else { continue };
            self.raw.mut_store().applied.point = point;
            if !self.is_void() {
                self.apply_rows(env, rows, point.index)?;
            }
        }
        self.raw.advance_apply_to(last);
        let wanted_after = self.index_that_all_have(env);
        self.raw.mut_store().evict(wanted_after);
        self.raw.store().save_applied(&mut env.batch);
        Ok(())
    }

    fn apply_rows(&mut self, env: &mut Env, rows: Packed, index: u64) -> Result<()> {
        if rows.iter().next().is_none() {
            return Ok(());
        }
        let asks_for_audit = rows.iter().any(|(key, _)| Table::Audit.holds(key));
        env.batch.set_all(self.record.state, rows.clone(), Some((self.record.log, log::entry_key(index))));
        self.duplicate.iter().for_each(|duplicate| duplicate.mirror(env, &rows));
        self.changes.proposals.push(rows);
        // Every replica must sum the rows of this very entry, however many more it applies with it.
        if asks_for_audit {
            self.save_applied(env);
            env.write()?;
            self.changes.audit = Some((self.applied_index(), self.snapshot(env)));
        }
        Ok(())
    }

    /// The part of the group's work that needs the applied rows to be on the disk.
    pub fn step(&mut self, env: &mut Env) -> Result<()> {
        self.advance_barriers(env);
        self.start_snapshots(env)
    }
}
