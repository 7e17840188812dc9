//! Scripts that work on a container: stored procedures, triggers and merge procedures.
//!
//! As on Azure, a script's calls of the collection are queued, and their callbacks run once the code that made them
//! has returned. So the sandbox never calls out: [`Procedure::run`] takes one call at a time from it, carries it out
//! on the caller's thread, and hands back the answer.

use std::time::Duration;

use orrery_model::Error;
use serde::{Deserialize, Serialize};

use crate::ScriptError;
use crate::sandbox::Sandbox;

const DRIVER: &str = include_str!("js/procedure.js");
/// Few scripts use it, so the driver compiles it on demand.
const CHAIN: &str = include_str!("js/chain.js");

/// One transaction on one logical partition.
pub trait Collection {
    /// What ends the run without the script having a say, such as a failed disk.
    type Fault: From<ScriptError>;

    /// The inner error is a refusal, which goes to the script's callback.
    fn call(&mut self, call: Call) -> Result<Result<Answer, Error>, Self::Fault>;

    /// Whether the transaction has grown so large that the script should make no more calls.
    fn is_nearly_full(&self) -> bool;
}

/// Items and query specifications are JSON text.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(tag = "call", rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Call {
    Create { link: String, item: String, generate_id: bool },
    Upsert { link: String, item: String, generate_id: bool, etag: Option<String> },
    Replace { link: String, item: String, etag: Option<String> },
    Read { link: String, if_none_match: Option<String> },
    Delete { link: String, etag: Option<String> },
    List { link: String, page_size: u32, continuation: Option<String> },
    Query { link: String, query: String, page_size: u32, continuation: Option<String> },
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Answer {
    /// JSON: an item, or an array of rows.
    #[serde(skip)]
    pub body: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub continuation: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub not_modified: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Links {
    pub self_link: String,
    pub alt_link: String,
}

/// What a script finds when it starts. Bodies are JSON text.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Invocation<'a> {
    #[serde(flatten)]
    pub links: Links,
    /// What `getOperationType` returns.
    pub operation: &'a str,
    /// The size of the logical partition, and its limit.
    pub kilobytes_used: u64,
    pub kilobytes_max: u64,
    /// A JSON array, or one value that is the only argument.
    #[serde(skip)]
    pub arguments: Option<&'a str>,
    #[serde(skip)]
    pub request_body: Option<&'a str>,
    #[serde(skip)]
    pub response_body: Option<&'a str>,
}

/// The bodies that the script set, as JSON text.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Finished {
    pub request_body: Option<String>,
    pub response_body: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Step {
    Call(Call),
    Finished(Finished),
}

/// One run of a script.
pub struct Procedure<'a> {
    source: &'a str,
    sandbox: Sandbox,
}

impl<'a> Procedure<'a> {
    pub fn new(source: &'a str, time_limit: Duration) -> Result<Procedure<'a>, ScriptError> {
        Ok(Procedure { source, sandbox: Sandbox::start(DRIVER, source, time_limit)? })
    }

    /// After an error the caller must discard the transaction.
    pub fn run<C: Collection>(
        &mut self,
        invocation: &Invocation<'_>,
        collection: &mut C,
    ) -> Result<Finished, C::Fault> {
        let Invocation { arguments, request_body, response_body, .. } = *invocation;
        let setting = to_json(invocation);
        let start = [Some(self.source), Some(CHAIN), Some(&setting), arguments, request_body, response_body];
        let mut step = self.sandbox.request("start", start.map(|text| text.map(String::from)).into())?;
        loop {
            let call = match parse_step(step.as_deref().unwrap_or_default())? {
                Step::Call(call) => call,
                Step::Finished(finished) => return Ok(finished),
            };
            let (refusal, answer) = match collection.call(call)? {
                Ok(answer) => (None, answer),
                Err(error) => (Some((error.status, error.message)), Answer::default()),
            };
            let outcome = to_json(&(refusal, &answer, collection.is_nearly_full()));
            step = self.sandbox.request("complete", vec![Some(outcome), answer.body])?;
        }
    }

    /// What the script wrote with `console.log`, whether or not it succeeded.
    pub fn log(&self) -> String {
        self.sandbox.log()
    }
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("strings, numbers and flags have a JSON encoding")
}

fn parse_step(json: &str) -> Result<Step, ScriptError> {
    serde_json::from_str(json).map_err(|error| ScriptError::Threw {
        description: format!("TypeError: a call of the collection has an argument of the wrong type: {error}"),
        number: None,
    })
}
