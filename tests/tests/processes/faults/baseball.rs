//! The game of Doug Terry's "Replicated Data Consistency Explained Through Baseball". A score is visitors, then home.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use orrery_model::ConsistencyLevel::{ConsistentPrefix, Session, Strong};

use super::*;

type Score = (u64, u64);

const RUNS: [&str; 7] = ["home", "visitors", "home", "home", "visitors", "home", "home"];
const SCORES: [Score; 8] = [(0, 0), (0, 1), (1, 1), (1, 2), (1, 3), (2, 3), (2, 4), (2, 5)];

/// Carries its token from region to region.
#[derive(Default)]
struct Person {
    token: String,
}

impl Person {
    /// `None` if the region cannot answer at that level.
    fn look(&mut self, region: &BlockingClient, level: ConsistencyLevel) -> Option<Score> {
        let page = region.send(&items().list().key("k").level(level).session(&self.token)).ok()?.success().ok()?;
        let rows = page.rows().unwrap();
        let runs =
            |team: &str| rows.iter().find(|row| row["id"] == team).map_or(0, |row| row["value"].as_u64().unwrap());
        self.token = page.session().to_owned();
        Some((runs("visitors"), runs("home")))
    }

    fn read(&mut self, region: &BlockingClient, level: ConsistencyLevel) -> Score {
        wait_for("the score", || self.look(region, level))
    }

    /// The scorekeeper adds one to what the session shows.
    fn score(&mut self, region: &BlockingClient, team: &str) {
        let (visitors, home) = self.read(region, Session);
        self.token = put(region, team, 1 + if team == "home" { home } else { visitors }).session().to_owned();
    }
}

#[test]
fn spectators_see_only_scores_that_stood_and_strong_sees_the_last() {
    let dev = Dev::start(&account(&[EAST, WEST]).level("Strong").yaml());
    dev.fault(&["delay", EAST, WEST, "60"]);
    let (regions, is_over) = ([dev.client(0), dev.client(1)], AtomicBool::new(false));
    let watch = |level| {
        let (mut spectator, mut seen) = (Person::default(), Vec::new());
        while !is_over.load(Ordering::Relaxed) || seen.is_empty() {
            seen.extend(regions.iter().map(|region| spectator.read(region, level)));
        }
        seen
    };

    let [prefixes, session, strong] = thread::scope(|scope| {
        let spectators = [ConsistentPrefix, Session, Strong].map(|level| scope.spawn(move || watch(level)));
        let game = scope.spawn(|| RUNS.iter().for_each(|team| Person::default().score(&regions[0], team))).join();
        is_over.store(true, Ordering::Relaxed);
        game.unwrap();
        spectators.map(|spectator| spectator.join().unwrap())
    });

    assert!([&prefixes, &session, &strong].into_iter().flatten().all(|score| SCORES.contains(score)), "{prefixes:?}");
    assert!(session.is_sorted() && strong.is_sorted(), "{session:?} and {strong:?}");
    assert_eq!(regions.map(|region| Person::default().read(&region, Strong)), [(2, 5); 2]);
}

#[test]
fn a_region_that_missed_the_end_shows_an_old_score_except_to_those_who_know_better() {
    let dev = Dev::start(&account(&[EAST, WEST]).yaml());
    let (east, west) = (dev.client(0), dev.client(1));
    let [mut scorekeeper, mut reporter, mut stranger] = [(); 3].map(|()| Person::default());

    RUNS[..4].iter().for_each(|team| scorekeeper.score(&east, team));
    assert_eq!([reporter.read(&east, Session), reporter.read(&west, Session)], [(1, 3); 2]);
    wait_for_value(&west, "home", 3);
    dev.fault(&["cut", EAST, WEST]);
    RUNS[4..].iter().for_each(|team| scorekeeper.score(&east, team));

    assert_eq!(stranger.read(&west, ConsistentPrefix), (1, 3));
    assert_eq!([reporter.read(&west, Session), reporter.read(&east, Session)], [(1, 3), (2, 5)]);
    assert_eq!(west.send(&items().read("k", "home").session(&scorekeeper.token)).unwrap().status, 503);

    dev.fault(&["heal"]);
    assert_eq!([scorekeeper.read(&west, Session), reporter.read(&west, Session)], [(2, 5); 2]);
}
