//! How long other regions' writes take to reach this one, and the probabilistically bounded staleness that follows.
//!
//! A read made here `t` after a write sees it when the write's replication latency was at most `t`. So the probability
//! for each `t` is the distribution of recent latencies.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use orrery_replication::Catalog;
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts};

use super::definitions::{PBS_PROBABILITY, REPLICATION_LATENCY};
use super::page::Page;

/// Fine across the distances between regions, and long enough for the backlog of an outage.
const BUCKETS: &[f64] = &[
    0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.25, 0.35, 0.5, 1.0, 2.5, 5.0, 15.0, 60.0, 300.0,
    900.0, 3600.0,
];
/// Each is a bucket too, so the same figure can be had from the histogram, over any window and any nodes.
const PBS_AFTER_SECONDS: [f64; 7] = [0.01, 0.05, 0.1, 0.15, 0.25, 1.0, 5.0];
const WINDOW: Duration = Duration::from_secs(60);
const SLICE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct ReplicationLatency {
    sources: Mutex<BTreeMap<Arc<str>, Source>>,
}

struct Source {
    histogram: Histogram,
    /// The last [`WINDOW`], the oldest first.
    recent: VecDeque<Slice>,
}

struct Slice {
    started: Instant,
    writes: u64,
    visible_after: [u64; PBS_AFTER_SECONDS.len()],
}

impl ReplicationLatency {
    pub fn record(&self, source: &Arc<str>, latency: Duration) {
        self.sources.lock().entry(source.clone()).or_insert_with(Source::new).record(latency, Instant::now());
    }

    pub fn write(&self, page: &mut Page, catalog: &Catalog, region: &str) {
        let mut sources = self.sources.lock();
        // A histogram that starts empty shows its first writes as an increase.
        for (name, _) in catalog.advertised_regions().into_iter().filter(|(name, _)| *name != region) {
            sources.entry(name.into()).or_insert_with(Source::new);
        }
        for (name, source) in sources.iter_mut() {
            page.extend(&[("source_region", name), ("target_region", region)], source.histogram.collect());
            for (after, probability) in source.probabilities(Instant::now()) {
                page.set(&PBS_PROBABILITY, &[], &[name, region, &after.to_string()], probability);
            }
        }
    }
}

impl Source {
    fn new() -> Source {
        let options = HistogramOpts::new(REPLICATION_LATENCY.name, REPLICATION_LATENCY.help).buckets(BUCKETS.into());
        Source { histogram: Histogram::with_opts(options).expect("the buckets ascend"), recent: VecDeque::new() }
    }

    fn record(&mut self, latency: Duration, now: Instant) {
        let seconds = latency.as_secs_f64();
        self.histogram.observe(seconds);
        if self.recent.back().is_none_or(|slice| now - slice.started >= SLICE) {
            self.forget(now);
            self.recent.push_back(Slice { started: now, writes: 0, visible_after: Default::default() });
        }
        let slice = self.recent.back_mut().expect("there is a slice for now");
        slice.writes += 1;
        for (visible, after) in slice.visible_after.iter_mut().zip(PBS_AFTER_SECONDS) {
            *visible += u64::from(seconds <= after);
        }
    }

    fn forget(&mut self, now: Instant) {
        self.recent.retain(|slice| now - slice.started < WINDOW);
    }

    /// Empty when no write has arrived lately: nothing was measured, which is not a probability of zero or one.
    fn probabilities(&mut self, now: Instant) -> Vec<(f64, f64)> {
        self.forget(now);
        let writes: u64 = self.recent.iter().map(|slice| slice.writes).sum();
        let visible = |index: usize| self.recent.iter().map(|slice| slice.visible_after[index]).sum::<u64>();
        let measured = PBS_AFTER_SECONDS.into_iter().enumerate().filter(|_| writes > 0);
        measured.map(|(index, after)| (after, visible(index) as f64 / writes as f64)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_probability_is_the_share_of_recent_writes_that_had_arrived() {
        let (mut source, start) = (Source::new(), Instant::now());
        source.record(Duration::from_secs(30), start);
        for millis in [40, 60, 90, 200] {
            source.record(Duration::from_millis(millis), start + WINDOW / 2);
        }
        assert_eq!(source.probabilities(start + WINDOW / 2)[6], (5.0, 0.8));
        assert_eq!(
            source.probabilities(start + WINDOW),
            [(0.01, 0.0), (0.05, 0.25), (0.1, 0.75), (0.15, 0.75), (0.25, 1.0), (1.0, 1.0), (5.0, 1.0)]
        );
        assert_eq!(source.probabilities(start + WINDOW * 2), []);
    }
}
