//! The way back for an account that has lost a quorum for good.
//!
//! There may be no catalog to decide anything, so whoever recovers asks every node that answers for a [`Survey`], and
//! works out a [`Plan`] from those alone. Once a person has confirmed it, it is carried out in three steps:
//!
//! 1. Every survivor *fences* the missing members. The groups that have no quorum without them now stand still.
//! 2. The survivors are surveyed again. In each such group the one with the furthest log *forces* the voters down to the
//!    survivors. Its log has every entry that any survivor knows to be committed.
//! 3. The catalog, which now has a leader, *gives up* the missing members, and replaces them as it would any lost disk.
//!
//! Each step can be repeated, and a recovery that is cut short is finished by running it again. The steps are also
//! repeated for a split that was under way: its children are founded with the missing members among their voters.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::ids::CatalogId;
use crate::{PartitionId, RegionId};

/// So that nobody takes a forced group's leader for one that was deposed.
const TERM_LEAP: u64 = 1_000;

/// What one member holds. Members and replicas go by the numbers that the catalog gave them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Survey {
    pub name: String,
    pub catalog: CatalogId,
    pub member: u32,
    pub fenced: BTreeSet<u32>,
    pub layout: Layout,
    pub replicas: Vec<Replica>,
}

/// A member's copy of the catalog.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Layout {
    pub version: u64,
    pub members: BTreeMap<u32, Member>,
    pub given_up: BTreeSet<u32>,
    pub hub: String,
    /// By failover priority.
    pub regions: Vec<Region>,
    /// Every acknowledged write is in every online region.
    pub is_strong: bool,
    pub sets: Vec<ReplicaSet>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub region: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Region {
    pub id: RegionId,
    pub name: String,
    pub is_online: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplicaSet {
    pub partition: PartitionId,
    /// `DATABASE/CONTAINER`.
    pub container: String,
    pub region: String,
    pub replicas: Vec<u64>,
    /// The member of each replica.
    pub members: Vec<u32>,
    /// After a split: the replicas whose rows these are yet to start from.
    pub forebears: Vec<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replica {
    pub id: u64,
    /// `None` for the catalog's.
    pub partition: Option<PartitionId>,
    pub term: u64,
    /// The term and index of its last entry.
    pub last: (u64, u64),
    /// The member of each voter, and the index of the entry that made them the voters.
    pub voters: Vec<u32>,
    pub voters_index: u64,
    pub has_rows: bool,
    /// Its disk has gone back in time, and it has not caught up.
    pub is_rewound: bool,
    /// So have too many of its group's, which has yet to hear from the other regions.
    pub group_has_gone_back: bool,
    /// The newest epoch and revision of the catalog that it has heard of.
    pub epoch: u32,
    pub revision: u64,
}

/// What a survivor is told to do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Order {
    Fence { catalog: CatalogId, members: BTreeSet<u32> },
    Force { partition: Option<PartitionId>, replica: u64, voters: Vec<u64>, term: u64 },
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct GiveUp {
    pub members: BTreeSet<u32>,
    /// Those of which nothing is left. They start again empty, and are filled from another region if there is one.
    pub regions: Vec<RegionId>,
    pub sets: Vec<ReplicaSet>,
    /// The catalog may have lost its last entries, and must not use these again.
    pub epoch_seen: u32,
    pub revision_seen: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Names this account, these missing members and what goes with them, so that consent is to one loss and no greater.
    pub code: String,
    pub survivors: Vec<String>,
    pub missing: Vec<String>,
    /// What would be done and lost, a sentence each.
    pub report: Vec<String>,
    /// Whether an acknowledged write of an item may be lost.
    pub may_lose_writes: bool,
    /// Whether some partition has no replica left in any region.
    pub loses_partitions: bool,
    /// A split has yet to found groups that will lack a quorum, so another plan must follow this one.
    pub awaits_split: bool,
    pub fence: Order,
    /// Each for the named survivor. The catalog's is last, so that it moves no replica before the others are done.
    pub forces: Vec<(String, Order)>,
    pub give_up: GiveUp,
}

/// What is left of one group.
enum Remains {
    Quorum,
    /// `is_whole` if the survivors overlap every quorum, and so have every committed entry between them.
    Minority {
        survivors: usize,
        voters: usize,
        /// Of the survivors.
        in_doubt: usize,
        is_whole: bool,
        force: (String, Order),
    },
    /// No survivor has created its replica yet.
    Unfounded {
        has_quorum: bool,
    },
    Nothing,
}

fn remains_of_set(survivors: &[&Survey], set: &ReplicaSet) -> Remains {
    let is_forebear = |replica: &Replica| set.forebears.contains(&replica.id);
    let is_of_set = |replica: &Replica| set.replicas.contains(&replica.id);
    let held = || survivors.iter().flat_map(|survey| &survey.replicas);
    let has_quorum =
        survivors.iter().filter(|survey| set.members.contains(&survey.member)).count() * 2 > set.members.len();
    let will_inherit = survivors.iter().any(|Survey { replicas, .. }| {
        replicas.iter().any(|replica| is_forebear(replica) && replica.has_rows) && !replicas.iter().any(is_of_set)
    });
    match remains(survivors, is_of_set, &set.members) {
        Remains::Nothing if will_inherit || (has_quorum && !held().any(is_of_set)) => Remains::Unfounded { has_quorum },
        remains => remains,
    }
}

fn remains(survivors: &[&Survey], is_of_group: impl Fn(&Replica) -> bool, members: &[u32]) -> Remains {
    let held = survivors.iter().flat_map(|survey| survey.replicas.iter().map(move |replica| (*survey, replica)));
    let held: Vec<_> = held.filter(|(_, replica)| is_of_group(replica)).collect();
    let best = held.iter().max_by_key(|(_, replica)| (replica.last, replica.has_rows));
    let Some(&(holder, best)) = best.filter(|_| held.iter().any(|(_, replica)| replica.has_rows)) else {
        return Remains::Nothing;
    };
    let newest = held.iter().map(|(_, replica)| *replica).max_by_key(|replica| replica.voters_index).unwrap_or(best);
    let voters = &newest.voters;
    let abstains = |member| held.iter().any(|(survey, replica)| survey.member == member && replica.is_rewound);
    let able = survivors.iter().filter(|survey| voters.contains(&survey.member) && !abstains(survey.member));
    if able.count() * 2 > voters.len() {
        return Remains::Quorum;
    }
    let voting = || held.iter().filter(|(survey, _)| voters.contains(&survey.member)).map(|(_, replica)| *replica);
    let order = Order::Force {
        partition: best.partition,
        replica: best.id,
        voters: BTreeSet::from_iter(voting().chain([best]).map(|replica| replica.id)).into_iter().collect(),
        term: held.iter().map(|(_, replica)| replica.term).max().unwrap_or_default() + TERM_LEAP,
    };
    let in_doubt = voting().filter(|replica| replica.is_rewound).count();
    // A founder that has yet to create its replica, as when it slept through a split, has acknowledged nothing. That is
    // as good as a log.
    let latecomers = survivors.iter().filter(|survey| {
        let is_founder =
            newest.voters_index == 0 && voters.contains(&survey.member) && members.contains(&survey.member);
        is_founder && !survey.replicas.iter().any(|replica| is_of_group(replica) || replica.is_rewound)
    });
    let witnesses = voting().count() + latecomers.count();
    let is_whole = (witnesses - in_doubt) * 2 >= voters.len();
    Remains::Minority {
        survivors: witnesses,
        voters: voters.len(),
        in_doubt,
        is_whole,
        force: (holder.name.clone(), order),
    }
}

impl Plan {
    /// `None` if there is nothing to recover: every group has a quorum among the members that answered.
    pub fn new(surveys: &[Survey]) -> Result<Option<Plan>, String> {
        let fenced: BTreeSet<u32> = surveys.iter().flat_map(|survey| &survey.fenced).copied().collect();
        let unfenced = || surveys.iter().filter(|survey| !fenced.contains(&survey.member));
        let newest = unfenced().max_by_key(|survey| survey.layout.version).filter(|survey| survey.layout.version > 0);
        let Survey { catalog, layout, .. } =
            newest.ok_or("no node that answers holds any of the account: bring a volume back, or restore a backup")?;
        if let Some(stranger) = surveys.iter().find(|survey| survey.catalog != *catalog) {
            return Err(format!("{} holds another account's data than the others: stop it first", stranger.name));
        }
        let survivors: Vec<_> = unfenced().filter(|survey| layout.members.contains_key(&survey.member)).collect();
        let is_missing = |member: &u32| survivors.iter().all(|survey| survey.member != *member);
        let members: BTreeSet<u32> = layout.members.keys().copied().filter(is_missing).chain(fenced.clone()).collect();
        let names = layout.members.iter().filter(|(id, _)| members.contains(id)).map(|(_, member)| member.name.clone());
        let replicas = || survivors.iter().flat_map(|survey| &survey.replicas);

        let mut plan = Plan {
            code: String::new(),
            survivors: survivors.iter().map(|survey| survey.name.clone()).collect(),
            missing: BTreeSet::from_iter(names).into_iter().collect(),
            report: Vec::new(),
            may_lose_writes: false,
            loses_partitions: false,
            awaits_split: false,
            fence: Order::Fence { catalog: *catalog, members: members.clone() },
            forces: Vec::new(),
            give_up: GiveUp {
                members,
                regions: Vec::new(),
                sets: Vec::new(),
                epoch_seen: replicas().map(|replica| replica.epoch).max().unwrap_or_default(),
                revision_seen: replicas().map(|replica| replica.revision).max().unwrap_or_default(),
            },
        };
        plan.add_catalog(&survivors);
        layout.regions.iter().for_each(|region| plan.add_region(&survivors, layout, region));
        if plan.report.is_empty() && !fenced.is_subset(&layout.given_up) {
            plan.report.push("An earlier recovery was cut short, and is finished.".into());
        }
        plan.forces.sort_by_key(|(_, order)| matches!(order, Order::Force { partition: None, .. }));
        plan.code = plan.draw_code(*catalog);
        Ok(Some(plan).filter(|plan| !plan.report.is_empty()))
    }

    /// The code of a greater loss will do, since a recovery that was cut short has less left to lose.
    pub fn is_confirmed_by(&self, code: &str) -> bool {
        code.strip_prefix(&self.code).is_some_and(|rest| rest.is_empty() || rest.starts_with("-and-"))
    }

    /// Whether to survey again afterwards. A forced catalog commits its whole log, which may list sets that this plan
    /// could not know of.
    pub fn may_leave_work(&self) -> bool {
        self.awaits_split || self.forces.iter().any(|(_, order)| matches!(order, Order::Force { partition: None, .. }))
    }

    fn draw_code(&self, catalog: CatalogId) -> String {
        let bytes = self.give_up.members.iter().flat_map(|member| member.to_be_bytes()).chain(catalog.0.to_be_bytes());
        let hash = murmur3::murmur3_32(&mut &Vec::from_iter(bytes)[..], 0).expect("reading a slice cannot fail");
        let loss = match (self.loses_partitions, self.may_lose_writes) {
            (true, _) => "-and-writes-and-partitions",
            (false, true) => "-and-writes",
            (false, false) => "",
        };
        // With a word in front, so that YAML never takes it for a number.
        format!("give-up-{hash:08x}{loss}")
    }

    fn add_catalog(&mut self, survivors: &[&Survey]) {
        if let Remains::Minority { survivors, voters, in_doubt, is_whole, force } =
            remains(survivors, |replica| replica.partition.is_none(), &[])
        {
            let loss = if is_whole {
                "Nothing of it is lost."
            } else {
                "A change to databases, containers or settings that was made in the moment of the loss may be undone."
            };
            let (holder, doubt) = (&force.0, doubt(in_doubt));
            self.report.push(format!(
                "The catalog has {survivors} of {voters} voters{doubt}, and goes on from {holder}. {loss}"
            ));
            self.forces.push(force);
        }
    }

    fn add_region(&mut self, survivors: &[&Survey], layout: &Layout, Region { id, name, .. }: &Region) {
        let region = name.as_str();
        let mut members = layout.members.iter().filter(|(_, member)| member.region.as_deref() == Some(region));
        // An earlier recovery has dealt with it, and it waits for nodes.
        if members.all(|(id, _)| layout.given_up.contains(id)) {
            return;
        }
        let is_empty = |set: &ReplicaSet| matches!(remains_of_set(survivors, set), Remains::Nothing);
        let is_in = |survey: &&Survey, region: &str| layout.members[&survey.member].region.as_deref() == Some(region);
        let is_lost = |region: &str| {
            let mut sets = layout.sets.iter().filter(|set| set.region == region).peekable();
            match sets.peek() {
                Some(_) => sets.all(is_empty),
                None => !survivors.iter().any(|survey| is_in(survey, region)),
            }
        };
        let others = || layout.regions.iter().filter(|other| other.name != region && !is_lost(&other.name));
        // What only this region had, of the writes that it acknowledged.
        let has_gone_back = |region: &str| {
            let mut held = survivors.iter().filter(|survey| is_in(survey, region)).flat_map(|survey| &survey.replicas);
            held.any(|replica| replica.group_has_gone_back)
        };
        let has_all = |other: &Region| other.is_online && !has_gone_back(&other.name);
        let loses_own_writes = !(layout.is_strong && others().any(has_all));
        let loss = match others().next() {
            Some(_) if loses_own_writes => "Writes that had not yet left the region are lost.",
            Some(_) => "No acknowledged write is lost.",
            None => "The last acknowledged writes may be lost.",
        };

        if is_lost(region) && others().next().is_some() {
            let hub = if layout.hub == region { " Another region becomes the hub." } else { "" };
            self.report.push(format!("{region} has no data left, and is filled anew once it has nodes.{hub} {loss}"));
            self.may_lose_writes |= loses_own_writes;
            self.give_up.regions.push(*id);
            return;
        }
        for set in layout.sets.iter().filter(|set| set.region == region) {
            let subject = format!("Partition {} of {} in {region}", set.partition.range.0, set.container);
            match remains_of_set(survivors, set) {
                Remains::Quorum | Remains::Unfounded { has_quorum: true } => {}
                Remains::Minority { survivors, voters, in_doubt, is_whole, force } => {
                    let (holder, loss) = (&force.0, if is_whole { "No acknowledged write is lost." } else { loss });
                    let doubt = doubt(in_doubt);
                    self.report.push(format!(
                        "{subject} has {survivors} of {voters} replicas{doubt}, and goes on from {holder}. {loss}"
                    ));
                    self.may_lose_writes |= !is_whole && loses_own_writes;
                    self.forces.push(force);
                }
                Remains::Unfounded { has_quorum: false } => {
                    self.report.push(format!("{subject} is being split off, and goes on from its parent's replicas."));
                    self.awaits_split = true;
                }
                Remains::Nothing => {
                    let mut twins = layout.sets.iter().filter(|other| other.partition == set.partition);
                    let has_twin = !twins.all(is_empty);
                    self.report.push(match has_twin {
                        true => format!("{subject} has no replica left, and is filled from another region. {loss}"),
                        false => format!("{subject} has no replica left, and starts empty. ALL ITS ITEMS ARE LOST."),
                    });
                    self.may_lose_writes |= !has_twin || loses_own_writes;
                    self.loses_partitions |= !has_twin;
                    self.give_up.sets.push(set.clone());
                }
            }
        }
    }
}

fn doubt(replicas: usize) -> String {
    if replicas == 0 { String::new() } else { format!(", {replicas} of which may have lost entries") }
}
