//! A client for the signed REST API, for tools, tests and benchmarks. Applications use an official SDK.
//!
//! It sends each request once, to one endpoint, and keeps no session token: a caller that checks a promise must know
//! exactly what was asked, and whether a write that failed may have been applied. Any status is a [`Response`].
//!
//! ```text
//! let client = Client::new("http://localhost:8081/", key)?;
//! let orders = Container::new("shop", "orders");
//! let written = client.send(&orders.upsert("tenant", r#"{"id":"a","pk":"tenant"}"#)).await?.success()?;
//! let read = client.send(&orders.read("tenant", "a").session(written.session())).await?;
//! ```

mod blocking;
mod client;
mod container;
mod request;
mod response;
#[cfg(test)]
mod tests;

pub use blocking::BlockingClient;
pub use client::Client;
pub use container::Container;
pub use http::Method;
pub use request::{Request, escape};
pub use response::Response;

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
    /// From [`Response::success`].
    #[error("{message} (status {status})")]
    Refused { status: u16, substatus: u32, message: String },
    #[error("the answer is malformed: {0}")]
    Malformed(String),
}
