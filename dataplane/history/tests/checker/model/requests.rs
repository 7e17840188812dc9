//! How a region of the model answers the workload's requests.

use std::rc::Rc;

use orrery_history::{Ask, Key, Step, Value};
use orrery_model::ConsistencyLevel::{BoundedStaleness, Eventual, Strong};
use orrery_model::request::{FeedStart, ItemOperation, Page};
use orrery_model::{Lsn, Operation, RegionId, Reply, SessionToken};
use rand::RngExt;
use serde_json::{Value as Json, json};

use super::{Edit, Flaw, Model, State, Version, Write, state_in};

const IDS: [&str; 3] = ["a", "b", "c"];

fn index_of(id: &str) -> usize {
    IDS.iter().position(|known| *known == id).unwrap()
}

fn render(key: Key, item: usize, version: Version) -> Json {
    json!({"id": IDS[item], "key": key.to_string(), "value": version.value.0, "_etag": version.etag.to_string()})
}

pub fn render_all(key: Key, state: State) -> Vec<Json> {
    (0..3).filter_map(|item| Some(render(key, item, state[item]?))).collect()
}

/// A single write as an operation of a batch.
fn as_batch_entry(operation: &ItemOperation) -> Json {
    let parse = |body: &[u8]| serde_json::from_slice::<Json>(body).unwrap();
    match operation {
        ItemOperation::Create { body } => json!({"operationType": "Create", "resourceBody": parse(body)}),
        ItemOperation::Upsert { body, .. } => json!({"operationType": "Upsert", "resourceBody": parse(body)}),
        ItemOperation::Replace { body, if_match, .. } => {
            json!({"operationType": "Replace", "resourceBody": parse(body), "ifMatch": if_match})
        }
        ItemOperation::Delete { id, if_match } => json!({"operationType": "Delete", "id": id, "ifMatch": if_match}),
        other => panic!("the workload does not write with {other:?}"),
    }
}

impl Model {
    pub fn serve(&mut self, step: &Step) -> Reply {
        let listing = Operation::List(Page::default());
        let operation = if let Ask::Call(operation) = &step.ask { operation } else { &listing };
        let (region, key, is_write) = (step.region, step.key, operation.is_write());
        let is_hub = self.hub == region || self.offline == Some(region);
        if is_write && !is_hub && self.options.resolution.is_none() {
            return Reply::new(403, "");
        }
        let waits = !self.has(if is_write { Flaw::WritesDoNotWait } else { Flaw::ReadsDoNotWait });
        if waits && !self.wait(step) {
            return Reply::new(503, "");
        }
        let reply = match operation {
            Operation::Item { operation: ItemOperation::Read { id, .. }, .. } => {
                let found = self.read(region, key)[index_of(id)].map(|version| render(key, index_of(id), version));
                found.map_or(Reply::new(404, ""), |item| Reply::new(200, item.to_string()))
            }
            Operation::List(_) => Reply::new(200, json!(render_all(key, self.read(region, key))).to_string()),
            Operation::Item { operation, .. } => {
                let result = &self.write(region, key, &[as_batch_entry(operation)])[0];
                let etag = result["eTag"].as_str().map(String::from);
                Reply { etag, ..Reply::new(result["statusCode"].as_u64().unwrap() as u16, "") }
            }
            Operation::Batch { body } => {
                let entries: Vec<Json> = serde_json::from_slice(body).unwrap();
                Reply::new(207, json!(self.write(region, key, &entries)).to_string())
            }
            Operation::ChangeFeed { all_versions, start, .. } => self.feed(region, key, *all_versions, *start),
            other => panic!("the workload does not send {other:?}"),
        };
        if is_write && self.has(Flaw::AppliesWhatItRefuses) && self.rng.random_ratio(1, 10) {
            return Reply::new(503, "");
        }
        let own = &self.regions[region];
        let sequence = |origin: usize| if origin == region { own.writes.len() } else { own.verdicts[origin] };
        let origins = (0..3).filter(|_| self.options.resolution.is_some());
        let origins = origins.map(|origin| (RegionId(origin as _), sequence(origin) as u64)).collect();
        Reply { session: Some(SessionToken { version: 1, lsn: Lsn(own.lsn()), origins }), ..reply }
    }

    /// Replicates as much as the step's level demands. False if the region cannot keep the promise.
    fn wait(&mut self, step: &Step) -> bool {
        let (region, is_offline) = (step.region, self.offline == Some(step.region));
        let (mut lsn, mut verdicts) = (0, [0; 3]);
        if let Some(token) = &step.token {
            lsn = token.lsn.0;
            token.origins.iter().for_each(|(origin, sequence)| verdicts[origin.0 as usize] = *sequence as usize);
        } else if step.level >= BoundedStaleness && is_offline {
            return false;
        } else if step.level == Strong || step.level == BoundedStaleness && self.options.level == Strong {
            lsn = self.regions[self.hub].lsn();
        } else if step.level == BoundedStaleness && self.has(Flaw::DoesNotThrottle) {
            return region == self.hub;
        } else if let Some(bounds) = self.options.staleness.filter(|_| step.level == BoundedStaleness) {
            verdicts = self.regions.each_ref().map(|origin| origin.writes_beyond(bounds, self.now));
        }
        // What an offline region has stranded counts as reached.
        for origin in (0..3).filter(|origin| *origin != region) {
            while !is_offline && self.regions[self.hub].verdicts[origin] < verdicts[origin] && self.send(origin) {}
            while self.regions[region].verdicts[origin] < verdicts[origin] && self.ship(region) {}
            if is_offline && self.regions[region].verdicts[origin] < verdicts[origin] {
                return false;
            }
        }
        while self.regions[region].lsn() < lsn && self.ship(region) {}
        if step.level > Eventual && self.view(region, step.key).1 {
            while self.send(region) {}
            while self.ship(region) {}
        }
        self.regions[region].lsn() >= lsn
    }

    /// The confirmed state under the region's tentative writes, and whether the two clash.
    fn view(&self, region: usize, key: Key) -> (State, bool) {
        let own = &self.regions[region];
        let (mut state, mut clashes) = (state_in(&own.log, key), false);
        let tentative = own.writes[own.verdicts[region]..].iter().filter(|write| write.key == key);
        for edit in tentative.flat_map(|write| &write.edits) {
            clashes |= std::mem::replace(&mut state[edit.item], edit.after) != edit.before;
        }
        (state, clashes)
    }

    fn read(&self, region: usize, key: Key) -> State {
        let (mut state, log) = (self.view(region, key).0, &self.regions[region].log);
        if self.has(Flaw::OneItemLags) {
            state[0] = state_in(&log[..log.len().saturating_sub(2)], key)[0];
        }
        state
    }

    fn write(&mut self, region: usize, key: Key, entries: &[Json]) -> Vec<Json> {
        let (state, mut edits, mut results) = (self.view(region, key).0, Vec::new(), Vec::new());
        for (index, entry) in entries.iter().enumerate() {
            let item = index_of(entry["id"].as_str().or(entry["resourceBody"]["id"].as_str()).unwrap());
            let (before, expected) = (state[item], entry["ifMatch"].as_str());
            let status = match (entry["operationType"].as_str().unwrap(), before) {
                ("Create", Some(_)) => 409,
                ("Create" | "Upsert", None) => 201,
                (_, None) => 404,
                (_, Some(before)) if expected.is_some_and(|etag| etag != before.etag.to_string()) => 412,
                _ => 200,
            };
            if status >= 400 {
                return (0..entries.len())
                    .map(|at| json!({"statusCode": if at == index { status } else { 424 }}))
                    .collect();
            }
            self.etags += 1;
            let (etag, rid) = (self.etags, before.map_or(self.etags, |before| before.rid));
            let after =
                entry["resourceBody"]["value"].as_u64().map(|value| Version { value: Value(value as u32), etag, rid });
            edits.push(Edit { item, before, after });
            results.push(json!({"statusCode": status, "eTag": etag.to_string()}));
        }
        self.regions[region].writes.push(Rc::new(Write { key, edits, at: self.now }));
        if self.hub == region || self.offline == Some(region) {
            while self.confirm(region, region) {}
        }
        results
    }

    fn feed(&self, region: usize, key: Key, all_versions: bool, start: FeedStart) -> Reply {
        let own = &self.regions[region];
        let position = match start {
            FeedStart::After(position) => position.0,
            FeedStart::Now => own.lsn(),
            _ => 0,
        };
        let entries = own.log.iter().filter(|entry| entry.lsn > position && entry.key == key);
        let changes: Vec<_> = entries.flat_map(|entry| entry.stored.clone()).collect();
        let record = |(index, &(item, version)): (usize, &(usize, Option<Version>))| match version {
            Some(version) if all_versions => Some(json!({"current": render(key, item, version)})),
            None if all_versions => Some(json!({"metadata": {"operationType": "delete", "id": IDS[item]}})),
            _ if changes[index + 1..].iter().any(|(later, _)| *later == item) => None,
            _ => version.map(|version| render(key, item, version)),
        };
        let mut records: Vec<Json> = changes.iter().enumerate().filter_map(record).collect();
        if self.has(Flaw::FeedRunsBackwards) {
            records.reverse();
        }
        let status = if records.is_empty() { 304 } else { 200 };
        Reply { etag: Some(position.max(own.lsn()).to_string()), ..Reply::new(status, json!(records).to_string()) }
    }
}
