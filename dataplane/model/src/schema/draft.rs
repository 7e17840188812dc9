//! A change to the schema in the making. It draws rids, enforces the account's quotas and collects the edits.

use std::sync::Arc;

use bytes::Bytes;
use serde::Serialize;
use serde_json::Value;

use super::copy::{self, ContainerCopy};
use super::definition::Definition;
use super::state::COUNTERS_KEY;
use super::{Container, Detail, Edit, Executed, Feed, Offer, Provision, Resource, Schema, Script, ScriptKind};
use crate::rid::{DatabaseId, UserId};
use crate::{ContainerId, Error, Reply, Rid, Timestamp};

const DATABASES_AND_CONTAINERS_MAX: usize = 500;
const SHARING_CONTAINERS_MAX: usize = 25;
/// Every node holds the whole schema in memory.
const USERS_AND_PERMISSIONS_MAX: usize = 100_000;

pub struct Draft {
    /// With the edits so far applied.
    pub schema: Schema,
    edits: Vec<Edit>,
    now: Timestamp,
}

impl Draft {
    pub fn new(schema: &Schema, now: Timestamp) -> Draft {
        Draft { schema: schema.clone(), edits: Vec::new(), now }
    }

    pub fn finish(mut self, reply: Reply, container: Option<ContainerId>) -> Executed {
        if !self.edits.is_empty() {
            self.edits.push(Edit { key: Bytes::from_static(COUNTERS_KEY), value: Some(row(&self.schema.counters)) });
        }
        Executed { edits: self.edits, reply, container }
    }

    /// The revision that the next write gets.
    pub fn next_revision(&self) -> u64 {
        self.schema.revision() + 1
    }

    /// The rid of a new member of `feed`. The member must be the next thing that is written.
    fn admit(&mut self, feed: Feed) -> Result<Rid, Error> {
        let (max, what, counts): (_, _, &dyn Fn(&Feed) -> bool) = match feed {
            Feed::Databases | Feed::Containers(_) => {
                (DATABASES_AND_CONTAINERS_MAX, "databases and containers in an account", &|feed| {
                    matches!(feed, Feed::Databases | Feed::Containers(_))
                })
            }
            Feed::Users(_) | Feed::Permissions(_) => {
                (USERS_AND_PERMISSIONS_MAX, "users and permissions in an account", &|feed| {
                    matches!(feed, Feed::Users(_) | Feed::Permissions(_))
                })
            }
            Feed::Scripts(_, kind) => (kind.per_container_max(), "of them in a container", &|other| *other == feed),
            Feed::Offers => (DATABASES_AND_CONTAINERS_MAX, "offers in an account", &|other| *other == feed),
        };
        let counted = self.schema.feeds.iter().filter(|(feed, _)| counts(feed));
        if counted.map(|(_, members)| members.by_rid.len()).sum::<usize>() >= max {
            return Err(Error::forbidden(format!("The {} cannot be created: the limit is {max} {what}.", feed.noun())));
        }

        let used_up = || Error::forbidden("This account has used up its resource ids.");
        let serial = u32::try_from(self.next_revision()).ok().filter(|serial| *serial < 1 << 31).ok_or_else(used_up)?;
        Ok(match feed {
            Feed::Databases => Rid::Database(DatabaseId(serial)),
            Feed::Containers(database) => Rid::Container(ContainerId::new(database, serial)),
            Feed::Users(database) => Rid::User(UserId::new(database, serial)),
            Feed::Scripts(container, kind) => Rid::Child(container, kind.child(), serial.into()),
            Feed::Permissions(user) => Rid::Permission(user, serial.into()),
            Feed::Offers => {
                self.schema.counters.offers += 1;
                Rid::Offer(Some(self.schema.counters.offers).filter(|serial| *serial < 1 << 24).ok_or_else(used_up)?)
            }
        })
    }

    pub fn check_name_is_free(&self, feed: Feed, name: &str) -> Result<(), Error> {
        match self.schema.named(feed, name) {
            Some(_) => Err(Error::conflict(format!(
                "Resource with specified id or name already exists: there is a {} {name:?}.",
                feed.noun()
            ))),
            None => Ok(()),
        }
    }

    /// Creates a member of `feed`, in which `name` is free.
    pub fn add(&mut self, feed: Feed, name: &str, declared: bool, detail: Detail) -> Result<Arc<Resource>, Error> {
        let rid = self.admit(feed)?;
        self.put(rid, name, declared, detail)
    }

    /// Writes a resource, unless it already stands just so.
    pub fn put(&mut self, rid: Rid, name: &str, declared: bool, detail: Detail) -> Result<Arc<Resource>, Error> {
        if let Some(old) = self.schema.resource(rid)
            && (&*old.name, old.declared, &old.detail) == (name, declared, &detail)
        {
            return Ok(old.clone());
        }
        if let Some((feed, old)) = Feed::of(rid).zip(self.schema.resource(rid))
            && *old.name != *name
        {
            self.check_name_is_free(feed, name)?;
        }
        let revision = self.next_revision();
        let resource = Arc::new(Resource { rid, name: name.into(), revision, written: self.now, declared, detail });
        self.schema.counters.revision = revision;
        self.schema.insert(resource.clone())?;
        self.edits.push(Edit { key: rid.to_string().into(), value: Some(row(&resource)) });
        Ok(resource)
    }

    /// Removes a resource with its offer and everything in it.
    pub fn remove(&mut self, rid: Rid) {
        let members = Feed::all_under(rid).flat_map(|feed| self.schema.members(feed));
        let offer = self.schema.offer(rid).map(|(offer, _)| offer);
        for dependant in members.chain(offer).map(|resource| resource.rid).collect::<Vec<_>>() {
            self.remove(dependant);
        }
        if let Rid::Container(target) = rid
            && self.schema.copies.contains_key(&target)
        {
            self.put_copy(target, None);
        }
        self.schema.counters.revision += 1;
        self.schema.remove(rid);
        self.edits.push(Edit { key: rid.to_string().into(), value: None });
    }

    pub fn put_copy(&mut self, target: ContainerId, copy: Option<ContainerCopy>) {
        let key = format!("{}{}", copy::KEY_PREFIX, Rid::Container(target));
        self.edits.push(Edit { key: key.into(), value: copy.as_ref().map(row) });
        self.schema.counters.revision += 1;
        self.schema.set_copy(target, copy);
    }

    pub fn set_offer(&mut self, owner: Rid, provision: Provision, declared: bool) -> Result<Arc<Resource>, Error> {
        let (resource, previous) = self.schema.offer(owner).unzip();
        let offer = Offer::new(owner, provision, previous)?;
        let rid = match resource {
            Some(resource) => resource.rid,
            None => self.admit(Feed::Offers)?,
        };
        self.put(rid, &rid.to_string(), declared, Detail::Offer(offer))
    }

    pub fn create_container(
        &mut self,
        database: &Resource,
        name: &str,
        definition: Definition,
        provision: Option<Provision>,
    ) -> Result<Arc<Resource>, Error> {
        let feed = Feed::under(Some(database.rid), "colls").ok_or_else(|| wrong_kind(database))?;
        let shared = self.schema.offer(database.rid).map(|(_, offer)| offer.provision);
        let sharing = self.schema.members(feed).filter(|other| self.schema.offer(other.rid).is_none()).count();
        if provision.is_none() && shared.is_some() && sharing >= SHARING_CONTAINERS_MAX {
            return Err(Error::bad_request(format!(
                "At most {SHARING_CONTAINERS_MAX} containers can share a database's throughput. Give this one its own."
            )));
        }
        let rid @ Rid::Container(id) = self.admit(feed)? else { return Err(wrong_kind(database)) };
        let container = Arc::new(Container {
            id,
            database: database.name.to_string(),
            name: name.into(),
            version: 1,
            initial_partitions: provision.or(shared).map_or(1, Provision::initial_partitions),
            settings: definition.settings,
        });
        self.put(rid, name, false, Detail::Container { container, properties: definition.properties })
    }

    /// The container's version rises only if its partitions need to hear of the change.
    pub fn redefine_container(&mut self, old: &Resource, mut definition: Definition) -> Result<Arc<Resource>, Error> {
        let Detail::Container { container, properties } = &old.detail else { return Err(wrong_kind(old)) };
        definition.succeed(container, properties)?;
        let container = container.with_settings(definition.settings).into();
        self.put(old.rid, &old.name, old.declared, Detail::Container { container, properties: definition.properties })
    }
}

pub fn script(kind: ScriptKind, body: &Value) -> Result<Detail, Error> {
    Ok(Detail::Script(Arc::new(Script::parse(kind, body)?)))
}

/// Only a command that no gateway would send can cause it.
pub fn wrong_kind(resource: &Resource) -> Error {
    Error::internal(format!("The change does not apply to {}.", resource.rid.self_link()))
}

fn row(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("a row has only string keys").into()
}
