//! Saves each partition of a container as one replica had it at one moment, from the account's exports.
//!
//! The replica's node keeps that moment until its last page has been read, even through a split. If the node loses it,
//! what was saved of the partition is thrown away, so pages of two moments never mix.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Context;
use indicatif::{HumanBytes, HumanCount, ProgressBar};
use orrery_client::{Container, Error, Request, Response};
use orrery_command::Output;
use orrery_model::key::{KeyValue, PartitionKeyDefinition};
use orrery_model::request::Moment;
use orrery_model::{ConsistencyLevel, changes, json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::account::{self, Account};
use crate::archive::{Series, Writer};
use crate::schema::{Chunk, SavedMoment, SavedPartition};

const PAGE_ITEMS: u32 = 1000;
/// Several short tries, because each may go through another node, and one that is cut off answers late or never.
const COMPLETE_TRIES: usize = 3;
const COMPLETE_WITHIN: Duration = Duration::from_millis(2500);
/// How long the node that keeps a moment may be out of reach.
const EXPORTER_PATIENCE: Duration = Duration::from_secs(8);
const BEGINNINGS_MAX: usize = 8;
const BEGIN_AGAIN_PAUSE: Duration = Duration::from_millis(250);

/// One item. In a backup of the first release, a line without `item` is its deletion.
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

#[derive(Deserialize)]
struct Page<'a> {
    moment: Moment,
    #[serde(borrow, rename = "Documents")]
    lines: Vec<Line<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Range {
    id: String,
    min_inclusive: String,
    max_exclusive: String,
}

impl Range {
    fn is_heir_of(&self, other: &Range) -> bool {
        self.id != other.id && other.min_inclusive <= self.min_inclusive && self.max_exclusive <= other.max_exclusive
    }
}

/// One container.
pub struct Source<'a> {
    pub account: &'a Account,
    pub writer: &'a Writer,
    pub container: Container,
    /// So that a container which is deleted and created again meanwhile is not taken for this one.
    pub rid: String,
    pub key: PartitionKeyDefinition,
    pub progress: Progress,
    pub output: Output,
    /// Starts the names of its files.
    pub number: usize,
    /// Some partition of the backup has had no complete moment, so the others try for less long.
    pub has_settled_for_stale: &'a AtomicBool,
}

enum Outcome {
    Saved(Moment),
    /// The range has split, or its moment is no longer kept.
    Lost(anyhow::Error),
}

impl Source<'_> {
    pub async fn ranges(&self) -> anyhow::Result<Vec<Range>> {
        let ranges = self.account.rows(self.pinned(self.container.ranges())).await?;
        anyhow::ensure!(!ranges.is_empty(), "it has no partitions yet");
        Ok(serde_json::from_value(ranges.into())?)
    }

    /// Saves a partition key range or, if that has split, the ranges that have taken its place.
    pub async fn save_lineage(&self, range: Range) -> anyhow::Result<Vec<SavedPartition>> {
        let (mut saved, mut due) = (Vec::new(), vec![(range, 1)]);
        while let Some((range, beginnings)) = due.pop() {
            let mut series = self.writer.series(format!("{}-{}-items", self.number, range.id));
            let cause = match self.export(&range.id, &mut series).await? {
                Outcome::Saved(moment) => {
                    saved.push(describe(range, moment, series.finish().await?)?);
                    self.progress.bar.inc(1);
                    continue;
                }
                Outcome::Lost(cause) => cause,
            };
            series.discard().await?;
            if beginnings == BEGINNINGS_MAX {
                return Err(cause.context(format!("partition {} was begun {beginnings} times", range.id)));
            }
            self.progress
                .bar
                .suspend(|| self.output.say(format_args!("beginning partition {} again: {cause}", range.id)));
            tokio::time::sleep(BEGIN_AGAIN_PAUSE).await;
            let mut heirs = self.ranges().await?;
            heirs.retain(|heir| heir.is_heir_of(&range));
            if heirs.is_empty() {
                due.push((range, beginnings + 1));
            } else {
                self.progress.bar.inc_length(heirs.len() as u64 - 1);
                due.extend(heirs.into_iter().rev().map(|heir| (heir, 1)));
            }
        }
        Ok(saved)
    }

    /// At the weakest level, which needs no quorum.
    pub async fn save_conflicts(&self) -> anyhow::Result<Vec<Chunk>> {
        let mut series = self.writer.series(format!("{}-conflicts", self.number));
        let mut request =
            self.pinned(self.container.conflicts()).level(ConsistencyLevel::Eventual).items_max(PAGE_ITEMS);
        loop {
            let page = self.account.send(&request).await?.success()?;
            let entries = json::find(&json::members(str::from_utf8(&page.body)?)?, &["Conflicts"]);
            for entry in json::elements(entries.context("a page of the conflicts feed has no entries")?)? {
                series.push(entry).await?;
            }
            let Some(token) = page.continuation() else { return series.finish().await };
            request = request.continuation(token);
        }
    }

    fn pinned(&self, request: Request) -> Request {
        request.header("x-ms-cosmos-intended-collection-rid", &self.rid)
    }

    async fn export(&self, range: &str, series: &mut Series<'_>) -> anyhow::Result<Outcome> {
        let request = self.pinned(self.container.export()).range(range);
        let mut response = self.first_page(&request).await?;
        loop {
            if response.status == 410 {
                return Ok(Outcome::Lost(anyhow::anyhow!(response.message())));
            }
            let answer = account::own_route(response)?;
            let page: Page = serde_json::from_slice(&answer.body).context("a page of an export is malformed")?;
            self.progress.add(page.lines.len(), answer.body.len());
            for line in page.lines {
                let key = self.stored_key(&line).with_context(|| format!("the item {:?} has no key", line.id))?;
                series.push(&serde_json::to_string(&Line { key, ..line })?).await?;
            }
            let Some(token) = answer.continuation() else { return Ok(Outcome::Saved(page.moment)) };
            response = match self.account.send_within(&request.clone().continuation(token), EXPORTER_PATIENCE).await {
                Ok(refusal) if refusal.status == 503 => return Ok(Outcome::Lost(anyhow::anyhow!(refusal.message()))),
                Ok(response) => response,
                Err(error) => return Ok(Outcome::Lost(error.into())),
            };
        }
    }

    /// Of a complete moment, if one can soon be had.
    async fn first_page(&self, request: &Request) -> Result<Response, Error> {
        let tries = if self.has_settled_for_stale.load(Ordering::Relaxed) { 1 } else { COMPLETE_TRIES };
        for _ in 0..tries {
            if let Ok(answer) = tokio::time::timeout(COMPLETE_WITHIN, self.account.send(request)).await {
                return answer;
            }
        }
        self.has_settled_for_stale.store(true, Ordering::Relaxed);
        self.account.send(&request.clone().header("x-orrery-accept-stale", "true")).await
    }

    /// Of the keys that an item may be stored under, the one by which its application finds it.
    fn stored_key(&self, line: &Line<'_>) -> anyhow::Result<Value> {
        let keys = changes::possible_keys(line.item.context("the export gives no content")?.get(), &self.key)?;
        let is_stored = |values: &&Vec<KeyValue<'_>>| self.key.epk(values).is_ok_and(|epk| epk.to_string() == line.epk);
        Ok(keys[1..].iter().find(is_stored).unwrap_or(&keys[0]).iter().map(KeyValue::to_json).collect())
    }
}

fn describe(range: Range, moment: Moment, items: Vec<Chunk>) -> anyhow::Result<SavedPartition> {
    let Moment { lsn, taken, is_complete } = moment;
    let time = format!("{:.3}", jiff::Timestamp::from_microsecond(taken.0.try_into()?)?);
    let moment = Some(SavedMoment { range: range.id, time, is_complete });
    Ok(SavedPartition { lsn: lsn.0, moment, items, changes: Vec::new() })
}

/// Of what has been read, which includes what was thrown away.
pub struct Progress {
    bar: ProgressBar,
    items: AtomicU64,
    bytes: AtomicU64,
}

impl Progress {
    pub fn new(bar: ProgressBar) -> Progress {
        Progress { bar, items: 0.into(), bytes: 0.into() }
    }

    fn add(&self, items: usize, bytes: usize) {
        let add = |total: &AtomicU64, more: usize| total.fetch_add(more as u64, Ordering::Relaxed) + more as u64;
        let (items, bytes) = (add(&self.items, items), add(&self.bytes, bytes));
        self.bar.set_message(format!("{} items, {}", HumanCount(items), HumanBytes(bytes)));
    }
}
