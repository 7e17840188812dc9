//! How a replica comes to be, is opened again, is forced past a lost quorum, and goes.

use std::collections::{BTreeMap, BTreeSet};

use orrery_store::{Batch, Result, Space, StoreError, codec};
use raft::RawNode;
use raft::eraftpb::{Entry, EntryType, HardState};

use super::barrier::Barriers;
use super::doubt::Doubt;
use super::log::{RaftLog, Salvage};
use super::membership::{Change, Handover};
use super::refill::Refill;
use super::staging::Assembly;
use super::{Changes, FOUNDED, Group, HEARTBEAT_TICKS, election_ticks};
use crate::api::Event;
use crate::env::{Env, Registry, ReplicaRecord};
use crate::ids::{GroupId, ReplicaId};
use crate::state::{Applied, Membership, RowChange};

impl Group {
    /// With `founding`, the group starts here, from rows that every founder has alike. Without, the replica is empty
    /// until the leader sends it a snapshot.
    pub fn create(
        env: &mut Env,
        group: GroupId,
        id: ReplicaId,
        founding: Option<(Membership, Vec<RowChange>)>,
    ) -> Result<Group> {
        let record = env.registry.add_replica(&mut env.applied, group, id);
        let mut log = RaftLog::open(&*env.disk, Space::Log(record.log))?;
        let mut changes = Changes::default();
        if let Some((membership, rows)) = founding {
            log.restart_from(&mut env.applied, Applied { point: FOUNDED, membership });
            for (key, value) in &rows {
                env.applied.set(Space::State(record.state), key.clone(), value.clone());
            }
            changes.rows = rows;
        }
        Group::start(env, record, log, changes, true)
    }

    /// Also gives the damage, if a log has lost entries that it may have acknowledged.
    pub fn open_all(env: &mut Env) -> Result<(Vec<Group>, Option<StoreError>)> {
        let (mut groups, mut loss) = (Vec::new(), None);
        for mut record in Registry::replicas(&*env.disk)? {
            let space = Space::Log(record.log);
            let log = match RaftLog::open(&*env.disk, space) {
                Err(damage @ StoreError::Corrupt(_)) => {
                    tracing::error!(group = %record.group, %damage, "a replica's log is damaged");
                    env.event(Event::Damaged { partition: record.group.partition() });
                    env.registry.move_log(&mut env.applied, &mut record);
                    let (log, salvage) = RaftLog::salvage(&*env.disk, space, Space::Log(record.log), &mut env.applied)?;
                    if salvage == Salvage::Nothing {
                        record.make_void(&mut env.applied);
                    }
                    loss = loss.or((salvage != Salvage::All).then_some(damage));
                    log
                }
                log => log?,
            };
            groups.push(Group::start(env, record, log, Changes::replacement(), false)?);
        }
        Ok((groups, loss))
    }

    pub(super) fn start(
        env: &mut Env,
        record: ReplicaRecord,
        log: RaftLog,
        changes: Changes,
        is_new: bool,
    ) -> Result<Group> {
        let ticks = election_ticks(record.group);
        let raw = new_raft(env, record, log)?;
        let mut group = Group {
            record,
            role: (raw.raft.term, raw.raft.state),
            raw,
            view: env.disk.live(Space::State(record.state)),
            assembly: Assembly::default(),
            changes,
            held: Vec::new(),
            unsynced: None,
            vote_unsynced: false,
            election_ticks: ticks.start + env.random_below(ticks.len()),
            heard: BTreeMap::new(),
            unneeded: 0,
            handover: Handover::default(),
            barriers: Barriers::new(env.nonce()),
            snapshots_wanted: BTreeSet::new(),
            outgoing: BTreeMap::new(),
            incoming: None,
            duplicate: None,
            refill: Refill::default(),
            doubt: Doubt::new(env.nonce(), is_new),
        };
        // One that is new may have lived before too, in the time that the disk has lost.
        if env.marks.is_rewound() {
            group.begin_doubt(env);
        }
        if group.membership().voters == [record.id] {
            group.campaign();
        }
        Ok(group)
    }

    /// Declares this replica's whole log committed, and ends it with an entry that leaves only `voters`. That is safe
    /// only in a [recovery](orrery_model::recovery): the others are fenced, and no survivor's log is further.
    pub fn force(&mut self, env: &mut Env, voters: Vec<ReplicaId>, term: u64) -> Result<()> {
        if term <= self.term() {
            return Ok(());
        }
        tracing::warn!(group = %self.record.group, ?voters, "forcing the members of a group");
        self.discard_incoming(env);
        env.disk.write(std::mem::take(&mut env.applied), false)?;
        let mut log = RaftLog::open(&*env.disk, Space::Log(self.record.log))?;
        let (index, context, mut batch) = (log.last() + 1, codec::encode(&Change::Only(voters)), Batch::default());
        log.append(
            &mut batch,
            vec![Entry { entry_type: EntryType::EntryConfChange, term, index, context, ..Entry::default() }],
        );
        log.set_hard_state(&HardState { term, vote: self.id().0, commit: index, ..HardState::default() });
        log.save_hard_state(&mut batch);
        env.disk.write(batch, true)?;
        self.raw = new_raft(env, self.record, log)?;
        self.assembly = Assembly::default();
        self.doubt.dispel_by_force();
        self.doubt.may_have_lost = self.record.group.partition().is_some();
        Ok(())
    }

    pub fn destroy(mut self, env: &mut Env) {
        self.discard_incoming(env);
        self.discard_replay(env);
        self.discard_duplicate(env);
        // Behind whatever the group has left in either batch, so that nothing is written after the clearing.
        self.record.remove(&mut env.appended);
    }
}

fn new_raft(env: &Env, record: ReplicaRecord, log: RaftLog) -> Result<RawNode<RaftLog>> {
    let ticks = election_ticks(record.group);
    let config = raft::Config {
        id: record.id.0,
        election_tick: ticks.start,
        min_election_tick: ticks.start,
        max_election_tick: ticks.end,
        heartbeat_tick: HEARTBEAT_TICKS,
        applied: log.applied.point.index,
        max_size_per_msg: env.tuning.chunk_bytes as u64,
        max_committed_size_per_ready: 8 * env.tuning.chunk_bytes as u64,
        max_inflight_msgs: 16,
        check_quorum: true,
        pre_vote: true,
        ..raft::Config::default()
    };
    RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))
        .map_err(|error| StoreError::Bug(format!("the Raft state of {} is unusable: {error}", record.group)))
}
