//! An account of one region and one container, on pods that the test itself looks after.

use std::sync::OnceLock;

use orrery_admin::pki::Authority;
use orrery_admin::{Bootstrap, Credentials, FoundingRecord, bootstrap};
use orrery_client::{BlockingClient, Container, Request};
use orrery_model::account::{Desire, DesiredAccount, DesiredNode, DesiredRegion, Founding};
use orrery_model::schema::DeclaredContainer;
use orrery_model::status::NodeState;
use orrery_tests::{Ports, Turn, wait_for};
use serde_json::json;

use super::pod::{Pod, RUNTIME, admin_credentials, authority};

pub fn orders() -> Container {
    Container::new("shop", "orders")
}

/// Of an item that no compression makes much smaller.
pub fn upsert(id: &str, padding_bytes: usize) -> Request {
    let padding: String = (0..padding_bytes).map(|_| char::from(rand::random_range(b'a'..=b'z'))).collect();
    orders().upsert(id, json!({"id": id, "padding": padding}).to_string())
}

#[track_caller]
pub fn status_of(client: &BlockingClient, request: &Request) -> u16 {
    client.send(request).unwrap().status
}

pub struct Region {
    pub pods: Vec<Pod>,
    pub authority: Authority,
    pub admin: Credentials,
    _ports: Ports,
    _turn: Option<Turn>,
}

impl Region {
    /// `prepare` is given each pod before it starts, with its number.
    pub fn start(nodes: u16, prepare: impl Fn(u16, &mut Pod)) -> Region {
        let turn = (nodes > 1).then(Turn::take);
        let (ports, authority) = (Ports::reserve(), authority());
        let start = |number| {
            let mut pod = Pod::new(&format!("shop-east-{number}"), ports.first() + number, &authority);
            prepare(number, &mut pod);
            pod.start();
            pod
        };
        let pods = (0..nodes).map(start).collect();
        let region = Region { pods, admin: admin_credentials(&authority), authority, _ports: ports, _turn: turn };
        region.found();
        region.wait_until_in_sync();
        region
    }

    fn found(&self) {
        let nodes = self.pods.iter().map(|pod| DesiredNode { name: pod.name.clone(), address: pod.peer.clone() });
        let east = DesiredRegion { name: "East".into(), endpoint: self.pods[0].url("gateway"), nodes: nodes.collect() };
        let (name, partition_bytes_max) = ("shop".into(), u64::MAX);
        let account =
            DesiredAccount { name, generation: 1, regions: vec![east], partition_bytes_max, ..Default::default() };
        let founded = RUNTIME.block_on(bootstrap(&account, &self.admin, &Record::default())).unwrap();
        assert!(matches!(founded, Bootstrap::Founded(_)), "{founded:?}");

        let definition = json!({"id": "orders", "partitionKey": {"paths": ["/id"]}, "indexingPolicy": {"indexingMode": "none", "automatic": false}});
        let container = DeclaredContainer { database: "shop".into(), definition, ..Default::default() };
        let desire = Desire::Container(container.into());
        wait_for("the container", || self.pods[0].admin(&self.admin, async |node| node.desire(&desire).await).ok());
    }

    /// As the catalog's leader sees them, or none.
    pub fn nodes(&self) -> Vec<NodeState> {
        let mut answers =
            self.pods.iter().filter_map(|pod| pod.admin(&self.admin, async |node| node.status().await).ok());
        let status = answers.find(|status| status.authoritative && status.pending.is_empty());
        status.into_iter().flat_map(|status| status.regions).flat_map(|region| region.nodes).collect()
    }

    /// What the operator waits for before it restarts a pod.
    pub fn wait_until_in_sync(&self) {
        wait_for("every node to be ready and in step", || {
            let ready =
                self.pods.iter().all(|pod| pod.probe("/readyz").0 == 200 && pod.metric("orrery_replicas{") > 0.0);
            (ready && self.nodes().iter().filter(|node| node.up && node.in_sync).count() == self.pods.len())
                .then_some(())
        });
    }

    /// The number of the pod that leads the container's one partition.
    pub fn leader(&self) -> usize {
        wait_for("a leader", || self.pods.iter().position(|pod| pod.metric("orrery_leaders{") > 0.0))
    }
}

#[derive(Default)]
struct Record(OnceLock<Founding>);

impl FoundingRecord for Record {
    async fn load(&self) -> Result<Option<Founding>, String> {
        Ok(self.0.get().cloned())
    }

    async fn create(&self, founding: &Founding) -> Result<Founding, String> {
        Ok(self.0.get_or_init(|| founding.clone()).clone())
    }
}
