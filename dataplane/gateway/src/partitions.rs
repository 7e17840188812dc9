//! One request's way to the partitions of its container.
//!
//! Every call to a partition passes through here, so here it gets its consistency level and its part of the session
//! token, and the tokens of the replies are gathered. A front end must pass the keys that a request names through
//! [`Partitions::permitted`] or [`Partitions::narrow`], which keep them to what a resource token permits.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use orrery_model::request::Scope;
use orrery_model::schema::Container;
use orrery_model::{ConsistencyLevel, Epk, Error, Operation, PartitionId, RangeId, Reply, Request, Rid, SessionToken};
use orrery_query::on_credit;
use orrery_replication::{Call, Range};
use parking_lot::Mutex;

use crate::budget_wait::{BudgetWait, Retry};
use crate::exchange::Exchange;
use crate::stop::Stop;

/// The part of a token's version that replication sets. With the tag above it, a version stays below 2^53.
const REVISION_BITS: u32 = 20;

/// What a request asks for beyond the account's defaults.
#[derive(Clone, Copy, Default)]
pub struct Consistency<'a> {
    /// It may only weaken the account's.
    pub level: Option<ConsistencyLevel>,
    pub session_token: Option<&'a str>,
    /// The client knows of multi-region writes, so a satellite may take its write.
    pub allows_tentative: bool,
}

/// What a request's calls have seen, for the client's session.
pub struct Receipt {
    pub level: ConsistencyLevel,
    pub reached: Vec<(RangeId, SessionToken)>,
    /// The answer does not reflect writes that the session token names, because a failover has stranded them.
    pub is_token_waived: bool,
}

impl Receipt {
    /// As the client is to send it back.
    pub fn session_token(&self) -> Option<String> {
        let mut text = String::with_capacity(32);
        for (range, token) in &self.reached {
            let comma = if text.is_empty() { "" } else { "," };
            write!(text, "{comma}{}:{token}", range.0).expect("writing to a string cannot fail");
        }
        Some(text).filter(|text| !text.is_empty())
    }
}

pub struct Partitions<'a> {
    pub exchange: &'a Exchange<'a>,
    pub container: &'a Container,
    level: ConsistencyLevel,
    /// The request's session token, if its level has a use for one.
    session: Option<&'a str>,
    allows_tentative: bool,
    reached: Mutex<Vec<(RangeId, SessionToken)>>,
    is_token_waived: AtomicBool,
    budget_wait: BudgetWait,
}

impl<'a> Partitions<'a> {
    pub fn open(exchange: &'a Exchange<'a>, container: &'a Container, asked: Consistency<'a>) -> Result<Self, Stop> {
        let account = exchange.catalog.policy().level;
        let (level, follows_session) = match exchange.target.action {
            action if !action.has_level() => (ConsistencyLevel::Eventual, false),
            // Weakening affects only reads.
            action if action.is_write() => {
                (weakened(account, asked.level).and(Ok(account))?, account >= ConsistencyLevel::Session)
            }
            _ => weakened(account, asked.level).map(|level| (level, level == ConsistencyLevel::Session))?,
        };
        let (session, allows_tentative) = (asked.session_token.filter(|_| follows_session), asked.allows_tentative);
        // The session may have seen a split that this node has not, and its entry for a child would then be overlooked.
        if let Some((token, newest)) = session.zip(exchange.catalog.newest_range(container.id))
            && !exchange.is_fresh
            && SessionToken::names_range_after(token, newest)
        {
            return Err(Stop::Doubtful(Error::unavailable("The session token names an unknown partition key range.")));
        }
        let (reached, is_token_waived, budget_wait) = Default::default();
        Ok(Partitions { exchange, container, level, session, allows_tentative, reached, is_token_waived, budget_wait })
    }

    pub fn close(self) -> Receipt {
        Receipt {
            level: self.level,
            reached: self.reached.into_inner(),
            is_token_waived: self.is_token_waived.into_inner(),
        }
    }

    pub fn rid(&self) -> Rid {
        Rid::Container(self.container.id)
    }

    pub fn permitted(&self, key: Epk) -> Result<Epk, Error> {
        if self.exchange.confinement.key.is_some() {
            self.narrow(Scope::Key(key.clone()))?;
        }
        Ok(key)
    }

    pub fn narrow(&self, scope: Scope) -> Result<Scope, Error> {
        self.exchange.confinement.narrow(scope, &self.container.settings.partition_key)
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
    pub async fn ask(&self, range: RangeId, scope: Scope, mut operation: Operation) -> Reply {
        self.budget_wait.count_call();
        let mut can_borrow = matches!(operation, Operation::Query { .. });
        loop {
            let reply = self.ask_once(range, scope.clone(), operation.clone()).await;
            self.budget_wait.count_charge(reply.charge);
            match reply.error.as_ref().and_then(|error| self.budget_wait.retry(error, can_borrow, Instant::now())) {
                Some(Retry::After(pause)) => tokio::time::sleep(pause).await,
                Some(Retry::OnCredit) => (operation, can_borrow) = (on_credit(&operation).unwrap_or(operation), false),
                None => return reply,
            }
        }
    }

    pub async fn ask_once(&self, range: RangeId, scope: Scope, operation: Operation) -> Reply {
        let partition = PartitionId { container: self.container.id, range };
        let session = match self.session.map(|text| self.session_of(text, partition)).transpose() {
            Ok(session) => session.flatten(),
            Err(malformed) => return malformed.into(),
        };
        let request =
            Request { partition, scope, level: self.level, session, allow_tentative: self.allows_tentative, operation };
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

    fn session_of(&self, text: &str, partition: PartitionId) -> Result<Option<SessionToken>, Error> {
        let parents = self.exchange.catalog.range(partition).map_or(&[][..], |range| &range.parents);
        let token = SessionToken::binding(text, partition.range, parents)?;
        let own = token.filter(|token| [0, self.version_tag()].contains(&(token.version >> REVISION_BITS)));
        Ok(own.map(|token| SessionToken { version: token.version % (1 << REVISION_BITS), ..token }))
    }

    /// Names the container in the version of its tokens. SDKs send the tokens of a former container of the same name,
    /// and the Python SDK, with minimal responses, those of any other. Such a token binds nothing here.
    fn version_tag(&self) -> u64 {
        self.container.id.0 % (1 << 31)
    }
}

fn weakened(account: ConsistencyLevel, asked: Option<ConsistencyLevel>) -> Result<ConsistencyLevel, Error> {
    match asked.unwrap_or(account) {
        level if level <= account => Ok(level),
        level => Err(Error::bad_request(format!(
            "The request asks for consistency level {level}, which is stronger than the account's {account}. A request \
             can only weaken the level: raise the account's defaultConsistencyLevel instead."
        ))),
    }
}

#[cfg(test)]
mod tests {
    use ConsistencyLevel::*;

    use super::*;

    #[test]
    fn a_request_can_only_weaken_the_level() {
        assert_eq!(weakened(Strong, None), Ok(Strong));
        assert_eq!(weakened(Session, Some(Eventual)), Ok(Eventual));
        assert_eq!(weakened(Session, Some(Session)), Ok(Session));
        assert!(weakened(Session, Some(BoundedStaleness)).unwrap_err().message.contains("stronger"));
    }
}
