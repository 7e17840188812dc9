//! The client, for callers that are not asynchronous.

use std::sync::LazyLock;

use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

use crate::{Client, Error, Request, Response};

/// Its worker notices when an idle connection is closed, so that the next request does not go into the void.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("the process can start a thread")
});

/// It must not be used within an asynchronous task.
#[derive(Clone)]
pub struct BlockingClient(Client);

impl Client {
    pub fn blocking(self) -> BlockingClient {
        BlockingClient(self)
    }
}

impl BlockingClient {
    pub fn send(&self, request: &Request) -> Result<Response, Error> {
        RUNTIME.block_on(self.0.send(request))
    }

    /// See [`Client::rows`].
    pub fn rows(&self, request: &Request) -> Result<Vec<Value>, Error> {
        RUNTIME.block_on(self.0.rows(request))
    }
}
