//! Draws faults and edits of the account, and undoes each fault after a while.

use std::time::Duration;

use orrery_model::ConsistencyLevel;
use orrery_replication::Call;
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::disk_faults::{DiskFaults, Mending};
use crate::liberties::Liberties;
use crate::{REGIONS, Weather, World, millis};

/// Before and after disks are restored, so that their peers know how far they had come and can say so.
const CALM_FOR: Duration = millis(3_000);

#[derive(Debug)]
enum Remedy {
    Start(String),
    Resume(String),
    Unblock(String, String),
    Undelay(String, String),
    Calm,
    QuickenSyncs(String),
    /// The node has had time to hand over.
    Restart(String),
    Disks(Mending),
    /// The account has been left alone for long enough.
    Restore,
}

pub struct Nemesis {
    liberties: Liberties,
    remedies: Vec<(Duration, Remedy)>,
    fault_at: Duration,
    pause_max: Duration,
    disks: DiskFaults,
}

impl Nemesis {
    pub fn new(world: &mut World, liberties: Liberties) -> Nemesis {
        let pause_max = millis(*[1_500, 4_000, 8_000].choose(&mut world.rng).expect("not empty"));
        let mut disks = DiskFaults::default();
        disks.copy_disks(world);
        Nemesis { liberties, remedies: Vec::new(), fault_at: world.now() + millis(500), pause_max, disks }
    }

    pub fn wake_at(&self) -> Duration {
        self.remedies.iter().map(|(at, _)| *at).fold(self.fault_at, Duration::min)
    }

    /// Undoes what [`World::heal`] cannot. Says whether the account then needs a recovery.
    pub fn withdraw(self, world: &mut World) -> bool {
        for (_, remedy) in self.remedies {
            match remedy {
                // A node that was told to retire is restarted, as its pod would be.
                Remedy::Restart(node) => world.kill(&node),
                Remedy::Disks(mending) => mending.apply(world),
                _ => {}
            }
        }
        self.disks.needs_recovery
    }

    pub fn act(&mut self, world: &mut World) {
        let now = world.now();
        for (_, remedy) in self.remedies.extract_if(.., |(at, _)| *at <= now) {
            tracing::info!(at = ?now, ?remedy);
            match remedy {
                Remedy::Start(nodes) => world.start(&nodes),
                Remedy::Resume(nodes) => world.set_paused(&nodes, false),
                Remedy::Unblock(from, to) => world.set_blocked(&from, &to, false),
                Remedy::Undelay(from, to) => world.delay(&from, &to, Duration::ZERO),
                Remedy::QuickenSyncs(nodes) => world.slow_syncs(&nodes, Duration::ZERO),
                Remedy::Calm => world.set_weather(Weather::default()),
                Remedy::Restart(node) => {
                    world.kill(&node);
                    world.start(&node);
                }
                Remedy::Disks(mending) => {
                    if let Mending::PutBack(disks) = &mending {
                        self.disks.displaced.retain(|node| disks.iter().all(|(name, _)| name != node));
                    }
                    mending.apply(world);
                }
                Remedy::Restore => self.disks.restore(world, self.liberties),
            }
        }
        if now >= self.fault_at {
            self.fault_at = now + millis(world.rng.random_range(1..=self.pause_max.as_millis() as u64));
            if self.liberties.raises_throughput && world.plan.throughput < 30_000 && world.rng.random_ratio(1, 3) {
                tracing::info!(at = ?now, "raising the throughput");
                world.propose_throughput(world.plan.throughput + 10_000);
                // So that the next fault often falls within the split.
                self.fault_at = now + millis(world.rng.random_range(0..1_500));
            } else if self.remedies.is_empty() && world.rng.random_ratio(1, 10) {
                self.remedies.push((now + CALM_FOR, Remedy::Restore));
                self.fault_at = now + 2 * CALM_FOR;
            } else if world.rng.random_ratio(1, 12) {
                self.disks.copy_disks(world);
            } else if world.rng.random_ratio(1, 5) {
                self.edit(world)
            } else {
                self.harm(world)
            }
        }
    }

    fn harm(&mut self, world: &mut World) {
        // Some pass unnoticed, some cause an election, and some last until the catalog has acted.
        let (shortest, longest) =
            *[(1, 300), (300, 3_000), (3_000, 12_000), (6_000, 14_000)].choose(&mut world.rng).expect("not empty");
        let until = world.now() + millis(world.rng.random_range(shortest..longest));
        let (target, other) = (draw_target(world), draw_target(world));
        let other = if world.rng.random() || other == target { format!("!{target}") } else { other };
        let kind = world.rng.random_range(0..27);
        let mut block = |from: &str, to: &str| {
            world.set_blocked(from, to, true);
            Remedy::Unblock(from.into(), to.into())
        };
        let remedies = match kind {
            0..5 => vec![block(&target, &other), block(&other, &target)],
            5 => vec![block(&target, &other)],
            6 => vec![block(&other, &target)],
            _ => Vec::from_iter(self.harm_machines(world, kind, target, other)),
        };
        tracing::info!(at = ?world.now(), kind, ?until, ?remedies, "fault");
        self.remedies.extend(remedies.into_iter().map(|remedy| (until, remedy)));
    }

    fn harm_machines(&mut self, world: &mut World, kind: u32, target: String, other: String) -> Option<Remedy> {
        match kind {
            7 | 8 => world.kill(&target),
            9 => world.cut_power(&target),
            10 | 11 => world.cut_power_at_next_sync(&target),
            12 if world.rng.random_ratio(1, 3) => {
                world.cut_power("*");
                return Some(Remedy::Start("*".into()));
            }
            25.. => {
                let delay = millis(*[30, 300, 4_000].choose(&mut world.rng)?);
                world.slow_syncs(&target, delay);
                return Some(Remedy::QuickenSyncs(target));
            }
            12 | 13 | 20.. => return self.disks.draw(world, self.liberties).map(Remedy::Disks),
            14 | 15 => {
                world.set_paused(&target, true);
                return Some(Remedy::Resume(target));
            }
            16 => {
                let delay = millis(world.rng.random_range(50..1_200));
                world.delay(&target, &other, delay);
                return Some(Remedy::Undelay(target, other));
            }
            17 => {
                let limit = self.liberties.skew_max.as_micros() as i64;
                let skew = world.rng.random_range(-limit..=limit);
                world.skew_clock(&target, skew);
                return None;
            }
            _ => {
                let mut share = |most: f64| world.rng.random_range(0.0..most);
                let (lost, duplicated, delayed) = (share(0.15), share(0.2), share(0.3));
                let delay_max = millis(world.rng.random_range(10..2_500));
                world.set_weather(Weather { lost, duplicated, delayed, delay_max });
                return Some(Remedy::Calm);
            }
        }
        Some(Remedy::Start(target))
    }

    fn edit(&mut self, world: &mut World) {
        let Liberties { level_at_least, toggles_multi_region_writes, forces_failovers, .. } = self.liberties;
        let (plan, rng) = (&mut world.plan, &mut world.rng);
        let chosen = rng.random_range(0..plan.regions.len());
        let region = plan.regions[chosen].0;
        match (rng.random_range(0..8), level_at_least) {
            (0..4, Some(weakest)) => {
                let strongest = ConsistencyLevel::ALL.len() - usize::from(plan.policy.multi_region_writes);
                plan.policy.level = ConsistencyLevel::ALL[rng.random_range(weakest as usize..strongest)];
            }
            (0..4, _) if toggles_multi_region_writes => plan.policy.multi_region_writes ^= true,
            (4, _) if plan.regions[chosen].1 >= 3 && !self.liberties.loses_quorums => {
                plan.regions[chosen].1 = rng.random_range(3..=6)
            }
            (5, _) => {
                if let Some(node) = world.any_running() {
                    world.send(&node, Call::Retire);
                    self.remedies
                        .push((world.now() + millis(world.rng.random_range(100..1_500)), Remedy::Restart(node)));
                }
                return;
            }
            _ => {
                plan.put_first(region);
                plan.force_failover_to = forces_failovers.then_some(region);
            }
        }
        let plan = &world.plan;
        tracing::info!(at = ?world.now(), regions = ?plan.regions, policy = ?plan.policy, force = plan.force_failover_to, "edit");
        world.propose_plan();
    }
}

/// A node or a region, and often the one that matters most.
fn draw_target(world: &mut World) -> String {
    let hub = world.catalog().hub_name().to_owned();
    let region =
        if world.rng.random_ratio(1, 3) { &hub } else { REGIONS[world.rng.random_range(0..world.plan.regions.len())] };
    let leads = |name: &String| {
        world.node(name).is_some_and(|node| {
            node.status().leads_catalog || node.replicas().iter().any(|replica| replica.leading.is_some())
        })
    };
    let leaders: Vec<String> = world.names(region).into_iter().filter(leads).collect();
    let candidates = match world.rng.random_range(0..5) {
        0 | 1 => Vec::new(),
        2 | 3 => leaders,
        _ => world.names("*"),
    };
    candidates.choose(&mut world.rng).cloned().unwrap_or_else(|| region.to_owned())
}
