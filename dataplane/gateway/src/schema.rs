//! Databases, containers, scripts, offers, users and permissions. They are read from this node's copy of the catalog,
//! and changed by its leader.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use orrery_model::error::substatus;
use orrery_model::request::{PAGE_BYTES_MAX, PAGE_ROWS_DEFAULT, Page};
use orrery_model::schema::{Command, Container, Feed, Resource, Schema};
use orrery_model::{Error, Reply, Rid};
use orrery_replication::Call;
use serde_json::{Map, Value};

use crate::auth::Claims;
use crate::clock::now;
use crate::exchange::Exchange;
use crate::query;
use crate::stop::Stop;

/// In hundredths of a request unit. No budget pays for them.
pub const READ_CHARGE: u64 = 100;
const WRITE_CHARGE: u64 = 500;

/// The seconds that a permission's token is to last. It is asked only when one is issued.
pub type TokenLifetime<'a> = &'a (dyn Fn() -> Result<u64, Error> + Sync);

/// The resource at a path of feeds and names or rids. `substatus` goes with the 404 for the last of them.
pub fn find<'a>(schema: &'a Schema, path: &[Cow<'_, str>], substatus: u32) -> Result<&'a Arc<Resource>, Stop> {
    let (segment, rest) = path.split_last().ok_or_else(|| Error::bad_request("The path names no resource."))?;
    let feed = feed(schema, rest)?;
    schema.find(feed, segment).ok_or_else(|| {
        let message = format!("Resource Not Found. There is no {} \"{segment:.255}\".", feed.noun());
        Stop::Doubtful(Error::not_found(message).with_substatus(substatus))
    })
}

pub fn feed(schema: &Schema, path: &[Cow<'_, str>]) -> Result<Feed, Stop> {
    let unknown = || Error::bad_request("The path names no feed.");
    let (segment, rest) = path.split_last().ok_or_else(unknown)?;
    let parent = if rest.is_empty() { None } else { Some(find(schema, rest, substatus::OWNER_MISSING)?.rid) };
    Ok(Feed::under(parent, segment).ok_or_else(unknown)?)
}

/// The container that the target lies in. `intended` is the rid that the client believes it to have.
pub fn container<'a>(exchange: &Exchange<'a>, intended: Option<&str>) -> Result<&'a Container, Stop> {
    let path = exchange.target.path.get(..4).unwrap_or_default();
    let resource = find(exchange.catalog.schema(), path, substatus::OWNER_MISSING)?;
    let container = resource.container().ok_or_else(|| Error::bad_request("The path names no container."))?;
    if intended.is_some_and(|rid| Rid::parse(rid) != Some(resource.rid)) {
        let message = "Collection rid provided by the user does not match the existing collection. The container has \
                       been created again since the client read it.";
        return Err(Stop::Doubtful(Error::bad_request(message).with_substatus(substatus::CONTAINER_RID_MISMATCH)));
    }
    Ok(container)
}

/// As a client sees it. A permission gets a fresh token each time.
pub fn document(
    exchange: &Exchange<'_>,
    resource: &Resource,
    lifetime: TokenLifetime<'_>,
) -> Result<Map<String, Value>, Error> {
    let mut document = resource.document();
    if let (Rid::Permission(user, permission), Some(rights)) = (resource.rid, resource.permission()) {
        let expires = now().seconds() + lifetime()?;
        let claims = Claims { user, permission, granted: rights.granted, expires };
        document.insert("_token".into(), exchange.keyring.issue_token(claims).into());
    }
    Ok(document)
}

fn row(exchange: &Exchange<'_>, resource: &Resource, lifetime: TokenLifetime<'_>) -> Result<Bytes, Error> {
    Ok(Value::Object(document(exchange, resource, lifetime)?).to_string().into())
}

/// One page of a feed. The continuation is the rid of the next member.
pub fn list(
    exchange: &Exchange<'_>,
    feed: Feed,
    page: &Page,
    lifetime: TokenLifetime<'_>,
) -> Result<(Vec<Bytes>, Option<String>), Error> {
    let resume =
        |token| Rid::parse(token).filter(|rid| Feed::of(*rid) == Some(feed)).ok_or_else(Error::bad_continuation);
    let first = page.continuation.as_deref().map(resume).transpose()?;
    let (mut rows, mut bytes, mut continuation) = (Vec::new(), 0, None);
    for resource in exchange.catalog.schema().members(feed).filter(|resource| Some(resource.rid) >= first) {
        let row = row(exchange, resource, lifetime)?;
        bytes += row.len();
        let is_full = rows.len() >= page.items_max.unwrap_or(PAGE_ROWS_DEFAULT) as usize || bytes > PAGE_BYTES_MAX;
        if is_full && !rows.is_empty() {
            continuation = Some(resource.rid.to_string());
            break;
        }
        rows.push(row);
    }
    Ok((rows, continuation))
}

/// All of a feed, numbered for a query.
pub fn rows(exchange: &Exchange<'_>, feed: Feed, lifetime: TokenLifetime<'_>) -> Result<Vec<(u64, Bytes)>, Error> {
    let numbered = |resource: &Arc<Resource>| Ok((resource.rid.serial(), row(exchange, resource, lifetime)?));
    exchange.catalog.schema().members(feed).map(numbered).collect()
}

pub async fn change(exchange: &Exchange<'_>, command: Command, lifetime: TokenLifetime<'_>) -> Result<Reply, Stop> {
    let is_permission = exchange.target.segment(4) == "permissions";
    if is_permission {
        lifetime()?;
    }
    if exchange.target.segment(2) == "colls" && exchange.target.path.len() <= 4 {
        check_queries(exchange.catalog.schema(), &command).await?;
    }
    let mut reply = exchange.node.call(Call::Schema(command)).await;
    match reply.error {
        // The name may have been given to a new resource since this node last heard.
        Some(error) if error.status == 404 => return Err(Stop::Doubtful(error)),
        Some(error) => return Err(Stop::Refused(error)),
        None => reply.charge = WRITE_CHARGE,
    }
    if is_permission && !reply.body.is_empty() {
        // The token and the rights beside it come from one moment, even if that is a later one than the change.
        let written = serde_json::from_slice::<Value>(&reply.body).ok();
        let rid = written.and_then(|written| Rid::parse(written["_rid"].as_str()?));
        let catalog = exchange.node.catalog();
        if let Some(resource) = rid.and_then(|rid| catalog.as_ref()?.schema().resource(rid)) {
            (reply.body, reply.etag) = (row(exchange, resource, lifetime)?, Some(resource.etag()));
        }
    }
    Ok(reply)
}

/// Refuses a computed property that does not compile. The catalog does not know the query language, so the change is
/// tried on this node's copy; if it fails even there, the leader will say why.
async fn check_queries(schema: &Schema, command: &Command) -> Result<(), Error> {
    match schema.preview(command).and_then(|resource| resource.container().cloned()) {
        Some(container) => query::aside(move || orrery_query::check_definition(&container.settings)).await,
        None => Ok(()),
    }
}
