//! The ledger's record of a repair, which [`failover`](crate::partition::failover) carries out.

use bytes::Bytes;
use orrery_store::{Result, RowKey, Table, View, codec};

use super::Ledger;
use crate::state::{Goal, Repair};

/// While a seed replaces a log that has forked: the last index that the two had in common.
fn fork_key() -> RowKey {
    Table::Upkeep.key().raw(b"fk")
}

impl Ledger {
    pub fn start_repair(&mut self, goal: Goal) {
        let progress = self.progress_mut();
        progress.last_hidden = progress.written;
        progress.rollbacks += u64::from(!matches!(goal, Goal::Hide));
        progress.repair = Some(Repair { goal, cursor: Bytes::new() });
    }

    /// `None` once the seed is in force.
    pub fn set_fork(&mut self, keep: Option<u64>) {
        self.rows().set(fork_key(), keep.as_ref().map(codec::encode));
    }

    pub fn fork(&mut self) -> Result<Option<u64>> {
        self.rows().get(&fork_key())?.map(|row| codec::decode(&row)).transpose()
    }
}
