//! Databases, containers, scripts, offers, users and permissions.

use std::time::Instant;

use bytes::Bytes;
use http::HeaderName;
use orrery_gateway::schema::{self, READ_CHARGE, feed, find};
use orrery_gateway::{Exchange, Stop, Verb, unsupported};
use orrery_model::schema::{Command, Feed, Provision, Resource, ThroughputMode};
use orrery_model::{Error, Reply};
use serde_json::Value;

use crate::answer::{self, Answer};
use crate::headers::Headers;
use crate::{data, query};

const MINIMUM_THROUGHPUT: HeaderName = HeaderName::from_static("x-ms-cosmos-min-throughput");

pub async fn answer(exchange: &Exchange<'_>, headers: &Headers<'_>, body: &Bytes, verb: Verb) -> Result<Answer, Stop> {
    let (schema, path) = (exchange.catalog.schema(), &exchange.target.path[..]);
    let (body, if_match) = (body.clone(), headers.if_match.map(String::from));
    let command = match verb {
        Verb::List => return Ok(list(exchange, headers, feed(schema, path)?)?),
        Verb::Query => return Ok(search(exchange, headers, &body, feed(schema, path)?).await?),
        Verb::Read => return read(exchange, headers, find(schema, path, 0)?).await,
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
    Ok(schema::change(exchange, command, &|| headers.token_lifetime()).await?.into())
}

async fn read(exchange: &Exchange<'_>, headers: &Headers<'_>, resource: &Resource) -> Result<Answer, Stop> {
    let etag = resource.etag();
    let is_unchanged = headers.if_none_match.is_some_and(|known| known == "*" || known == etag);
    let mut answer = Answer::from(Reply { etag: Some(etag), charge: READ_CHARGE, ..Reply::new(304, "") });
    if is_unchanged {
        return Ok(answer);
    }
    let mut document = schema::document(exchange, resource, &|| headers.token_lifetime())?;
    if let Some(offer) = resource.offer() {
        answer.set(MINIMUM_THROUGHPUT, offer.minimum().to_string());
    }
    if resource.container().is_some() && exchange.target.wants_usage {
        data::report_usage(exchange, headers, &mut document, &mut answer).await?;
    }
    (answer.reply.status, answer.reply.body) = (200, Value::Object(document).to_string().into());
    Ok(answer)
}

fn list(exchange: &Exchange<'_>, headers: &Headers<'_>, feed: Feed) -> Result<Answer, Error> {
    let (rows, continuation) = schema::list(exchange, feed, &headers.page()?, &|| headers.token_lifetime())?;
    Ok(Reply { charge: READ_CHARGE, continuation, ..answer::page_reply(&rows, feed.parent(), feed.envelope()) }.into())
}

async fn search(exchange: &Exchange<'_>, headers: &Headers<'_>, body: &Bytes, feed: Feed) -> Result<Answer, Error> {
    let started = Instant::now();
    let rows = schema::rows(exchange, feed, &|| headers.token_lifetime())?;
    let page = query::over_rows(headers, body, rows).await?;
    Ok(query::answer(page, feed.parent(), feed.envelope(), headers, started.elapsed()))
}
