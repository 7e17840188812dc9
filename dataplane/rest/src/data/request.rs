//! A request for a container's data: the keys and the session that its headers name, and those of its response.

use bytes::Bytes;
use http::HeaderName;
use orrery_gateway::{Consistency, Exchange, Partitions, Stop, schema};
use orrery_model::request::Scope;
use orrery_model::schema::Container;
use orrery_model::{Epk, Error};

use super::ranges;
use crate::answer::{Answer, escaped};
use crate::headers::Headers;

const CONTAINER_LINK: HeaderName = HeaderName::from_static("x-ms-alt-content-path");
const CONTAINER_RID: HeaderName = HeaderName::from_static("x-ms-content-path");
const LSN: HeaderName = HeaderName::from_static("lsn");
const RANGE_ID: HeaderName = HeaderName::from_static("x-ms-documentdb-partitionkeyrangeid");
/// Our own.
const TOKEN_WAIVED: HeaderName = HeaderName::from_static("x-orrery-session-token-waived");
const SESSION_TOKEN: HeaderName = HeaderName::from_static("x-ms-session-token");

pub struct DataRequest<'a> {
    pub partitions: Partitions<'a>,
    pub headers: &'a Headers<'a>,
    pub body: &'a Bytes,
}

impl<'a> DataRequest<'a> {
    pub fn open(exchange: &'a Exchange<'a>, headers: &'a Headers<'a>, body: &'a Bytes) -> Result<Self, Stop> {
        let container = schema::container(exchange, headers.intended_container)?;
        let level = if exchange.target.action.has_level() { headers.level()? } else { None };
        let asked =
            Consistency { level, session_token: headers.session_token, allows_tentative: headers.allows_tentative };
        Ok(DataRequest { partitions: Partitions::open(exchange, container, asked)?, headers, body })
    }

    /// The logical partition that the request's header names.
    pub fn key(&self) -> Result<Epk, Error> {
        let header = self.headers.partition_key.ok_or_else(|| {
            Error::bad_request(
                "PartitionKey value must be supplied for this operation, in x-ms-documentdb-partitionkey.",
            )
        })?;
        self.key_from(header)
    }

    pub fn key_from(&self, header: &str) -> Result<Epk, Error> {
        self.partitions.permitted(self.partitions.container.settings.partition_key.epk_from_header(header)?)
    }

    /// The keys that a request for a feed covers.
    pub fn scope(&self) -> Result<Scope, Error> {
        let definition = &self.partitions.container.settings.partition_key;
        self.partitions.narrow(ranges::scope_of(self.headers, definition, &self.partitions.ranges())?)
    }

    /// Without the container's link and rid, SDKs silently drop the session token.
    pub fn annotate(self, answer: &mut Answer) {
        let (Container { id, database, name, .. }, rid) = (self.partitions.container, self.partitions.rid());
        let receipt = self.partitions.close();
        (answer.container, answer.level) = (Some(*id), Some(receipt.level));
        answer.set(CONTAINER_LINK, format!("dbs/{}/colls/{}", escaped(database), escaped(name)));
        answer.set(CONTAINER_RID, rid.to_string());
        if receipt.is_token_waived {
            answer.set(TOKEN_WAIVED, "true".to_owned());
        }
        if let [(range, token)] = &receipt.reached[..] {
            answer.headers.insert(RANGE_ID, range.0.into());
            answer.headers.insert(LSN, token.lsn.0.into());
        }
        if let Some(token) = receipt.session_token() {
            answer.set(SESSION_TOKEN, token);
        }
    }
}
