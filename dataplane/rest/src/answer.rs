//! A reply on its way to becoming an HTTP response.

use std::fmt::Display;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, ETAG};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use http_body_util::Full;
use orrery_gateway::paging::array_between;
use orrery_model::{ConsistencyLevel, ContainerId, Error, Reply, Rid};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::server::Response;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const ACTIVITY_ID: HeaderName = HeaderName::from_static("x-ms-activity-id");
const CHARGE: HeaderName = HeaderName::from_static("x-ms-request-charge");
const CONTINUATION: HeaderName = HeaderName::from_static("x-ms-continuation");
const ITEM_COUNT: HeaderName = HeaderName::from_static("x-ms-item-count");
const RETRY_AFTER: HeaderName = HeaderName::from_static("x-ms-retry-after-ms");
const SCRIPT_LOG: HeaderName = HeaderName::from_static("x-ms-documentdb-script-log-results");
const SUBSTATUS: HeaderName = HeaderName::from_static("x-ms-substatus");

pub struct Answer {
    pub reply: Reply,
    pub headers: HeaderMap,
    /// For metrics.
    pub container: Option<ContainerId>,
    pub level: Option<ConsistencyLevel>,
}

impl From<Reply> for Answer {
    fn from(reply: Reply) -> Answer {
        Answer { reply, headers: HeaderMap::with_capacity(12), container: None, level: None }
    }
}

impl From<Error> for Answer {
    fn from(error: Error) -> Answer {
        Reply::from(error).into()
    }
}

impl Answer {
    /// `value` is the gateway's own text. Whatever a user wrote goes through [`escaped`] first.
    pub fn set(&mut self, name: HeaderName, value: String) {
        set(&mut self.headers, name, value);
    }

    pub fn into_response(self, activity_id: HeaderValue) -> Response {
        let Answer { reply, mut headers, .. } = self;
        let Reply { status, error, mut body, etag, charge, item_count, continuation, script_log, .. } = reply;
        if let Some(error) = error {
            // The JavaScript SDK parses the body before it considers a retry.
            body = serde_json::json!({"code": error.code(), "message": error.message}).to_string().into();
            headers.extend((error.substatus != 0).then(|| (SUBSTATUS, error.substatus.into())));
            headers.extend(error.retry_after_ms.map(|milliseconds| (RETRY_AFTER, milliseconds.into())));
        }
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(ACTIVITY_ID, activity_id);
        headers.insert(CHARGE, units(charge));
        if let Some(count) = item_count {
            headers.insert(ITEM_COUNT, count.into());
        }
        let script_log = script_log.map(|log| escaped(&log).to_string());
        for (name, value) in [(ETAG, etag), (CONTINUATION, continuation), (SCRIPT_LOG, script_log)] {
            if let Some(value) = value {
                set(&mut headers, name, value);
            }
        }
        let mut response = Response::new(Full::new(body));
        *response.status_mut() = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        *response.headers_mut() = headers;
        response
    }
}

/// For a server that stands in front of gateways, and turns a request down by itself.
pub fn refusal(error: Error) -> Response {
    Answer::from(error).into_response(activity_id(None))
}

/// The client's own id, if it is a GUID, so that its log and the node's can be matched.
pub fn activity_id(given: Option<&str>) -> HeaderValue {
    let given = given.and_then(|id| uuid::Uuid::try_parse(id).ok());
    let id = given.unwrap_or_else(|| uuid::Builder::from_random_bytes(rand::random()).into_uuid());
    HeaderValue::from_str(id.hyphenated().encode_lower(&mut [0; 36])).expect("a GUID is a header value")
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: String) {
    match HeaderValue::try_from(value) {
        Ok(value) => drop(headers.insert(name, value)),
        Err(_) => tracing::error!(%name, "a response header holds a control character"),
    }
}

fn units(hundredths: u64) -> HeaderValue {
    match (hundredths / 100, hundredths % 100) {
        (1, 0) => HeaderValue::from_static("1"),
        (whole, 0) => whole.into(),
        (whole, part) => HeaderValue::try_from(format!("{whole}.{part:02}")).expect("digits are a header value"),
    }
}

pub fn escaped(text: &str) -> impl Display {
    utf8_percent_encode(text, RESERVED)
}

/// Turns a reply whose body is a JSON array into a page of a feed. Any other reply stays as it is.
pub fn envelop(reply: Reply, parent: Option<Rid>, key: &str) -> Reply {
    if reply.status != 200 {
        return reply;
    }
    let (head, tail) = envelope(parent, key, reply.item_count.unwrap_or(0));
    Reply { body: Bytes::from([head.as_bytes(), &reply.body, tail.as_bytes()].concat()), ..reply }
}

/// A page of a feed that holds these rows.
pub fn page_reply(rows: &[impl AsRef<[u8]>], parent: Option<Rid>, key: &str) -> Reply {
    let (head, tail) = envelope(parent, key, rows.len() as u32);
    array_between(&head, rows, &tail)
}

/// What stands before and after the array of a page.
fn envelope(parent: Option<Rid>, key: &str, count: u32) -> (String, String) {
    let parent = parent.map(|rid| rid.to_string()).unwrap_or_default();
    (format!(r#"{{"_rid":"{parent}","{key}":"#), format!(r#","_count":{count}}}"#))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn charges_are_decimals() {
        assert_eq!([0, 100, 200, 505, 1150].map(units), ["0", "1", "2", "5.05", "11.50"]);
    }

    #[test]
    fn a_scripts_log_cannot_break_out_of_its_header() {
        let reply = Reply { script_log: Some("a\r\nb: é".into()), ..Reply::new(200, "") };
        let response = Answer::from(reply).into_response(HeaderValue::from_static("id"));
        assert_eq!(response.headers()[SCRIPT_LOG], "a%0D%0Ab%3A%20%C3%A9");
    }
}
