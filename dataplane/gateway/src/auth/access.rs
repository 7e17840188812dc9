//! What a credential may do.

use orrery_model::request::Scope;
use orrery_model::schema::{Feed, PartitionKeyDefinition, Permission, PermissionMode, PermissionTarget, Schema};
use orrery_model::{Error, Rid};
use serde_json::Value;

use super::{Claims, Credential};
use crate::stop::Stop;
use crate::target::{Action, Data, Target, Verb};

/// What remains to be checked once a request's keys and ids are known.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Confinement<'a> {
    /// The only partition key, or its leading levels.
    pub key: Option<&'a [Value]>,
    /// The id or rid of the only item.
    pub item: Option<&'a str>,
}

impl Confinement<'_> {
    /// A range must start within the permitted keys and is cut to them, since SDKs name one key by a small range.
    pub fn narrow(&self, scope: Scope, definition: &PartitionKeyDefinition) -> Result<Scope, Error> {
        let Some(levels) = self.key else { return Ok(scope) };
        let permitted = definition.scope_from_json(levels)?;
        let narrowed = match scope {
            Scope::Key(ref key) => permitted.contains(key).then_some(scope),
            Scope::Range(range) => permitted.within(&range).filter(|_| permitted.contains(&range.min)),
        };
        narrowed.ok_or_else(|| insufficient("it is for another partition key, or the request names none"))
    }

    pub fn other_item() -> Error {
        insufficient("it is for another item")
    }
}

/// Looks only at names, so a refusal does not reveal whether something exists.
pub fn authorize<'a>(credential: Credential, target: &Target<'_>, schema: &'a Schema) -> Result<Confinement<'a>, Stop> {
    match credential {
        Credential::Key { is_read_only: false, .. } => Ok(Confinement::default()),
        Credential::Key { .. } if target.action.is_write() => {
            Err(Error::forbidden("The request is signed with a read-only key, and would write.").into())
        }
        Credential::Key { .. } if target.segment(4) == "permissions" => {
            Err(Error::forbidden("A read-only key cannot read permissions, because their tokens can write.").into())
        }
        Credential::Key { .. } => Ok(Confinement::default()),
        Credential::Token(claims) => Ok(permit(permission_of(claims, schema)?, target, schema)?),
    }
}

fn permission_of(claims: Claims, schema: &Schema) -> Result<&Permission, Stop> {
    let permission = schema.resource(claims.permission()).and_then(|resource| resource.permission());
    permission.filter(|permission| permission.granted == claims.granted).ok_or_else(|| {
        let revoked = Error::forbidden("The resource token's permission has been changed or deleted.");
        if schema.revision() < claims.granted { Stop::Doubtful(revoked) } else { Stop::Refused(revoked) }
    })
}

fn permit<'a>(permission: &'a Permission, target: &Target<'_>, schema: &Schema) -> Result<Confinement<'a>, Error> {
    // SDKs read the account with any one of their tokens.
    if target.action == Action::ReadAccount {
        return Ok(Confinement::default());
    }
    let granted = permission.target().filter(|granted| is_in_container(target, granted, schema));
    let granted = granted.ok_or_else(|| insufficient("it is for another resource"))?;
    if target.action.is_write() && permission.mode == PermissionMode::Read {
        return Err(insufficient("its permissionMode is Read"));
    }

    let confinement = Confinement { key: permission.key.as_deref(), item: None };
    let is_container = target.path.len() == 4;
    match (target.action, granted.member) {
        // SDKs need these before they can send anything else.
        (Action::Resource(Verb::Read), _) if is_container && !target.wants_usage => Ok(confinement),
        // A continuation names no key, so it could not be held to one.
        (Action::Data(Data::Export), _) if confinement.key.is_some() => {
            Err(insufficient("it is for one partition key"))
        }
        (Action::Data(Data::Ranges | Data::QueryPlan), _) | (Action::Data(_), None) => Ok(confinement),
        // A trigger could reach the other items.
        (Action::Data(Data::Item(_)), Some(("docs", item))) if !target.has_triggers => {
            Ok(Confinement { item: Some(item), ..confinement })
        }
        (Action::Resource(_), _) if confinement.key.is_some() => Err(insufficient("it is for one partition key")),
        (Action::Resource(_), None) => Ok(confinement),
        (Action::Resource(_), Some((feed, script)))
            if feed == target.segment(4) && is_script(target, script, schema) =>
        {
            Ok(confinement)
        }
        _ => Err(insufficient("it is for one item or script")),
    }
}

fn container(schema: &Schema, database: &str, container: &str) -> Option<Rid> {
    let database = schema.find(Feed::Databases, database)?.rid;
    Some(schema.find(Feed::under(Some(database), "colls")?, container)?.rid)
}

/// Either link may use names or rids.
fn is_in_container(target: &Target<'_>, granted: &PermissionTarget<'_>, schema: &Schema) -> bool {
    let (named, permitted) = ((target.segment(1), target.segment(3)), (granted.database, granted.container));
    let find = |(database, name)| container(schema, database, name);
    (target.segment(0), target.segment(2)) == ("dbs", "colls")
        && target.path.len() >= 4
        && (named == permitted || find(named).is_some_and(|rid| find(permitted) == Some(rid)))
}

fn is_script(target: &Target<'_>, permitted: &str, schema: &Schema) -> bool {
    let feed = container(schema, target.segment(1), target.segment(3));
    let feed = feed.and_then(|container| Feed::under(Some(container), target.segment(4)));
    let find = |name| Some(schema.find(feed?, name)?.rid);
    target.path.len() == 6 && find(target.member()).is_some_and(|rid| find(permitted) == Some(rid))
}

/// Applications look for the first words, which are Azure's.
fn insufficient(reason: &str) -> Error {
    Error::forbidden(format!("Insufficient permissions provided in the authorization header: {reason}."))
}
