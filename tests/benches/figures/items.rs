//! Items of 1 KB, and requests for them whose every answer is checked.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use orrery_client::{Client, Container, Request, Response};
use orrery_model::ConsistencyLevel;
use orrery_tests::{Account, Dev, client};
use rand::distr::{Alphanumeric, SampleString};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::measure::each;
use crate::processor::Processes;

pub const REGIONS: [&str; 3] = ["East", "West", "North"];
/// A container with no index.
pub const PLAIN: &str = "plain";
const ITEM_BYTES: usize = 1024;
/// The items that share a partition key, so that a batch can load them.
const ITEMS_PER_KEY: u64 = 50;

/// Random, so that compression gains no more than it would on real text.
static TEXT: LazyLock<String> = LazyLock::new(|| Alphanumeric.sample_string(&mut SmallRng::seed_from_u64(0), 1 << 22));
static VERSIONS: AtomicU64 = AtomicU64::new(0);

/// Four nodes a region, and the container [`PLAIN`].
pub fn account(regions: usize) -> Account {
    let no_index = json!({"indexingPolicy": {"indexingMode": "none", "automatic": false}});
    Account::new("bench", &REGIONS[..regions]).nodes(4).container(PLAIN, no_index)
}

/// `dev` itself and its nodes.
pub fn processes(dev: &Dev) -> Processes {
    Processes::under([dev.pid()])
}

pub fn container(name: &str) -> Container {
    Container::new("bench", name)
}

pub fn key(number: u64) -> String {
    (number / ITEMS_PER_KEY).to_string()
}

/// How the item's JSON begins.
pub fn opening(number: u64) -> String {
    format!(r#"{{"id":"{number}","#)
}

/// Ten properties. All but the id and the key differ from one version to the next.
pub fn item(number: u64) -> String {
    let version = VERSIONS.fetch_add(1, Ordering::Relaxed);
    let mut rng = SmallRng::seed_from_u64(version);
    let (quantity, cents, is_paid) = (rng.random_range(0..100), rng.random_range(0..100_000), rng.random::<bool>());
    let mut text = |length: usize| &TEXT[rng.random_range(0..TEXT.len() - length)..][..length];
    let (opening, key, name, city, status) = (opening(number), key(number), text(16), text(3), text(1));
    let mut json = format!(
        r#"{opening}"pk":"{key}","version":{version},"quantity":{quantity},"cents":{cents},"paid":{is_paid},"name":"{name}","city":"{city}","status":"{status}","note":""#
    );
    json.push_str(text(ITEM_BYTES - json.len() - 2));
    json + r#""}"#
}

/// One container, through some endpoints. The `client` of a request chooses among them.
pub struct Items {
    endpoints: Vec<Client>,
    container: Container,
}

impl Items {
    pub fn at(endpoints: impl IntoIterator<Item = String>, name: &str) -> Items {
        Items { endpoints: endpoints.into_iter().map(|url| client(&url)).collect(), container: container(name) }
    }

    /// Straight to the nodes, as a Service would spread the connections, and not through the proxy of `dev`.
    pub fn in_region(dev: &Dev, region: usize, name: &str) -> Items {
        Items::at(dev.nodes(REGIONS[region]).into_iter().map(|node| node.endpoint), name)
    }

    pub async fn try_send(&self, client: u64, request: &Request) -> Result<Response, orrery_client::Error> {
        self.endpoints[client as usize % self.endpoints.len()].send(request).await
    }

    /// Waits out a 429, as an SDK does. Any other failure ends the benchmark.
    pub async fn send(&self, client: u64, request: &Request) -> Response {
        loop {
            let response = self.try_send(client, request).await.unwrap();
            let Some(pause) = response.retry_after() else { return response.success().unwrap() };
            tokio::time::sleep(pause).await;
        }
    }

    pub fn upsert_request(&self, number: u64) -> Request {
        self.container.upsert(key(number), item(number))
    }

    pub fn read_request(&self, number: u64, level: ConsistencyLevel) -> Request {
        self.container.read(key(number), &number.to_string()).level(level)
    }

    pub async fn upsert(&self, client: u64, number: u64) -> Response {
        checked(self.send(client, &self.upsert_request(number)).await, number)
    }

    pub async fn read(&self, client: u64, number: u64, level: ConsistencyLevel, token: &str) -> Response {
        checked(self.send(client, &self.read_request(number, level).session(token)).await, number)
    }

    /// Writes the items below `count`.
    pub async fn fill(&self, count: u64) {
        each(count.div_ceil(ITEMS_PER_KEY), 8, async |batch| {
            let numbers = batch * ITEMS_PER_KEY..count.min((batch + 1) * ITEMS_PER_KEY);
            let upsert = |number| format!(r#"{{"operationType":"Upsert","resourceBody":{}}}"#, item(number));
            let body = format!("[{}]", numbers.map(upsert).collect::<Vec<_>>().join(","));
            assert_eq!(self.send(batch, &self.container.batch(batch.to_string(), body)).await.status, 200);
        })
        .await;
    }
}

fn checked(response: Response, number: u64) -> Response {
    assert!(is_item(&response.body, number), "item {number} was answered with {response:?}");
    response
}

pub fn is_item(json: &[u8], number: u64) -> bool {
    json.len() >= ITEM_BYTES && json.starts_with(opening(number).as_bytes())
}
