//! Paces a node's [scrub and audits](crate::job::Sweep), a piece a tick.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use orrery_model::PartitionId;
use orrery_store::{KeyRange, Result, Space, StoreError, View};

use crate::api::Event;
use crate::env::{Env, spaces_in_use};
use crate::job::{Job, Sweep, Swept};
use crate::message::Sums;

/// The scrub rests for this many times as long as it has read.
const REST_FACTOR: u32 = 4;

const FIRST_SCRUB_AFTER: Duration = Duration::from_secs(2);

const AUDITS_MAX: usize = 64;

/// What the node must act on.
pub enum Finding {
    Sums(Sums),
    InAudit(PartitionId, StoreError),
    InScrub(Space, StoreError),
}

enum Running {
    Audit(PartitionId, Arc<dyn View>),
    Scrub(Space),
}

pub struct Sweeper {
    audits: VecDeque<Sweep>,
    /// What this scrub has yet to read, the next last.
    unscrubbed: Vec<(Space, KeyRange)>,
    /// When the scrub began, while one is under way, or else when the next is due.
    scrub_at: Duration,
    is_scrubbing: bool,
    running: Option<Running>,
}

impl Sweeper {
    pub fn new(now: Duration) -> Sweeper {
        let (audits, unscrubbed) = Default::default();
        Sweeper { audits, unscrubbed, scrub_at: now + FIRST_SCRUB_AFTER, is_scrubbing: false, running: None }
    }

    pub fn add_audit(&mut self, audit: Sweep) {
        self.audits.retain(|other| other.sums.map(|sums| sums.partition) != audit.sums.map(|sums| sums.partition));
        if self.audits.len() < AUDITS_MAX {
            self.audits.push_back(audit);
        }
    }

    pub fn tick(&mut self, env: &mut Env) -> Result<()> {
        // Their snapshots would keep the disk from freeing what is deleted.
        if env.room_bytes == 0 {
            self.audits.clear();
        }
        if self.running.is_some() {
            return Ok(());
        }
        if self.is_scrubbing && self.unscrubbed.is_empty() {
            let rest = env.tuning.scrub_pause.max(env.since(self.scrub_at) * REST_FACTOR);
            (self.is_scrubbing, self.scrub_at) = (false, env.now + rest);
            env.event(Event::Scrubbed);
        } else if !self.is_scrubbing && env.now >= self.scrub_at {
            self.unscrubbed = spaces_in_use(&*env.disk)?.into_iter().map(|space| (space, KeyRange::ALL)).collect();
            (self.is_scrubbing, self.scrub_at) = (true, env.now);
        }
        if let Some(audit) = self.audits.pop_front() {
            self.running = audit.sums.map(|sums| Running::Audit(sums.partition, audit.view.clone()));
            env.start(Job::sweep(audit));
        } else if let Some((space, range)) = self.unscrubbed.pop() {
            self.running = Some(Running::Scrub(space));
            env.start(Job::sweep(Sweep { view: env.disk.snapshot(space), range, sums: None }));
        }
        Ok(())
    }

    pub fn finish(&mut self, swept: Result<Swept>) -> Option<Finding> {
        match (self.running.take()?, swept) {
            (Running::Audit(partition, _), Err(fault)) => return Some(Finding::InAudit(partition, fault)),
            (Running::Scrub(space), Err(fault)) => return Some(Finding::InScrub(space, fault)),
            (Running::Audit(..), Ok(Swept { remaining: None, sums })) => return sums.map(Finding::Sums),
            (Running::Audit(_, view), Ok(Swept { remaining: Some(range), sums })) => {
                self.audits.push_front(Sweep { view, range, sums });
            }
            (Running::Scrub(space), Ok(swept)) => self.unscrubbed.extend(swept.remaining.map(|range| (space, range))),
        }
        None
    }
}
