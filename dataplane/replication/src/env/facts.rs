//! What all the threads of a node share.
//!
//! The catalog's lane publishes [`Facts`] before anything that rests on them leaves it. Another lane takes the newest
//! as its turn begins and keeps them until it ends, and a direct read takes them once. So neither ever waits for them.

use std::sync::Arc;

use arc_swap::ArcSwap;
use orrery_store::Disk;

use super::budget::Budgets;
use super::directory::Directory;
use super::syncs::SyncWishes;
use super::traffic::Traffic;
use super::{Env, Identity, Lease, Marks};
use crate::api::Clock;
use crate::ids::NodeId;
use crate::state::Catalog;

pub struct Shared {
    pub clock: Arc<dyn Clock>,
    pub disk: Arc<dyn Disk>,
    /// For partitions.
    pub lanes: usize,
    pub facts: ArcSwap<Facts>,
    pub marks: Arc<Marks>,
    pub budgets: Arc<Budgets>,
    pub traffic: Arc<Traffic>,
    pub sync_wishes: SyncWishes,
}

impl Shared {
    pub(super) fn new(clock: Arc<dyn Clock>, disk: Arc<dyn Disk>, marks: Arc<Marks>, lanes: usize) -> Shared {
        let (facts, budgets, traffic, sync_wishes) = Default::default();
        Shared { clock, disk, lanes, facts, marks, budgets, traffic, sync_wishes }
    }
}

/// See the fields of [`Env`].
#[derive(Default)]
pub struct Facts {
    pub identity: Arc<Identity>,
    pub directory: Arc<Directory>,
    pub catalog: Arc<Catalog>,
    pub lease: Lease,
    pub retiring: bool,
    room_bytes: u64,
    full_disk: Option<Arc<str>>,
    is_vetted: bool,
    pub is_halted: bool,
    /// Rises when a replica that has found nothing to do may have to act after all.
    pub stirs: u64,
}

impl Facts {
    pub fn is_fenced(&self, node: NodeId) -> bool {
        self.identity.fenced.contains(&node) || self.catalog.topology.fenced.contains(&node)
    }
}

impl Env {
    /// In the catalog's lane. Says whether the others should look at their replicas.
    pub fn publish_facts(&self) -> bool {
        let before = self.shared.facts.load();
        let stirs = !Arc::ptr_eq(&self.catalog, &before.catalog)
            || self.mailbox.news() != before.directory.news()
            || (self.retiring, &self.full_disk) != (before.retiring, &before.full_disk)
            || self.lease.is_held(self.now) != before.lease.is_held(self.now);
        let facts = Facts {
            identity: self.registry.identity.clone(),
            directory: self.mailbox.directory().clone(),
            catalog: self.catalog.clone(),
            lease: self.lease,
            retiring: self.retiring,
            room_bytes: self.room_bytes,
            full_disk: self.full_disk.clone(),
            is_vetted: self.is_vetted,
            is_halted: self.is_halted,
            stirs: before.stirs + u64::from(stirs),
        };
        self.shared.facts.store(Arc::new(facts));
        stirs
    }

    /// In the other lanes.
    pub fn follow_facts(&mut self, facts: &Facts) {
        self.registry.identity = facts.identity.clone();
        self.mailbox.set_directory(facts.directory.clone());
        self.me = self.registry.membership().map(|(_, node)| node).unwrap_or_default();
        (self.catalog, self.lease, self.full_disk) = (facts.catalog.clone(), facts.lease, facts.full_disk.clone());
        (self.retiring, self.room_bytes) = (facts.retiring, facts.room_bytes);
        (self.is_vetted, self.is_halted) = (facts.is_vetted, facts.is_halted);
    }
}
