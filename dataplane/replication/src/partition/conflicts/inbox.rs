//! The hub's queue of other regions' writes, each of which gets its verdict in the order of its origin.

use std::collections::{BTreeMap, VecDeque};

use orrery_engine::replicated_charge;
use orrery_model::RegionId;
use orrery_store::log::{Cause, WriteId};
use orrery_store::{Result, codec};

use super::verdict::Judge;
use crate::api::{ConflictOutcome, Event};
use crate::env::Env;
use crate::partition::ledger::STEP_MAX;
use crate::partition::ledger::{Effects, Ledger};
use crate::partition::shipping::account_for_write;
use crate::state::{Write, read_outbox};

const INBOX_CHUNKS: usize = 8;

#[derive(Default)]
pub struct Inboxes(BTreeMap<RegionId, Inbox>);

#[derive(Default)]
struct Inbox {
    writes: VecDeque<Write>,
    bytes: usize,
}

impl Inboxes {
    /// Only an origin's next write is taken, which makes sending one again harmless.
    pub fn receive(&mut self, env: &Env, ledger: &Ledger, origin: RegionId, writes: Vec<Write>) {
        let inbox = self.0.entry(origin).or_default();
        for write in writes {
            let expected = ledger.progress().judged(origin) + inbox.writes.len() as u64 + 1;
            if write.sequence == expected && inbox.bytes < INBOX_CHUNKS * env.tuning.chunk_bytes {
                inbox.bytes += codec::encoded_bytes(&write);
                inbox.writes.push_back(write);
            }
        }
    }

    /// Writes that this region made before it was the hub come first, because its clients' next writes wait for them.
    pub fn judge(&mut self, env: &mut Env, ledger: &mut Ledger) -> Result<()> {
        for _ in 0..STEP_MAX {
            let (own, progress) = (ledger.region, ledger.progress());
            let next = progress.judged(own) + 1;
            let mut due = Vec::new();
            if next <= progress.written {
                due.push((own, read_outbox(&ledger.rows(), next)?));
                due.retain(|(_, write)| !ledger.locked.contains(&write.key));
            } else {
                for (origin, inbox) in &mut self.0 {
                    let write = inbox.writes.pop_front_if(|write| !ledger.locked.contains(&write.key));
                    inbox.bytes -= write.as_ref().map_or(0, codec::encoded_bytes);
                    due.extend(write.map(|write| (*origin, write)));
                }
            }
            let is_done = due.is_empty();
            for (origin, write) in due {
                judge(env, ledger, origin, &write)?;
            }
            if is_done || !ledger.staging.has_room() {
                break;
            }
        }
        Ok(())
    }
}

fn judge(env: &mut Env, ledger: &mut Ledger, origin: RegionId, write: &Write) -> Result<()> {
    ledger.observe_clock(write.written);
    let cause =
        Cause::Write { id: WriteId { origin, sequence: write.sequence }, written: write.written, strong: false };
    // It was made before a split, so the sibling judges it too. Here it only takes up its sequence number.
    if !ledger.keys.contains(&write.key) {
        return ledger.append(env.wall, cause, write.key.clone(), Effects::default());
    }
    let (now, lsn, merges) = (ledger.tick_clock(env.wall), ledger.next_lsn(), ledger.rules()?.control.terms.merges);
    let verdict = ledger
        .with_engine(&env.catalog, now, |context, view| Judge { context, view, lsn, origin, write }.judge(merges))?;
    let partition = ledger.partition;
    // A conflict that waits for the procedure is counted when that has run.
    for (kind, outcome) in verdict.conflicts.into_iter().filter(|(_, outcome)| *outcome != ConflictOutcome::Resolved) {
        ledger.report(Event::Conflict { partition, kind, outcome });
    }
    if verdict.is_partial {
        ledger.report(Event::PartialBatch { partition });
    }
    let charge = replicated_charge(write.changes.iter().map(|change| change.after.as_ref()));
    account_for_write(env, ledger, (origin, write.written), charge);
    ledger.append(env.wall, cause, write.key.clone(), verdict.effects)
}
