//! What can happen to disks, and what a person does when too many are lost.

use std::time::Duration;

use orrery_model::PartitionId;
use orrery_model::account::Desire;
use orrery_model::recovery::{Order, Plan, Survey};
use orrery_replication::{Call, Input};
use orrery_store::{Batch, Disk, MemoryDisk, Space};
use rand::seq::IndexedRandom;

use crate::{World, millis, seconds};

/// A disk with less than this free counts as full.
const RESERVE_BYTES: u64 = 4 << 10;

impl World {
    /// As a snapshot of the volume would have it.
    pub fn copy_disk(&self, node: &str) -> MemoryDisk {
        self.disk(node).copy()
    }

    /// Stops the machine and gives it that disk. Returns the one that it had.
    pub fn put_disk(&mut self, node: &str, disk: MemoryDisk) -> MemoryDisk {
        self.kill(node);
        std::mem::replace(&mut self.machines[self.indexes[node]].disk, disk)
    }

    /// Why the node does not run, if it would not start.
    pub fn refusal(&self, node: &str) -> Option<&str> {
        self.machines[self.indexes[node]].refusal.as_deref()
    }

    /// The stores that the node has set aside.
    pub fn kept(&self, node: &str) -> &[MemoryDisk] {
        &self.machines[self.indexes[node]].kept
    }

    pub(crate) fn set_aside(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        machine.kept.push(std::mem::take(&mut machine.disk));
    }

    /// Where a running node keeps the rows, the log and the applied position of a partition's replica, or of the
    /// catalog's.
    pub fn spaces(&self, node: &str, partition: Option<PartitionId>) -> Option<[Space; 3]> {
        self.node(node)?.spaces(partition)
    }

    /// Flips a bit in one row of the space, drawn at random, so that its checksum fails.
    pub fn spoil(&mut self, node: &str, space: Space) {
        let disk = self.disk(node).clone();
        disk.keys(space).choose(&mut self.rng).into_iter().for_each(|key| disk.spoil(space, key.clone()));
    }

    /// Changes a row behind its replica's back, as a bug or bad memory would. No checksum notices.
    pub fn tamper(&self, node: &str, space: Space, key: bytes::Bytes, value: Option<bytes::Bytes>) {
        let mut batch = Batch::default();
        batch.set(space, key, value);
        self.disk(node).write_and_sync(batch).expect("the disk has room");
    }

    /// Leaves the disk that much more than it holds, beside its reserve.
    pub fn limit_disk(&self, node: &str, room_bytes: u64) {
        self.disk(node).set_capacity(Some(self.disk(node).used_bytes() + RESERVE_BYTES + room_bytes));
    }

    /// Each sync takes about that much longer.
    pub fn slow_syncs(&mut self, selector: &str, delay: Duration) {
        self.select(selector).into_iter().for_each(|index| self.machines[index].sync_delay = delay);
    }

    /// What a real node's watcher does.
    pub(crate) fn tell_room(&mut self, index: usize) {
        let room = |disk: &MemoryDisk| disk.available_bytes().map(|bytes| bytes.saturating_sub(RESERVE_BYTES));
        let full =
            self.machines.iter().find(|machine| room(&machine.disk) == Some(0)).map(|machine| machine.name.clone());
        let machine = &mut self.machines[index];
        let news = (room(&machine.disk), full);
        if let Some(process) = machine.process.as_mut().filter(|process| process.told != news) {
            process.told = news.clone();
            self.arrive(index, Input::Room(news.0.unwrap_or(u64::MAX)));
            self.arrive(index, Input::FullDisk(news.1));
        }
    }

    /// What a recovery would do, by the nodes that run.
    pub fn recovery_plan(&mut self) -> Option<Plan> {
        let mut surveys: Vec<Survey> = Vec::new();
        for name in self.names("*") {
            let reply = self.ask(&name, Call::Survey).filter(|reply| reply.status == 200);
            surveys.extend(reply.map(|reply| serde_json::from_slice::<Survey>(&reply.body).expect("a survey is JSON")));
        }
        Plan::new(&surveys).expect("some of the account is left")
    }

    /// Carries out the plan, if there is one, and returns it.
    pub fn recover(&mut self) -> Option<Plan> {
        let first = self.recovery_plan()?;
        let deadline = self.now() + seconds(30);
        while self.recover_once(&first) {
            assert!(self.now() < deadline, "a split is still under way: {:#?}", self.recovery_plan());
            self.run_for(millis(200));
        }
        Some(first)
    }

    /// Says whether another round may be needed.
    fn recover_once(&mut self, confirmed: &Plan) -> bool {
        confirmed.survivors.iter().for_each(|survivor| self.order(survivor, confirmed.fence.clone()));
        let Some(plan) = self.recovery_plan() else { return false };
        // The catalog has admitted a node that has yet to hear of it.
        if !plan.give_up.members.is_subset(&confirmed.give_up.members) {
            return true;
        }
        assert!(plan.is_confirmed_by(&confirmed.code), "{confirmed:#?} has become {plan:#?}");
        plan.forces.iter().for_each(|(survivor, order)| self.order(survivor, order.clone()));
        self.insist(Desire::GiveUp(plan.give_up.clone()));
        plan.may_leave_work()
    }

    fn order(&mut self, node: &str, order: Order) {
        let reply = self.ask(node, Call::Recover(order));
        assert!(reply.as_ref().is_some_and(|reply| reply.status == 200), "{node} answered {reply:?}");
    }
}
