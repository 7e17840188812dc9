//! The changes that SDKs ask for.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::definition::{self, Definition};
use super::draft::{self, Draft};
use super::{
    ContainerSettings, CopyProgress, Detail, Executed, Feed, Permission, Provision, Resource, Schema, ThroughputMode,
    input,
};
use crate::error::substatus;
use crate::{ContainerId, Error, PartitionId, Reply, Rid, Timestamp};

/// How long changes are kept for a container that has readers of all versions but no `changeFeedPolicy`.
const IMPLIED_RETENTION_MINUTES: u32 = 60;

/// A change that an SDK asks for. Each `body` is the REST request's, and so is the reply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Command {
    Create {
        feed: Feed,
        body: Bytes,
        throughput: Option<Provision>,
    },
    Upsert {
        feed: Feed,
        body: Bytes,
        if_match: Option<String>,
    },
    Replace {
        rid: Rid,
        body: Bytes,
        if_match: Option<String>,
        /// For an offer, the mode to change to.
        migrate: Option<ThroughputMode>,
    },
    Delete {
        rid: Rid,
        if_match: Option<String>,
    },
    /// Starts keeping every version, unless the container's policy says otherwise. The all-versions feed can only be
    /// read from now on, so doing this for its first reader loses nothing, and spares all other containers the cost.
    KeepChanges(ContainerId),
    /// From the sidecar that copies one partition of a container into another container.
    RecordCopy {
        target: ContainerId,
        source: PartitionId,
        progress: CopyProgress,
    },
}

impl Schema {
    pub fn execute(&self, command: &Command, now: Timestamp) -> Result<Executed, Error> {
        let mut draft = Draft::new(self, now);
        let Some((status, resource)) = self.carry_out(command, &mut draft)? else {
            return Ok(draft.finish(Reply::new(204, Bytes::new()), None));
        };
        let body = Value::Object(resource.document()).to_string();
        let reply = Reply { etag: Some(resource.etag()), ..Reply::new(status, body) };
        Ok(draft.finish(reply, resource.container().map(|container| container.id)))
    }

    /// The resource that a command would write. `None` when it would write none, or be refused.
    pub fn preview(&self, command: &Command) -> Option<Arc<Resource>> {
        Some(self.carry_out(command, &mut Draft::new(self, Timestamp::default())).ok()??.1)
    }

    /// Gives the reply's status and the resource that was written, if there is one.
    fn carry_out(&self, command: &Command, draft: &mut Draft) -> Result<Option<(u16, Arc<Resource>)>, Error> {
        Ok(Some(match command {
            Command::Create { feed, body, throughput } => (201, draft.create(*feed, &input::json(body)?, *throughput)?),
            Command::Upsert { feed, body, if_match } => {
                let body = input::json(body)?;
                match self.named(*feed, input::name(&body)?) {
                    Some(old) => (200, draft.replace(self.matching(old.rid, if_match)?, body, None)?),
                    None => (201, draft.create(*feed, &body, None)?),
                }
            }
            Command::Replace { rid, body, if_match, migrate } => {
                (200, draft.replace(self.matching(*rid, if_match)?, input::json(body)?, *migrate)?)
            }
            Command::Delete { rid, if_match } => {
                if self.matching(*rid, if_match)?.offer().is_some() {
                    return Err(Error::new(405, "An offer is deleted with its database or container."));
                }
                draft.remove(*rid);
                return Ok(None);
            }
            Command::RecordCopy { target, source, progress } => {
                draft.record_copy(*target, *source, progress)?;
                return Ok(None);
            }
            Command::KeepChanges(id) => (200, draft.keep_changes(self.matching(Rid::Container(*id), &None)?)?),
        }))
    }

    fn matching(&self, rid: Rid, if_match: &Option<String>) -> Result<&Resource, Error> {
        let resource = self.resource(rid).ok_or_else(|| missing(rid))?;
        if if_match.as_ref().is_some_and(|etag| etag != "*" && *etag != resource.etag()) {
            return Err(Error::new(412, "The resource has changed since the etag in If-Match was read."));
        }
        Ok(resource)
    }
}

fn missing(rid: Rid) -> Error {
    Error::not_found(format!("The resource {} does not exist.", rid.self_link()))
}

impl Draft {
    fn create(&mut self, feed: Feed, body: &Value, throughput: Option<Provision>) -> Result<Arc<Resource>, Error> {
        let owner =
            |rid| self.schema.resource(rid).cloned().ok_or(missing(rid).with_substatus(substatus::OWNER_MISSING));
        let parent = feed.parent().map(owner).transpose()?;
        let name = input::name(body)?;
        let definition = matches!(feed, Feed::Containers(_)).then(|| Definition::read(body)).transpose()?;
        // Before the quotas, so that "create if it does not exist" still works in a full account.
        self.check_name_is_free(feed, name)?;
        if throughput.is_some() && !matches!(feed, Feed::Databases | Feed::Containers(_)) {
            return Err(Error::bad_request(format!("A {} cannot have throughput.", feed.noun())));
        }
        let resource = match (feed, parent.zip(definition)) {
            (_, Some((database, definition))) => self.create_container(&database, name, definition, throughput)?,
            (Feed::Databases, _) => self.add(feed, name, false, Detail::Database)?,
            (Feed::Users(_), _) => self.add(feed, name, false, Detail::User)?,
            (Feed::Scripts(_, kind), _) => self.add(feed, name, false, draft::script(kind, body)?)?,
            (Feed::Permissions(_), _) => {
                self.add(feed, name, false, Detail::Permission(Permission::parse(body, None, self.next_revision())?))?
            }
            _ => return Err(Error::new(405, "An offer is created with its database or container.")),
        };
        if let Some(provision) = throughput {
            self.set_offer(resource.rid, provision, false)?;
        }
        Ok(resource)
    }

    fn replace(
        &mut self,
        old: &Resource,
        mut body: Value,
        migrate: Option<ThroughputMode>,
    ) -> Result<Arc<Resource>, Error> {
        let detail = match (&old.detail, Feed::of(old.rid)) {
            (Detail::Offer(offer), _) => {
                return self.set_offer(offer.owner, offer.requested(&body, migrate)?, old.declared);
            }
            (Detail::Container { container, properties }, _) => {
                if input::name(&body)? != container.name {
                    return Err(Error::bad_request("A container cannot be renamed."));
                }
                definition::keep_fixed(&mut body, properties);
                let mut definition = Definition::read(&body)?;
                definition.settings.drainer.clone_from(&container.settings.drainer);
                return self.redefine_container(old, definition);
            }
            (Detail::Script(_), Some(Feed::Scripts(_, kind))) => draft::script(kind, &body)?,
            (Detail::User, _) => Detail::User,
            (Detail::Permission(permission), _) => {
                Detail::Permission(Permission::parse(&body, Some(permission), self.next_revision())?)
            }
            _ => return Err(Error::new(405, "A database cannot be replaced.")),
        };
        self.put(old.rid, input::name(&body)?, old.declared, detail)
    }

    fn keep_changes(&mut self, old: &Resource) -> Result<Arc<Resource>, Error> {
        let Detail::Container { container, properties } = &old.detail else { return Err(draft::wrong_kind(old)) };
        let retention = container.settings.change_retention_minutes;
        if retention.is_none() && properties.contains_key("changeFeedPolicy") {
            return Err(Error::bad_request(
                "The All Versions and Deletes mode must be enabled first: this container's \
                 changeFeedPolicy.retentionDuration is 0.",
            ));
        }
        let change_retention_minutes = retention.or(Some(IMPLIED_RETENTION_MINUTES));
        let settings = ContainerSettings { change_retention_minutes, ..container.settings.clone() };
        let container = container.with_settings(settings).into();
        self.put(old.rid, &old.name, old.declared, Detail::Container { container, properties: properties.clone() })
    }
}
