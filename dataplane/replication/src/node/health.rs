//! What a node does about its own disk: has it checked, acts on what is found, and tells the catalog's leader.

use std::time::Duration;

use orrery_store::{Result, Space, StoreError};

use super::Node;
use super::sweeper::Finding;
use crate::api::Event;
use crate::env::Registry;
use crate::group::Group;
use crate::ids::GroupId;
use crate::message::Health;
use crate::partition::PartitionReplica;

const MARKS_TICKS: usize = 10;
/// So that a new leader of the catalog soon has them.
const SUMS_EVERY: Duration = Duration::from_secs(10);
const PROBLEMS_MAX: usize = 3;

impl Node {
    /// The disk has lost writes that were synced, the one with that count among them if it is known.
    pub(super) fn rewind(&mut self, lost_sync: u64) -> Result<()> {
        tracing::error!("this node's disk has gone back in time, so its replicas abstain until they have caught up");
        self.env.event(Event::Rewound);
        self.env.marks.rewind(&*self.env.disk, lost_sync)?;
        self.each_group(Group::begin_doubt);
        self.touched.extend(self.partitions.keys());
        Ok(())
    }

    pub(super) fn tend_health(&mut self) -> Result<()> {
        if self.env.marks.is_rewound() && !self.groups().any(Group::is_catching_up) {
            tracing::info!("every replica has caught up with what this node's disk had lost");
            self.env.marks.catch_up();
        }
        self.env.problems = self.problems();
        let env = &mut self.env;
        if env.ticks.is_multiple_of(MARKS_TICKS) {
            self.catalog.iter().for_each(|catalog| catalog.share_marks(env));
            env.marks.sync(&*env.disk)?;
        }
        env.expire_exports();
        self.sweeper.tick(env)
    }

    pub(super) fn act_on(&mut self, finding: Finding) -> Result<()> {
        let (space, fault) = match finding {
            Finding::Sums(sums) => {
                self.partitions.entry(sums.partition).and_modify(|replica| replica.sums = Some(sums));
                self.env.event(Event::Audited { partition: sums.partition });
                self.sums_at = self.env.now;
                return Ok(());
            }
            Finding::InAudit(partition, fault) => {
                return self.with_replica(partition, |replica, env| replica.note_fault(env, fault));
            }
            Finding::InScrub(space, fault) => (space, fault),
        };
        let is_in_use = self.groups().any(|group| group.spaces().contains(&space));
        match (space, &fault) {
            (Space::State(_), StoreError::Corrupt(_)) => {
                self.each_group(|group, env| {
                    if group.spaces().contains(&space) {
                        group.note_damage(env, &fault);
                    }
                });
                Ok(())
            }
            // The block may be a neighbour's.
            (Space::Node, _) => Registry::read(&*self.env.disk).map(drop),
            // A log is mended when it is opened, so the node starts again.
            _ if is_in_use => Err(fault),
            _ => Ok(()),
        }
    }

    pub(super) fn report(&mut self) {
        let env = &self.env;
        let reports = self.partitions.values().filter_map(|replica| replica.report(env)).collect();
        let duplicates = self.partitions.values().filter_map(PartitionReplica::duplicate_report).collect();
        let mut ahead: Vec<_> = self.partitions.values().flat_map(|replica| replica.regions_ahead(env)).collect();
        ahead.sort();
        ahead.dedup();
        let are_sums_due = env.now >= self.sums_at;
        let health = Health {
            problems: env.problems.clone(),
            is_mending: env.marks.is_rewound()
                || self.groups().any(|group| group.flaw().is_some() || group.is_catching_up()),
            behind: (env.catalog.epoch(), ahead),
            sums: are_sums_due.then(|| self.partitions.values().filter_map(|replica| replica.sums).collect()),
        };
        if are_sums_due {
            self.sums_at = env.now + SUMS_EVERY;
        }
        if let Some(catalog) = &mut self.catalog {
            catalog.report(&mut self.env, reports, duplicates, health);
        }
    }

    fn problems(&self) -> Vec<String> {
        let (env, name) = (&self.env, &self.env.name);
        let subject = |group: GroupId| group.partition().map_or("the catalog".into(), |one| env.catalog.describe(one));
        let flaws = self.groups().filter_map(|group| {
            let (flaw, subject) = (group.flaw()?, subject(group.group_id()));
            Some(format!(
                "The replica of {subject} on {name} is damaged, and waits for the rows of a sound one: {flaw}. If there \
                 is none, save what can be read and restore a backup."
            ))
        });
        let bugs = self.partitions.values().filter_map(|replica| {
            let (bug, subject) = (replica.bug(env)?, env.catalog.describe(replica.partition()));
            Some(format!(
                "The replica of {subject} on {name} has met a bug, and has changed nothing: {bug}. Please report it."
            ))
        });
        let rewound = env.marks.is_rewound().then(|| {
            format!(
                "The disk of {name} has gone back in time, and catches up once enough other replicas and regions \
                 answer. If those are gone for good, or have lost writes too, recover the account."
            )
        });
        rewound.into_iter().chain(flaws.chain(bugs).take(PROBLEMS_MAX)).chain(self.notices.iter().cloned()).collect()
    }
}
