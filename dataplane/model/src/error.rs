//! A refusal, in the terms of the REST protocol.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub status: u16,
    /// Zero when there is none.
    pub substatus: u32,
    pub message: String,
    pub retry_after_ms: Option<u32>,
}

/// Values of `x-ms-substatus`.
pub mod substatus {
    pub const WRITE_FORBIDDEN: u32 = 3;
    /// With 410: the container was deleted, so a name that led to it is stale.
    pub const NAME_CACHE_STALE: u32 = 1000;
    pub const PARTITION_KEY_MISMATCH: u32 = 1001;
    pub const SESSION_NOT_REACHED: u32 = 1002;
    pub const RANGE_GONE: u32 = 1002;
    pub const OWNER_MISSING: u32 = 1003;
    pub const REGION_GONE: u32 = 1008;
    pub const LOGICAL_PARTITION_FULL: u32 = 1014;
    pub const CONTAINER_RID_MISMATCH: u32 = 1024;
    pub const REQUEST_UNITS_EXCEEDED: u32 = 3200;
    pub const OVERLOADED: u32 = 3201;
    /// Our own: a region would pass the K or T of bounded staleness, an origin holds too many unconfirmed writes,
    /// or a partition too many items that await indexing.
    pub const REPLICATION_BEHIND: u32 = 3202;
    /// Our own, with 410: the moment that an export was reading is no longer kept.
    pub const EXPORT_GONE: u32 = 3203;
    /// With 413, on an operation of a bulk request: it was not run, and SDKs send it again.
    pub const RESPONSE_FULL: u32 = 3402;
}

impl Error {
    pub fn new(status: u16, message: impl Into<String>) -> Error {
        Error { status, substatus: 0, message: message.into(), retry_after_ms: None }
    }

    #[must_use]
    pub fn with_substatus(self, substatus: u32) -> Error {
        Error { substatus, ..self }
    }

    /// The `code` of an error's body.
    pub fn code(&self) -> &'static str {
        match self.status {
            400 => "BadRequest",
            401 => "Unauthorized",
            403 => "Forbidden",
            404 => "NotFound",
            405 => "MethodNotAllowed",
            408 => "RequestTimeout",
            409 => "Conflict",
            410 => "Gone",
            412 => "PreconditionFailed",
            413 => "RequestEntityTooLarge",
            424 => "FailedDependency",
            429 => "TooManyRequests",
            431 => "RequestHeaderFieldsTooLarge",
            503 => "ServiceUnavailable",
            507 => "InsufficientStorage",
            _ => "InternalServerError",
        }
    }

    pub fn bad_request(message: impl Into<String>) -> Error {
        Error::new(400, message)
    }

    pub fn bad_continuation() -> Error {
        Error::bad_request("The continuation token is invalid: it was not issued for this kind of request.")
    }

    pub fn forbidden(message: impl Into<String>) -> Error {
        Error::new(403, message)
    }

    pub fn not_found(message: impl Into<String>) -> Error {
        Error::new(404, message)
    }

    /// A write that may or may not have been applied.
    pub fn unknown_outcome(message: impl Into<String>) -> Error {
        Error::new(408, message)
    }

    pub fn conflict(message: impl Into<String>) -> Error {
        Error::new(409, message)
    }

    pub fn throttled(substatus: u32, retry_after_ms: u32, message: impl Into<String>) -> Error {
        Error { retry_after_ms: Some(retry_after_ms), ..Error::new(429, message).with_substatus(substatus) }
    }

    pub fn internal(message: impl Into<String>) -> Error {
        Error::new(500, message)
    }

    /// Only for a request that certainly changed nothing, because SDKs send it again.
    pub fn unavailable(message: impl Into<String>) -> Error {
        Error::new(503, message)
    }
}
