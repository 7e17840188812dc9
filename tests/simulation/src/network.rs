//! Decides whether, when and how often each message arrives.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

const WITHIN_REGION: Duration = Duration::from_micros(300);

/// How a network misbehaves where it is not cut. Each share is of all messages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub lost: f64,
    pub duplicated: f64,
    /// These take up to `delay_max` longer, and so are overtaken.
    pub delayed: f64,
    pub delay_max: Duration,
}

/// Machines are named by their index.
#[derive(Default)]
pub struct Network {
    pub weather: Weather,
    /// The region of each machine. The witness has one of its own.
    pub places: Vec<usize>,
    /// One way, between any two regions.
    pub distance: Duration,
    wires: BTreeMap<(usize, usize), Wire>,
}

#[derive(Default)]
pub struct Wire {
    /// The faults that block it at present.
    pub cuts: u32,
    pub extra_delay: Duration,
    /// When the last message that kept its place arrives.
    busy_until: Duration,
}

impl Network {
    pub fn wire(&mut self, from: usize, to: usize) -> &mut Wire {
        self.wires.entry((from, to)).or_default()
    }

    pub fn heal(&mut self) {
        self.weather = Weather::default();
        self.wires.values_mut().for_each(|wire| (wire.cuts, wire.extra_delay) = (0, Duration::ZERO));
    }

    /// The arrival of the message, and that of its duplicate.
    pub fn arrivals(
        &mut self,
        rng: &mut Xoshiro256PlusPlus,
        now: Duration,
        from: usize,
        to: usize,
    ) -> [Option<Duration>; 2] {
        let base = if self.places[from] == self.places[to] { WITHIN_REGION } else { self.distance.max(WITHIN_REGION) };
        let Weather { lost, duplicated, delayed, delay_max } = self.weather;
        let wire = self.wire(from, to);
        if wire.cuts > 0 || (lost > 0.0 && rng.random_bool(lost)) {
            return [None; 2];
        }
        let jitter = Duration::from_micros(rng.random_range(0..200));
        wire.busy_until = wire.busy_until.max(now + base + wire.extra_delay + jitter);
        let mut late = |share: f64| {
            (share > 0.0 && rng.random_bool(share)).then(|| delay_max.mul_f64(rng.random::<f64>().powi(3)))
        };
        [
            Some(wire.busy_until + late(delayed).unwrap_or_default()),
            late(duplicated).map(|delay| wire.busy_until + delay),
        ]
    }
}
