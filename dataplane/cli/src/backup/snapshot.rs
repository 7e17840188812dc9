//! Saves one partition as it was at one LSN, without stopping its writers.
//!
//! The feed of latest versions gives the items that have not changed since the start. An item that changes before it
//! is reached, and one that changes or goes afterwards, is in the feed of all versions, which is read alongside. The
//! snapshot is exact once that feed has come as far as the newest replica that served a page of the first.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use indicatif::{HumanBytes, HumanCount, ProgressBar};
use orrery_client::{Container, Request, Response};
use orrery_model::key::{KeyValue, PartitionKeyDefinition};
use orrery_model::{Lsn, SessionToken, json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use super::account::Account;
use super::archive::{Chunk, Series, Writer};
use super::schema::SavedPartition;
use crate::changes::{self, Change};

const PAGE_ITEMS: u32 = 1000;
/// Well within the shortest retention of changes, which is a minute.
const FOLLOW_INTERVAL: Duration = Duration::from_secs(5);
/// For a replica that is behind one that answered earlier.
const LAG_PAUSE: Duration = Duration::from_millis(100);
const LAG_MAX: Duration = Duration::from_secs(120);

/// One version of an item, or without `item` its deletion.
#[derive(Serialize, Deserialize)]
pub struct Line<'a> {
    /// With `id`, it names the item.
    pub epk: String,
    pub id: String,
    /// As the partition key header has it.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub key: Value,
    #[serde(borrow, skip_serializing_if = "Option::is_none")]
    pub item: Option<&'a RawValue>,
}

pub struct Progress {
    bar: ProgressBar,
    versions: AtomicU64,
    bytes: AtomicU64,
}

impl Progress {
    pub fn new(bar: ProgressBar) -> Progress {
        Progress { bar, versions: 0.into(), bytes: 0.into() }
    }

    pub fn totals(&self) -> (u64, u64) {
        (self.versions.load(Ordering::Relaxed), self.bytes.load(Ordering::Relaxed))
    }

    fn show(&self) {
        let (versions, bytes) = self.totals();
        self.bar.set_message(format!("{} items, {}", HumanCount(versions), HumanBytes(bytes)));
    }
}

/// One container.
pub struct Source<'a> {
    pub account: &'a Account,
    pub writer: &'a Writer,
    pub container: Container,
    pub key: PartitionKeyDefinition,
    pub progress: Progress,
    /// Starts the names of its files.
    pub number: usize,
}

/// A place in one of a partition's two feeds, and the files that it fills.
struct Cursor<'a> {
    feed: Request,
    position: Lsn,
    series: Series<'a>,
}

impl Source<'_> {
    /// Saves a partition key range or, if that splits meanwhile, the ranges that have taken its place.
    pub async fn save_lineage(&self, range: &Value) -> anyhow::Result<Vec<SavedPartition>> {
        let (mut saved, mut due) = (Vec::new(), vec![range["id"].clone()]);
        while let Some(id) = due.pop() {
            match self.save(id.as_str().context("a partition key range has no id")?).await {
                Ok(partition) => saved.push(partition),
                Err(error) => {
                    let mut heirs = self.account.rows(self.container.ranges()).await.unwrap_or_default();
                    heirs.retain(|range| range["parents"].as_array().is_some_and(|parents| parents.contains(&id)));
                    self.progress.bar.inc_length(heirs.len().checked_sub(1).ok_or(error)? as u64);
                    due.extend(heirs.iter().map(|range| range["id"].clone()));
                }
            }
        }
        Ok(saved)
    }

    async fn save(&self, range: &str) -> anyhow::Result<SavedPartition> {
        let cursor = |feed: Request, position, kind: &str| Cursor {
            feed: feed.range(range).items_max(PAGE_ITEMS),
            position,
            series: self.writer.series(format!("{}-{range}-{kind}", self.number)),
        };
        let start = self.account.send(&self.container.all_changes().range(range)).await?.success()?;
        let start = position(&start)?;
        let mut items = cursor(self.container.changes(), Lsn(0), "items");
        let mut changes = cursor(self.container.all_changes(), start, "changes");

        let (mut newest, mut followed) = (start, Instant::now());
        while items.position < start {
            let page = self.next_page(&mut items).await?;
            for (_, token) in SessionToken::entries(page.session()).collect::<Result<Vec<_>, _>>()? {
                newest = newest.max(token.lsn);
            }
            newest = newest.max(items.position);
            for item in rows(&page, "Documents")?.into_iter().filter(|item| lsn_of(item).is_none_or(|lsn| lsn <= start))
            {
                self.write(&mut items.series, Change::of_item(item)).await?;
            }
            if followed.elapsed() >= FOLLOW_INTERVAL {
                self.follow(&mut changes, newest).await?;
                followed = Instant::now();
            }
        }
        self.follow(&mut changes, newest).await?;
        self.progress.bar.inc(1);
        let (lsn, items, changes) = (changes.position.0, items.series.finish().await?, changes.series.finish().await?);
        Ok(SavedPartition { lsn, items, changes })
    }

    pub async fn save_conflicts(&self) -> anyhow::Result<Vec<Chunk>> {
        let mut series = self.writer.series(format!("{}-conflicts", self.number));
        let mut request = self.container.conflicts().items_max(PAGE_ITEMS);
        loop {
            let page = self.account.send(&request).await?.success()?;
            for entry in rows(&page, "Conflicts")? {
                series.push(entry).await?;
            }
            let Some(token) = page.continuation() else { return series.finish().await };
            request = request.continuation(token);
        }
    }

    async fn follow(&self, changes: &mut Cursor<'_>, until: Lsn) -> anyhow::Result<()> {
        while changes.position < until {
            let page = self.next_page(changes).await?;
            for record in rows(&page, "Documents")? {
                self.write(&mut changes.series, Change::parse(record)).await?;
            }
        }
        Ok(())
    }

    /// For a cursor that is known not to be at the end.
    async fn next_page(&self, cursor: &mut Cursor<'_>) -> anyhow::Result<Response> {
        let request = cursor.feed.clone().if_none_match(&format!("\"{}\"", cursor.position.0));
        let started = Instant::now();
        loop {
            let page = self.account.send(&request).await?.success()?;
            if position(&page)? > cursor.position {
                cursor.position = position(&page)?;
                self.progress.show();
                return Ok(page);
            }
            ensure!(started.elapsed() < LAG_MAX, "the endpoint's replicas stay behind one that answered before");
            tokio::time::sleep(LAG_PAUSE).await;
        }
    }

    async fn write(&self, series: &mut Series<'_>, change: Option<Change<'_>>) -> anyhow::Result<()> {
        let Change { id, current, previous, key: named } = change.context("the change feed has a malformed record")?;
        let keys = current.or(previous).map(|item| changes::possible_keys(item, &self.key)).transpose()?;
        let (epk, key) = match (&keys, current) {
            (Some(keys), Some(item)) => (self.key.epk(&keys[0])?, self.stored_key(keys, &id, item).await?),
            (Some(keys), None) => (self.key.epk(&keys[0])?, Value::Null),
            (None, _) => (named.context("the change feed has a delete without a key")?, Value::Null),
        };
        let item = current.map(serde_json::from_str).transpose()?;
        let line = serde_json::to_string(&Line { epk: epk.to_string(), id: id.into(), key, item })?;
        self.progress.versions.fetch_add(1, Ordering::Relaxed);
        self.progress.bytes.fetch_add(line.len() as u64 + 1, Ordering::Relaxed);
        series.push(&line).await
    }

    /// Of the keys that an item may be stored under, the one by which its application finds it.
    async fn stored_key(&self, keys: &[Vec<KeyValue<'_>>], id: &str, item: &str) -> anyhow::Result<Value> {
        let header = |values: &Vec<KeyValue<'_>>| values.iter().map(KeyValue::to_json).collect::<Value>();
        for other in keys[1..].iter().map(header) {
            let response = self.account.send(&self.container.read(other.clone(), id)).await?;
            if response.status != 404 && rid_of(&response.success()?.body) == rid_of(item.as_bytes()) {
                return Ok(other);
            }
        }
        Ok(header(&keys[0]))
    }
}

fn position(page: &Response) -> anyhow::Result<Lsn> {
    changes::position(page.etag()).context("a page of the change feed has no position")
}

fn rid_of(item: &[u8]) -> Option<&str> {
    json::find(&json::stored_members(item), &["_rid"])
}

fn lsn_of(item: &str) -> Option<Lsn> {
    json::find(&json::stored_members(item.as_bytes()), &["_lsn"])?.parse().ok().map(Lsn)
}

/// As text, since numbers must keep their digits.
fn rows<'a>(page: &'a Response, envelope: &str) -> anyhow::Result<Vec<&'a str>> {
    if page.status == 304 {
        return Ok(Vec::new());
    }
    let rows = json::find(&json::members(str::from_utf8(&page.body)?)?, &[envelope]);
    Ok(json::elements(rows.with_context(|| format!("a page has no {envelope}"))?)?)
}
