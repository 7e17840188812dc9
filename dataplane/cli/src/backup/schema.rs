//! What a backup holds besides items: databases, containers, throughput, scripts, users and permissions.

use std::collections::BTreeMap;

use anyhow::Context;
use orrery_client::{Request, escape};
use orrery_model::key::{KeyHash, PartitionKeyDefinition};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::account::Account;
use super::archive::Chunk;
use crate::Failure;

const SCRIPT_FEEDS: [&str; 3] = ["sprocs", "triggers", "udfs"];

/// Each `Value` is the body of the request that would create the resource.
#[derive(Serialize, Deserialize)]
pub struct SavedDatabase {
    pub id: String,
    /// The content of its offer.
    throughput: Option<Value>,
    /// The permissions of each user.
    users: BTreeMap<String, Vec<Value>>,
    pub containers: Vec<SavedContainer>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedContainer {
    definition: Value,
    throughput: Option<Value>,
    /// By their feeds.
    scripts: BTreeMap<String, Vec<Value>>,
    pub partitions: Vec<SavedPartition>,
    /// The entries of the conflicts feed.
    pub conflicts: Vec<Chunk>,
}

/// The partition at `lsn` is `items`, with `changes` applied in order.
#[derive(Serialize, Deserialize)]
pub struct SavedPartition {
    pub lsn: u64,
    pub items: Vec<Chunk>,
    pub changes: Vec<Chunk>,
}

#[derive(clap::Args)]
pub struct Selection {
    /// Leave out all other databases and containers. May be repeated
    #[arg(long, value_name = "DATABASE[/CONTAINER]")]
    only: Vec<String>,
}

impl Selection {
    /// A database's users go with it only when the whole of it is chosen.
    pub fn apply(&self, databases: &mut Vec<SavedDatabase>) -> Result<(), Failure> {
        let mut unmatched: Vec<&String> = self.only.iter().collect();
        let mut is_named = |name: &str| {
            unmatched.retain(|chosen| *chosen != name);
            self.only.iter().any(|chosen| chosen == name)
        };
        databases.retain_mut(|SavedDatabase { id, users, containers, .. }| {
            let is_whole = is_named(id) || self.only.is_empty();
            containers.retain(|container| is_named(&format!("{id}/{}", container.id())) || is_whole);
            users.retain(|_, _| is_whole);
            is_whole || !containers.is_empty()
        });
        unmatched.first().map_or(Ok(()), |name| Err(Failure::Invalid(format!("--only {name} matches nothing"))))
    }
}

impl SavedContainer {
    pub fn id(&self) -> &str {
        id(&self.definition)
    }

    pub fn key_definition(&self) -> anyhow::Result<PartitionKeyDefinition> {
        key_definition(&self.definition)
    }

    /// An item may hold a `ttl` that it could be written with only while expiry was off.
    fn without_expiry(&self) -> Value {
        let mut definition = self.definition.clone();
        definition.as_object_mut().map(|fields| fields.remove("defaultTtl"));
        definition
    }

    /// For a container that has been filled. One that was there before, and has expiry on, keeps its own.
    pub async fn restore_expiry(&self, account: &Account, path: &str) -> anyhow::Result<()> {
        let Some(seconds) = self.definition.get("defaultTtl") else { return Ok(()) };
        let mut present = account.send(&Request::get(path)).await?.success()?.json()?;
        if present["defaultTtl"].is_null() {
            present["defaultTtl"] = seconds.clone();
            account.send(&Request::put(path, present.to_string())).await?.success()?;
        }
        Ok(())
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.partitions.iter().flat_map(|partition| partition.items.iter().chain(&partition.changes))
    }
}

pub fn key_definition(container: &Value) -> anyhow::Result<PartitionKeyDefinition> {
    let key = &container["partitionKey"];
    let hash = match (key["kind"].as_str(), key["version"].as_u64()) {
        (Some("MultiHash"), _) => KeyHash::Hierarchical,
        (_, Some(2)) => KeyHash::V2,
        _ => KeyHash::V1,
    };
    Ok(PartitionKeyDefinition { paths: Vec::deserialize(&key["paths"]).context("it has no partition key")?, hash })
}

/// The containers have no partitions yet.
pub async fn read(account: &Account) -> anyhow::Result<Vec<SavedDatabase>> {
    let list =
        async |path: String| account.rows(Request::get(&path)).await.with_context(|| format!("cannot list {path}"));
    let offers = list("/offers".into()).await?;
    let throughput = |owner: &Value| {
        offers.iter().find(|offer| offer["offerResourceId"] == owner["_rid"]).map(|offer| offer["content"].clone())
    };
    let (mut databases, mut names_by_rid) = (Vec::new(), BTreeMap::new());
    let mut note_name = |resource: &Value| {
        names_by_rid.insert(resource["_rid"].as_str().unwrap_or_default().to_owned(), id(resource).to_owned());
    };
    for database in list("/dbs".into()).await? {
        note_name(&database);
        let path = child("/dbs", id(&database));
        let (mut containers, mut users) = (Vec::new(), BTreeMap::new());
        for container in list(format!("{path}/colls")).await? {
            note_name(&container);
            let mut scripts = BTreeMap::new();
            for feed in SCRIPT_FEEDS {
                let listed = list(format!("{}/{feed}", child(&format!("{path}/colls"), id(&container)))).await?;
                listed.iter().for_each(&mut note_name);
                scripts.insert(feed.to_owned(), listed.iter().map(body).collect());
            }
            let (definition, throughput) = (body(&container), throughput(&container));
            containers.push(SavedContainer { definition, throughput, scripts, partitions: vec![], conflicts: vec![] });
        }
        for user in list(format!("{path}/users")).await? {
            let permissions = list(format!("{}/permissions", child(&format!("{path}/users"), id(&user)))).await?;
            users.insert(id(&user).to_owned(), permissions.iter().map(body).collect::<Vec<_>>());
        }
        databases.push(SavedDatabase {
            id: id(&database).into(),
            throughput: throughput(&database),
            users,
            containers,
        });
    }

    // Rids mean nothing in another account.
    for permission in databases.iter_mut().flat_map(|database| database.users.values_mut()).flatten() {
        let segments = permission["resource"].as_str().unwrap_or_default().split('/');
        let by_name: Vec<_> = segments.map(|rid| names_by_rid.get(rid).map_or(rid, String::as_str)).collect();
        permission["resource"] = by_name.join("/").into();
    }
    Ok(databases)
}

/// Creates what is missing, and leaves what exists as it is.
pub async fn create(account: &Account, database: &SavedDatabase) -> anyhow::Result<()> {
    let create = async |feed: &str, body: &Value, throughput: &Option<Value>| {
        let request = Request::post(feed, body.to_string());
        let request = match throughput.as_ref().map(|offer| (offer.get("offerAutopilotSettings"), offer)) {
            Some((Some(settings), _)) => request.header("x-ms-cosmos-offer-autopilot-settings", settings.to_string()),
            Some((None, offer)) => request.header("x-ms-offer-throughput", offer["offerThroughput"].to_string()),
            None => request,
        };
        let (response, path) = (account.send(&request).await?, child(feed, id(body)));
        if response.status != 409 {
            response.success().with_context(|| format!("cannot create {path}"))?;
        }
        anyhow::Ok(path)
    };
    let path = create("/dbs", &serde_json::json!({"id": database.id}), &database.throughput).await?;
    for container in &database.containers {
        let path = create(&format!("{path}/colls"), &container.without_expiry(), &container.throughput).await?;
        for feed in SCRIPT_FEEDS {
            for script in container.scripts.get(feed).into_iter().flatten() {
                create(&format!("{path}/{feed}"), script, &None).await?;
            }
        }
    }
    for (user, permissions) in &database.users {
        let path = create(&format!("{path}/users"), &serde_json::json!({"id": user}), &None).await?;
        for permission in permissions {
            create(&format!("{path}/permissions"), permission, &None).await?;
        }
    }
    Ok(())
}

fn id(resource: &Value) -> &str {
    resource["id"].as_str().unwrap_or_default()
}

fn child(feed: &str, id: &str) -> String {
    format!("{feed}/{}", escape(id))
}

/// Without system properties, of which a permission's `_token` is a credential.
fn body(resource: &Value) -> Value {
    let own = resource.as_object().into_iter().flatten().filter(|(name, _)| !name.starts_with('_'));
    own.map(|(name, value)| (name.clone(), value.clone())).collect()
}
