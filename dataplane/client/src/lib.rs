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
mod error;
mod request;
mod response;
#[cfg(test)]
mod tests;

pub use blocking::BlockingClient;
pub use client::Client;
pub use container::Container;
pub use error::Error;
pub use http::Method;
pub use request::{Request, escape};
pub use response::Response;
