//! A node's side of its lease.

use std::collections::VecDeque;
use std::time::Duration;

use crate::message::Grant;
use crate::tuning::LEASE;

/// While a node holds one, the catalog will not take that generation of its region offline.
#[derive(Default)]
pub struct Lease {
    generation: u32,
    until: Duration,
    /// When each recent report was sent.
    asked: VecDeque<(u64, Duration)>,
}

impl Lease {
    pub fn ask(&mut self, serial: u64, now: Duration) {
        while self.asked.pop_front_if(|(_, asked)| *asked + LEASE <= now).is_some() {}
        self.asked.push_back((serial, now));
    }

    pub fn accept(&mut self, grant: Grant) {
        if let Some((_, asked)) = self.asked.iter().find(|(serial, _)| *serial == grant.serial)
            && (grant.generation, *asked + LEASE) > (self.generation, self.until)
        {
            (self.generation, self.until) = (grant.generation, *asked + LEASE);
        }
    }

    pub fn is_held(&self, now: Duration) -> bool {
        now < self.until
    }

    pub fn covers(&self, generation: Option<u32>, now: Duration) -> bool {
        self.is_held(now) && generation == Some(self.generation)
    }

    /// Whether it ran out so long ago that the catalog has had time to act on that.
    pub fn is_long_lost(&self, now: Duration) -> bool {
        self.generation != 0 && now > self.until + LEASE / 2
    }
}
