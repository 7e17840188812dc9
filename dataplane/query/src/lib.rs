//! The query language.

use bytes::Bytes;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::{Container, ContainerSettings};
use orrery_model::{EpkRange, Error, Operation, Reply, Timestamp};

pub struct Condition;

impl Condition {
    pub fn parse(_text: &str) -> Result<Condition, Error> {
        Err(Error::new(501, "patch conditions are not built yet"))
    }

    pub fn matches(&self, _item: &[u8], _now: Timestamp) -> Result<bool, Error> {
        Err(Error::new(501, "patch conditions are not built yet"))
    }
}

pub struct QueryPage {
    pub rows: Vec<Bytes>,
    pub continuation: Option<String>,
    pub charge: u64,
    pub metrics: Metrics,
}

impl QueryPage {
    pub fn json_array(&self) -> Vec<u8> {
        [b"[", &self.rows.join(&b',')[..], b"]"].concat()
    }
}

pub fn query_resources(
    _body: &[u8],
    _resources: Vec<(u64, Bytes)>,
    _page: &Page,
    _now: Timestamp,
) -> Result<QueryPage, Error> {
    Err(Error::new(501, "queries are not built yet"))
}

pub fn check_definition(_settings: &ContainerSettings) -> Result<(), Error> {
    Ok(())
}

pub struct Metrics;

impl Metrics {
    pub fn header(&self, _elapsed: std::time::Duration) -> String {
        String::new()
    }

    pub fn index_header(&self, _v2: bool) -> String {
        String::new()
    }
}

pub struct Query<'a> {
    pub container: &'a Container,
    pub body: &'a [u8],
    pub scope: Scope,
    pub ranges: &'a [EpkRange],
    pub cross_partition: bool,
    pub page: &'a Page,
    pub continuation_bytes_max: Option<usize>,
    pub now: Timestamp,
}

pub async fn execute<Answer: Future<Output = Reply>>(
    _query: Query<'_>,
    _ask: impl Fn(usize, Scope, Operation) -> Answer,
) -> Result<QueryPage, Error> {
    Err(Error::new(501, "queries are not built yet"))
}

pub fn plan(_body: &[u8], _settings: &ContainerSettings, _features: Option<&str>) -> Result<String, Error> {
    Err(Error::new(501, "query plans are not built yet"))
}
