//! Which of a lane's replicas get ticks, and when each of the others must have one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use orrery_model::PartitionId;

use crate::message::PartitionReport;

/// Each replica is either awake or resting.
#[derive(Default)]
pub struct Roster {
    awake: BTreeSet<PartitionId>,
    /// With its alarm and, if it leads, its report.
    resting: BTreeMap<PartitionId, (Duration, Option<PartitionReport>)>,
    alarms: BTreeSet<(Duration, PartitionId)>,
    /// Rises whenever those reports change.
    version: u64,
}

impl Roster {
    pub fn awake(&self) -> &BTreeSet<PartitionId> {
        &self.awake
    }

    pub fn resting(&self) -> impl Iterator<Item = PartitionId> {
        self.resting.keys().copied()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn reports(&self) -> impl Iterator<Item = &PartitionReport> {
        self.resting.values().filter_map(|(_, report)| report.as_ref())
    }

    pub fn next_alarm(&self) -> Option<Duration> {
        self.alarms.first().map(|(at, _)| *at)
    }

    /// Each must then be woken, or put to rest again.
    pub fn due(&self, now: Duration) -> impl Iterator<Item = PartitionId> {
        self.alarms.iter().take_while(move |(at, _)| *at <= now).map(|(_, partition)| *partition)
    }

    pub fn wake(&mut self, partition: PartitionId) {
        if self.awake.insert(partition) {
            self.version += u64::from(self.end_rest(partition).is_some());
        }
    }

    pub fn rest(&mut self, partition: PartitionId, alarm: Duration, report: Option<PartitionReport>) {
        self.awake.remove(&partition);
        self.version += u64::from(self.end_rest(partition) != report);
        self.alarms.insert((alarm, partition));
        self.resting.insert(partition, (alarm, report));
    }

    pub fn remove(&mut self, partition: PartitionId) {
        self.wake(partition);
        self.awake.remove(&partition);
    }

    fn end_rest(&mut self, partition: PartitionId) -> Option<PartitionReport> {
        let (alarm, report) = self.resting.remove(&partition)?;
        self.alarms.remove(&(alarm, partition));
        report
    }
}
