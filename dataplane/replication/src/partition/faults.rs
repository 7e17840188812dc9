//! What a replica does about a fault of its rows, which is to harm no other partition and destroy nothing.

use std::sync::Arc;
use std::time::Duration;

use orrery_model::Lsn;
use orrery_store::digest::Digest;
use orrery_store::{Result, StoreError, Table, View, codec};

use super::PartitionReplica;
use crate::env::Env;
use crate::job::Sweep;
use crate::message::Sums;
use crate::state::State;

/// How long status speaks of a bug after it was last met.
const BUG_SHOWN_FOR: Duration = Duration::from_mins(5);

impl PartitionReplica {
    /// Runs a step of the replica. If that is cut short by a fault, what its leader had staged may be half done, so the
    /// leadership ends. Only a fault of the whole disk is passed on.
    pub fn contain(&mut self, env: &mut Env, step: impl FnOnce(&mut Self, &mut Env) -> Result<()>) -> Result<()> {
        if let Err(fault) = step(self, env) {
            self.leader.take().into_iter().for_each(|leader| leader.resign(env));
            self.group.step_down();
            self.publisher.close();
            self.note_fault(env, fault)?;
        }
        let met = self.leader.as_mut().and_then(|leader| leader.ledger.fault.take());
        met.into_iter().chain(self.reads.fault.take()).try_for_each(|fault| self.note_fault(env, fault))
    }

    pub fn note_fault(&mut self, env: &mut Env, fault: StoreError) -> Result<()> {
        match fault {
            StoreError::Io(_) | StoreError::Full(_) => return Err(fault),
            StoreError::Corrupt(_) => self.group.note_damage(env, &fault),
            StoreError::Bug(cause) => {
                if self.bug.as_ref().is_none_or(|(known, _)| *known != cause) {
                    tracing::error!(partition = %self.partition, cause, "a replica has met a bug");
                }
                self.bug = Some((cause, env.now + BUG_SHOWN_FOR));
            }
        }
        Ok(())
    }

    pub fn bug(&self, env: &Env) -> Option<&str> {
        self.bug.as_ref().filter(|(_, until)| env.now < *until).map(|(cause, _)| &**cause)
    }

    /// A replica that cannot tell where it stands can serve nothing.
    pub(super) fn load_state(&mut self, env: &mut Env) -> Result<()> {
        self.applied = State::default();
        if !self.group.is_void() {
            let loaded = State::load(&**self.group.view());
            match self.group.absorb_damage(env, loaded)? {
                Some(state) => self.applied = state,
                None => self.group.make_void(env),
            }
        }
        Ok(())
    }

    pub(super) fn begin_audit(&mut self, index: u64, view: Arc<dyn View>) -> Result<()> {
        let state = State::load(&*view)?;
        let lsn: Option<Lsn> = view.get(&Table::Audit.key())?.map(|row| codec::decode(&row)).transpose()?;
        let is_comparable = state.serving().is_some_and(|rules| rules.spans_regions());
        let lsn = lsn.filter(|lsn| is_comparable && state.contains(*lsn) && state.progress.trimmed <= lsn.index());
        let (rows, confirmed) = (Digest::default(), lsn.map(|lsn| (lsn, Digest::default())));
        self.audit = Some(Sweep::audit(view, Sums { partition: self.partition, index, rows, confirmed }));
        Ok(())
    }

    /// Most of the set agrees on other rows than this replica had at that audit.
    pub fn hear_outvoted(&mut self, env: &mut Env, index: u64) {
        if self.sums.take_if(|sums| sums.index == index).is_some() {
            self.group.note_damage(env, &"its digest differs from that of most replicas");
            self.group.make_void(env);
            self.publisher.close();
        }
    }
}
