//! Who wrote which stretch of a confirmed log. Two regions compare these to find where their logs part.

use orrery_model::Lsn;
use serde::{Deserialize, Serialize};

/// The first LSN of each epoch in a log. One hub writes each epoch, so two logs that agree on the epoch of an index
/// agree on everything up to it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Epochs(pub Vec<Lsn>);

impl Epochs {
    pub fn last(&self) -> u32 {
        self.0.last().map_or(0, |first| first.epoch())
    }

    /// As if the last epoch went on for ever.
    pub fn lsn_at(&self, index: u64) -> Lsn {
        let started = self.0.partition_point(|first| first.index() <= index);
        started.checked_sub(1).map_or(Lsn(0), |at| Lsn::new(self.0[at].epoch(), index))
    }

    /// The last index on which the two agree, unless they agree on all.
    pub fn fork(&self, other: &Epochs) -> Option<u64> {
        let shared = self.0.iter().zip(&other.0).take_while(|(own, theirs)| own == theirs).count();
        let departures = [self, other].into_iter().filter_map(|epochs| epochs.0.get(shared));
        departures.map(|first| first.index().saturating_sub(1)).min()
    }
}

/// A fork that is older than this many changes of the hub's leader is found only by an audit.
const STINTS_MAX: usize = 32;

/// The last stretches of the log that one run of one node has written as the hub: the first LSN of each, and the run.
/// A run never gives an LSN out twice, whatever its disk has been through.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stints(Vec<(Lsn, u64)>);

impl Stints {
    /// Zero if there is none.
    pub fn last_run(&self) -> u64 {
        self.0.last().map_or(0, |(_, run)| *run)
    }

    pub fn begin(&mut self, first: Lsn, run: u64) {
        self.0.push((first, run));
        self.0.drain(..self.0.len().saturating_sub(STINTS_MAX));
    }

    /// Whether the entry at that position is known to be another run's.
    pub fn contradict(&self, position: Lsn, run: u64) -> bool {
        self.0.iter().rfind(|(first, _)| *first <= position).is_some_and(|(_, own)| *own != run)
    }

    /// The last index on which two logs agree, if they are known to differ within the shorter.
    pub fn fork(&self, other: &Stints, shorter: u64) -> Option<u64> {
        let departure = |one: &Stints, other: &Stints| {
            let oldest = other.0.first().map_or(0, |(first, _)| first.index());
            let mut unknown = one.0.iter().filter(|stint| !other.0.contains(stint)).map(|(first, _)| first.index());
            unknown.find(|index| (oldest..=shorter).contains(index))
        };
        departure(self, other).into_iter().chain(departure(other, self)).min().map(|first| first.saturating_sub(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn epochs(firsts: &[(u32, u64)]) -> Epochs {
        Epochs(firsts.iter().map(|&(epoch, index)| Lsn::new(epoch, index)).collect())
    }

    #[test]
    fn an_index_belongs_to_the_last_epoch_that_began_by_then() {
        let log = epochs(&[(0, 1), (2, 5)]);
        assert_eq!([0, 4, 5, 9].map(|index| log.lsn_at(index)), [Lsn(0), Lsn(4), Lsn::new(2, 5), Lsn::new(2, 9)]);
    }

    #[test]
    fn logs_fork_before_the_first_epoch_that_only_one_has() {
        let own = epochs(&[(0, 1), (1, 8)]);
        assert_eq!(own.fork(&own), None);
        assert_eq!(own.fork(&epochs(&[(0, 1), (1, 8), (2, 20)])), Some(19));
        assert_eq!(own.fork(&epochs(&[(0, 1), (2, 5)])), Some(4));
        assert_eq!(own.fork(&epochs(&[(0, 1), (2, 12)])), Some(7));
        assert_eq!(own.fork(&epochs(&[(3, 1)])), Some(0));
    }

    fn stints(firsts: &[(u64, u64)]) -> Stints {
        Stints(firsts.iter().map(|&(index, run)| (Lsn(index), run)).collect())
    }

    #[test]
    fn logs_fork_before_the_first_stint_that_only_one_has() {
        let own = stints(&[(1, 7), (5, 8)]);
        assert_eq!(own.fork(&stints(&[(1, 7), (5, 9)]), 20), Some(4));
        assert_eq!(own.fork(&stints(&[(1, 7), (3, 9)]), 20), Some(2));
        assert_eq!(own.fork(&stints(&[(1, 7), (5, 8), (12, 9)]), 20), Some(11));
        assert!(own.contradict(Lsn(5), 7) && !own.contradict(Lsn(4), 7));
    }

    #[test]
    fn a_stint_beyond_the_shorter_log_or_before_what_the_other_remembers_shows_nothing() {
        let own = stints(&[(1, 7), (5, 8)]);
        assert_eq!(own.fork(&stints(&[(1, 7), (5, 8), (12, 9)]), 11), None);
        assert_eq!(own.fork(&stints(&[(5, 8)]), 20), None);
        assert!(!stints(&[(5, 8)]).contradict(Lsn(4), 7));
    }
}
