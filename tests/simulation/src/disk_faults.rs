//! Draws faults of disks, as many as the account is meant to survive without losing an acknowledged write.

use std::collections::{BTreeMap, BTreeSet};

use orrery_model::ConsistencyLevel::Strong;
use orrery_store::{MemoryDisk, Space};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::liberties::Liberties;
use crate::{REGIONS, WITNESS, World};

/// How long a fault lasts is the nemesis's choice. This is what ends it.
pub enum Mending {
    Start(String),
    /// Each node gets its own disk back.
    PutBack(Vec<(String, MemoryDisk)>),
    MakeRoom(String),
}

impl Mending {
    pub fn apply(self, world: &mut World) {
        match self {
            Mending::Start(nodes) => world.start(&nodes),
            Mending::PutBack(disks) => put_back(world, disks),
            Mending::MakeRoom(node) => world.disk(&node).set_capacity(None),
        }
    }
}

impl std::fmt::Debug for Mending {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Mending::Start(nodes) => write!(f, "Start({nodes})"),
            Mending::PutBack(disks) => write!(f, "PutBack({:?})", Vec::from_iter(disks.iter().map(|(name, _)| name))),
            Mending::MakeRoom(node) => write!(f, "MakeRoom({node})"),
        }
    }
}

fn put_back(world: &mut World, disks: Vec<(String, MemoryDisk)>) {
    let names: Vec<_> = disks.iter().map(|(name, _)| name.clone()).collect();
    disks.into_iter().for_each(|(name, disk)| drop(world.put_disk(&name, disk)));
    names.iter().for_each(|name| world.start(name));
}

#[derive(Default)]
pub struct DiskFaults {
    /// Of every disk, from early in the run.
    copies: BTreeMap<String, MemoryDisk>,
    /// The nodes whose rows may be damaged or gone.
    harmed: BTreeSet<String>,
    /// The regions in which a node has forgotten what it acknowledged. A second could be of the same replica set.
    forgetful: BTreeSet<String>,
    /// Nodes whose disks are away or exchanged.
    pub displaced: BTreeSet<String>,
    /// More has been lost than heals by itself.
    pub needs_recovery: bool,
}

fn region_of(node: &str) -> &str {
    node.rsplit_once('-').map_or(node, |(region, _)| region)
}

fn nodes_in(world: &World, region: &str) -> usize {
    world.plan.regions.iter().find(|(name, _)| *name == region).map_or(0, |(_, nodes)| *nodes)
}

impl DiskFaults {
    pub fn copy_disks(&mut self, world: &World) {
        let own = world.names("*").into_iter().filter(|name| !self.displaced.contains(name));
        self.copies = own.map(|name| (name.clone(), world.copy_disk(&name))).collect();
    }

    /// Says whether the node may be harmed, and counts it as harmed if so.
    fn may_harm(&mut self, world: &World, node: &str, forgets: bool) -> bool {
        let (region, nodes) = (region_of(node), nodes_in(world, region_of(node)));
        let others = self.harmed.iter().filter(|other| region_of(other) == region && *other != node).count();
        let may_forget = self.forgetful.len() < 2 && !self.forgetful.contains(region);
        let is_survived = (nodes >= 3 || node == WITNESS) && others < if nodes >= 4 { 2 } else { 1 };
        if self.needs_recovery || !is_survived || (forgets && !may_forget) {
            return false;
        }
        self.harmed.insert(node.into());
        self.forgetful.extend(forgets.then(|| region.into()));
        true
    }

    pub fn draw(&mut self, world: &mut World, liberties: Liberties) -> Option<Mending> {
        let node = world.any_running().filter(|node| !self.displaced.contains(node))?;
        // Only a sound account survives losing half of a set, so that must come before the other faults.
        let loses_half = liberties.loses_quorums && self.harmed.is_empty() && world.rng.random();
        let kind = if loses_half { 11 } else { world.rng.random_range(0..12) };
        tracing::info!(at = ?world.now(), node, kind, "a disk may be harmed");
        match kind {
            0..4 => {
                let partition =
                    world.partitions().choose(&mut world.rng).copied().filter(|_| world.rng.random_ratio(3, 4));
                let [rows, log, applied] = world.spaces(&node, partition)?;
                let space = *[rows, rows, rows, rows, log, log, applied, Space::Node].choose(&mut world.rng)?;
                self.may_harm(world, &node, space != rows).then(|| world.spoil(&node, space));
                None
            }
            4 | 5 => self.may_harm(world, &node, true).then(|| {
                world.wipe(&node);
                Mending::Start(node)
            }),
            // Its log has lost its end, which the store notices by itself.
            6 => {
                self.copies.get(&node).map(MemoryDisk::copy).filter(|_| self.may_harm(world, &node, true)).map(|copy| {
                    world.kill(&node);
                    // The tables may have been flushed since.
                    if world.rng.random() {
                        world.disk(&node).lose_logs_since(&copy);
                    } else {
                        copy.admit_lost_writes();
                        world.put_disk(&node, copy);
                    }
                    Mending::Start(node)
                })
            }
            7 => self.may_harm(world, &node, true).then(|| {
                let own = world.put_disk(&node, MemoryDisk::default());
                world.start(&node);
                self.displaced.insert(node.clone());
                Mending::PutBack(vec![(node, own)])
            }),
            8 => self.exchange(world, node),
            9 | 10
                if liberties.fills_disks
                    && (nodes_in(world, region_of(&node)) == 1 || self.may_harm(world, &node, false)) =>
            {
                let room = *[0, 2_000, 20_000].choose(&mut world.rng)?;
                world.limit_disk(&node, room);
                Some(Mending::MakeRoom(node))
            }
            11 if liberties.loses_quorums => self.lose_half(world, &node),
            _ => None,
        }
    }

    /// Neither node will use the other's disk. One that has joined no account is anybody's, and so is left out.
    fn exchange(&mut self, world: &mut World, node: String) -> Option<Mending> {
        let has_joined = |world: &World, name: &str| world.catalog_of(name).is_some();
        let other = world.any_running().filter(|other| *other != node && !self.displaced.contains(other))?;
        if !has_joined(world, &node)
            || !has_joined(world, &other)
            || self.harmed.contains(&node)
            || self.harmed.contains(&other)
        {
            return None;
        }
        let disks = [&node, &other].map(|name| (name.clone(), world.disk(name).clone()));
        put_back(world, vec![(node.clone(), disks[1].1.clone()), (other.clone(), disks[0].1.clone())]);
        assert!(world.refusal(&node).is_some() && world.refusal(&other).is_some(), "a node took another's disk");
        self.displaced.extend([node, other]);
        Some(Mending::PutBack(disks.into()))
    }

    /// Two disks of four. Every acknowledged write is still on one of the others.
    fn lose_half(&mut self, world: &mut World, node: &str) -> Option<Mending> {
        let region = region_of(node);
        let other = world.running_in(region).filter(|other| other != node)?;
        if nodes_in(world, region) != 4 || !self.harmed.is_empty() || !self.displaced.is_empty() || self.needs_recovery
        {
            return None;
        }
        self.needs_recovery = true;
        [node, &other].into_iter().for_each(|name| world.wipe(name));
        Some(Mending::Start(region.into()))
    }

    /// Puts a node, or a whole region, back from the copies. Nothing on such a disk shows that, so it is survived only
    /// while those that know better can be reached: call it when the account has been left alone for a while.
    pub fn restore(&mut self, world: &mut World, liberties: Liberties) {
        let Some(node) = world.any_running() else { return };
        let region = region_of(&node);
        let has_nothing_of_its_own = (world.plan.policy.level == Strong && liberties.level_at_least.is_none())
            || !world
                .catalogs
                .iter()
                .any(|(_, catalog)| catalog.hub_name() == region || catalog.policy().multi_region_writes);
        let is_spare = world.plan.regions.len() > 1 && node != WITNESS && world.outages().is_empty();
        let is_untouched = self.harmed.is_empty() && !self.needs_recovery;
        let names = if has_nothing_of_its_own && is_spare && is_untouched && world.rng.random() {
            // Nothing more is survived until it has caught up.
            self.harmed.extend(world.names("*"));
            self.forgetful.extend([region.into(), WITNESS.into()]);
            let now = world.now();
            world.restores.extend(REGIONS.iter().position(|name| *name == region).map(|region| (region, now)));
            world.names(region)
        } else {
            Vec::from_iter(self.may_harm(world, &node, true).then_some(node))
        };
        tracing::info!(at = ?world.now(), ?names, "restoring disks");
        put_back(world, names.iter().filter_map(|name| Some((name.clone(), self.copies.get(name)?.copy()))).collect());
    }
}
