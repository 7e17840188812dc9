//! The exhaustive search for a linearization of one logical partition.
//!
//! It builds an order from the front, depth first. An event may come next unless one that is still unplaced ended
//! before it started. Two orders of the same events that leave the same state have the same future, so only the first
//! is followed.

use std::collections::HashSet;

use super::order::Event;
use crate::history::{ITEMS, Snapshot};

/// The search is exponential at worst. Steps bound it, rather than time, so that a seed always gives one verdict.
const STEPS_MAX: u32 = 500_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    Found,
    /// No linearization exists.
    Exhausted,
    GaveUp,
}

/// The beginning of an order. Events go by their places in the order of their starts.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Prefix {
    /// The events before this one are placed, but for `skipped`.
    frontier: usize,
    /// Ascending. Each overlaps a placed event, so there are few however long the history is.
    skipped: Vec<usize>,
    state: Snapshot,
}

impl Prefix {
    fn unplaced(&self, nth: usize) -> usize {
        self.skipped.get(nth).copied().unwrap_or_else(|| self.frontier + nth - self.skipped.len())
    }

    fn followed_by(&self, event: usize, state: Snapshot) -> Prefix {
        let skipped = self.skipped.iter().copied().filter(|other| *other != event).chain(self.frontier..event);
        Prefix { frontier: self.frontier.max(event + 1), skipped: skipped.collect(), state }
    }
}

/// A prefix, and how many of its unplaced events have been tried as the next.
struct Branch {
    prefix: Prefix,
    tried: usize,
    /// Of those that have been tried. Any other starts no earlier than they do, and so rules none of them out.
    earliest_end: u64,
}

impl Branch {
    fn new(prefix: Prefix) -> Branch {
        Branch { prefix, tried: 0, earliest_end: u64::MAX }
    }

    /// A start and an end at the same instant overlap.
    fn next_candidate(&mut self, events: &[&Event]) -> Option<usize> {
        let candidate = self.prefix.unplaced(self.tried);
        let event = events.get(candidate).filter(|event| event.start <= self.earliest_end)?;
        (self.tried, self.earliest_end) = (self.tried + 1, self.earliest_end.min(event.end));
        Some(candidate)
    }
}

pub fn search<'a>(events: impl Iterator<Item = &'a Event>) -> Search {
    let mut events: Vec<_> = events.collect();
    events.sort_by_key(|event| event.start);
    let mut path = vec![Branch::new(Prefix { frontier: 0, skipped: Vec::new(), state: [None; ITEMS] })];
    let (mut followed, mut steps) = (HashSet::new(), 0);
    while let Some(branch) = path.last_mut() {
        if branch.prefix.unplaced(0) == events.len() {
            return Search::Found;
        }
        let Some(candidate) = branch.next_candidate(&events) else {
            path.pop();
            continue;
        };
        steps += 1;
        if steps > STEPS_MAX {
            return Search::GaveUp;
        }
        if let Some(state) = state_after(events[candidate], &branch.prefix.state) {
            let longer = branch.prefix.followed_by(candidate, state);
            if followed.insert(longer.clone()) {
                path.push(Branch::new(longer));
            }
        }
    }
    Search::Exhausted
}

/// `None` if the event cannot have happened in that state.
fn state_after(event: &Event, state: &Snapshot) -> Option<Snapshot> {
    if event.sees.iter().zip(state).all(|(condition, held)| condition.admits(*held)) {
        Some(std::array::from_fn(|item| event.writes[item].unwrap_or(state[item])))
    } else {
        // A write of unknown outcome may have been rejected. It may also come last, which is as good as never.
        (!event.certain).then_some(*state)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::check::order::Condition;
    use crate::history::Value;

    /// Of the first item.
    fn event(sees: Condition, writes: Option<Option<Value>>, start: u64, end: u64) -> Event {
        let mut event = Event { sees: [Condition::Any; ITEMS], writes: [None; ITEMS], certain: true, start, end };
        (event.sees[0], event.writes[0]) = (sees, writes);
        event
    }

    fn some_permutation_fits(events: &[&Event], state: Snapshot) -> bool {
        let fits_first = |first: usize| {
            let rest = [&events[..first], &events[first + 1..]].concat();
            rest.iter().all(|later| later.end >= events[first].start)
                && state_after(events[first], &state).is_some_and(|state| some_permutation_fits(&rest, state))
        };
        events.is_empty() || (0..events.len()).any(fits_first)
    }

    #[test]
    fn it_agrees_with_trying_every_permutation() {
        let (mut rng, mut found) = (SmallRng::seed_from_u64(1), 0);
        for _ in 0..3000 {
            let count = rng.random_range(0..7);
            let mut draw = || {
                let (value, start) =
                    (rng.random_ratio(3, 4).then(|| Value(rng.random_range(0..2))), rng.random_range(0..8));
                let end = start + rng.random_range(0..4);
                match rng.random_range(0..5) {
                    0 | 1 => event(Condition::Is(value), None, start, end),
                    2 => event(Condition::Any, Some(value), start, end),
                    3 => event(Condition::Is(None), Some(value), start, end),
                    _ => Event { certain: false, ..event(Condition::Present, Some(value), start, u64::MAX) },
                }
            };
            let events: Vec<_> = (0..count).map(|_| draw()).collect();
            let fits = some_permutation_fits(&events.iter().collect::<Vec<_>>(), [None; ITEMS]);
            assert_eq!(search(events.iter()), if fits { Search::Found } else { Search::Exhausted }, "{events:?}");
            found += u32::from(fits);
        }
        assert!((500..2500).contains(&found), "only one outcome was put to the test: {found}");
    }

    #[test]
    fn too_many_orders_refute_nothing() {
        let writes = (0..40).map(|value| event(Condition::Any, Some(Some(Value(value))), 0, 1));
        let events: Vec<_> = writes.chain([event(Condition::Is(None), None, 2, 3)]).collect();
        assert_eq!(search(events.iter()), Search::GaveUp);
        assert_eq!(search(events[34..].iter()), Search::Exhausted);
    }
}
