//! Why a request has no usable answer.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The endpoint, the certificate or the request cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The request never left, so it changed nothing.
    #[error("cannot connect to {endpoint}: {cause}")]
    NotSent { endpoint: String, cause: String },
    /// A write may have been applied, or may still be.
    #[error("no answer from {endpoint}: {cause}")]
    Unanswered { endpoint: String, cause: String },
    /// From [`Response::success`](crate::Response::success).
    #[error("{message} (status {status})")]
    Refused { status: u16, substatus: u32, message: String },
    #[error("the answer is malformed: {0}")]
    Malformed(String),
}
