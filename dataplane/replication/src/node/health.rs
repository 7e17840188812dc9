//! What a node does about its own disk: has it checked, acts on what is found, and tells the catalog's leader.

use std::time::Duration;

use orrery_store::{Result, Space, StoreError};

use super::catalog_lane::CatalogLane;
use super::sweeper::Finding;
use crate::api::{Event, Output};
use crate::env::Registry;
use crate::group::Group;
use crate::ids::GroupId;
use crate::message::Health;
use crate::partition::PartitionReplica;

const MARKS_TICKS: usize = 10;
/// In case the last were lost.
const SUMS_EVERY: Duration = Duration::from_secs(30);
const PROBLEMS_MAX: usize = 3;

impl CatalogLane {
    /// The disk has lost writes that were synced, the one with that count among them if it is known.
    pub(super) fn rewind(&mut self, lost_sync: u64) -> Result<()> {
        tracing::error!("this node's disk has gone back in time, so its replicas abstain until they have caught up");
        self.env.event(Event::Rewound);
        self.stop_lanes(|own, stopped| {
            own.env.marks.rewind(lost_sync)?;
            own.each_group(stopped, Group::begin_doubt);
            Ok(())
        })
    }

    pub(super) fn tend_health(&mut self) -> Result<()> {
        if self.env.marks.is_rewound() && !self.has_group(Group::is_catching_up) {
            tracing::info!("every replica has caught up with what this node's disk had lost");
            self.env.marks.catch_up();
        }
        if self.env.ticks.is_multiple_of(MARKS_TICKS) {
            self.env.problems = self.problems();
            let env = &mut self.env;
            self.catalog.iter().for_each(|catalog| catalog.share_marks(env));
            if env.marks.is_unsaved() && env.shared.sync_wishes.add(None) {
                env.outputs.push(Output::Sync);
            }
        }
        self.sweeper.tick(&mut self.env)
    }

    fn has_group(&self, holds: impl Fn(&Group) -> bool) -> bool {
        self.own_groups().any(&holds) || self.lanes.each().any(|lane| lane.awake().any(|replica| holds(&replica.group)))
    }

    pub(super) fn act_on(&mut self, finding: Finding) -> Result<()> {
        match finding {
            Finding::Sums(sums) => {
                self.env.event(Event::Audited { partition: sums.partition });
                self.sums_at = self.env.now;
                self.with_replica(sums.partition, |replica, _| {
                    replica.sums = Some(sums);
                    Ok(())
                })
            }
            Finding::InAudit(partition, fault) => {
                self.with_replica(partition, |replica, env| replica.note_fault(env, fault))
            }
            // The block may be a neighbour's.
            Finding::InScrub(Space::Node, _) => Registry::check(&*self.env.disk.live(Space::Node)),
            Finding::InScrub(space, fault) => self.stop_lanes(|own, stopped| {
                let mut is_mendable = true;
                own.each_group(stopped, |group, env| match (space, &fault) {
                    _ if !group.spaces().contains(&space) => {}
                    (Space::State(_), StoreError::Corrupt(_)) => group.note_damage(env, &fault),
                    (Space::Applied(_), StoreError::Corrupt(_)) => group.save_applied(env),
                    _ => is_mendable = false,
                });
                // A log is mended when it is opened, so the node starts again.
                if is_mendable { Ok(()) } else { Err(fault) }
            }),
        }
    }

    pub(super) fn report(&mut self) {
        self.env.problems = self.problems();
        let Some(catalog) = &self.catalog else { return };
        let (env, known) = (&self.env, catalog.resting_known.filter(|_| !catalog.has_new_leader()));
        let are_sums_due = env.now >= self.sums_at || catalog.has_new_leader();
        let is_resting_due =
            known != Some(self.lanes.each().fold(self.first_version, |sum, lane| sum + lane.roster.version()));
        let (mut version, mut resting, mut sums) = (self.first_version, Vec::new(), Vec::new());
        let (mut reports, mut duplicates, mut ahead) = (Vec::new(), Vec::new(), Vec::new());
        for mut lane in self.lanes.each() {
            lane.env.read_clock();
            version += lane.roster.version();
            reports.extend(lane.awake().filter_map(|replica| replica.report(&lane.env)));
            duplicates.extend(lane.awake().filter_map(PartitionReplica::duplicate_report));
            // A hub's epoch and what it says of other regions must be of one moment.
            let is_current = lane.env.catalog.epoch() == env.catalog.epoch();
            ahead.extend(lane.awake().filter(|_| is_current).flat_map(|replica| replica.regions_ahead(&lane.env)));
            resting.extend(is_resting_due.then(|| lane.roster.reports().cloned()).into_iter().flatten());
            sums.extend(
                are_sums_due.then(|| lane.replicas().values().filter_map(|replica| replica.sums)).into_iter().flatten(),
            );
        }
        ahead.sort();
        ahead.dedup();
        let health = Health {
            problems: env.problems.clone(),
            is_mending: env.marks.is_rewound()
                || self.has_group(|group| group.flaw().is_some() || group.is_catching_up()),
            behind: (env.catalog.epoch(), ahead),
            sums: are_sums_due.then_some(sums),
        };
        if are_sums_due {
            self.sums_at = env.now + SUMS_EVERY;
        }
        let resting = (version, is_resting_due.then_some(resting));
        if let Some(catalog) = &mut self.catalog {
            catalog.report(&mut self.env, reports, resting, duplicates, health);
        }
    }

    fn problems(&self) -> Vec<String> {
        let (env, name, mut problems) = (&self.env, &self.env.name, Vec::new());
        let subject = |group: GroupId| group.partition().map_or("the catalog".into(), |one| env.catalog.describe(one));
        self.look_at_groups(|group| {
            problems.extend(group.flaw().filter(|_| problems.len() < PROBLEMS_MAX).map(|flaw| {
                let subject = subject(group.group_id());
                format!(
                    "The replica of {subject} on {name} is damaged, and waits for the rows of a sound one: {flaw}. If \
                     there is none, save what can be read and restore a backup."
                )
            }));
        });
        for lane in self.lanes.each() {
            let bugs = lane.awake().filter_map(|replica| {
                let (bug, subject) = (replica.bug(env)?, env.catalog.describe(replica.partition()));
                Some(format!(
                    "The replica of {subject} on {name} has met a bug, and has changed nothing: {bug}. Please report it."
                ))
            });
            problems.extend(bugs.take(PROBLEMS_MAX - problems.len()));
        }
        let rewound = env.marks.is_rewound().then(|| {
            format!(
                "The disk of {name} has gone back in time, and catches up once enough other replicas and regions \
                 answer. If those are gone for good, or have lost writes too, recover the account."
            )
        });
        rewound.into_iter().chain(problems).chain(self.notices.iter().cloned()).collect()
    }
}
