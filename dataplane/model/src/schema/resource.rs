//! A row of the schema, the feeds that list rows, and the JSON that the REST protocol shows for each.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Container, Offer, Permission, Script, ScriptKind};
use crate::rid::{DatabaseId, UserId};
use crate::{ContainerId, Etag, Rid, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resource {
    pub rid: Rid,
    /// Its `id`, unique in its feed.
    pub name: Arc<str>,
    /// The schema's revision when it was last written.
    pub revision: u64,
    pub written: Timestamp,
    /// Whether a `Container` resource made it, and so takes it away when it no longer lists it.
    pub declared: bool,
    pub detail: Detail,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Detail {
    Database,
    Container {
        container: Arc<Container>,
        /// Its policies as a read returns them, with those that no partition needs.
        properties: Map<String, Value>,
    },
    Script(Arc<Script>),
    Offer(Offer),
    User,
    Permission(Permission),
}

impl Resource {
    pub fn container(&self) -> Option<&Arc<Container>> {
        match &self.detail {
            Detail::Container { container, .. } => Some(container),
            _ => None,
        }
    }

    pub fn script(&self) -> Option<&Arc<Script>> {
        match &self.detail {
            Detail::Script(script) => Some(script),
            _ => None,
        }
    }

    pub fn offer(&self) -> Option<&Offer> {
        match &self.detail {
            Detail::Offer(offer) => Some(offer),
            _ => None,
        }
    }

    pub fn permission(&self) -> Option<&Permission> {
        match &self.detail {
            Detail::Permission(permission) => Some(permission),
            _ => None,
        }
    }

    /// With its quotes.
    pub fn etag(&self) -> String {
        Etag { serial: self.revision, ..Etag::default() }.to_string()
    }

    /// As a read returns it, but for a permission's token, which only the gateway can sign.
    pub fn document(&self) -> Map<String, Value> {
        let mut document = Map::new();
        document.insert("id".into(), self.name.as_ref().into());
        let (properties, feeds): (_, &[&str]) = match &self.detail {
            Detail::Database => (Map::new(), &["colls", "users"]),
            Detail::Container { properties, .. } => {
                (properties.clone(), &["docs", "sprocs", "triggers", "udfs", "conflicts"])
            }
            Detail::Script(script) => (script.properties(), &[]),
            Detail::Offer(offer) => (offer.properties(), &[]),
            Detail::User => (Map::new(), &["permissions"]),
            Detail::Permission(permission) => (permission.properties(), &[]),
        };
        document.extend(properties);
        document.insert("_rid".into(), self.rid.to_string().into());
        document.insert("_self".into(), self.rid.self_link().to_string().into());
        document.insert("_etag".into(), self.etag().into());
        document.extend(feeds.iter().map(|feed| (format!("_{feed}"), format!("{feed}/").into())));
        document.insert("_ts".into(), self.written.seconds().into());
        document
    }
}

/// The resources of one kind under one parent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Feed {
    Databases,
    Offers,
    Containers(DatabaseId),
    Users(DatabaseId),
    Scripts(ContainerId, ScriptKind),
    Permissions(UserId),
}

impl Feed {
    /// The feed that a path segment names below `parent`, or below the account.
    pub fn under(parent: Option<Rid>, segment: &str) -> Option<Feed> {
        Some(match (parent, segment) {
            (None, "dbs") => Feed::Databases,
            (None, "offers") => Feed::Offers,
            (Some(Rid::Database(database)), "colls") => Feed::Containers(database),
            (Some(Rid::Database(database)), "users") => Feed::Users(database),
            (Some(Rid::Container(container)), _) => {
                Feed::Scripts(container, ScriptKind::ALL.into_iter().find(|kind| kind.child().feed() == segment)?)
            }
            (Some(Rid::User(user)), "permissions") => Feed::Permissions(user),
            _ => return None,
        })
    }

    /// `None` for what partitions hold: items, conflicts and ranges.
    pub fn of(member: Rid) -> Option<Feed> {
        Feed::under(member.parent(), member.feed())
    }

    pub(super) fn all_under(parent: Rid) -> impl Iterator<Item = Feed> {
        let segments = ["colls", "users", "sprocs", "triggers", "udfs", "permissions"];
        segments.into_iter().filter_map(move |segment| Feed::under(Some(parent), segment))
    }

    pub fn parent(self) -> Option<Rid> {
        match self {
            Feed::Databases | Feed::Offers => None,
            Feed::Containers(database) | Feed::Users(database) => Some(Rid::Database(database)),
            Feed::Scripts(container, _) => Some(Rid::Container(container)),
            Feed::Permissions(user) => Some(Rid::User(user)),
        }
    }

    /// The property that holds the members in a listing.
    pub fn envelope(self) -> &'static str {
        match self {
            Feed::Databases => "Databases",
            Feed::Offers => "Offers",
            Feed::Containers(_) => "DocumentCollections",
            Feed::Users(_) => "Users",
            Feed::Scripts(_, ScriptKind::Procedure) => "StoredProcedures",
            Feed::Scripts(_, ScriptKind::Trigger) => "Triggers",
            Feed::Scripts(_, ScriptKind::Function) => "UserDefinedFunctions",
            Feed::Permissions(_) => "Permissions",
        }
    }

    /// What a message calls one member.
    pub fn noun(self) -> &'static str {
        match self {
            Feed::Databases => "database",
            Feed::Offers => "offer",
            Feed::Containers(_) => "container",
            Feed::Users(_) => "user",
            Feed::Scripts(_, ScriptKind::Procedure) => "stored procedure",
            Feed::Scripts(_, ScriptKind::Trigger) => "trigger",
            Feed::Scripts(_, ScriptKind::Function) => "user-defined function",
            Feed::Permissions(_) => "permission",
        }
    }
}
