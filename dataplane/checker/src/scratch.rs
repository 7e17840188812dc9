//! The database and container that a check works in.

use std::time::{Duration, Instant};

use anyhow::Context;
use futures::future::try_join_all;
use orrery_client::{Client, Container, Request};
use orrery_command::credentials::Credentials;
use orrery_dev::control::{ProcessState, Report};
use orrery_history::{PARTITION_KEY_PATH, RANK_PATH, RESOLVER, Replica, Resolution, Unreadable};
use orrery_model::ConsistencyLevel;
use serde_json::{Value, json};

use crate::subject::POLL_INTERVAL;

const CONTAINER: &str = "history";
const PROCEDURE: &str = "resolve";
const UNITS_PER_PARTITION: u32 = 6000;
/// Longer than any check runs.
const RETENTION_MINUTES: u32 = 120;
const CREATE_PATIENCE: Duration = Duration::from_secs(30);
const DELETE_PATIENCE: Duration = Duration::from_secs(5);
/// The nodes of `dev` share a clock, but it may be adjusted meanwhile.
const CLOCK_SKEW: Duration = Duration::from_millis(250);

/// The conflict policy of the container.
#[derive(Clone, Copy, Debug)]
pub enum Policy {
    Latest,
    Highest,
    Procedure,
    Feed,
}

impl Policy {
    pub(crate) fn resolution(self) -> Resolution {
        match self {
            Policy::Latest => Resolution::LatestWins { clock_skew: CLOCK_SKEW, record_losers: false },
            Policy::Highest => Resolution::HighestWins { record_losers: true },
            Policy::Procedure => Resolution::Procedure,
            Policy::Feed => Resolution::Feed,
        }
    }

    fn definition(self, database: &str) -> Value {
        match self {
            Policy::Latest => json!({"mode": "LastWriterWins"}),
            Policy::Highest => {
                json!({"mode": "LastWriterWins", "conflictResolutionPath": RANK_PATH, "recordLosers": true})
            }
            Policy::Procedure => {
                let link = format!("dbs/{database}/colls/{CONTAINER}/sprocs/{PROCEDURE}");
                json!({"mode": "Custom", "conflictResolutionProcedure": link})
            }
            Policy::Feed => json!({"mode": "Custom"}),
        }
    }
}

pub struct Scratch<'a> {
    database: String,
    credentials: &'a Credentials,
    pub container: Container,
    /// In the order of [`Report::regions`].
    pub regions: Vec<Client>,
}

impl<'a> Scratch<'a> {
    pub fn new(account: &Report, credentials: &'a Credentials) -> anyhow::Result<Scratch<'a>> {
        let regions = account.regions.iter().map(|region| credentials.client(&region.endpoint));
        let database = format!("orrery-check-{:08x}", rand::random::<u32>());
        let (regions, container) = (regions.collect::<Result<_, _>>()?, Container::new(&database, CONTAINER));
        Ok(Scratch { database, credentials, container, regions })
    }

    pub fn database(&self) -> &str {
        &self.database
    }

    pub async fn create(&self, policy: Policy, partitions: u32) -> anyhow::Result<()> {
        let definition = json!({
            "id": CONTAINER,
            "partitionKey": {"paths": [PARTITION_KEY_PATH], "kind": "Hash", "version": 2},
            "conflictResolutionPolicy": policy.definition(&self.database),
            "changeFeedPolicy": {"retentionDuration": RETENTION_MINUTES},
        });
        let procedure = json!({"id": PROCEDURE, "body": RESOLVER});
        for request in [
            Request::post("/dbs", json!({"id": self.database}).to_string()),
            Request::post(format!("/dbs/{}/colls", self.database), definition.to_string())
                .header("x-ms-offer-throughput", (partitions * UNITS_PER_PARTITION).to_string()),
            Request::post(format!("{}/sprocs", self.container.path()), procedure.to_string()),
        ] {
            self.insist(&request, 409, CREATE_PATIENCE).await?;
        }
        Ok(())
    }

    pub async fn delete(&self) -> anyhow::Result<()> {
        self.insist(&Request::delete(format!("/dbs/{}", self.database)), 404, DELETE_PATIENCE).await
    }

    /// Tries the regions in turn. The status `done_already` says that an earlier attempt got through after all.
    async fn insist(&self, request: &Request, done_already: u16, patience: Duration) -> anyhow::Result<()> {
        let started = Instant::now();
        for region in self.regions.iter().cycle() {
            let (is_final, error) = match region.clone().with_timeout(patience).send(request).await {
                Ok(response) if response.status == done_already => break,
                Ok(response) => (matches!(response.status, 400 | 401), response.success().err()),
                Err(error) => (false, Some(error)),
            };
            match error {
                None => break,
                Some(error) if is_final || started.elapsed() > patience => return Err(error.into()),
                Some(_) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
        Ok(())
    }

    /// Asks each running node by itself, at Eventual, which it answers from its own replica if it has one.
    pub async fn read_replicas(&self, account: &Report) -> anyhow::Result<Vec<Replica>> {
        let nodes = account.regions.iter().flat_map(|region| &region.nodes);
        let reads = nodes.filter(|node| node.process == ProcessState::Running).map(|node| async {
            let (client, mut replica) = (self.credentials.client(&node.endpoint)?, Replica::new(&node.name));
            let read = async {
                read_pages(&client, self.container.list(), |page| replica.add_items(page)).await?;
                read_pages(&client, self.container.conflicts(), |page| replica.add_conflicts(page)).await
            };
            read.await.with_context(|| format!("cannot read what {} holds", node.name))?;
            Ok(replica)
        });
        try_join_all(reads).await
    }
}

async fn read_pages(
    client: &Client,
    request: Request,
    mut take: impl FnMut(&[u8]) -> Result<(), Unreadable>,
) -> anyhow::Result<()> {
    let mut request = request.level(ConsistencyLevel::Eventual).items_max(1000);
    loop {
        let page = client.send(&request).await?;
        if let Some(pause) = page.retry_after() {
            tokio::time::sleep(pause).await;
            continue;
        }
        let page = page.success()?;
        take(&page.body)?;
        let Some(token) = page.continuation() else { return Ok(()) };
        request = request.continuation(token);
    }
}
