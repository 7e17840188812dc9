//! What a partition's leader says of it: to the catalog, which decides by it, and to the metrics.

use orrery_model::RegionId;
use orrery_model::request::Scope;
use orrery_store::{Result, Table, View, conflicts, items};

use super::{Committed, Leader, Role};
use crate::api::{LeaderStatus, Unreplicated};
use crate::env::Env;
use crate::message::PartitionReport;
use crate::partition::serving::staleness_used;

impl Leader {
    pub fn catalog_report(&self, env: &Env, Committed { group, applied }: Committed<'_>) -> PartitionReport {
        let (own, progress, membership) = (self.ledger.region, &applied.progress, group.membership());
        let control = applied.serving().map(|rules| &rules.control);
        let in_epoch = control.filter(|_| applied.is_in_epoch(env.catalog.epoch()));
        let unconfirmed_writes = progress.written.saturating_sub(progress.judged(own));
        let peers = || self.links.values().map(|link| link.report(env, applied)).collect();
        let is_pruned = control.is_some_and(|control| control.pruned_for == self.ledger.partition.range);
        let is_large = progress.counts.item_bytes > env.catalog.topology.desired.partition_bytes_max;
        PartitionReport {
            partition: self.ledger.partition,
            leader: env.me,
            term: self.term,
            settled_voters: membership.learners.is_empty().then(|| membership.voters.clone()),
            all_in_step: membership.all().all(|replica| group.is_in_step(env, replica)),
            sealed: progress.sealed,
            lsn: progress.lsn,
            follows: control.map(|control| (control.terms.revision, control.container.version)),
            member_as: in_epoch.and_then(|control| control.members.get(&own).copied()),
            drained: unconfirmed_writes == 0 && progress.outbox_after >= progress.outbox_last,
            unconfirmed_writes,
            conflict_depth: progress.counts.conflicts,
            is_pruned,
            // A fault of the disk will show in some read that can report it.
            is_oversized: is_pruned && is_large && self.has_several_keys(&**group.view()).unwrap_or_default(),
            as_hub: (!matches!(self.role, Role::Satellite { .. })).then(|| (self.ledger.progress().fence, peers())),
        }
    }

    fn has_several_keys(&self, view: &dyn View) -> Result<bool> {
        let own = Table::Item.scope(&Scope::Range(self.ledger.keys.clone()));
        let Some((first, _)) = view.first(&own)? else { return Ok(false) };
        let first = Table::Item.scope(&Scope::Key(items::locate(&first)?.0));
        Ok(view.first(&own.starting_at(first.end))?.is_some())
    }

    pub fn status(&self, env: &Env, Committed { group, applied }: Committed<'_>) -> LeaderStatus {
        let (counts, voters) = (applied.progress.counts, &group.membership().voters);
        let oldest = (counts.conflicts > 0).then(|| conflicts::read_from(&**group.view(), 0).next()).flatten();
        let others = env.catalog.topology.regions.keys().filter(|region| **region != self.ledger.region);
        LeaderStatus {
            is_hub: matches!(self.role, Role::Hub(..)),
            voters: voters.len() as u32,
            voters_in_sync: voters.iter().filter(|voter| group.is_in_step(env, **voter)).count() as u32,
            items: counts.items,
            item_bytes: counts.item_bytes,
            conflict_depth: counts.conflicts,
            oldest_conflict_age: oldest
                .and_then(Result::ok)
                .map(|oldest| env.wall.since(oldest.detected))
                .unwrap_or_default(),
            unreplicated: others.map(|region| self.unreplicated(env, Committed { group, applied }, *region)).collect(),
            staleness_used: staleness_used(env, &self.ledger, &self.outbox),
        }
    }

    /// A satellite knows only what the hub has judged, and what every member has.
    fn unreplicated(&self, env: &Env, at: Committed<'_>, region: RegionId) -> Unreplicated {
        let progress = self.ledger.progress();
        let (writes, oldest_age) = match (&self.role, self.links.get(&region)) {
            (Role::Hub(..), Some(link)) => {
                let report = link.report(env, at.applied);
                (report.lag_writes, report.lag_age)
            }
            _ if region == env.catalog.topology.hub => {
                (progress.written.saturating_sub(progress.judged(self.ledger.region)), self.outbox.unjudged_age(env))
            }
            _ => (self.outbox.unsettled(&self.ledger), self.outbox.unsettled_age(env)),
        };
        let oldest_age = if writes == 0 { Default::default() } else { oldest_age };
        Unreplicated { target: env.catalog.topology.region_name(region), writes, oldest_age }
    }
}
