//! Breaks the account while the workload runs: one fault at a time, on a target drawn at random.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use orrery_command::Output;
use orrery_dev::control::{Fault, NodeReport, Report, Target};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

const DELAY_MS_MAX: u32 = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    Kill,
    Pause,
    Cut,
    KillRegion,
    Delay,
}

impl FaultKind {
    const ALL: &[FaultKind] = &[Self::Kill, Self::Pause, Self::Cut, Self::KillRegion, Self::Delay];
}

/// Stopped with SIGSTOP until it is dropped.
struct Paused(Pid);

impl Drop for Paused {
    fn drop(&mut self) {
        let _ = kill(self.0, Signal::SIGCONT);
    }
}

pub struct Injector {
    dev: Target,
    kinds: Vec<FaultKind>,
    longest: Duration,
    rng: SmallRng,
    started: Instant,
    output: Output,
    paused: Option<Paused>,
    /// The faults of `dev` are ours to heal.
    has_injected: bool,
}

impl Injector {
    /// An empty list of kinds stands for all of them.
    pub fn new(
        dev: Target,
        kinds: Option<&[FaultKind]>,
        longest_seconds: u32,
        seed: u64,
        started: Instant,
        output: Output,
    ) -> Injector {
        let kinds = kinds.map(|kinds| if kinds.is_empty() { FaultKind::ALL } else { kinds });
        Injector {
            dev,
            kinds: kinds.unwrap_or_default().to_vec(),
            longest: Duration::from_secs(longest_seconds.into()),
            rng: SmallRng::seed_from_u64(!seed),
            started,
            output,
            paused: None,
            has_injected: false,
        }
    }

    /// Returns only if a fault cannot be injected. Call [`heal`](Self::heal) afterwards.
    pub async fn run(&mut self) -> anyhow::Error {
        for kind in self.kinds.clone().into_iter().cycle() {
            if let Err(error) = self.afflict(kind).await {
                return error.context("cannot inject a fault");
            }
        }
        std::future::pending().await
    }

    pub async fn heal(&mut self) -> anyhow::Result<()> {
        self.paused = None;
        if self.has_injected {
            self.dev.inject(Fault::Heal).await?;
            self.has_injected = false;
        }
        Ok(())
    }

    async fn afflict(&mut self, kind: FaultKind) -> anyhow::Result<()> {
        sleep(self.longest.mul_f64(self.rng.random_range(0.1..0.4))).await;
        let account = self.dev.report().await?;
        let Some(sentence) = self.inject(kind, &account).await? else { return Ok(()) };
        let length = self.longest.mul_f64(self.rng.random_range(0.2..1.0));
        let (at, seconds) = (self.started.elapsed().as_secs_f64(), length.as_secs_f64());
        self.output.progress(format_args!("{at:6.1} s  for {seconds:.1} s: {sentence}"));
        sleep(length).await;
        self.heal().await
    }

    /// `None` if the account has nothing that this kind could strike.
    async fn inject(&mut self, kind: FaultKind, account: &Report) -> anyhow::Result<Option<String>> {
        let Some(region) = account.regions.choose(&mut self.rng) else { return Ok(None) };
        let others: Vec<_> = account.regions.iter().filter(|other| other.name != region.name).collect();
        let other = others.choose(&mut self.rng).map(|other| other.name.clone());
        // A follower's loss shows little, so leaders are drawn more often.
        let node = region.nodes.choose_weighted(&mut self.rng, |node| 1 + 2 * node.leaders).ok();
        let region = region.name.clone();
        let fault = match (kind, node, other) {
            (FaultKind::Pause, Some(NodeReport { name, pid: Some(pid), .. }), _) => {
                let pid = Pid::from_raw(pid.cast_signed());
                self.paused = kill(pid, Signal::SIGSTOP).is_ok().then(|| Paused(pid));
                return Ok(Some(format!("{name} is paused")));
            }
            (FaultKind::Kill, Some(node), _) => Fault::Stop { target: node.name.clone() },
            (FaultKind::KillRegion, ..) => Fault::Stop { target: region },
            (FaultKind::Cut, _, Some(other)) => {
                Fault::Cut { region, other: self.rng.random_ratio(1, 3).then_some(other) }
            }
            (FaultKind::Delay, _, Some(other)) => {
                Fault::Delay { region, other, round_trip_ms: self.rng.random_range(1..=DELAY_MS_MAX) }
            }
            _ => return Ok(None),
        };
        self.has_injected = true;
        self.dev.inject(fault).await.map(Some)
    }
}
