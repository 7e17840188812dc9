//! The workload, run against the model from many seeds. `SEEDS` sets how many.

use std::collections::BTreeSet;
use std::time::Duration;

use orrery_history::{History, Options, Promise, Resolution, Staleness, Verdict, Workload, check};
use orrery_model::ConsistencyLevel::{self, BoundedStaleness, ConsistentPrefix, Eventual, Session, Strong};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::model::{Flaw, Model};

const TICKS: u64 = 1500;
const LATEST: Resolution = Resolution::LatestWins { clock_skew: Duration::ZERO, record_losers: false };
const POLICIES: [Resolution; 6] = [
    LATEST,
    Resolution::LatestWins { clock_skew: Duration::ZERO, record_losers: true },
    Resolution::HighestWins { record_losers: false },
    Resolution::HighestWins { record_losers: true },
    Resolution::Procedure,
    Resolution::Feed,
];

pub fn run(seed: u64, level: ConsistencyLevel, resolution: Option<Resolution>, flaw: Option<Flaw>) -> History {
    let options = Options {
        resolution,
        staleness: (level == BoundedStaleness)
            .then_some(Staleness { writes_max: 6, age_max: Duration::from_millis(90) }),
        weaker_reads: 0.2,
        all_versions_feed: true,
        ..Options::new(seed, ["East", "West", "North"].map(String::from).into(), level)
    };
    let (mut model, mut rng) = (Model::new(&options, flaw), SmallRng::seed_from_u64(!seed));
    let (mut steps, mut replies) = (vec![None; options.sessions], vec![None; options.sessions]);
    let mut workload = Workload::new(options);
    let mut abandoned = Vec::new();
    for now in (0..TICKS).map(Duration::from_millis) {
        model.tick(now, seed % 2 == 1);
        let session = rng.random_range(0..steps.len());
        let is_lost = rng.random_ratio(1, 40);
        if let Some(reply) = replies[session].take() {
            workload.complete(session, now, Some(&reply).filter(|_| !is_lost));
        } else if let Some(step) = steps[session].take() {
            if is_lost {
                workload.complete(session, now, None);
                abandoned.push(step);
            } else {
                replies[session] = Some(model.serve(&step));
            }
        } else {
            steps[session] = workload.next(session, now);
        }
        if let Some(step) = abandoned.pop_if(|_| rng.random_ratio(1, 100)) {
            model.serve(&step);
        }
    }

    model.heal();
    let now = Duration::from_millis(TICKS);
    workload.settle(now);
    for session in 0..steps.len() {
        while let Some(step) = workload.next(session, now) {
            workload.complete(session, now, Some(&model.serve(&step)));
        }
    }
    model.describe(workload.into_history())
}

pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("SEEDS").map_or(8, |seeds| seeds.parse().unwrap())
}

/// Returns the promises that were found kept.
fn accept(levels: &[ConsistencyLevel], resolution: Option<Resolution>) -> BTreeSet<Promise> {
    let mut kept = BTreeSet::new();
    for (seed, level) in seeds().flat_map(|seed| levels.iter().map(move |level| (seed, *level))) {
        let report = check(&run(seed, level, resolution, None));
        let all_kept = report.verdicts.values().all(|verdict| *verdict == Verdict::Kept);
        let models_kept = report.models.values().all(|model| !model.promised || model.verdict == Verdict::Kept);
        assert!(all_kept && models_kept, "seed {seed} at {level} with {resolution:?}:\n{report}");
        kept.extend(report.verdicts.into_keys());
    }
    kept
}

#[test]
fn a_correct_account_with_one_write_region_keeps_every_promise() {
    assert_eq!(accept(&ConsistencyLevel::ALL, None).len(), 16);
}

#[test]
fn a_correct_account_with_three_write_regions_keeps_all_but_linearizability() {
    for policy in POLICIES {
        assert_eq!(accept(&[ConsistentPrefix, Session, BoundedStaleness], Some(policy)).len(), 14);
    }
}

#[test]
fn every_flaw_is_caught() {
    let (single, feed) = (None, Some(Resolution::Feed));
    for (flaw, level, resolution, promise) in [
        (Flaw::ReadsDoNotWait, Strong, single, Promise::Linearizability),
        (Flaw::ReadsDoNotWait, BoundedStaleness, single, Promise::StalenessWrites),
        (Flaw::ReadsDoNotWait, BoundedStaleness, single, Promise::StalenessAge),
        (Flaw::ReadsDoNotWait, BoundedStaleness, Some(LATEST), Promise::StalenessWrites),
        (Flaw::ReadsDoNotWait, BoundedStaleness, Some(LATEST), Promise::StalenessAge),
        (Flaw::ReadsDoNotWait, Session, single, Promise::ReadYourWrites),
        (Flaw::ReadsDoNotWait, Session, single, Promise::MonotonicReads),
        (Flaw::ReadsDoNotWait, Session, Some(LATEST), Promise::ReadYourWrites),
        (Flaw::ReadsDoNotWait, Session, feed, Promise::MonotonicReads),
        (Flaw::WritesDoNotWait, Session, Some(LATEST), Promise::MonotonicWrites),
        (Flaw::WritesDoNotWait, Session, Some(LATEST), Promise::WritesFollowReads),
        (Flaw::OneItemLags, ConsistentPrefix, single, Promise::ConsistentPrefix),
        (Flaw::OneItemLags, ConsistentPrefix, single, Promise::BatchAtomicity),
        (Flaw::OneItemLags, ConsistentPrefix, Some(LATEST), Promise::BatchAtomicity),
        (Flaw::OneItemLags, BoundedStaleness, single, Promise::ConsistentPrefix),
        (Flaw::AppliesWhatItRefuses, Session, single, Promise::Integrity),
        (Flaw::DropsWrites, Strong, single, Promise::Durability),
        (Flaw::DropsWrites, Session, Some(LATEST), Promise::Durability),
        (Flaw::RecordsNothing, Session, single, Promise::Durability),
        (Flaw::RecordsNothing, Session, feed, Promise::Durability),
        (Flaw::DoesNotPull, ConsistentPrefix, single, Promise::Durability),
        (Flaw::StrandsShippedWrites, Eventual, single, Promise::Durability),
        (Flaw::DoesNotThrottle, BoundedStaleness, single, Promise::StrandedBound),
        (Flaw::DoesNotReissue, Session, single, Promise::ChangeFeedCompleteness),
        (Flaw::FeedRunsBackwards, Session, single, Promise::ChangeFeedOrder),
        (Flaw::FeedRunsBackwards, Session, feed, Promise::ChangeFeedOrder),
    ] {
        let is_caught = (0..200).any(|seed| check(&run(seed, level, resolution, Some(flaw))).is_broken(promise));
        assert!(is_caught, "{flaw:?} at {level} with {resolution:?} never breaks \"{promise}\"");
    }
}
