//! What a script's `getCollection()` stands for: one transaction, reached through links.

use std::time::{Duration, Instant};

use orrery_model::request::{Page, Scope};
use orrery_model::rid::Child;
use orrery_model::{Error, Reply, Rid};
use orrery_script::{Answer, Call, Collection, Finished, Invocation, Links, Procedure, ScriptError};
use orrery_store::derived::size;

use crate::item::{self, Step, Verb};
use crate::outcome::{Attempt, Stop, split};
use crate::transaction::{LOGICAL_PARTITION_BYTES_MAX, TRANSACTION_BYTES_MAX, Transaction};
use crate::{charge, list, query};

/// The scripts of one request, which share a transaction and a time limit.
pub(crate) struct Session<'s, 'a> {
    pub transaction: &'s mut Transaction<'a>,
    pub charge: u64,
    pub log: String,
    started: Instant,
    time_limit: Duration,
}

impl<'s, 'a> Session<'s, 'a> {
    pub fn new(transaction: &'s mut Transaction<'a>, time_limit: Duration) -> Session<'s, 'a> {
        Session { transaction, charge: 0, log: String::new(), started: Instant::now(), time_limit }
    }

    /// Fills in what the invocation says about the container.
    pub fn run(&mut self, source: &str, invocation: Invocation<'_>) -> Attempt<Finished> {
        let container = self.transaction.context.container;
        let invocation = Invocation {
            links: Links {
                self_link: Rid::Container(container.id).self_link().to_string(),
                alt_link: format!("dbs/{}/colls/{}", container.database, container.name),
            },
            kilobytes_used: size::estimated_bytes(self.transaction.base(), self.transaction.key)? >> 10,
            kilobytes_max: LOGICAL_PARTITION_BYTES_MAX >> 10,
            ..invocation
        };
        let time_left =
            self.time_limit.checked_sub(self.started.elapsed()).ok_or(ScriptError::OutOfTime(self.time_limit))?;
        // Rounded up, so that a message names the limit and not a hair less.
        let mut procedure = Procedure::new(source, Duration::from_millis(time_left.as_micros().div_ceil(1000) as u64))?;
        self.charge += charge::SCRIPT;
        let finished = procedure.run(&invocation, self);
        self.log = procedure.log();
        finished
    }

    fn carry_out(&mut self, call: &Call) -> Attempt<Reply> {
        let (context, key) = (self.transaction.context, self.transaction.key);
        let page = |size: &u32, continuation: &Option<String>| Page {
            items_max: Some(*size),
            continuation: continuation.clone(),
        };
        match call {
            Call::Create { link, item, generate_id } => self.store(Verb::Create, link, item, *generate_id, &None),
            Call::Upsert { link, item, generate_id, etag } => self.store(Verb::Upsert, link, item, *generate_id, etag),
            Call::Replace { link, item, etag } => {
                let id = self.item_id(link)?;
                item::apply(self.transaction, Step::new(Verb::Replace, &id, item.as_bytes()).if_match(etag))
            }
            Call::Read { link, if_none_match } => {
                let id = self.item_id(link)?;
                item::apply(self.transaction, Step::new(Verb::Read, &id, &[]).if_none_match(if_none_match))
            }
            Call::Delete { link, etag } => {
                let id = self.item_id(link)?;
                item::apply(self.transaction, Step::new(Verb::Delete, &id, &[]).if_match(etag))
            }
            Call::List { link, page_size, continuation } => {
                self.check_container(link)?;
                list::items(
                    context,
                    &self.transaction.view()?,
                    &Scope::Key(key.clone()),
                    &page(page_size, continuation),
                )
            }
            Call::Query { link, query, page_size, continuation } => {
                self.check_container(link)?;
                let view = self.transaction.view()?;
                let mut reply =
                    query::run_in_script(context, &view, key, query.as_bytes(), &page(page_size, continuation))?;
                reply.error.take().map_or(Ok(reply), |error| Err(error.into()))
            }
        }
    }

    fn store(
        &mut self,
        verb: Verb,
        link: &str,
        item: &str,
        generate_id: bool,
        etag: &Option<String>,
    ) -> Attempt<Reply> {
        self.check_container(link)?;
        // An etag has the shape of a GUID, and no other region draws the same.
        let with_id = item.strip_prefix('{').filter(|_| generate_id).map(|rest| {
            let comma = if rest == "}" { "" } else { "," };
            format!(r#"{{"id":{}{comma}{rest}"#, self.transaction.context.ids.etag())
        });
        item::apply(self.transaction, Step::new(verb, "", with_id.as_deref().unwrap_or(item).as_bytes()).if_match(etag))
    }

    fn check_container(&self, link: &str) -> Result<(), Error> {
        match self.below_container(link)?.1[..] {
            [] | ["docs"] => Ok(()),
            _ => Err(Error::bad_request(format!(
                "The link {link:?} must be the container's, as getSelfLink() returns it."
            ))),
        }
    }

    /// After the container's self link comes an item's rid or, as merge procedures often have it, its id.
    fn item_id(&mut self, link: &str) -> Attempt<String> {
        let (is_self_link, rest) = self.below_container(link)?;
        let (["docs", name] | [name]) = rest[..] else {
            return Err(Error::bad_request(format!("The link {link:?} does not name an item.")).into());
        };
        let rid = Rid::parse_child(name, self.transaction.context.container.id, Child::Item).filter(|_| is_self_link);
        Ok(rid.map_or(Ok(None), |rid| self.transaction.id_of(rid))?.unwrap_or_else(|| name.to_owned()))
    }

    /// Whether the link names the container by rid, and the segments that follow.
    fn below_container<'l>(&self, link: &'l str) -> Result<(bool, Vec<&'l str>), Error> {
        let container = self.transaction.context.container;
        let segments: Vec<&str> = link.split('/').filter(|segment| !segment.is_empty()).collect();
        if let ["dbs", database, "colls", name, ref rest @ ..] = segments[..] {
            let is_self_link = Rid::parse(name) == Some(Rid::Container(container.id));
            if is_self_link || (database == container.database && name == container.name) {
                return Ok((is_self_link, rest.to_vec()));
            }
        }
        Err(Error::bad_request(format!("The link {link:?} lies outside the container, which a script cannot leave.")))
    }
}

impl Collection for Session<'_, '_> {
    type Fault = Stop;

    fn call(&mut self, call: Call) -> Attempt<Result<Answer, Error>> {
        let reply = split(self.carry_out(&call))?;
        self.charge += reply.as_ref().map_or(charge::LOOKUP, |reply| reply.charge);
        Ok(reply.map(|reply| Answer {
            body: (!reply.body.is_empty()).then(|| String::from_utf8_lossy(&reply.body).into_owned()),
            continuation: reply.continuation,
            not_modified: reply.status == 304,
        }))
    }

    fn is_nearly_full(&self) -> bool {
        self.transaction.bytes() >= TRANSACTION_BYTES_MAX / 2
    }
}
