//! Databases, containers, scripts, offers, users and permissions. They are read from this node's copy of the catalog,
//! and changed by its leader.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use http::HeaderName;
use orrery_model::error::substatus;
use orrery_model::request::{PAGE_BYTES_MAX, PAGE_ROWS_DEFAULT};
use orrery_model::schema::{Command, Feed, Provision, Resource, Schema, ThroughputMode};
use orrery_model::{Error, Reply, Rid};
use orrery_replication::Call;
use serde_json::{Map, Value};

use crate::answer::{self, Answer, Stop};
use crate::auth::{self, Claims};
use crate::dispatch::Exchange;
use crate::route::{Verb, unsupported};
use crate::{data, headers, query};

/// In hundredths of a request unit. No budget pays for them.
const READ_CHARGE: u64 = 100;
const WRITE_CHARGE: u64 = 500;

const MINIMUM_THROUGHPUT: HeaderName = HeaderName::from_static("x-ms-cosmos-min-throughput");

pub async fn answer(exchange: &Exchange<'_>, verb: Verb) -> Result<Answer, Stop> {
    let (schema, path, headers) = (exchange.catalog.schema(), &exchange.route.path[..], exchange.headers);
    let (body, if_match) = (exchange.body.clone(), headers.if_match.map(String::from));
    let command = match verb {
        Verb::List => return Ok(list(exchange, feed(schema, path)?)?),
        Verb::Query => return Ok(search(exchange, feed(schema, path)?).await?),
        Verb::Read => return read(exchange, find(schema, path, 0)?).await,
        Verb::Create => {
            let throughput = Provision::from_headers(headers.throughput, headers.autoscale)?;
            Command::Create { feed: feed(schema, path)?, body, throughput }
        }
        Verb::Upsert if headers.throughput.or(headers.autoscale).is_some() => {
            return Err(unsupported("throughput on an upsert. Give it at creation, or replace the offer").into());
        }
        Verb::Upsert => Command::Upsert { feed: feed(schema, path)?, body, if_match },
        Verb::Replace => {
            let migrate = match (headers.migrates_to_autoscale, headers.migrates_to_manual) {
                (true, true) => return Err(Error::bad_request("An offer cannot migrate both ways at once.").into()),
                (true, false) => Some(ThroughputMode::Autoscale),
                (false, to_manual) => to_manual.then_some(ThroughputMode::Manual),
            };
            Command::Replace { rid: find(schema, path, 0)?.rid, body, if_match, migrate }
        }
        Verb::Delete => Command::Delete { rid: find(schema, path, 0)?.rid, if_match },
    };
    change(exchange, command).await
}

/// The resource at a path of feeds and names or rids. `substatus` goes with the 404 for the last of them.
pub fn find<'a>(schema: &'a Schema, path: &[Cow<'_, str>], substatus: u32) -> Result<&'a Arc<Resource>, Stop> {
    let (segment, rest) = path.split_last().ok_or_else(|| Error::bad_request("The path names no resource."))?;
    let feed = feed(schema, rest)?;
    schema.find(feed, segment).ok_or_else(|| {
        let message = format!("Resource Not Found. There is no {} \"{segment:.255}\".", feed.noun());
        Stop::Doubtful(Error::not_found(message).with_substatus(substatus))
    })
}

fn feed(schema: &Schema, path: &[Cow<'_, str>]) -> Result<Feed, Stop> {
    let unknown = || Error::bad_request("The path names no feed.");
    let (segment, rest) = path.split_last().ok_or_else(unknown)?;
    let parent = if rest.is_empty() { None } else { Some(find(schema, rest, substatus::OWNER_MISSING)?.rid) };
    Ok(Feed::under(parent, segment).ok_or_else(unknown)?)
}

/// As the REST protocol shows it. A permission gets a fresh token each time.
fn document(exchange: &Exchange<'_>, resource: &Resource) -> Result<Map<String, Value>, Error> {
    let mut document = resource.document();
    if let (Rid::Permission(user, permission), Some(rights)) = (resource.rid, resource.permission()) {
        let expires = headers::now().seconds() + auth::token_lifetime(exchange.headers)?;
        let claims = Claims { user, permission, granted: rights.granted, expires };
        document.insert("_token".into(), exchange.keyring.mint(claims).into());
    }
    Ok(document)
}

fn row(exchange: &Exchange<'_>, resource: &Resource) -> Result<Bytes, Error> {
    Ok(Value::Object(document(exchange, resource)?).to_string().into())
}

async fn read(exchange: &Exchange<'_>, resource: &Resource) -> Result<Answer, Stop> {
    let (headers, etag) = (exchange.headers, resource.etag());
    let is_unchanged = headers.if_none_match.is_some_and(|known| known == "*" || known == etag);
    let mut answer = Answer::from(Reply { etag: Some(etag), charge: READ_CHARGE, ..Reply::new(304, "") });
    if is_unchanged {
        return Ok(answer);
    }
    let mut document = document(exchange, resource)?;
    if let Some(offer) = resource.offer() {
        answer.set(MINIMUM_THROUGHPUT, offer.minimum().to_string());
    }
    if resource.container().is_some() && (headers.wants_quota || headers.wants_statistics) {
        data::report_usage(exchange, &mut document, &mut answer).await?;
    }
    (answer.reply.status, answer.reply.body) = (200, Value::Object(document).to_string().into());
    Ok(answer)
}

/// The continuation is the rid of the next member.
fn list(exchange: &Exchange<'_>, feed: Feed) -> Result<Answer, Error> {
    let page = exchange.headers.page()?;
    let resume =
        |token| Rid::parse(token).filter(|rid| Feed::of(*rid) == Some(feed)).ok_or_else(Error::bad_continuation);
    let first = page.continuation.as_deref().map(resume).transpose()?;
    let (mut rows, mut bytes, mut continuation) = (Vec::new(), 0, None);
    for resource in exchange.catalog.schema().members(feed).filter(|resource| Some(resource.rid) >= first) {
        let row = row(exchange, resource)?;
        bytes += row.len();
        let is_full = rows.len() >= page.items_max.unwrap_or(PAGE_ROWS_DEFAULT) as usize || bytes > PAGE_BYTES_MAX;
        if is_full && !rows.is_empty() {
            continuation = Some(resource.rid.to_string());
            break;
        }
        rows.push(row);
    }
    Ok(Reply { charge: READ_CHARGE, continuation, ..answer::page_reply(&rows, feed.parent(), feed.envelope()) }.into())
}

async fn search(exchange: &Exchange<'_>, feed: Feed) -> Result<Answer, Error> {
    let started = Instant::now();
    let numbered = |resource: &Arc<Resource>| Ok((resource.rid.serial(), row(exchange, resource)?));
    let rows = exchange.catalog.schema().members(feed).map(numbered).collect::<Result<_, Error>>()?;
    let page = query::over_rows(exchange, rows).await?;
    Ok(query::answer(page, feed.parent(), feed.envelope(), exchange.headers, started.elapsed()))
}

async fn change(exchange: &Exchange<'_>, command: Command) -> Result<Answer, Stop> {
    let is_permission = exchange.route.segment(4) == "permissions";
    if is_permission {
        auth::token_lifetime(exchange.headers)?;
    }
    if exchange.route.segment(2) == "colls" && exchange.route.path.len() <= 4 {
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
            (reply.body, reply.etag) = (row(exchange, resource)?, Some(resource.etag()));
        }
    }
    Ok(reply.into())
}

/// Refuses a computed property that does not compile. The catalog does not know the query language, so the change is
/// tried on this node's copy; if it fails even there, the leader will say why.
async fn check_queries(schema: &Schema, command: &Command) -> Result<(), Error> {
    match schema.preview(command).and_then(|resource| resource.container().cloned()) {
        Some(container) => query::aside(move || orrery_query::check_definition(&container.settings)).await,
        None => Ok(()),
    }
}
