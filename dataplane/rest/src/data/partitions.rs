//! One request's way to the partitions of its container.
//!
//! Every call to a partition passes through here, so here it gets its consistency level and its part of the session
//! token, and the tokens of the replies are gathered. Keys come only from [`Partitions::key`] and
//! [`Partitions::scope`], which keep them to what a resource token permits.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use http::HeaderName;
use orrery_model::error::substatus;
use orrery_model::request::Scope;
use orrery_model::schema::Container;
use orrery_model::{ConsistencyLevel, Epk, Error, Operation, PartitionId, RangeId, Reply, Request, Rid, SessionToken};
use orrery_replication::{Call, Range};
use parking_lot::Mutex;

use super::patience::Patience;
use super::ranges;
use crate::answer::{Answer, Stop, escaped};
use crate::dispatch::Exchange;
use crate::resources;
use crate::route::{Action, Data};

const CONTAINER_LINK: HeaderName = HeaderName::from_static("x-ms-alt-content-path");
const CONTAINER_RID: HeaderName = HeaderName::from_static("x-ms-content-path");
const LSN: HeaderName = HeaderName::from_static("lsn");
const RANGE_ID: HeaderName = HeaderName::from_static("x-ms-documentdb-partitionkeyrangeid");
/// Our own. The answer does not reflect writes that the session token names, because a failover has stranded them.
const TOKEN_WAIVED: HeaderName = HeaderName::from_static("x-orrery-session-token-waived");
const SESSION_TOKEN: HeaderName = HeaderName::from_static("x-ms-session-token");

/// The part of a token's version that replication sets. With the tag above it, a version stays below 2^53.
const REVISION_BITS: u32 = 20;

pub struct Partitions<'a> {
    pub exchange: &'a Exchange<'a>,
    pub container: &'a Container,
    level: ConsistencyLevel,
    /// The request's session token, if its level has a use for one.
    session: Option<&'a str>,
    reached: Mutex<Vec<(RangeId, SessionToken)>>,
    is_token_waived: AtomicBool,
    patience: Patience,
}

impl<'a> Partitions<'a> {
    pub fn open(exchange: &'a Exchange<'a>) -> Result<Partitions<'a>, Stop> {
        let Exchange { catalog, route, headers, .. } = exchange;
        let resource = resources::find(catalog.schema(), &route.path[..4], substatus::OWNER_MISSING)?;
        let container = resource.container().ok_or_else(|| Error::bad_request("The path names no container."))?;
        if headers.intended_container.is_some_and(|rid| Rid::parse(rid) != Some(resource.rid)) {
            let message = "Collection rid provided by the user does not match the existing collection. The container \
                           has been created again since the client read it.";
            return Err(Stop::Doubtful(Error::bad_request(message).with_substatus(substatus::CONTAINER_RID_MISMATCH)));
        }

        let account = catalog.policy().level;
        let (level, follows_session) = match route.action {
            Action::Resource(_) | Action::Data(Data::Ranges | Data::QueryPlan | Data::Export) => {
                (ConsistencyLevel::Eventual, false)
            }
            // Weakening affects only reads.
            action if action.is_write() => {
                (headers.level(account).and(Ok(account))?, account >= ConsistencyLevel::Session)
            }
            _ => headers.level(account).map(|level| (level, level == ConsistencyLevel::Session))?,
        };
        let session = headers.session_token.filter(|_| follows_session);
        // The session may have seen a split that this node has not, and its entry for a child would then be overlooked.
        if let Some((header, newest)) = session.zip(catalog.newest_range(container.id))
            && !exchange.is_fresh
            && SessionToken::names_range_after(header, newest)
        {
            return Err(Stop::Doubtful(Error::unavailable("The session token names an unknown partition key range.")));
        }
        let (reached, is_token_waived, patience) = Default::default();
        Ok(Partitions { exchange, container, level, session, reached, is_token_waived, patience })
    }

    pub fn rid(&self) -> Rid {
        Rid::Container(self.container.id)
    }

    /// The logical partition that the request's header names.
    pub fn key(&self) -> Result<Epk, Error> {
        let header = self.exchange.headers.partition_key.ok_or_else(|| {
            Error::bad_request(
                "PartitionKey value must be supplied for this operation, in x-ms-documentdb-partitionkey.",
            )
        })?;
        self.permitted(self.container.settings.partition_key.epk_from_header(header)?)
    }

    pub fn permitted(&self, key: Epk) -> Result<Epk, Error> {
        if self.exchange.confinement.key.is_some() {
            self.exchange.confinement.narrow(Scope::Key(key.clone()), &self.container.settings.partition_key)?;
        }
        Ok(key)
    }

    /// The keys that a request for a feed covers.
    pub fn scope(&self) -> Result<Scope, Error> {
        let definition = &self.container.settings.partition_key;
        let scope = ranges::scope_of(self.exchange.headers, definition, &self.ranges())?;
        self.exchange.confinement.narrow(scope, definition)
    }

    /// In the order of their keys.
    pub fn ranges(&self) -> Vec<&'a Range> {
        self.exchange.catalog.ranges(self.container.id)
    }

    /// The ranges that hold some of `scope`, each with its part.
    pub fn covering(&self, scope: &Scope) -> Vec<(&'a Range, Scope)> {
        self.ranges().into_iter().filter_map(|range| Some((range, scope.within(&range.keys)?))).collect()
    }

    pub async fn ask_key(&self, key: Epk, operation: Operation) -> Reply {
        match self.exchange.catalog.route(self.container.id, &key) {
            Some(partition) => self.ask_once(partition.range, Scope::Key(key), operation).await,
            None => Error::unavailable("The container's partitions are still being placed.").into(),
        }
    }

    /// For a read that may be one of several that a request needs.
    pub async fn ask(&self, range: RangeId, scope: Scope, operation: Operation) -> Reply {
        self.patience.count_call();
        loop {
            let reply = self.ask_once(range, scope.clone(), operation.clone()).await;
            match reply.error.as_ref().and_then(|error| self.patience.pause(error, Instant::now())) {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return reply,
            }
        }
    }

    pub async fn ask_once(&self, range: RangeId, scope: Scope, operation: Operation) -> Reply {
        let partition = PartitionId { container: self.container.id, range };
        let session = match self.session.map(|header| self.session_of(header, partition)).transpose() {
            Ok(session) => session.flatten(),
            Err(malformed) => return malformed.into(),
        };
        let request = Request {
            partition,
            scope,
            level: self.level,
            session,
            allow_tentative: self.exchange.headers.allows_tentative,
            operation,
        };
        let mut reply = self.exchange.node.call(Call::Item(request)).await;
        self.is_token_waived.fetch_or(reply.is_token_waived, Ordering::Relaxed);
        if let Some(mut token) = reply.session.take() {
            token.version |= self.version_tag() << REVISION_BITS;
            let mut reached = self.reached.lock();
            match reached.iter_mut().find(|(known, _)| *known == range) {
                Some((_, known)) => known.merge(&token),
                None => reached.push((range, token)),
            }
        }
        reply
    }

    fn session_of(&self, header: &str, partition: PartitionId) -> Result<Option<SessionToken>, Error> {
        let parents = self.exchange.catalog.range(partition).map_or(&[][..], |range| &range.parents);
        let token = SessionToken::binding(header, partition.range, parents)?;
        let own = token.filter(|token| [0, self.version_tag()].contains(&(token.version >> REVISION_BITS)));
        Ok(own.map(|token| SessionToken { version: token.version % (1 << REVISION_BITS), ..token }))
    }

    /// Names the container in the version of its tokens. SDKs send the tokens of a former container of the same name,
    /// and the Python SDK, with minimal responses, those of any other. Such a token binds nothing here.
    fn version_tag(&self) -> u64 {
        self.container.id.0 % (1 << 31)
    }

    /// Without the container's link and rid, SDKs silently drop the session token.
    pub fn annotate(&self, answer: &mut Answer) {
        let Container { id, database, name, .. } = self.container;
        (answer.container, answer.level) = (Some(*id), Some(self.level));
        answer.set(CONTAINER_LINK, format!("dbs/{}/colls/{}", escaped(database), escaped(name)));
        answer.set(CONTAINER_RID, self.rid().to_string());
        if self.is_token_waived.load(Ordering::Relaxed) {
            answer.set(TOKEN_WAIVED, "true".to_owned());
        }

        let reached = self.reached.lock();
        if let [(range, token)] = &reached[..] {
            answer.headers.insert(RANGE_ID, range.0.into());
            answer.headers.insert(LSN, token.lsn.0.into());
        }
        if !reached.is_empty() {
            let mut header = String::with_capacity(32);
            for (range, token) in reached.iter() {
                let comma = if header.is_empty() { "" } else { "," };
                write!(header, "{comma}{}:{token}", range.0).expect("writing to a string cannot fail");
            }
            answer.set(SESSION_TOKEN, header);
        }
    }
}
