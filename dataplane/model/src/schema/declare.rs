//! Brings a container into line with a `Container` resource. It is asked again and again, so it writes only what
//! differs, and it leaves alone the scripts and offers that SDKs made.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::definition::Definition;
use super::draft::{self, Draft};
use super::{CopySource, Detail, Drainer, Executed, Feed, Provision, Schema, ScriptKind, input};
use crate::{ContainerId, Error, Reply, Rid, Timestamp};

/// A `Container` resource.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DeclaredContainer {
    pub database: String,
    /// The body of the REST request that would create it. Orrery's additions stand where the resource has them:
    /// `deletes` and `recordLosers` in `conflictResolutionPolicy`.
    pub definition: Value,
    /// `None` takes away an offer that was declared before, and no other.
    pub throughput: Option<DeclaredThroughput>,
    /// The throughput that the database's containers share. `None` leaves it as it is.
    pub database_throughput: Option<DeclaredThroughput>,
    pub drainer: Option<Drainer>,
    pub copy_from: Option<CopySource>,
    /// Each is the body of the REST request that would create it.
    pub stored_procedures: Vec<Value>,
    pub triggers: Vec<Value>,
    pub user_defined_functions: Vec<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeclaredThroughput {
    Manual(u32),
    Autoscale { max: u32 },
}

impl From<DeclaredThroughput> for Provision {
    fn from(declared: DeclaredThroughput) -> Provision {
        match declared {
            DeclaredThroughput::Manual(units) => Provision::Manual(units),
            DeclaredThroughput::Autoscale { max } => Provision::Autoscale { max, increment_percent: None },
        }
    }
}

impl Schema {
    /// Has no edits when nothing differs.
    pub fn declare(&self, declared: &DeclaredContainer, now: Timestamp) -> Result<Executed, Error> {
        input::check_name(&declared.database)?;
        let name = input::name(&declared.definition)?;
        let mut definition = Definition::read(&declared.definition)?;
        definition.settings.drainer.clone_from(&declared.drainer);
        let provision = declared.throughput.map(Provision::from);

        let mut draft = Draft::new(self, now);
        let database = match self.named(Feed::Databases, &declared.database) {
            Some(database) => database.clone(),
            None => draft.add(Feed::Databases, &declared.database, false, Detail::Database)?,
        };
        if let Some(shared) = declared.database_throughput {
            draft.set_offer(database.rid, shared.into(), true)?;
        }
        let existing = Feed::under(Some(database.rid), "colls").and_then(|feed| self.named(feed, name));
        let resource = match existing {
            Some(old) => draft.redefine_container(old, definition)?,
            None => draft.create_container(&database, name, definition, provision)?,
        };
        let id = resource.container().ok_or_else(|| draft::wrong_kind(&resource))?.id;
        match (provision, self.offer(resource.rid)) {
            (Some(provision), _) => drop(draft.set_offer(resource.rid, provision, true)?),
            (None, Some((offer, _))) if offer.declared => draft.remove(offer.rid),
            (None, _) => {}
        }
        draft.declare_copy(id, declared.copy_from.as_ref())?;
        draft.declare_scripts(id, ScriptKind::Procedure, &declared.stored_procedures)?;
        draft.declare_scripts(id, ScriptKind::Trigger, &declared.triggers)?;
        draft.declare_scripts(id, ScriptKind::Function, &declared.user_defined_functions)?;
        Ok(draft.finish(Reply::new(200, Bytes::new()), Some(id)))
    }

    /// Succeeds when the container does not exist. Its database stays.
    pub fn undeclare(&self, database: &str, container: &str) -> Result<Executed, Error> {
        let mut draft = Draft::new(self, Timestamp::default());
        if let Some(container) = self.container_named(database, container) {
            draft.remove(Rid::Container(container.id));
        }
        Ok(draft.finish(Reply::new(200, Bytes::new()), None))
    }
}

impl Draft {
    fn declare_scripts(&mut self, container: ContainerId, kind: ScriptKind, bodies: &[Value]) -> Result<(), Error> {
        let feed = Feed::Scripts(container, kind);
        let names = bodies.iter().map(input::name).collect::<Result<Vec<_>, _>>()?;
        let dropped = self.schema.members(feed).filter(|old| old.declared && !names.contains(&&*old.name));
        for rid in dropped.map(|old| old.rid).collect::<Vec<_>>() {
            self.remove(rid);
        }
        for (index, (name, body)) in names.iter().zip(bodies).enumerate() {
            if names[..index].contains(name) {
                return Err(input::invalid(format_args!("the {} {name:?} is declared twice", feed.noun())));
            }
            let script = draft::script(kind, body)?;
            match self.schema.named(feed, name) {
                Some(old) => self.put(old.rid, name, true, script)?,
                None => self.add(feed, name, true, script)?,
            };
        }
        Ok(())
    }
}
