//! Looks at every replica's rows once the account has healed, and at what the catalog said along the way.

use std::collections::BTreeSet;
use std::time::Duration;

use orrery_history::{Outage, Replica};
use orrery_model::item::ChangeKind;
use orrery_model::schema::Container;
use orrery_model::status::RegionState;
use orrery_model::{Conflict, Item, PartitionId};
use orrery_replication::spaces_in_use;
use orrery_store::derived::Derived;
use orrery_store::{Direction, Row, Table, View, codec, items};

use crate::{REGIONS, World, millis, seconds};

/// These must end up the same on every replica, in every region.
const SHARED: [Table; 9] = [
    Table::Control,
    Table::Item,
    Table::Conflict,
    Table::Rid,
    Table::KeyRid,
    Table::Unique,
    Table::Index,
    Table::Size,
    Table::Feed,
];
/// These hold work in progress, which must come to an end.
const TRANSIENT: [Table; 8] = [
    Table::Unindexed,
    Table::Unresolved,
    Table::Tombstone,
    Table::Outbox,
    Table::Shadow,
    Table::Clash,
    Table::Seed,
    Table::Reissue,
];

fn rows(view: &dyn View, table: Table) -> Vec<Row> {
    view.scan(&table.range(), Direction::Forward).map(|row| row.expect("memory does not fail")).collect()
}

fn is_indexed_as_if_new(view: &dyn View) -> bool {
    let Some((_, control)) = rows(view, Table::Control).pop() else { return false };
    let control: serde_json::Value = codec::decode_json(&control).expect("the row is JSON");
    let container: Container = serde_json::from_value(control["container"].clone()).expect("it names its container");
    let derived = Derived::new(&container);
    let entries = rows(view, Table::Item).into_iter().flat_map(|(_, value)| {
        let item: Item = codec::decode(&value).expect("the row holds an item");
        derived.index().indexer().entries(Table::Index as u8, &item.body, item.rid)
    });
    entries.collect::<BTreeSet<_>>().into_iter().eq(rows(view, Table::Index).into_iter().map(|(key, _)| key))
}

impl World {
    /// Waits until all replicas hold the same rows and no work in progress.
    #[track_caller]
    pub fn converge(&mut self) {
        let deadline = self.now() + seconds(120);
        loop {
            self.settle();
            let Some(flaw) = self.flaw() else { return };
            assert!(self.now() < deadline, "the replicas do not converge: {flaw}");
            self.run_for(millis(200));
        }
    }

    fn flaw(&self) -> Option<String> {
        for (name, disk) in self.plan.node_names().iter().map(|name| (name, self.disk(name))) {
            if !spaces_in_use(disk).is_ok_and(|spaces| spaces.into_iter().all(|space| !disk.has_bad_rows(space))) {
                return Some(format!("{name} still has a bad block"));
            }
        }
        let expected: usize = self.plan.regions.iter().map(|(_, nodes)| (*nodes).min(4)).sum();
        let (container, ranges) = (self.container().id, self.catalog().ranges(self.container().id));
        for parent in ranges.iter().flat_map(|range| &range.parents).map(|&range| PartitionId { container, range }) {
            if self.plan.node_names().iter().any(|name| self.node(name).is_some_and(|node| node.rows(parent).is_some()))
            {
                return Some(format!("{parent} has split, and still has a replica"));
            }
        }
        for partition in self.partitions() {
            let view = |name: String| Some((self.node(&name)?.rows(partition)?, name));
            let views: Vec<_> = self.plan.node_names().into_iter().filter_map(view).collect();
            if views.len() != expected {
                return Some(format!("{partition} has {} replicas, and should have {expected}", views.len()));
            }
            for (view, name) in &views {
                if let Some(table) = TRANSIENT.into_iter().find(|table| view.first(&table.range()) != Ok(None)) {
                    return Some(format!("{name} still has rows in {table:?}"));
                }
                if rows(&**view, Table::Feed).len() != rows(&**view, Table::Item).len() {
                    return Some(format!("the change feed of {name} does not list each item once"));
                }
            }
            let keys = &self.catalog().range(partition).expect("it is listed").keys;
            let is_foreign = |(key, _): &Row| !keys.contains(&items::locate(key).expect("the key is an item's").0);
            if rows(&*views[0].0, Table::Item).iter().any(is_foreign) {
                return Some(format!("{partition} has items that belong to another"));
            }
            if !is_indexed_as_if_new(&*views[0].0) {
                return Some(format!("the index of {partition} does not follow from its items"));
            }
            for table in SHARED {
                let first = rows(&*views[0].0, table);
                if let Some((_, name)) = views[1..].iter().find(|(view, _)| rows(&**view, table) != first) {
                    return Some(format!("{name} and {} differ in {table:?}", views[0].1));
                }
            }
        }
        None
    }

    /// Call it after `converge`, which has shown that any replica stands for all.
    pub(crate) fn final_state(&self) -> Replica {
        let mut replica = Replica::new("every replica");
        for partition in self.partitions() {
            let view = self.plan.node_names().iter().find_map(|name| self.node(name)?.rows(partition));
            let view = view.expect("the partition has a replica");
            for (_, value) in rows(&*view, Table::Item) {
                let item: Item = codec::decode(&value).expect("the row holds an item");
                replica.add_item(&item.body).expect("the workload wrote it");
            }
            for (_, value) in rows(&*view, Table::Conflict) {
                let Conflict { rid, kind, version, .. } = codec::decode(&value).expect("the row holds a conflict");
                replica
                    .add_conflict(rid.to_string(), kind == ChangeKind::Delete, &version.body)
                    .expect("the workload wrote it");
            }
        }
        replica
    }

    /// From when the catalog took a region offline, until it was online again.
    pub(crate) fn outages(&self) -> Vec<Outage> {
        let mut outages: Vec<Outage> = Vec::new();
        for (at, catalog) in &self.catalogs {
            for (region, name) in REGIONS.into_iter().enumerate() {
                let open = outages.iter_mut().find(|outage| outage.region == region && outage.until == Duration::MAX);
                match (catalog.region_state(name), open) {
                    (Some(RegionState::Offline), None) => {
                        outages.push(Outage { region, from: *at, until: Duration::MAX })
                    }
                    (Some(RegionState::Online), Some(open)) => open.until = *at,
                    _ => {}
                }
            }
        }
        outages
    }
}
