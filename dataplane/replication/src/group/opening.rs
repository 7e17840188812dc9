//! How a replica comes to be, is opened again, is forced past a lost quorum, and goes.

use std::collections::{BTreeMap, BTreeSet};

use orrery_store::{Batch, Packed, Result, Space, StoreError, codec};
use raft::RawNode;
use raft::eraftpb::{Entry, EntryType, HardState};

use super::barrier::Barriers;
use super::doubt::Doubt;
use super::log::{RaftLog, Salvage};
use super::membership::{Change, Handover};
use super::quiet::Quiet;
use super::refill::Refill;
use super::staging::Assembly;
use super::unsynced::Unsynced;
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
        let record = env.registry.add_replica(&mut env.batch, group, id);
        let mut log = RaftLog::open(&*env.disk, record.log, &mut env.batch)?;
        let mut changes = Changes::default();
        if let Some((membership, rows)) = founding {
            log.restart_from(&mut env.batch, Applied { point: FOUNDED, membership });
            let rows = Packed::new(rows.iter().map(|(key, value)| (key, value)));
            env.batch.set_all(record.state, rows.clone(), None);
            changes.proposals.extend(rows.iter().next().is_some().then(|| rows.clone()));
        }
        Group::start(env, record, log, changes, true)
    }

    /// Also gives the damage, if a log has lost entries that it may have acknowledged.
    pub fn open_all(env: &mut Env) -> Result<(Vec<Group>, Option<StoreError>)> {
        let (mut groups, mut loss) = (Vec::new(), None);
        for mut record in Registry::replicas(&*env.disk.live(Space::Node))? {
            let log = match RaftLog::open(&*env.disk, record.log, &mut env.batch) {
                Err(damage @ StoreError::Corrupt(_)) => {
                    tracing::error!(group = %record.group, %damage, "a replica's log is damaged");
                    env.event(Event::Damaged { partition: record.group.partition() });
                    let mut copy = Batch::default();
                    let fresh = env.registry.allocate(&mut copy);
                    let (log, salvage) = RaftLog::salvage(&*env.disk, record.log, fresh, &mut copy)?;
                    // A crash may keep the record and lose the log that it names. If some of the old log is lost
                    // anyway, the replica will be in doubt by then.
                    if salvage == Salvage::All {
                        env.disk.write_and_sync(copy)?
                    } else {
                        env.batch.append(copy)
                    }
                    record.move_log(&mut env.batch, fresh);
                    if salvage == Salvage::Nothing {
                        record.make_void(&mut env.batch);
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
            unsynced: Unsynced::default(),
            quiet: Quiet::default(),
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
        env.write()?;
        let mut log = RaftLog::open(&*env.disk, self.record.log, &mut env.batch)?;
        let (index, context) = (log.last() + 1, codec::encode(&Change::Only(voters)));
        log.append(
            &mut env.batch,
            vec![Entry { entry_type: EntryType::EntryConfChange, term, index, context, ..Entry::default() }],
        );
        log.set_hard_state(&HardState { term, vote: self.id().0, commit: index, ..HardState::default() });
        log.save_hard_state(&mut env.batch);
        env.write_and_sync()?;
        (self.unsynced, self.quiet) = Default::default();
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
        self.record.remove(&mut env.batch);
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
