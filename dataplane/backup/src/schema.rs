//! What a backup holds besides items: databases, containers, throughput, scripts, users and permissions.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Context;
use orrery_client::{Request, escape};
use orrery_command::Failure;
use orrery_model::key::{KeyHash, PartitionKeyDefinition};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::account::Account;

const SCRIPT_FEEDS: [&str; 3] = ["sprocs", "triggers", "udfs"];
/// How long a list is asked for again while it comes from a copy of the catalog that may be out of date.
const CONFIRMED_WITHIN: Duration = Duration::from_secs(5);
const CONFIRM_PAUSE: Duration = Duration::from_millis(100);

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
    /// Only while it is being saved.
    #[serde(skip)]
    pub rid: String,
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
    /// The first release recorded none.
    pub moment: Option<SavedMoment>,
    pub items: Vec<Chunk>,
    /// Only the first release wrote any, and it cannot read a backup without the list.
    pub changes: Vec<Chunk>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SavedMoment {
    /// The partition key range.
    pub range: String,
    pub time: String,
    /// It has every write that the region had acknowledged by then.
    pub is_complete: bool,
}

/// One file of JSON lines.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Chunk {
    pub file: String,
    pub lines: u64,
    pub bytes: u64,
}

pub struct Selection {
    /// Each is `DATABASE` or `DATABASE/CONTAINER`. None stands for all.
    pub only: Vec<String>,
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        self.only.is_empty()
    }

    /// A database's users go with it only when the whole of it is chosen.
    pub fn apply(&self, databases: &mut Vec<SavedDatabase>) -> Result<(), Failure> {
        let mut unmatched: Vec<&String> = self.only.iter().collect();
        let mut is_named = |name: &str| {
            unmatched.retain(|chosen| *chosen != name);
            self.only.iter().any(|chosen| chosen == name)
        };
        databases.retain_mut(|SavedDatabase { id, users, containers, .. }| {
            let is_whole = is_named(id) || self.is_everything();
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

/// Of every page of a feed of the schema. Once `is_confirmed` is false, no page is asked for twice.
async fn confirmed_rows(account: &Account, path: &str, is_confirmed: &mut bool) -> anyhow::Result<Vec<Value>> {
    let (mut request, mut rows, mut asked) = (Request::get(path), Vec::new(), Instant::now());
    loop {
        let page = account.send(&request).await?.success()?;
        if *is_confirmed && page.header("x-orrery-schema-confirmed") != Some("true") {
            *is_confirmed = asked.elapsed() < CONFIRMED_WITHIN;
            tokio::time::sleep(CONFIRM_PAUSE).await;
            continue;
        }
        rows.extend(page.rows()?);
        let Some(token) = page.continuation() else { return Ok(rows) };
        (request, asked) = (request.continuation(token), Instant::now());
    }
}

/// The containers have no partitions yet. Also says whether the catalog's leader has confirmed all that was read.
pub async fn read(account: &Account) -> anyhow::Result<(Vec<SavedDatabase>, bool)> {
    let mut is_confirmed = true;
    let mut list = async |path: String| {
        confirmed_rows(account, &path, &mut is_confirmed).await.with_context(|| format!("cannot list {path}"))
    };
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
            let rid = container["_rid"].as_str().context("a container has no rid")?.to_owned();
            containers.push(SavedContainer {
                rid,
                definition,
                throughput,
                scripts,
                partitions: vec![],
                conflicts: vec![],
            });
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
    Ok((databases, is_confirmed))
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
