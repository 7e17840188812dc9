//! A whole answer, whatever its status.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use serde_json::Value;

use crate::Error;

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Response {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Zero when there is none.
    pub fn substatus(&self) -> u32 {
        self.header("x-ms-substatus").and_then(|value| value.parse().ok()).unwrap_or(0)
    }

    pub fn etag(&self) -> Option<&str> {
        self.header("etag")
    }

    /// Empty when there is none.
    pub fn session(&self) -> &str {
        self.header("x-ms-session-token").unwrap_or_default()
    }

    pub fn continuation(&self) -> Option<&str> {
        self.header("x-ms-continuation")
    }

    /// In request units.
    pub fn charge(&self) -> f64 {
        self.header("x-ms-request-charge").and_then(|value| value.parse().ok()).unwrap_or(0.0)
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.header("x-ms-retry-after-ms")?.parse().ok().map(Duration::from_millis)
    }

    pub fn is_success(&self) -> bool {
        self.status < 400
    }

    /// Makes a status of 400 or above an error.
    pub fn success(self) -> Result<Response, Error> {
        if self.is_success() {
            return Ok(self);
        }
        Err(Error::Refused { status: self.status, substatus: self.substatus(), message: self.message() })
    }

    /// What an error's body says.
    pub fn message(&self) -> String {
        let message = self.json().ok().and_then(|body| Some(body["message"].as_str()?.to_owned()));
        message.unwrap_or_else(|| format!("{:.200}", String::from_utf8_lossy(&self.body)))
    }

    pub fn json(&self) -> Result<Value, Error> {
        serde_json::from_slice(&self.body).map_err(|error| Error::Malformed(error.to_string()))
    }

    /// The rows of one page of any feed or query. A 304 has none.
    pub fn rows(&self) -> Result<Vec<Value>, Error> {
        if self.status == 304 {
            return Ok(Vec::new());
        }
        let mut envelope = self.json()?;
        let rows = envelope.as_object_mut().and_then(|members| members.values_mut().find_map(Value::as_array_mut));
        rows.map(std::mem::take).ok_or_else(|| Error::Malformed("the page has no rows".into()))
    }
}
