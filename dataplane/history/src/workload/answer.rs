//! Turns a reply into an outcome, and notes the etags and feed positions in it.

use orrery_model::error::substatus::SESSION_NOT_REACHED;
use orrery_model::{Lsn, Reply};
use serde_json::Value as Json;

use super::KeyState;
use crate::document::{self, Unreadable};
use crate::history::{Action, Change, ITEMS, Item, Key, Operation, Outcome, Value};

pub fn interpret(operation: &mut Operation, reply: &Reply, state: &mut KeyState) -> Result<Outcome, Unreadable> {
    let key = operation.key;
    let substatus = reply.error.as_ref().map_or(0, |error| error.substatus);
    match (&mut operation.action, reply.status) {
        (_, 403 | 410 | 429 | 449 | 503) => Ok(Outcome::Refused(reply.status)),
        // The JavaScript SDK would ask again without the token.
        (_, 404) if substatus == SESSION_NOT_REACHED => {
            Err(Unreadable("404/1002, although the account issued the session token".into()))
        }
        // It speaks of the container, and not of the item.
        (_, 404) if substatus != 0 => Ok(Outcome::Refused(404)),
        (_, 408 | 500..) => Ok(Outcome::Unknown),
        (Action::Read(_), 404) => Ok(Outcome::Saw([None; ITEMS])),
        (&mut Action::Read(asked), 200) => {
            let document = document::parse(&reply.body)?;
            let (item, value) = note_version(&document, key, state)?;
            if item != asked {
                return Err(Unreadable::new("the item that was asked for", &document));
            }
            Ok(Outcome::Saw(std::array::from_fn(|index| (index == item).then_some(value))))
        }
        // One page is one snapshot. Two are not.
        (Action::ReadAll(_), 200) if reply.continuation.is_some() => Ok(Outcome::Unknown),
        (Action::ReadAll(_), 200) => {
            let (page, mut snapshot) = (document::parse(&reply.body)?, [None; ITEMS]);
            for document in document::rows(&page)? {
                let (item, value) = note_version(document, key, state)?;
                if snapshot[item].replace(value).is_some() {
                    return Err(Unreadable::new("each item once", &page));
                }
            }
            Ok(Outcome::Saw(snapshot))
        }
        (Action::Write(changes), 200 | 207) if changes.len() > 1 => batch(changes, &reply.body, state),
        (Action::Write(changes), 200 | 201 | 204) if changes.len() == 1 => {
            note_applied(&mut changes[0], reply.status, reply.etag.as_deref(), state);
            Ok(Outcome::Applied)
        }
        (Action::Write(changes), 404 | 409 | 412) if changes.len() == 1 => rejection(changes, 0, reply.status),
        (&mut Action::Feed { all_versions }, 200 | 304) => {
            let position = reply.etag.as_ref().and_then(|etag| etag.trim_matches('"').parse().ok());
            let position = position.ok_or_else(|| Unreadable("a page of the change feed has no position".into()))?;
            let outcome = if reply.status == 304 { Outcome::CaughtUp } else { feed_page(&reply.body, key)? };
            state.cursors[usize::from(all_versions)].position = Some(Lsn(position));
            Ok(outcome)
        }
        (_, status) => {
            let message = reply.error.as_ref().map_or("", |error| &error.message);
            Err(Unreadable(format!("unexpected status {status} {message:.200}")))
        }
    }
}

fn identify(document: &Json, key: Key) -> Result<(Item, Value), Unreadable> {
    match document::identify(document)? {
        (found, item, value) if found == key => Ok((item, value)),
        _ => Err(Unreadable::new("an item of the logical partition that was asked for", document)),
    }
}

fn note_version(document: &Json, key: Key, state: &mut KeyState) -> Result<(Item, Value), Unreadable> {
    let (item, value) = identify(document, key)?;
    let etag = document["_etag"].as_str().ok_or_else(|| Unreadable::new("an item with an etag", document))?;
    state.versions[item] = Some((value, etag.to_owned()));
    Ok((item, value))
}

fn note_applied(change: &mut Change, status: u16, etag: Option<&str>, state: &mut KeyState) {
    if let Change::Upsert { item, value } = *change {
        *change = if status == 201 {
            Change::Create { item, value }
        } else {
            Change::Replace { item, value, expected: None }
        };
    }
    state.versions[change.item()] = change.value().zip(etag.map(str::to_owned));
}

fn rejection(changes: &[Change], index: usize, status: u16) -> Result<Outcome, Unreadable> {
    match (changes[index], status) {
        (Change::Create { .. }, 409) | (Change::Replace { .. } | Change::Delete { .. }, 404) => {}
        (change, 412) if change.expected().is_some() => {}
        (change, _) => return Err(Unreadable(format!("{change} cannot be answered with {status}"))),
    }
    Ok(Outcome::Rejected { index, status })
}

fn batch(changes: &mut [Change], body: &[u8], state: &mut KeyState) -> Result<Outcome, Unreadable> {
    let body = document::parse(body)?;
    let results = document::rows(&body)?;
    let status = |result: &Json| u16::try_from(result["statusCode"].as_u64()?).ok();
    let statuses: Vec<u16> = results.iter().filter_map(status).collect();
    if results.len() != changes.len() || statuses.len() != changes.len() {
        return Err(Unreadable::new("a status for each operation of the batch", &body));
    }
    if statuses.iter().all(|status| (200..300).contains(status)) {
        for ((change, result), status) in changes.iter_mut().zip(results).zip(statuses) {
            note_applied(change, status, result["eTag"].as_str(), state);
        }
        return Ok(Outcome::Applied);
    }
    let mut culprits = statuses.into_iter().enumerate().filter(|(_, status)| *status != 424);
    match (culprits.next(), culprits.next()) {
        (Some((_, 429)), None) => Ok(Outcome::Refused(429)),
        (Some((index, status)), None) => rejection(changes, index, status),
        _ => Err(Unreadable::new("one failure, and 424 for the rest of the batch", &body)),
    }
}

fn feed_page(body: &[u8], key: Key) -> Result<Outcome, Unreadable> {
    let change = |record: &Json| {
        if record["metadata"]["operationType"] == "delete" {
            return Ok((document::item_of(&record["metadata"]["id"])?, None));
        }
        identify(record.get("current").unwrap_or(record), key).map(|(item, value)| (item, Some(value)))
    };
    document::rows(&document::parse(body)?)?.iter().map(change).collect::<Result<_, _>>().map(Outcome::Changes)
}
