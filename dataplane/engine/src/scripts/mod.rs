//! Stored procedures and triggers: users' JavaScript, run inside a request's transaction.

mod session;

use std::time::Duration;

use bytes::Bytes;
use orrery_model::document::Document;
use orrery_model::request::PAGE_BYTES_MAX;
use orrery_model::request::Triggers;
use orrery_model::schema::{Script, ScriptKind, Timing, TriggerOperation};
use orrery_model::{Error, Reply};
use orrery_script::Invocation;
use serde_json::value::RawValue;

pub(crate) use self::session::Session;
use crate::context::Context;
use crate::item::{self, Step, Verb};
use crate::outcome::{Attempt, Outcome, split};
use crate::transaction::Transaction;

/// For a procedure, or for all the triggers of one request together.
const TIME_LIMIT: Duration = Duration::from_secs(5);

pub(crate) fn find<'a>(context: &Context<'a>, kind: ScriptKind, id: &str) -> Result<&'a Script, Error> {
    let what = if kind == ScriptKind::Trigger { "trigger" } else { "stored procedure" };
    let script = context.schema.script(context.container.id, kind, id);
    script.map(AsRef::as_ref).ok_or_else(|| Error::not_found(format!("The container has no {what} {id:?}.")))
}

pub(crate) fn run_procedure(
    mut transaction: Transaction<'_>,
    id: &str,
    arguments: &[u8],
    log: bool,
) -> Attempt<Outcome> {
    let script = find(transaction.context, ScriptKind::Procedure, id)?;
    let arguments = json_body(arguments, "procedure's arguments")?;
    let invocation = Invocation { operation: "Execute", arguments, request_body: arguments, ..Invocation::default() };

    let mut session = Session::new(&mut transaction, TIME_LIMIT);
    let finished = session.run(&script.body, invocation);
    let body = split(finished.and_then(|finished| response(finished.response_body.unwrap_or_default())))?;
    let (charge, script_log) = (session.charge, log.then_some(session.log));
    Ok(match body {
        Ok(body) => transaction.commit(Reply { charge, script_log, ..Reply::new(200, body) }),
        Err(error) => Reply { charge, script_log, ..error.into() }.into(),
    })
}

/// After a refusal the caller must discard the transaction.
pub(crate) fn apply_with_triggers(
    transaction: &mut Transaction<'_>,
    step: Step<'_>,
    triggers: &Triggers,
) -> Attempt<Reply> {
    let (operation, accepted) = operation_of(transaction, step)?;
    let context = transaction.context;
    let find_all = |ids: &[String], timing| {
        ids.iter().map(|id| find_trigger(context, id, timing, accepted)).collect::<Result<Vec<_>, _>>()
    };
    let (pre, post) = (find_all(&triggers.pre, Timing::Pre)?, find_all(&triggers.post, Timing::Post)?);

    let mut session = Session::new(transaction, TIME_LIMIT);
    let mut request = json_body(step.body, "request's body")?.map(String::from);
    for trigger in pre {
        let invocation = Invocation { operation, request_body: request.as_deref(), ..Invocation::default() };
        request = session.run(&trigger.body, invocation)?.request_body.or(request);
    }
    let body = request.as_deref().unwrap_or_default().as_bytes();
    let mut reply = item::apply(session.transaction, Step { body, ..step })?;
    for trigger in post {
        let response_body = json_body(&reply.body, "response's body")?;
        let invocation = Invocation { operation, request_body: request.as_deref(), response_body, ..<_>::default() };
        // A 204 cannot have a body.
        if let Some(body) = session.run(&trigger.body, invocation)?.response_body.filter(|_| reply.status != 204) {
            reply.body = response(body)?;
        }
    }
    reply.charge += session.charge;
    Ok(reply)
}

/// What `getOperationType` says, and the kinds of trigger, apart from `All`, that the request may name. An upsert
/// also counts as the create or replace that it turns out to be.
fn operation_of(transaction: &Transaction<'_>, step: Step<'_>) -> Attempt<(&'static str, &'static [TriggerOperation])> {
    use TriggerOperation::{Create, Delete, Replace, Upsert};
    Ok(match step.verb {
        Verb::Read => return Err(Error::bad_request("A read cannot have triggers.").into()),
        Verb::Create => ("Create", &[Create]),
        Verb::Replace => ("Replace", &[Replace]),
        Verb::Patch => ("Patch", &[Replace]),
        Verb::Delete => ("Delete", &[Delete]),
        // A pre-trigger may be what makes the item valid.
        Verb::Upsert => match Document::parse(step.body) {
            Ok(document) if transaction.slot(document.id())?.live().is_some() => ("Upsert", &[Upsert, Replace]),
            _ => ("Upsert", &[Upsert, Create]),
        },
    })
}

fn find_trigger<'a>(
    context: &Context<'a>,
    id: &str,
    timing: Timing,
    accepted: &[TriggerOperation],
) -> Result<&'a Script, Error> {
    // A 404 would read as if the item were missing.
    let script = find(context, ScriptKind::Trigger, id).map_err(|error| Error::bad_request(error.message))?;
    match &script.trigger {
        Some(trigger) if trigger.timing != timing => Err(Error::bad_request(format!(
            "The trigger {id:?} has the triggerType {:?}, but the request names it as a {timing:?} trigger.",
            trigger.timing
        ))),
        Some(trigger) if trigger.operation != TriggerOperation::All && !accepted.contains(&trigger.operation) => {
            Err(Error::bad_request(format!(
                "The trigger {id:?} has the triggerOperation {:?}, which this request is not.",
                trigger.operation
            )))
        }
        _ => Ok(script),
    }
}

/// `None` for an empty body.
fn json_body<'a>(body: &'a [u8], what: &str) -> Result<Option<&'a str>, Error> {
    if body.trim_ascii().is_empty() {
        return Ok(None);
    }
    match serde_json::from_slice::<&RawValue>(body) {
        Ok(json) => Ok(Some(json.get())),
        Err(error) => Err(Error::bad_request(format!("The {what} must be JSON: {error}."))),
    }
}

fn response(body: String) -> Attempt<Bytes> {
    if body.len() > PAGE_BYTES_MAX {
        let message = format!("The script's response has {} bytes, and the limit is {PAGE_BYTES_MAX}.", body.len());
        return Err(Error::new(413, message).into());
    }
    Ok(body.into())
}
