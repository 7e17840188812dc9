//! Drives requests from one thread, the same way for Orrery and for its peers.

use std::cell::{Cell, RefCell};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use futures::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::{Builder, Runtime};

use crate::table::Figure;

/// The requests that may be in flight at a fixed rate. Those that wait for a turn count the wait.
const ARRIVALS_IN_FLIGHT: u64 = 256;
const ZIPF_EXPONENT: f64 = 0.99;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Builder::new_current_thread().enable_all().build().unwrap());

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

#[derive(Default)]
pub struct Sample {
    /// Ascending.
    latencies: Vec<Duration>,
    length: Duration,
}

impl Sample {
    pub fn new(mut latencies: Vec<Duration>, length: Duration) -> Sample {
        assert!(!latencies.is_empty(), "no request was completed");
        latencies.sort_unstable();
        Sample { latencies, length }
    }

    pub fn add(&mut self, other: Sample) {
        self.latencies.extend(other.latencies);
        self.latencies.sort_unstable();
        self.length += other.length;
    }

    pub fn per_second(&self) -> f64 {
        self.latencies.len() as f64 / self.length.as_secs_f64()
    }

    pub fn rate(&self) -> Figure {
        Figure::Rate(self.per_second())
    }

    pub fn percentile(&self, percent: usize) -> Figure {
        Figure::Time(self.latencies[(self.latencies.len() * percent).div_ceil(100) - 1])
    }
}

/// Each client sends its next request when it has the last one's answer. A warm-up comes first, and is not counted.
pub async fn closed_loop(clients: u64, length: Duration, request: impl AsyncFn(u64)) -> Sample {
    let (start, request) = (Instant::now() + length / 5, &request);
    let client = |client| async move {
        let mut latencies = Vec::new();
        loop {
            let sent = Instant::now();
            request(client).await;
            let answered = Instant::now();
            if answered >= start + length {
                return latencies;
            }
            latencies.extend((answered >= start).then(|| answered - sent));
        }
    };
    Sample::new(join_all((0..clients).map(client)).await.concat(), length)
}

/// Requests are due at even intervals, however slow the answers, and each is timed from when it was due.
pub async fn fixed_rate(per_second: f64, length: Duration, request: impl AsyncFn(u64)) -> Sample {
    let (began, warm_up) = (Instant::now(), length / 5);
    let latencies = RefCell::new(Vec::new());
    each((per_second * (warm_up + length).as_secs_f64()) as u64, ARRIVALS_IN_FLIGHT, async |number| {
        let due = began + Duration::from_secs_f64(number as f64 / per_second);
        tokio::time::sleep_until(due.into()).await;
        request(number).await;
        latencies.borrow_mut().extend((due >= began + warm_up).then(|| due.elapsed()));
    })
    .await;
    Sample::new(latencies.into_inner(), length)
}

/// Calls `request` once with each number below `count`, for `clients` of them at a time.
pub async fn each(count: u64, clients: u64, request: impl AsyncFn(u64)) {
    let next = Cell::new(0);
    let client = |_| async {
        while next.get() < count {
            request(next.replace(next.get() + 1)).await;
        }
    };
    join_all((0..clients).map(client)).await;
}

/// Draws the numbers of items.
pub struct Keys {
    count: u64,
    /// The running sums of the weights. Empty if they are equal.
    sums: Vec<f64>,
    rng: RefCell<SmallRng>,
}

impl Keys {
    pub fn uniform(count: u64) -> Keys {
        Keys { count, sums: Vec::new(), rng: SmallRng::seed_from_u64(0).into() }
    }

    pub fn zipfian(count: u64) -> Keys {
        let add = |sum: &mut f64, rank: u64| {
            *sum += (rank as f64).powf(-ZIPF_EXPONENT);
            Some(*sum)
        };
        Keys { sums: (1..=count).scan(0.0, add).collect(), ..Keys::uniform(count) }
    }

    pub fn draw(&self) -> u64 {
        let mut rng = self.rng.borrow_mut();
        let Some(total) = self.sums.last() else { return rng.random_range(0..self.count) };
        let drawn = rng.random_range(0.0..*total);
        self.sums.partition_point(|sum| *sum <= drawn) as u64
    }
}
