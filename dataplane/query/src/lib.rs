//! The query language.

use bytes::Bytes;
use orrery_model::request::Page;
use orrery_model::schema::ContainerSettings;
use orrery_model::{Error, Timestamp};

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
