//! Sends the workload's requests, one at a time for each session, and tells it what became of them.

use std::collections::BTreeMap;
use std::time::Duration;

use orrery_history::{Ask, History, Key, Options, Outcome, Tenure, Workload};
use orrery_model::{Error, Reply};
use orrery_replication::{Call, CallId};
use rand::RngExt;

use crate::bank::Bank;
use crate::query::KeyQuery;
use crate::{REGIONS, World, millis, seconds};

/// A client that has waited this long goes on without knowing.
const CLIENT_TIMEOUT: Duration = seconds(3);

pub struct Load {
    workload: Workload,
    /// For each session: the call that it waits for, if any, and when it next acts by itself.
    sessions: Vec<(Option<CallId>, Duration)>,
    /// By session, for those whose call is a query's.
    queries: BTreeMap<usize, KeyQuery>,
    pause_max: Duration,
    /// Runs beside the workload until that stops.
    pub bank: Option<Bank>,
}

impl Load {
    pub fn new(options: Options, pause_max: Duration) -> Load {
        let sessions = vec![(None, Duration::ZERO); options.sessions];
        Load { workload: Workload::new(options), sessions, queries: BTreeMap::new(), pause_max, bank: None }
    }

    pub fn run_until(&mut self, world: &mut World, limit: Duration) {
        while world.now() < limit {
            let next = self
                .sessions
                .iter()
                .map(|(_, at)| *at)
                .chain(self.bank.as_ref().map(Bank::wake_at))
                .fold(limit, Duration::min);
            while world.answers.is_empty() && world.step(next) {}
            for session in 0..self.sessions.len() {
                self.tend(world, session);
            }
            self.bank.iter_mut().for_each(|bank| bank.tend(world));
            world.answers.clear();
        }
    }

    fn tend(&mut self, world: &mut World, session: usize) {
        let (call, due) = self.sessions[session];
        let answer = call.and_then(|call| world.answers.remove(&call));
        if call.is_some() && (answer.is_some() || world.now() >= due) {
            self.complete(world, session, answer.flatten());
            // Many pauses are very short, since that is when a replica is behind.
            let pause = self.pause_max.mul_f64(world.rng.random::<f64>().powi(3));
            self.sessions[session] = (None, world.now() + Duration::from_micros(pause.as_micros() as u64 + 10));
        } else if call.is_none() && world.now() >= due {
            self.sessions[session] = self.send(world, session);
        }
    }

    fn complete(&mut self, world: &World, session: usize, reply: Option<Reply>) {
        let reply = match self.queries.remove(&session) {
            Some(query) => reply.map(|reply| query.page(reply)),
            None => reply,
        };
        self.workload.complete(session, world.now(), reply.as_ref());
    }

    fn send(&mut self, world: &mut World, session: usize) -> (Option<CallId>, Duration) {
        let (now, hub) = (world.now(), world.catalog().hub_name());
        // Clients are slow to hear of a new hub.
        if let Some(hub) = REGIONS.iter().position(|name| *name == hub).filter(|_| world.rng.random_ratio(1, 10)) {
            self.workload.set_hub(hub);
        }
        let Some(step) = self.workload.next(session, now) else { return (None, Duration::MAX) };
        let container = world.container().id;
        // A paused node accepts the connection, and answers from the past when it wakes.
        let mut nodes = world.names(REGIONS[step.region]);
        nodes.retain(|name| world.catalog_of(name).is_some_and(|catalog| catalog.newest_range(container).is_some()));
        if nodes.is_empty() {
            self.workload.complete(session, now, Some(&Error::unavailable("The connection was refused.").into()));
            return (None, now + millis(100));
        }
        let node = nodes.swap_remove(world.rng.random_range(0..nodes.len()));
        let key = step.key.to_string();
        let operation = match step.ask {
            Ask::Call(operation) => operation,
            Ask::Query(text) => {
                let query = KeyQuery::new(world.container(), world.epk(&key), text);
                self.queries.entry(session).insert_entry(query).get().operation()
            }
        };
        let request = world.request(&node, &key, step.level, step.token, operation);
        (Some(world.send(&node, Call::Item(request))), now + CLIENT_TIMEOUT)
    }

    /// Lets the requests that are under way end, and starts no more.
    pub fn stop(&mut self, world: &mut World) {
        for session in 0..self.sessions.len() {
            if let (Some(call), _) = std::mem::replace(&mut self.sessions[session], (None, Duration::MAX)) {
                let reply = world.answer(call);
                self.complete(world, session, reply);
            }
        }
    }

    /// Reads the change feeds to their ends. The account must have converged.
    pub fn finish(mut self, world: &mut World) -> History {
        self.workload.settle(world.now());
        self.sessions.fill((None, world.now()));
        self.pause_max = Duration::ZERO;
        let deadline = world.now() + seconds(120);
        while self.sessions.iter().any(|(_, due)| *due != Duration::MAX) {
            assert!(world.now() < deadline, "the change feeds never end");
            self.run_until(world, world.now() + millis(50));
        }
        let mut history = self.workload.into_history();
        // Keys that share a partition after the last split have always shared one.
        let route =
            |key: Key| Some((key, world.catalog().route(world.container().id, &world.epk(&key.to_string()))?.range.0));
        history.partitions = history.operations.iter().filter_map(|operation| route(operation.key)).collect();
        (history.outages, history.restores) = (world.outages(), world.restores.clone());
        let founded =
            world.catalogs.iter().filter(|(_, catalog)| catalog.schema().container(world.container().id).is_some());
        history.had_one_write_region =
            founded.map(|(_, catalog)| catalog.policy()).any(|policy| !policy.multi_region_writes);
        history.tenures = tenures(world, &history);
        history.replicas = vec![world.final_state()];
        history.operations.iter().for_each(|operation| tracing::trace!(?operation));
        tracing::trace!(replicas = ?history.replicas);
        history
    }
}

/// A region is the write region from the first write that it acknowledges in an epoch, until the catalog names another.
fn tenures(world: &World, history: &History) -> Vec<Tenure> {
    let mut namings: Vec<_> = world.catalogs.iter().map(|(at, catalog)| (*at, catalog)).collect();
    namings.dedup_by_key(|(_, catalog)| catalog.epoch());
    let tenure = |(index, (named, catalog)): (usize, &(Duration, &std::sync::Arc<orrery_replication::Catalog>))| {
        let region = REGIONS.iter().position(|name| *name == catalog.hub_name())?;
        let until = namings.get(index + 1).map_or(Duration::MAX, |(at, _)| *at);
        let writes =
            history.operations.iter().filter(|write| write.outcome == Outcome::Applied && write.region == region);
        let writes = writes.filter(|write| write.start >= *named);
        // Each partition is taken over by itself.
        let first_in =
            |partition: &u32| writes.clone().find(|write| history.partitions.get(&write.key) == Some(partition));
        let from =
            history.partitions.values().try_fold(*named, |from, partition| Some(from.max(first_in(partition)?.end)))?;
        (from < until).then_some(Tenure { region, from, until })
    };
    namings.iter().enumerate().filter_map(tenure).collect()
}
