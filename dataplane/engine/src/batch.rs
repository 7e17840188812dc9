//! Transactional batches: up to 100 operations on one logical partition, all or none.

use std::io::Write;

use orrery_model::request::PAGE_BYTES_MAX;
use orrery_model::{Error, Reply, batch, json};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::charge;
use crate::item::{self, Step, Verb};
use crate::outcome::{Attempt, Outcome, split};
use crate::transaction::Transaction;

const FAILED_DEPENDENCY: u16 = 424;

const VERBS: [(&str, Verb); 6] = [
    ("Create", Verb::Create),
    ("Upsert", Verb::Upsert),
    ("Read", Verb::Read),
    ("Replace", Verb::Replace),
    ("Delete", Verb::Delete),
    ("Patch", Verb::Patch),
];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "an operation")]
struct Entry<'a> {
    operation_type: String,
    id: Option<String>,
    #[serde(borrow)]
    resource_body: Option<&'a RawValue>,
    if_match: Option<String>,
    if_none_match: Option<String>,
}

impl Entry<'_> {
    fn step(&self) -> Result<Step<'_>, Error> {
        let name = &self.operation_type;
        let (_, verb) = VERBS.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).ok_or_else(|| {
            let known = VERBS.map(|(known, _)| known).join(", ");
            Error::bad_request(format!("The operationType {name:?} is none of {known}."))
        })?;
        let lacks = |field| Error::bad_request(format!("A {name} operation needs `{field}`."));
        let id = match verb {
            Verb::Create | Verb::Upsert => "",
            _ => self.id.as_deref().ok_or_else(|| lacks("id"))?,
        };
        let body = match verb {
            Verb::Read | Verb::Delete => "",
            _ => self.resource_body.ok_or_else(|| lacks("resourceBody"))?.get(),
        };
        Ok(Step::new(verb, id, body.as_bytes()).if_match(&self.if_match).if_none_match(&self.if_none_match))
    }
}

pub(crate) fn run(mut transaction: Transaction<'_>, body: &[u8]) -> Attempt<Outcome> {
    let entries: Vec<Entry> = batch::operations(body)?;
    let mut replies: Vec<Reply> = Vec::with_capacity(entries.len());
    let mut reply_bytes = 0;
    for entry in &entries {
        let step = entry.step().map_err(Into::into);
        match split(step.and_then(|step| item::apply(&mut transaction, step)))? {
            Ok(reply) => {
                reply_bytes += reply.body.len();
                replies.push(reply);
            }
            Err(error) => return Ok(failure(entries.len(), &replies, error).into()),
        }
        if reply_bytes > PAGE_BYTES_MAX {
            let message =
                format!("The batch's results would pass the limit of {} MB for a response.", PAGE_BYTES_MAX >> 20);
            return Err(Error::new(413, message).into());
        }
    }
    Ok(transaction.commit(combine(200, &replies)))
}

/// The culprit carries its own status and every other operation 424. Those that ran are still paid for.
fn failure(count: usize, undone: &[Reply], error: Error) -> Reply {
    let mut replies = vec![Reply::new(FAILED_DEPENDENCY, ""); count];
    replies.iter_mut().zip(undone).for_each(|(reply, undone)| reply.charge = undone.charge);
    replies[undone.len()] = Reply { charge: charge::LOOKUP, ..error.into() };
    combine(207, &replies)
}

fn combine(status: u16, replies: &[Reply]) -> Reply {
    let mut body = Vec::with_capacity(replies.iter().map(|reply| reply.body.len() + 128).sum());
    for (index, reply) in replies.iter().enumerate() {
        body.push(if index == 0 { b'[' } else { b',' });
        write_result(&mut body, reply).expect("writing to a vector cannot fail");
    }
    body.push(b']');
    Reply { charge: replies.iter().map(|reply| reply.charge).sum(), ..Reply::new(status, body) }
}

fn write_result(body: &mut Vec<u8>, reply: &Reply) -> std::io::Result<()> {
    write!(body, r#"{{"statusCode":{},"requestCharge":{}"#, reply.status, reply.charge as f64 / 100.0)?;
    if let Some(error) = &reply.error {
        write!(body, r#","subStatusCode":{},"message":{}"#, error.substatus, json::quote(&error.message))?;
    }
    if let Some(etag) = &reply.etag {
        write!(body, r#","eTag":{}"#, json::quote(etag))?;
    }
    if !reply.body.is_empty() {
        body.write_all(br#","resourceBody":"#)?;
        body.write_all(&reply.body)?;
    }
    body.write_all(b"}")
}
