//! One random run: an account, a workload, faults, healing, and the verdict.

use std::time::Duration;

use orrery_history::{Options, RANK_PATH, RESOLVER, Report, Resolution, Staleness, check};
use orrery_model::ConsistencyLevel::{self, BoundedStaleness, Strong};
use orrery_model::recovery;
use orrery_replication::{Event, Tuning};
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::bank::{self, Bank};
use crate::liberties::Liberties;
use crate::load::Load;
use crate::nemesis::Nemesis;
use crate::{Plan, REGIONS, Session, World, millis, seconds};

/// A seed's outcome. What cannot be put as a broken promise, such as a lack of progress, is a panic.
pub struct Run {
    pub report: Report,
    pub operations: usize,
    pub events: Vec<Event>,
    pub splits: usize,
    /// Of the second workload.
    pub deposits: usize,
    pub backups: usize,
    pub recoveries: usize,
    pub stores_set_aside: usize,
    pub samples: Vec<bytes::Bytes>,
    /// The simulated time that it took. With the rest, it tells one run from another.
    pub duration: Duration,
}

type Rng = Xoshiro256PlusPlus;

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    *choices.choose(rng).expect("there is a choice")
}

pub fn run_seed(seed: u64) -> Run {
    let mut rng = Rng::seed_from_u64(!seed);
    let (plan, options, liberties) = draw(seed, &mut rng);
    tracing::info!(?plan, ?options, ?liberties);
    let mut world = World::new(seed, plan);
    world.set_round_trip(millis(pick(&mut rng, &[2, 20, 60, 150])));
    world.sync_time = Duration::from_micros(pick(&mut rng, &[100, 100, 2_000, 10_000]));
    world.lane_delay_max = millis(pick(&mut rng, &[0, 5, 50]));
    if rng.random() {
        for name in world.names("*") {
            world.set_clock_rate(&name, pick(&mut rng, &[0.95, 1.0, 1.05]));
            world.kill(&name);
            world.start(&name);
        }
    }
    world.found();
    let first_partitions = world.partitions().len();

    let mut load = Load::new(options, millis(pick(&mut rng, &[600, 1_200, 2_400])));
    if rng.random_ratio(1, 4) {
        load.bank = Some(Bank::open(
            &mut world,
            pick(&mut rng, &[3_000, 3_000, 3_000, 10_000, 10_000, 30_000, 30_000, 200_000]),
        ));
    }
    let mut nemesis = Nemesis::new(&mut world, liberties);
    let end = world.now() + seconds(rng.random_range(8..24));
    while world.now() < end {
        load.run_until(&mut world, nemesis.wake_at().min(end));
        nemesis.act(&mut world);
    }
    tracing::info!(at = ?world.now(), "healing");
    let needs_recovery = nemesis.withdraw(&mut world);
    world.heal();
    let end = world.now() + seconds(3);
    load.run_until(&mut world, end);
    load.stop(&mut world);
    let (bank, recovery) = (load.bank.take(), needs_recovery.then(|| world.recover()).flatten());
    assert!(recovery.as_ref().is_none_or(|plan| !plan.may_lose_writes), "{recovery:?}");
    let recovery = recovery.or_else(|| recover_from_stores_set_aside(&mut world));
    world.edit(|_| {});
    world.converge();
    let (deposits, backups) = bank.map(|bank| bank.audit(&mut world)).unwrap_or_default();
    // The operator would stop the nodes that the account can now spare, which may never hear that they were removed.
    let planned = world.plan.node_names();
    world.names("*").iter().filter(|name| !planned.contains(name)).for_each(|name| world.kill(name));
    let history = load.finish(&mut world);
    demand_progress(&mut world);
    let (operations, splits) = (history.operations.len(), world.partitions().len() - first_partitions);
    Run {
        report: check(&history),
        operations,
        splits,
        deposits,
        backups,
        recoveries: recovery.iter().len(),
        stores_set_aside: world.names("*").iter().map(|name| world.kept(name).len()).sum(),
        duration: world.now(),
        events: world.events,
        samples: world.samples,
    }
}

/// Disks that went back to before a move or a split are set aside. If a whole region's did, that can cost its quorums.
fn recover_from_stores_set_aside(world: &mut World) -> Option<recovery::Plan> {
    world.names("*").iter().find(|name| !world.kept(name).is_empty())?;
    world.run_for(seconds(15));
    world.recover()
}

/// A write is taken, and every region then reads it at the account's level.
fn demand_progress(world: &mut World) {
    let level = world.plan.policy.level.max(ConsistencyLevel::Session);
    let (mut session, deadline) = (Session::at_level(level), world.now() + seconds(20));
    loop {
        let hub = world.catalog().hub_name().to_owned();
        let reply = session.ask(world, &hub, Session::upsert("progress", json!({ "value": 1 })));
        let regions = world.plan.regions.clone();
        let reads: Vec<_> = regions.iter().map(|(region, _)| session.get(world, region, "progress")).collect();
        if reply.status < 300 && reads.iter().all(|read| *read == Ok(1)) {
            return;
        }
        assert!(world.now() < deadline, "the healed account does not serve: {reply:?}, then {reads:?}");
        world.run_for(millis(300));
    }
}

fn draw(seed: u64, rng: &mut Rng) -> (Plan, Options, Liberties) {
    let regions = pick(rng, &[1, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3, 4]);
    let nodes = if regions == 1 { 4 } else { pick(rng, &[1, 1, 1, 3, 4, 4, 4, 5]) };
    let multi_region_writes = regions > 1 && rng.random_ratio(2, 5);
    let levels = [0, 1, 2, 2, 2, 3, 3, 3, 4, 4, 4, 4].map(|level| ConsistencyLevel::ALL[level]);
    let level = pick(rng, &levels[..if multi_region_writes { 8 } else { 12 }]);

    let mut plan = Plan::new(regions, if regions == 4 { nodes.min(3) } else { nodes }, level);
    plan.automatic_failover = rng.random_ratio(3, 4);
    plan.throughput = pick(rng, &[6_000, 6_000, 6_000, 12_000]);
    plan.partition_bytes_max =
        pick(rng, &[1_500, u64::MAX, u64::MAX, u64::MAX, u64::MAX, u64::MAX, u64::MAX, u64::MAX]);
    (plan.policy.staleness_writes_max, plan.policy.staleness_seconds_max) =
        (pick(rng, &[4, 10, 1_000]), pick(rng, &[1, 2, 5]));
    let all_versions_feed = rng.random_ratio(1, 6);
    if all_versions_feed {
        plan.container["changeFeedPolicy"] = json!({ "retentionDuration": 60 });
    }
    if rng.random_ratio(4, 5) {
        plan.container["indexingPolicy"] = json!({ "indexingMode": "none", "automatic": false });
    }
    let is_cramped = rng.random();
    if is_cramped {
        plan.tuning = Tuning {
            raft_log_entries_max: pick(rng, &[4, 16, 64]),
            confirmed_log_entries_max: pick(rng, &[2, 8, 40]),
            outbox_writes_max: pick(rng, &[20, 1_000]),
            chunk_bytes: pick(rng, &[1_000, 4_000, 100_000]),
            index_entries_max: pick(rng, &[2, 12, 2_048]),
            ..Tuning::default()
        };
    }
    plan.tuning.scrub_pause = seconds(pick(rng, &[2, 30]));
    plan.tuning.audit_pause = seconds(pick(rng, &[3, 10, 600]));

    let changes_settings = rng.random_ratio(1, 5);
    let toggles_multi_region_writes =
        changes_settings && multi_region_writes && level < BoundedStaleness && rng.random();
    // Force may choose a region that is offline, and then the others can undo only what their logs still have.
    let forces_failovers = !multi_region_writes && !is_cramped && rng.random();
    let liberties = Liberties {
        level_at_least: (changes_settings && !toggles_multi_region_writes && level < Strong).then_some(level),
        toggles_multi_region_writes,
        forces_failovers,
        fills_disks: !all_versions_feed && !forces_failovers,
        loses_quorums: nodes == 4 && rng.random(),
        raises_throughput: rng.random_ratio(1, 5),
        skew_max: millis(pick(rng, &[0, 50, 700])),
    };
    let mut options = Options::new(seed, REGIONS[..regions].iter().map(|name| (*name).into()).collect(), level);
    options.weaker_reads = pick(rng, &[0.0, 0.2]);
    options.all_versions_feed = all_versions_feed && !is_cramped;
    let age_max = seconds(plan.policy.staleness_seconds_max.into());
    options.staleness =
        (level == BoundedStaleness).then_some(Staleness { writes_max: plan.policy.staleness_writes_max, age_max });
    if multi_region_writes {
        let (resolution, policy) = draw_conflict_policy(rng, liberties.skew_max * 2);
        plan = plan.with_multi_region_writes(policy);
        plan.procedures = vec![json!({ "id": "resolve", "body": resolver(rng) })];
        options.resolution = Some(resolution);
    }
    plan.procedures.push(bank::procedure());
    (plan, options, liberties)
}

fn draw_conflict_policy(rng: &mut Rng, clock_skew: Duration) -> (Resolution, Value) {
    let (record_losers, deletes) = (rng.random(), pick(rng, &["Win", "Win", "ByPath"]));
    let by_path = |path: &str| json!({ "mode": "LastWriterWins", "conflictResolutionPath": path, "recordLosers": record_losers, "deletes": deletes });
    match rng.random_range(0..7) {
        0 | 1 => (Resolution::LatestWins { clock_skew, record_losers }, by_path("/_ts")),
        2 | 3 => (Resolution::HighestWins { record_losers }, by_path(RANK_PATH)),
        4 => (
            Resolution::Procedure,
            json!({ "mode": "Custom", "conflictResolutionProcedure": "dbs/db/colls/items/sprocs/resolve" }),
        ),
        _ => (Resolution::Feed, json!({ "mode": "Custom" })),
    }
}

/// The sandbox's `Math.random` has no seed, so here it is replaced by a function of the conflict.
fn resolver(rng: &mut Rng) -> String {
    let dice = "(parseInt((incoming ?? existing ?? {})._etag?.slice(-5, -1), 16) % 7 / 7 || 0)";
    if rng.random_ratio(1, 5) {
        "function () { throw new Error('no'); }".into()
    } else {
        RESOLVER.replace("Math.random()", dice)
    }
}
