//! Damages the messages of real runs. `ORRERY_SECONDS` has it go on for that long.

use std::panic::catch_unwind;
use std::time::{Duration, Instant};

use orrery_replication::Envelope;
use orrery_simulation::run_seed;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const CASES: u64 = 200_000;
/// A length that no message could fill.
const HUGE: [u8; 10] = [0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x7F, 0];

#[test]
fn a_damaged_envelope_is_refused_or_read_and_never_balloons() {
    let mut samples: Vec<_> = (0..8).flat_map(|seed| run_seed(seed).samples).collect();
    // Heartbeats would crowd out the rest.
    samples.sort_by_key(|sample| sample.len());
    samples.dedup_by_key(|sample| sample.len());
    let limit = std::env::var("ORRERY_SECONDS").ok().map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
    let (started, mut accepted) = (Instant::now(), 0);
    for case in (0..).take_while(|case| limit.map_or(*case < CASES, |limit| started.elapsed() < limit)) {
        let mut rng = SmallRng::seed_from_u64(case);
        let mut bytes = samples.choose(&mut rng).unwrap().to_vec();
        for _ in 0..rng.random_range(1..4) {
            let within = if rng.random() { bytes.len() } else { bytes.len().min(80) };
            let (at, other) = (rng.random_range(0..=within), samples.choose(&mut rng).unwrap());
            let (removed, added) = match rng.random_range(0..5) {
                0 => (1, vec![rng.random()]),
                1 => (1, vec![rng.random_range(0..16)]),
                2 => (1, HUGE[rng.random_range(0..9)..9].to_vec()),
                3 => (rng.random_range(1..9), Vec::new()),
                _ => (bytes.len(), other[rng.random_range(0..other.len())..].to_vec()),
            };
            bytes.splice(at..bytes.len().min(at + removed), added);
        }
        let decoded = catch_unwind(|| Envelope::decode(&bytes)).unwrap_or_else(|_| panic!("case {case} panics"));
        if let Ok(envelope) = decoded {
            // It can grow a little, as when a duration's nanoseconds carry into its seconds.
            let encoded = envelope.encode();
            let again = Envelope::decode(&encoded).map(|envelope| envelope.encode());
            assert!(encoded.len() < 2 * bytes.len() && again.is_ok_and(|again| again == encoded), "case {case}");
            accepted += 1;
        }
    }
    assert!(accepted > 1_000, "only {accepted} cases got through the parser");
}
