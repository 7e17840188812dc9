//! `ORRERY_SEED=N` replays one run with its log, which `ORRERY_LOG` filters. `ORRERY_SEEDS=A..B` runs other seeds.

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use orrery_replication::Event;
use orrery_simulation::run_seed;

const FAILURES_SHOWN: usize = 12;

fn seeds() -> std::ops::Range<u64> {
    if let Ok(seed) = std::env::var("ORRERY_SEED") {
        let filter = std::env::var("ORRERY_LOG").unwrap_or("info".into());
        tracing_subscriber::fmt().with_env_filter(filter).without_time().with_target(false).with_ansi(false).init();
        let seed = seed.parse().expect("ORRERY_SEED is a number");
        return seed..seed + 1;
    }
    let range = std::env::var("ORRERY_SEEDS").unwrap_or("0..1000".into());
    let (first, end) = range.split_once("..").expect("ORRERY_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn name_of(event: &Event) -> String {
    match event {
        Event::Conflict { outcome, .. } => format!("Conflict{outcome:?}"),
        Event::Failover { planned } => format!("Failover{}", if *planned { "Planned" } else { "Unplanned" }),
        other => format!("{other:?}").split(' ').next().unwrap().to_owned(),
    }
}

#[test]
fn simulation_keeps_every_promise_under_random_faults() {
    let seeds = seeds();
    let next = AtomicU64::new(seeds.start);
    let (failures, seen) = (Mutex::new(Vec::new()), Mutex::new(BTreeMap::<String, usize>::new()));
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < seeds.end
            && failures.lock().unwrap().len() < FAILURES_SHOWN
        {
            let failure = match catch_unwind(|| run_seed(seed)) {
                Ok(run) => {
                    let mut seen = seen.lock().unwrap();
                    let counts = [
                        ("Operation", run.operations),
                        ("Split", run.splits),
                        ("Deposit", run.deposits),
                        ("Backup", run.backups),
                        ("Recovery", run.recoveries),
                        ("SetAside", run.stores_set_aside),
                    ];
                    counts.into_iter().for_each(|(name, count)| *seen.entry(name.into()).or_default() += count);
                    run.events.iter().for_each(|event| *seen.entry(name_of(event)).or_default() += 1);
                    (!run.report.passed()).then(|| run.report.to_string())
                }
                Err(panic) => {
                    Some(panic.downcast_ref::<String>().map_or("a panic".into(), |text| format!("{text:.400}")))
                }
            };
            failures.lock().unwrap().extend(failure.map(|failure| format!("ORRERY_SEED={seed}: {failure}")));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let (failures, seen) = (failures.into_inner().unwrap(), seen.into_inner().unwrap());
    println!("seeds {}..{}: {seen:?}", seeds.start, next.into_inner().min(seeds.end));
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));

    // Runs that never came near the hard cases would prove little.
    let hard = [
        "FailoverPlanned",
        "FailoverUnplanned",
        "Stranded",
        "Reseeded",
        "Split",
        "SnapshotInstalled",
        "PartialBatch",
        "ConflictResolved",
        "Damaged",
        "Rewound",
        "Audited",
        "Deposit",
        "Backup",
        "Recovery",
        "SetAside",
    ];
    for name in hard.into_iter().filter(|_| seeds.end - seeds.start >= 1000) {
        assert!(seen.get(name).is_some_and(|count| *count >= 10), "too few runs had a {name}: {seen:?}");
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..6 {
        let [first, second] = [run_seed(seed), run_seed(seed)].map(|run| (run.duration, run.operations, run.events));
        assert_eq!(first, second, "seed {seed}");
    }
}
