//! The requests that concern one container.

use bytes::Bytes;
use http::Method;
use serde_json::{Value, json};

use crate::{Request, escape};

/// Only a name. Its methods build requests, which may go to any region. A `key` is as for [`Request::key`].
#[derive(Clone, Debug)]
pub struct Container {
    path: String,
}

impl Container {
    pub fn new(database: &str, id: &str) -> Container {
        Container { path: format!("/dbs/{}/colls/{}", escape(database), escape(id)) }
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn read(&self, key: impl Into<Value>, id: &str) -> Request {
        Request::get(self.child("docs", id)).key(key)
    }

    pub fn create(&self, key: impl Into<Value>, item: impl Into<Bytes>) -> Request {
        write(Request::post(self.feed("docs"), item), key)
    }

    pub fn upsert(&self, key: impl Into<Value>, item: impl Into<Bytes>) -> Request {
        self.create(key, item).header("x-ms-documentdb-is-upsert", "true")
    }

    pub fn replace(&self, key: impl Into<Value>, id: &str, item: impl Into<Bytes>) -> Request {
        write(Request::put(self.child("docs", id), item), key)
    }

    pub fn patch(&self, key: impl Into<Value>, id: &str, patch: impl Into<Bytes>) -> Request {
        write(Request::new(Method::PATCH, self.child("docs", id)).body(patch), key)
    }

    pub fn delete(&self, key: impl Into<Value>, id: &str) -> Request {
        write(Request::delete(self.child("docs", id)), key)
    }

    /// A transactional batch.
    pub fn batch(&self, key: impl Into<Value>, operations: impl Into<Bytes>) -> Request {
        let batch = self.create(key, operations).header("x-ms-cosmos-is-batch-request", "true");
        batch.header("x-ms-cosmos-batch-atomic", "true")
    }

    /// Runs a stored procedure.
    pub fn execute(&self, key: impl Into<Value>, procedure: &str, arguments: impl Into<Bytes>) -> Request {
        write(Request::post(self.child("sprocs", procedure), arguments), key)
    }

    /// Every item, unless it is given a key or a range.
    pub fn list(&self) -> Request {
        Request::get(self.feed("docs"))
    }

    pub fn query(&self, text: &str) -> Request {
        Request::post(self.feed("docs"), json!({ "query": text }).to_string())
            .header("content-type", "application/query+json")
            .header("x-ms-documentdb-isquery", "true")
            .header("x-ms-documentdb-query-enablecrosspartition", "true")
    }

    /// The change feed of latest versions, from the beginning. Give it a key or a range.
    pub fn changes(&self) -> Request {
        self.list().header("a-im", "Incremental Feed")
    }

    /// The change feed of all versions and deletes, from now. Give it a key or a range.
    pub fn all_changes(&self) -> Request {
        let feed = self.list().header("a-im", "Full-Fidelity Feed").if_none_match("*");
        feed.header("x-ms-cosmos-changefeed-wire-format-version", "2021-09-15")
    }

    /// A partition as it is at one moment. Give it a range.
    pub fn export(&self) -> Request {
        Request::get(self.feed("export"))
    }

    pub fn conflicts(&self) -> Request {
        Request::get(self.feed("conflicts"))
    }

    pub fn delete_conflict(&self, key: impl Into<Value>, id: &str) -> Request {
        write(Request::delete(self.child("conflicts", id)), key)
    }

    pub fn ranges(&self) -> Request {
        Request::get(self.feed("pkranges"))
    }

    fn feed(&self, kind: &str) -> String {
        format!("{}/{kind}", self.path)
    }

    fn child(&self, kind: &str, id: &str) -> String {
        format!("{}/{kind}/{}", self.path, escape(id))
    }
}

/// A satellite takes the write if the account has multi-region writes.
fn write(request: Request, key: impl Into<Value>) -> Request {
    request.key(key).header("x-ms-cosmos-allow-tentative-writes", "true")
}
