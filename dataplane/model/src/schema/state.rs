//! The schema in memory: applying edits to it, and finding things in it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::container::Container;
use super::copy::{self, ContainerCopy};
use super::offer::{Offer, Throughput};
use super::resource::{Detail, Feed, Resource};
use super::script::{Script, ScriptKind};
use crate::{ContainerId, Error, Reply, Rid};

/// No rid has this form.
pub(super) const COUNTERS_KEY: &[u8] = b"#counters";

/// Cheap to clone: a change copies only the feeds that it touches.
#[derive(Clone, Debug, Default)]
pub struct Schema {
    pub(super) counters: Counters,
    /// None is empty.
    pub(super) feeds: BTreeMap<Feed, Arc<Members>>,
    offers_by_owner: Arc<BTreeMap<Rid, Arc<Resource>>>,
    /// By their targets.
    pub(super) copies: Arc<BTreeMap<ContainerId, Arc<ContainerCopy>>>,
}

/// Each only rises.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Counters {
    /// One for each resource written or removed. A new resource's rid is made of it.
    pub(super) revision: u64,
    /// Apart from the revision, because an offer's rid has only 24 bits.
    pub(super) offers: u32,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Members {
    pub(super) by_rid: BTreeMap<Rid, Arc<Resource>>,
    by_name: BTreeMap<Arc<str>, Arc<Resource>>,
}

/// One stored row of the schema. `None` removes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edit {
    pub key: Bytes,
    pub value: Option<Bytes>,
}

#[derive(Debug)]
pub struct Executed {
    pub edits: Vec<Edit>,
    pub reply: Reply,
    /// The container that was created, changed or found as declared. The reply waits until its partitions serve it.
    pub container: Option<ContainerId>,
}

impl Schema {
    /// Also loads stored rows, in any order.
    pub fn apply(&mut self, edit: &Edit) -> Result<(), Error> {
        let key = String::from_utf8_lossy(&edit.key);
        let corrupt = |cause: String| Error::internal(format!("The schema's row {key} cannot be read: {cause}."));
        if let Some(target) = copy::target_of(&key) {
            let copy = edit.value.as_deref().map(serde_json::from_slice).transpose();
            self.set_copy(target, copy.map_err(|error| corrupt(error.to_string()))?);
            return Ok(());
        }
        match &edit.value {
            Some(row) if edit.key == COUNTERS_KEY => {
                self.counters = serde_json::from_slice(row).map_err(|error| corrupt(error.to_string()))?;
            }
            Some(row) => self.insert(serde_json::from_slice(row).map_err(|error| corrupt(error.to_string()))?)?,
            None => self.remove(Rid::parse(&key).ok_or_else(|| corrupt("its key is not a rid".into()))?),
        }
        Ok(())
    }

    pub(super) fn insert(&mut self, resource: Arc<Resource>) -> Result<(), Error> {
        let feed = Feed::of(resource.rid)
            .ok_or_else(|| Error::internal(format!("{} is not the rid of a part of the schema.", resource.rid)))?;
        self.remove(resource.rid);
        if let Detail::Offer(offer) = &resource.detail {
            Arc::make_mut(&mut self.offers_by_owner).insert(offer.owner, resource.clone());
        }
        let members = Arc::make_mut(self.feeds.entry(feed).or_default());
        members.by_name.insert(resource.name.clone(), resource.clone());
        members.by_rid.insert(resource.rid, resource);
        Ok(())
    }

    pub(super) fn remove(&mut self, rid: Rid) {
        let Some((feed, resource)) = Feed::of(rid).zip(self.resource(rid).cloned()) else { return };
        if let Detail::Offer(offer) = &resource.detail {
            Arc::make_mut(&mut self.offers_by_owner).remove(&offer.owner);
        }
        let members = Arc::make_mut(self.feeds.entry(feed).or_default());
        members.by_rid.remove(&rid);
        members.by_name.remove(&resource.name);
        if members.by_rid.is_empty() {
            self.feeds.remove(&feed);
        }
    }

    /// Rises with every change, so it tells which of two copies is the newer.
    pub fn revision(&self) -> u64 {
        self.counters.revision
    }

    pub fn resource(&self, rid: Rid) -> Option<&Arc<Resource>> {
        self.feeds.get(&Feed::of(rid)?)?.by_rid.get(&rid)
    }

    pub fn named(&self, feed: Feed, name: &str) -> Option<&Arc<Resource>> {
        self.feeds.get(&feed)?.by_name.get(name)
    }

    /// By a segment of a link, which is a name or a rid.
    pub fn find(&self, feed: Feed, segment: &str) -> Option<&Arc<Resource>> {
        let members = self.feeds.get(&feed)?;
        members.by_name.get(segment).or_else(|| members.by_rid.get(&Rid::parse(segment)?))
    }

    /// In the order of their rids, which is that of their creation.
    pub fn members(&self, feed: Feed) -> impl Iterator<Item = &Arc<Resource>> {
        self.feeds.get(&feed).into_iter().flat_map(|members| members.by_rid.values())
    }

    /// In the order of their ids.
    pub fn containers(&self) -> impl Iterator<Item = &Arc<Container>> {
        let feeds = self.feeds.iter().filter(|(feed, _)| matches!(feed, Feed::Containers(_)));
        feeds.flat_map(|(_, members)| members.by_rid.values()).filter_map(|resource| resource.container())
    }

    pub fn container(&self, id: ContainerId) -> Option<&Arc<Container>> {
        self.resource(Rid::Container(id))?.container()
    }

    pub fn container_named(&self, database: &str, name: &str) -> Option<&Arc<Container>> {
        self.named(Feed::under(Some(self.named(Feed::Databases, database)?.rid), "colls")?, name)?.container()
    }

    /// By its id or its rid.
    pub fn script(&self, container: ContainerId, kind: ScriptKind, id: &str) -> Option<&Arc<Script>> {
        self.find(Feed::Scripts(container, kind), id)?.script()
    }

    /// The request units that a container may spend, if it or its database has an offer.
    pub fn throughput(&self, id: ContainerId) -> Option<Throughput> {
        let (resource, offer) = self.offer(Rid::Container(id)).or_else(|| self.offer(Rid::Database(id.database())))?;
        let Rid::Offer(serial) = resource.rid else { return None };
        let shared = matches!(offer.owner, Rid::Database(_));
        Some(Throughput { offer: serial, shared, units_per_second: offer.provision.units_per_second() })
    }

    pub(super) fn offer(&self, owner: Rid) -> Option<(&Arc<Resource>, &Offer)> {
        let resource = self.offers_by_owner.get(&owner)?;
        Some((resource, resource.offer()?))
    }

    /// Each with its target.
    pub fn copies(&self) -> impl Iterator<Item = (&Arc<Container>, &ContainerCopy)> {
        self.copies.iter().filter_map(|(target, copy)| Some((self.container(*target)?, &**copy)))
    }

    pub fn source_of(&self, copy: &ContainerCopy) -> Option<&Arc<Container>> {
        self.container_named(&copy.source.database, &copy.source.container)
    }

    pub(super) fn set_copy(&mut self, target: ContainerId, copy: Option<ContainerCopy>) {
        let copies = Arc::make_mut(&mut self.copies);
        match copy {
            Some(copy) => copies.insert(target, copy.into()),
            None => copies.remove(&target),
        };
    }
}
