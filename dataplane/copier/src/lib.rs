//! Carries out `copyFrom` for one partition of the source. The sidecar runs it for each that its node leads as hub.
//!
//! The feed of latest versions fills the target, and that of all versions, which has the deletes, follows the source
//! from the moment at which the fill began. Both only say which items to look at: each is then brought into line with
//! the source as it is by then. So neither the order nor a repetition matters, and the place that is kept in the
//! catalog may lag.

mod item;

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use futures::{StreamExt, TryStreamExt};
use orrery_admin::{AdminClient, CopyState, items};
use orrery_model::changes::{self, Change};
use orrery_model::request::{FeedStart, Scope};
use orrery_model::schema::{BlockedItem, Command, CopyProgress};
use orrery_model::{EpkRange, Error, Lsn, Operation, PartitionId, Reply, Timestamp};

use self::item::{Copier, Job};

/// Below that of the subcommand that runs it, for filters in `ORRERY_LOG`.
const LOG_TARGET: &str = "orrery::drain::copy";
const PAGE_ITEMS: u32 = 200;
const CONCURRENT_ITEMS: usize = 16;
/// They are kept in the catalog. The copy waits rather than pass this.
const BLOCKED_MAX: usize = 200;
const IDLE_PAUSE: Duration = Duration::from_millis(250);
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
const BLOCKED_RETRY_INTERVAL: Duration = Duration::from_secs(2);
const RECORD_INTERVAL: Duration = Duration::from_secs(1);
/// When only `copied_until` has moved.
const IDLE_RECORD_INTERVAL: Duration = Duration::from_secs(10);

/// Never returns, unless the source does not exist.
pub async fn follow(node: AdminClient, state: CopyState, partition: PartitionId, recorded: Option<CopyProgress>) {
    let CopyState { target, target_partitions, source: Some(source), source_ranges, .. } = state else { return };
    let Some((_, keys)) = source_ranges.into_iter().find(|(own, _)| *own == partition) else { return };
    let mut follower = Follower {
        copier: Copier { node, partition, keys, source, target, target_partitions },
        progress: recorded.clone().unwrap_or_default(),
        recorded: recorded.map(|progress| (progress, Instant::now())),
        blocked_tried: Instant::now(),
    };
    loop {
        match follower.round().await {
            Ok(()) if follower.progress.fill.is_some() => {}
            Ok(()) => tokio::time::sleep(IDLE_PAUSE).await,
            Err(error) => follower.pause_after(error).await,
        }
    }
}

struct Follower {
    copier: Copier,
    /// Its position is zero until the copy has begun.
    progress: CopyProgress,
    recorded: Option<(CopyProgress, Instant)>,
    blocked_tried: Instant,
}

impl Follower {
    /// Catches up with the changes, and then does one page of the fill, so that no fill outlasts their retention.
    async fn round(&mut self) -> Result<(), Error> {
        if self.progress.position == Lsn(0) && self.progress.fill.is_none() {
            self.begin().await?;
        }
        if self.blocked_tried.elapsed() >= BLOCKED_RETRY_INTERVAL {
            self.retry_blocked().await?;
        }
        let asked = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let (_, head) = self.page(true, FeedStart::Now).await?;
        while self.progress.position < head {
            let reached = self.copy_page(true, self.progress.position).await?;
            if std::mem::replace(&mut self.progress.position, reached) == reached {
                return Err(Error::unavailable("The replica that answered is behind."));
            }
            self.record().await?;
        }
        if let Some((position, end)) = self.progress.fill {
            let reached = self.copy_page(false, position).await?;
            self.progress.fill = (reached < end).then_some((reached, end));
        } else {
            self.progress.copied_until = Some(Timestamp(asked.as_micros() as u64));
        }
        self.progress.failure = None;
        self.record().await
    }

    /// The start is recorded before anything is copied: a later start would miss the deletes of what was.
    async fn begin(&mut self) -> Result<(), Error> {
        let Copier { node, source, .. } = &self.copier;
        node.change_schema(&Command::KeepChanges(source.id)).await.map_err(items::refusal)?;
        let (_, position) = self.page(true, FeedStart::Now).await?;
        self.store(CopyProgress { fill: Some((Lsn(0), position)), position, ..CopyProgress::default() }).await
    }

    async fn page(&self, all_versions: bool, start: FeedStart) -> Result<(Reply, Lsn), Error> {
        let feed = Operation::ChangeFeed { all_versions, start, items_max: Some(PAGE_ITEMS) };
        let reply = items::call(&self.copier.node, self.copier.partition, Scope::Range(EpkRange::ALL), feed).await?;
        let position = changes::position(reply.etag.as_deref()).ok_or_else(items::unreadable)?;
        Ok((reply, position))
    }

    /// Returns the position after the page.
    async fn copy_page(&mut self, all_versions: bool, position: Lsn) -> Result<Lsn, Error> {
        let (page, reached) = self.page(all_versions, FeedStart::After(position)).await?;
        let mut jobs: BTreeMap<_, Job> = BTreeMap::new();
        for row in items::rows(&page)? {
            let change = if all_versions { Change::parse(row) } else { Change::of_item(row) };
            let job = self.copier.job(&change.ok_or_else(items::unreadable)?)?;
            let name = (job.keys.clone(), job.id.clone());
            jobs.entry(name).and_modify(|known| known.absorb(&job)).or_insert(job);
        }
        self.carry_out(jobs.into_values().collect()).await?;
        Ok(reached)
    }

    async fn retry_blocked(&mut self) -> Result<(), Error> {
        let jobs = self.progress.blocked.iter().map(Job::retry).collect();
        self.carry_out(jobs).await?;
        self.blocked_tried = Instant::now();
        Ok(())
    }

    async fn carry_out(&mut self, jobs: Vec<Job>) -> Result<(), Error> {
        let copier = &self.copier;
        let attempts = futures::stream::iter(jobs.clone()).map(|job| copier.settle(job));
        let refused: Vec<Option<BlockedItem>> = attempts.buffer_unordered(CONCURRENT_ITEMS).try_collect().await?;

        let blocked = &mut self.progress.blocked;
        blocked.retain(|item| !jobs.iter().any(|job| job.id == item.id && job.keys.contains(&item.key)));
        blocked.extend(refused.into_iter().flatten());
        if blocked.len() > BLOCKED_MAX {
            blocked.truncate(BLOCKED_MAX);
            let BlockedItem { id, reason, .. } = &blocked[0];
            let message = format!("More than {BLOCKED_MAX} items cannot be copied. The first is {id:?}: {reason}");
            return Err(Error::bad_request(message));
        }
        blocked.sort_by(|a, b| (&a.id, &a.key).cmp(&(&b.id, &b.key)));
        Ok(())
    }

    async fn record(&mut self) -> Result<(), Error> {
        let is_due = self.recorded.as_ref().is_none_or(|(recorded, at)| {
            let copied_until = recorded.copied_until.and(self.progress.copied_until);
            let is_idle = CopyProgress { copied_until, ..recorded.clone() } == self.progress;
            at.elapsed() >= if is_idle { IDLE_RECORD_INTERVAL } else { RECORD_INTERVAL }
        });
        if is_due { self.store(self.progress.clone()).await } else { Ok(()) }
    }

    async fn store(&mut self, progress: CopyProgress) -> Result<(), Error> {
        let Copier { node, partition, target, .. } = &self.copier;
        let command = Command::RecordCopy { target: target.id, source: *partition, progress: progress.clone() };
        node.change_schema(&command).await.map_err(items::refusal)?;
        (self.recorded, self.progress) = (Some((progress.clone(), Instant::now())), progress);
        Ok(())
    }

    /// A 400 needs the user. Anything else passes, as a change of leader does.
    async fn pause_after(&mut self, error: Error) {
        let (database, container) = (&self.copier.target.database, &self.copier.target.name);
        let failure = Some(format!("The copy has stopped. {error}"));
        if error.status == 400 && self.progress.failure != failure {
            tracing::warn!(target: LOG_TARGET, database, container, %error, "a copy has stopped");
            self.progress.failure = failure;
        } else {
            tracing::debug!(target: LOG_TARGET, database, container, %error, "a copy is put off");
        }
        if self.progress.failure.is_some() {
            let _ = self.record().await;
        }
        tokio::time::sleep(FAILURE_PAUSE).await;
    }
}
