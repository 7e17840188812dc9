//! The gateway's part in a query of one logical partition that one request to the partition answers.

use std::cell::RefCell;
use std::future::{pending, ready};

use futures::FutureExt;
use futures::future::Either;
use orrery_model::request::{Page, Scope};
use orrery_model::schema::Container;
use orrery_model::{Epk, EpkRange, Operation, Reply, Timestamp};
use orrery_query::{Query, QueryPage};

pub struct KeyQuery {
    container: Container,
    key: Epk,
    body: String,
}

impl KeyQuery {
    pub fn new(container: &Container, key: Epk, text: &str) -> KeyQuery {
        KeyQuery { container: container.clone(), key, body: serde_json::json!({ "query": text }).to_string() }
    }

    /// What to ask the partition.
    pub fn operation(&self) -> Operation {
        self.execute(None).0.expect("a query asks its partition")
    }

    /// Turns the partition's reply into the page that a client would get, less its envelope.
    pub fn page(&self, reply: Reply) -> Reply {
        if reply.error.is_some() {
            return reply;
        }
        let page = self.execute(Some(reply.clone())).1.expect("one request answers the query");
        Reply { body: page.json_array().into(), continuation: page.continuation, ..reply }
    }

    /// Runs the query from its start, as far as the first request for which there is no reply. Returns its
    /// last request, and its page if it came to the end.
    fn execute(&self, reply: Option<Reply>) -> (Option<Operation>, Option<QueryPage>) {
        let query = Query {
            container: &self.container,
            body: self.body.as_bytes(),
            scope: Scope::Key(self.key.clone()),
            ranges: &[EpkRange::ALL],
            cross_partition: true,
            page: &Page::default(),
            continuation_bytes_max: None,
            now: Timestamp::default(),
            heavy: |work| work(),
            is_late: &|| false,
        };
        let (reply, asked) = (RefCell::new(reply), RefCell::new(None));
        let ask = |_, _, operation| {
            asked.replace(Some(operation));
            reply.take().map_or(Either::Left(pending()), |reply| Either::Right(ready(reply)))
        };
        let page = orrery_query::execute(query, ask).now_or_never();
        (asked.take(), page.map(|page| page.expect("the query is valid")))
    }
}
