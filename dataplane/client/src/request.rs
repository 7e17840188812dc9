//! A request, before it is dated and signed.

use std::fmt::{Display, Write};

use bytes::Bytes;
use http::header::{CONTENT_TYPE, IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use orrery_model::ConsistencyLevel;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// An id as one segment of a path.
pub fn escape(id: &str) -> impl Display {
    utf8_percent_encode(id, RESERVED)
}

#[derive(Clone, Debug)]
#[must_use]
pub struct Request {
    pub(crate) method: Method,
    pub(crate) path: String,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Bytes,
    /// A header whose value HTTP cannot carry. Sending then fails.
    pub(crate) invalid_header: Option<HeaderName>,
}

impl Request {
    /// The path starts with a slash, and its ids have been through [`escape`].
    pub fn new(method: Method, path: impl Into<String>) -> Request {
        let headers = HeaderMap::with_capacity(12);
        Request { method, path: path.into(), headers, body: Bytes::new(), invalid_header: None }
    }

    pub fn get(path: impl Into<String>) -> Request {
        Request::new(Method::GET, path)
    }

    pub fn post(path: impl Into<String>, json: impl Into<Bytes>) -> Request {
        Request::new(Method::POST, path).body(json)
    }

    pub fn put(path: impl Into<String>, json: impl Into<Bytes>) -> Request {
        Request::new(Method::PUT, path).body(json)
    }

    pub fn delete(path: impl Into<String>) -> Request {
        Request::new(Method::DELETE, path)
    }

    pub fn body(mut self, json: impl Into<Bytes>) -> Request {
        self.body = json.into();
        self.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        self
    }

    /// Replaces any earlier value. The name is in lower case. An `authorization` replaces the signature.
    pub fn header(self, name: &'static str, value: impl AsRef<str>) -> Request {
        self.set(HeaderName::from_static(name), value.as_ref())
    }

    fn set(mut self, name: HeaderName, value: &str) -> Request {
        match HeaderValue::from_str(value) {
            Ok(value) => drop(self.headers.insert(name, value)),
            Err(_) => self.invalid_header = Some(name),
        }
        self
    }

    /// The partition key: one value, or an array with the levels of a hierarchical key.
    pub fn key(self, key: impl Into<Value>) -> Request {
        const NAME: HeaderName = HeaderName::from_static("x-ms-documentdb-partitionkey");
        let json = match key.into() {
            levels @ Value::Array(_) => levels.to_string(),
            value => format!("[{value}]"),
        };
        self.set(NAME, &to_ascii(json))
    }

    pub fn level(self, level: ConsistencyLevel) -> Request {
        self.header("x-ms-consistency-level", level.name())
    }

    /// Takes what [`Response::session`](crate::Response::session) gave. An empty token is left out.
    pub fn session(self, token: &str) -> Request {
        if token.is_empty() { self } else { self.header("x-ms-session-token", token) }
    }

    pub fn if_match(self, etag: &str) -> Request {
        self.set(IF_MATCH, etag)
    }

    /// For a change feed, the etag is the position to go on from, and `*` is now.
    pub fn if_none_match(self, etag: &str) -> Request {
        self.set(IF_NONE_MATCH, etag)
    }

    pub fn items_max(self, count: u32) -> Request {
        self.header("x-ms-max-item-count", count.to_string())
    }

    pub fn continuation(self, token: &str) -> Request {
        self.header("x-ms-continuation", token)
    }

    /// Limits a feed or a query to one partition key range.
    pub fn range(self, id: &str) -> Request {
        self.header("x-ms-documentdb-partitionkeyrangeid", id)
    }
}

/// The same JSON, in characters that a header can carry.
fn to_ascii(json: String) -> String {
    if json.bytes().all(|byte| byte < 0x7F) {
        return json;
    }
    let mut ascii = String::with_capacity(json.len() * 2);
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte) if byte < 0x7F => ascii.push(byte.into()),
            _ => write!(ascii, "\\u{unit:04x}").expect("a string takes any text"),
        }
    }
    ascii
}
