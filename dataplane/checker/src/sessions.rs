//! Carries the workload's steps to the regions over REST, and their answers back. All sessions share one task.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use futures::future::join_all;
use orrery_client::{Container, Request, Response};
use orrery_history::{Ask, History, Key, Options, Step, Workload};
use orrery_model::request::{FeedStart, ItemOperation};
use orrery_model::{Error, Operation, Reply, SessionToken};
use tokio::time::{sleep, sleep_until};

use crate::scratch::Scratch;
use crate::subject::POLL_INTERVAL;

/// Short, so that a region that hangs holds up few sessions. A write that takes longer is of unknown outcome.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const DRAIN_PATIENCE: Duration = Duration::from_secs(5);
const REFUSAL_PAUSE: Duration = Duration::from_millis(20);

pub struct Sessions<'a> {
    scratch: &'a Scratch<'a>,
    count: usize,
    /// The least time from one request of a session to its next.
    interval: Duration,
    started: Instant,
    is_stopped: Cell<bool>,
    workload: RefCell<Workload>,
    /// The partition key range of each key, as the tokens name it.
    ranges: RefCell<BTreeMap<Key, u32>>,
}

impl<'a> Sessions<'a> {
    pub fn new(options: Options, scratch: &'a Scratch<'a>, rate: u32, started: Instant) -> Sessions<'a> {
        Sessions {
            scratch,
            count: options.sessions,
            interval: Duration::from_secs(options.sessions as u64) / rate,
            started,
            is_stopped: Cell::new(false),
            workload: RefCell::new(Workload::new(options)),
            ranges: RefCell::default(),
        }
    }

    /// Returns after [`stop`](Self::stop), once every request has its answer or has timed out.
    pub async fn run(&self) {
        let run = |session| async move {
            while !self.is_stopped.get() {
                let next = Instant::now() + self.interval;
                self.take_step(session).await;
                while !self.is_stopped.get() && Instant::now() < next {
                    sleep_until(next.min(Instant::now() + POLL_INTERVAL).into()).await;
                }
            }
        };
        join_all((0..self.count).map(run)).await;
    }

    pub fn stop(&self) {
        self.is_stopped.set(true);
    }

    /// Reads every change feed to its end, and says whether it could. Every region must have every write by now.
    pub async fn drain(&self) -> bool {
        self.workload.borrow_mut().settle(self.started.elapsed());
        let drain = |session| async move {
            let mut last_success = Instant::now();
            while let Some(succeeded) = self.take_step(session).await {
                match succeeded {
                    true => last_success = Instant::now(),
                    false if last_success.elapsed() > DRAIN_PATIENCE => return false,
                    false => sleep(REFUSAL_PAUSE).await,
                }
            }
            true
        };
        !join_all((0..self.count).map(drain)).await.contains(&false)
    }

    pub fn set_hub(&self, region: usize) {
        self.workload.borrow_mut().set_hub(region);
    }

    pub fn into_history(self) -> History {
        History { partitions: self.ranges.into_inner(), ..self.workload.into_inner().into_history() }
    }

    /// Says whether the request succeeded, or `None` if the session has nothing more to do.
    async fn take_step(&self, session: usize) -> Option<bool> {
        let step = self.workload.borrow_mut().next(session, self.started.elapsed())?;
        let (key, client) = (step.key, self.scratch.regions[step.region].clone().with_timeout(REQUEST_TIMEOUT));
        let request = request(&self.scratch.container, step, self.ranges.borrow().get(&key).copied());
        let reply = match client.send(&request).await {
            Ok(response) => Some(self.reply(key, response)),
            Err(error @ orrery_client::Error::NotSent { .. }) => Some(Error::unavailable(error.to_string()).into()),
            Err(_) => None,
        };
        self.workload.borrow_mut().complete(session, self.started.elapsed(), reply.as_ref());
        Some(reply.is_some_and(|reply| reply.error.is_none()))
    }

    fn reply(&self, key: Key, response: Response) -> Reply {
        let entry = SessionToken::entries(response.session()).next().and_then(Result::ok);
        self.ranges.borrow_mut().extend(entry.as_ref().map(|(range, _)| (key, range.0)));
        let refusal = || Error::new(response.status, response.message()).with_substatus(response.substatus());
        Reply {
            status: response.status,
            error: (!response.is_success()).then(refusal),
            etag: response.etag().map(str::to_owned),
            continuation: response.continuation().map(str::to_owned),
            session: entry.map(|(_, token)| token),
            body: response.body,
            ..Reply::default()
        }
    }
}

fn request(container: &Container, step: Step, range: Option<u32>) -> Request {
    let key = step.key.to_string();
    let token = range.zip(step.token).map(|(range, token)| format!("{range}:{token}")).unwrap_or_default();
    let request = match step.ask {
        Ask::Call(operation) if operation.is_write() => call(container, key, operation),
        Ask::Call(operation) => call(container, key, operation).level(step.level),
        Ask::Query(text) => container.query(text).key(key).level(step.level),
    };
    request.session(&token)
}

fn call(container: &Container, key: String, operation: Operation) -> Request {
    let conditional =
        |request: Request, etag: Option<String>| etag.iter().fold(request, |request, etag| request.if_match(etag));
    match operation {
        Operation::Item { operation, .. } => match operation {
            ItemOperation::Read { id, .. } => container.read(key, &id),
            ItemOperation::Create { body } => container.create(key, body),
            ItemOperation::Upsert { body, if_match, .. } => conditional(container.upsert(key, body), if_match),
            ItemOperation::Replace { id, body, if_match } => conditional(container.replace(key, &id, body), if_match),
            ItemOperation::Patch { id, body, if_match } => conditional(container.patch(key, &id, body), if_match),
            ItemOperation::Delete { id, if_match } => conditional(container.delete(key, &id), if_match),
        },
        Operation::Batch { body } => container.batch(key, body),
        Operation::List(_) => container.list().key(key),
        Operation::ChangeFeed { all_versions, start, items_max } => {
            let feed = if all_versions { container.all_changes() } else { container.changes() };
            let feed = feed.key(key).items_max(items_max.unwrap_or(1000));
            match start {
                FeedStart::After(position) => feed.if_none_match(&format!("\"{}\"", position.0)),
                _ => feed,
            }
        }
        other => unreachable!("the workload never asks for {other:?}"),
    }
}
