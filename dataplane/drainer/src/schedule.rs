//! Decides which entries of one partition's feed are tried, and when.
//!
//! The feed is read again and again. Entries of different items are tried side by side, and those of one item one
//! after another, since they would only spoil each other's etag. An entry that fails waits longer each time, and
//! retries get only some of the slots, so however many entries hang, new ones get their turn.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use orrery_model::schema::Drainer;
use orrery_model::{Epk, Error};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::entry::{self, Verdict};
use crate::feed::{Entry, Feed};
use crate::log::LOG_TARGET;
use crate::merge::Merger;

const SLOTS: usize = 16;
const RETRY_SLOTS: usize = 8;
/// Those under way are among them.
const TURN_RETRIES: usize = 2 * RETRY_SLOTS;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const PAUSE_MAX: Duration = Duration::from_secs(60);
/// Between readings of a feed in which nothing could be started.
const IDLE_PAUSE: Duration = Duration::from_secs(1);
/// Entries that fail beyond these are not remembered, and so are tried at every reading.
const REMEMBERED_MAX: usize = 1_000_000;

type ItemName = (Epk, String);

/// Never returns. Dropping it ends the attempts that are under way.
pub async fn drain(feed: Feed, drainer: Drainer) {
    let merger = Merger::new(drainer, &feed.container);
    let mut scheduler = Scheduler {
        feed: Arc::new(feed),
        merger: Arc::new(merger),
        attempts: JoinSet::new(),
        busy: BTreeMap::new(),
        gone: BTreeSet::new(),
        pauses: Pauses::default(),
        turn: Instant::now(),
    };
    loop {
        if let Err(error) = scheduler.read_feed().await {
            let partition = scheduler.feed.partition;
            tracing::debug!(target: LOG_TARGET, %partition, %error, "cannot read the conflicts feed");
        }
        scheduler.rest().await;
    }
}

struct Scheduler {
    feed: Arc<Feed>,
    merger: Arc<Merger>,
    attempts: JoinSet<(ItemName, Vec<(u64, Verdict)>)>,
    /// The items whose entries are being tried, and whether those are retries.
    busy: BTreeMap<ItemName, bool>,
    /// Entries that went during this reading, and that a page fetched earlier may still show.
    gone: BTreeSet<u64>,
    pauses: Pauses,
    /// During this reading, only retries that were due by then may start.
    turn: Instant,
}

impl Scheduler {
    async fn read_feed(&mut self) -> Result<(), Error> {
        self.gone.clear();
        let (mut continuation, mut first_rid) = (None, 0);
        self.turn = self.pauses.turn(Instant::now());
        loop {
            let (entries, next) = self.feed.page(continuation).await?;
            let last_rid = entries.last().filter(|_| next.is_some()).map_or(u64::MAX, |entry| entry.rid);
            self.pauses.forget_all_but(first_rid, last_rid, &entries.iter().map(|entry| entry.rid).collect());

            let mut by_item: BTreeMap<ItemName, Vec<Entry>> = BTreeMap::new();
            for entry in entries {
                by_item.entry((entry.key.clone(), entry.item_id.clone())).or_default().push(entry);
            }
            for (item, entries) in by_item {
                self.start(item, entries).await;
            }
            if next.is_none() {
                return Ok(());
            }
            (continuation, first_rid) = (next, last_rid.saturating_add(1));
        }
    }

    /// Starts those of an item's entries that are due: the new ones if there are any, and else the retries.
    async fn start(&mut self, item: ItemName, mut entries: Vec<Entry>) {
        while self.attempts.len() >= SLOTS {
            self.finish_one().await;
        }
        let by = |rid| if self.pauses.has_failed(rid) { self.turn } else { Instant::now() };
        entries.retain(|entry| !self.gone.contains(&entry.rid) && self.pauses.is_due(entry.rid, by(entry.rid)));
        let is_retry = entries.iter().all(|entry| self.pauses.has_failed(entry.rid));
        entries.retain(|entry| self.pauses.has_failed(entry.rid) == is_retry);
        let retries_are_full = self.busy.values().filter(|is_retry| **is_retry).count() >= RETRY_SLOTS;
        if entries.is_empty() || self.busy.contains_key(&item) || (is_retry && retries_are_full) {
            return;
        }

        self.busy.insert(item.clone(), is_retry);
        let (feed, merger) = (self.feed.clone(), self.merger.clone());
        self.attempts.spawn(async move {
            let mut verdicts = Vec::with_capacity(entries.len());
            for entry in &entries {
                verdicts.push((entry.rid, entry::attempt(&feed, &merger, entry).await));
            }
            (item, verdicts)
        });
    }

    async fn finish_one(&mut self) {
        let Some(joined) = self.attempts.join_next().await else { return };
        // Nothing aborts a single attempt, so this was a panic. The sidecar then starts the partition afresh.
        let (item, verdicts) = joined.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()));
        self.busy.remove(&item);
        for (rid, verdict) in verdicts {
            match verdict {
                Verdict::Gone => drop(self.gone.insert(rid)),
                Verdict::Postponed => self.pauses.postpone(rid, Instant::now()),
                Verdict::Failed => self.pauses.fail(rid, Instant::now()),
            }
        }
    }

    /// Waits for the attempts that are under way, but not for those that hang.
    async fn rest(&mut self) {
        let was_idle = self.attempts.is_empty();
        let all_finish = async {
            while !self.attempts.is_empty() {
                self.finish_one().await;
            }
        };
        let _ = tokio::time::timeout(IDLE_PAUSE, all_finish).await;
        if was_idle {
            tokio::time::sleep(IDLE_PAUSE).await;
        }
    }
}

/// When the entries that did not go may be tried again.
#[derive(Default)]
struct Pauses(BTreeMap<u64, Pause>);

struct Pause {
    failures: u32,
    until: Instant,
}

impl Pauses {
    fn is_due(&self, rid: u64, now: Instant) -> bool {
        self.0.get(&rid).is_none_or(|pause| pause.until <= now)
    }

    /// The moment that singles out the retries which have waited longest, enough of them to refill the slots.
    fn turn(&self, now: Instant) -> Instant {
        let mut ends: Vec<Instant> =
            self.0.values().filter(|pause| pause.failures > 0).map(|pause| pause.until).collect();
        if ends.len() <= TURN_RETRIES { now } else { now.min(*ends.select_nth_unstable(TURN_RETRIES).1) }
    }

    fn has_failed(&self, rid: u64) -> bool {
        self.failures(rid) > 0
    }

    fn failures(&self, rid: u64) -> u32 {
        self.0.get(&rid).map_or(0, |pause| pause.failures)
    }

    fn postpone(&mut self, rid: u64, now: Instant) {
        self.remember(rid, Pause { failures: self.failures(rid), until: now + FIRST_PAUSE });
    }

    fn fail(&mut self, rid: u64, now: Instant) {
        let earlier = self.failures(rid);
        let length = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(earlier)).min(PAUSE_MAX);
        self.remember(rid, Pause { failures: earlier.saturating_add(1), until: now + length });
    }

    fn remember(&mut self, rid: u64, pause: Pause) {
        if self.0.len() < REMEMBERED_MAX || self.0.contains_key(&rid) {
            self.0.insert(rid, pause);
        }
    }

    /// A page lists every entry that is left between its first rid and its last.
    fn forget_all_but(&mut self, first_rid: u64, last_rid: u64, listed: &BTreeSet<u64>) {
        self.0.extract_if(first_rid..=last_rid, |rid, _| !listed.contains(rid)).for_each(drop);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_minute() {
        let (mut pauses, now) = (Pauses::default(), Instant::now());
        for seconds in [1, 2, 4, 8, 16, 32].into_iter().chain([60; 40]) {
            pauses.fail(7, now);
            let end = now + Duration::from_secs(seconds);
            assert!(!pauses.is_due(7, end - Duration::from_millis(1)) && pauses.is_due(7, end), "{seconds} s");
        }
        assert!(pauses.is_due(8, now));
    }

    #[test]
    fn the_retry_that_has_waited_longest_goes_before_those_that_the_feed_lists_first() {
        let (mut pauses, start) = (Pauses::default(), Instant::now());
        (0..100).for_each(|rid| pauses.fail(rid, start + Duration::from_secs(100 - rid)));
        let turn = pauses.turn(start + Duration::from_secs(1000));
        assert!(pauses.is_due(99, turn) && !pauses.is_due(0, turn));
    }

    #[test]
    fn a_postponed_entry_is_not_counted_as_failing() {
        let (mut pauses, now) = (Pauses::default(), Instant::now());
        pauses.postpone(7, now);
        assert!(!pauses.has_failed(7) && !pauses.is_due(7, now));
    }

    #[test]
    fn entries_that_left_the_feed_are_forgotten() {
        let mut pauses = Pauses::default();
        (1..=5).for_each(|rid| pauses.fail(rid, Instant::now()));
        pauses.forget_all_but(2, 4, &BTreeSet::from([3]));
        assert_eq!(pauses.0.keys().copied().collect::<Vec<_>>(), [1, 3, 5]);
    }
}
