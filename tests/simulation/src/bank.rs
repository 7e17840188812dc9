//! A second workload, in a container of its own, of what the checker's has none: patches, procedures, large items and
//! backups.
//!
//! Each write leaves a *token* of its own in the item `a` of its logical partition, and adds one to its count. A patch
//! does that in place. A procedure reads the item and replaces it, which loses any update that slips past its lock, and
//! leaves the token in `z` too. Between those two lies a large item, so that a backup has them on different pages.

use std::collections::BTreeSet;
use std::time::Duration;

use orrery_model::request::{ItemOperation, Scope};
use orrery_model::{ConsistencyLevel, Lsn, Operation, PartitionId, Reply, Request};
use orrery_replication::{Call, CallId};
use rand::RngExt;
use serde_json::{Value, json};

use crate::{Backup, DATABASE, Session, WITNESS, World, millis};

pub const BANK: &str = "bank";
const KEYS: [&str; 2] = ["x", "y"];
const TELLERS: usize = 3;

pub fn procedure() -> Value {
    let body = "function (token) {
      for (const id of ['a', 'z']) __.readDocument(__.getAltLink() + '/docs/' + id, (error, item) => {
        if (error) throw error;
        __.upsertDocument(__.getSelfLink(), { ...item, count: item.count + 1, [token]: true });
      });
    }";
    json!({ "id": "deposit", "body": body })
}

struct Deposit {
    key: &'static str,
    is_procedure: bool,
    fate: Fate,
}

#[derive(Clone, Copy, PartialEq, Debug)]
enum Fate {
    Unknown,
    Refused,
    Acknowledged { at: Duration, lsn: Lsn },
}

enum Errand {
    Deposit(usize),
    Other,
    /// With when it began, and whether that was in the hub.
    Backup(Box<Backup>, Duration, bool),
}

#[derive(Default)]
struct Teller {
    due: Duration,
    waiting: Option<(CallId, Errand)>,
}

pub struct Bank {
    tellers: [Teller; TELLERS],
    /// A token is its place in this list.
    deposits: Vec<Deposit>,
    backups: Vec<(Backup, Duration, bool)>,
    large_bytes: usize,
}

impl Bank {
    pub fn open(world: &mut World, large_bytes: usize) -> Bank {
        world.insist(world.plan.declared(BANK));
        world.settle();
        for (key, id) in KEYS.into_iter().flat_map(|key| [(key, "a"), (key, "z")]) {
            let node = world.running_in(world.catalog().clone().hub_name()).expect("the hub runs");
            let call = request(world, key, upsert(json!({ "id": id, "key": key, "count": 0 })));
            assert_eq!(world.ask(&node, call).map(|reply| reply.status), Some(201));
            world.settle();
        }
        Bank { tellers: Default::default(), deposits: Vec::new(), backups: Vec::new(), large_bytes }
    }

    pub fn wake_at(&self) -> Duration {
        self.tellers
            .iter()
            .filter(|teller| teller.waiting.is_none())
            .map(|teller| teller.due)
            .min()
            .unwrap_or(Duration::MAX)
    }

    pub fn tend(&mut self, world: &mut World) {
        for at in 0..TELLERS {
            match self.tellers[at].waiting.take() {
                Some((call, errand)) if world.is_answered(call) => {
                    let reply = world.answer(call);
                    let pause = millis(600).mul_f64(world.rng.random::<f64>().powi(4));
                    self.tellers[at] = Teller {
                        due: world.now() + millis(pause.as_millis() as u64),
                        waiting: self.hear(world, errand, reply),
                    };
                }
                None if world.now() >= self.tellers[at].due => {
                    self.tellers[at] = Teller { due: world.now() + millis(100), waiting: self.begin(world) };
                }
                waiting => self.tellers[at].waiting = waiting,
            }
        }
    }

    fn begin(&mut self, world: &mut World) -> Option<(CallId, Errand)> {
        let (hub, key) = (world.catalog().hub_name().to_owned(), KEYS[world.rng.random_range(0..KEYS.len())]);
        let (kind, token) = (world.rng.random_range(0..12), format!("t{}", self.deposits.len()));
        let patch = |id: &str, operations: Value| {
            let body = json!({ "operations": operations }).to_string().into();
            Session::item(ItemOperation::Patch { id: id.into(), body, if_match: None })
        };
        let (operation, errand) = match kind {
            0 => {
                let node = any_gateway(world)?;
                let backup = Box::new(Backup::new(partition_of(world, key), world.rng.random()));
                return Some((
                    world.send(&node, backup.next_call()),
                    Errand::Backup(backup, world.now(), node.starts_with(&hub)),
                ));
            }
            1 => (upsert(json!({ "id": "large", "key": key, "pad": "x".repeat(self.large_bytes) })), Errand::Other),
            2 => (patch("large", json!([{ "op": "remove", "path": "/pad" }])), Errand::Other),
            3..8 => {
                let steps = json!([{ "op": "incr", "path": "/count", "value": 1 }, { "op": "add", "path": format!("/{token}"), "value": true }]);
                (patch("a", steps), Errand::Deposit(self.deposits.len()))
            }
            _ => {
                let arguments = json!([token]).to_string().into();
                (
                    Operation::Procedure { id: "deposit".into(), arguments, log: false },
                    Errand::Deposit(self.deposits.len()),
                )
            }
        };
        let node = world.running_in(&hub)?;
        self.deposits.extend(matches!(errand, Errand::Deposit(_)).then_some(Deposit {
            key,
            is_procedure: kind >= 8,
            fate: Fate::Unknown,
        }));
        Some((world.send(&node, request(world, key, operation)), errand))
    }

    /// Returns the call that goes on with the errand, if there is one.
    fn hear(&mut self, world: &mut World, errand: Errand, reply: Option<Reply>) -> Option<(CallId, Errand)> {
        let reply = reply?;
        match errand {
            Errand::Deposit(token) => {
                self.deposits[token].fate = match (reply.status, reply.session) {
                    (200, Some(session)) => Fate::Acknowledged { at: world.now(), lsn: session.lsn },
                    (408, _) => Fate::Unknown,
                    _ => Fate::Refused,
                };
            }
            Errand::Backup(mut backup, began, is_in_hub) => {
                if !backup.take(reply).ok()? {
                    let node = any_gateway(world)?;
                    return Some((world.send(&node, backup.next_call()), Errand::Backup(backup, began, is_in_hub)));
                }
                self.backups.push((*backup, began, is_in_hub));
            }
            Errand::Other => {}
        }
        None
    }

    /// Call it once the account has converged. Returns how many deposits were acknowledged, and backups finished.
    pub fn audit(mut self, world: &mut World) -> (usize, usize) {
        let (node, finished) =
            (world.running_in(world.catalog().clone().hub_name()).expect("the hub runs"), self.backups.len());
        for partition in BTreeSet::from_iter(KEYS.map(|key| partition_of(world, key))) {
            let backup = Backup::new(partition, false).finish(world, &node).expect("a healed account can be backed up");
            self.backups.push((backup, world.now(), true));
        }
        // Otherwise a failover may have stranded some, or merged them in another order.
        let has_one_order = world.outages().is_empty();
        let keeps_all =
            has_one_order || world.catalogs.iter().all(|(_, one)| one.policy().level == ConsistencyLevel::Strong);
        for (number, (backup, began, is_in_hub)) in self.backups.iter().enumerate() {
            let moment = backup.moment.expect("it has a page");
            let is_newest = number >= finished || (moment.is_complete && *is_in_hub && world.catalog().epoch() == 0);
            for key in KEYS.into_iter().filter(|key| backup.items.keys().any(|(own, _)| own == key)) {
                let [a, z] = ["a", "z"]
                    .map(|id| tokens(backup.items.get(&(key.into(), id.into())).expect("it is never deleted")));
                // Without a quorum, a backup ends with entries that may never commit. Others then get their LSNs.
                let fates = || a.iter().map(|token| self.deposits[*token].fate);
                let shown =
                    fates().filter_map(|fate| if let Fate::Acknowledged { lsn, .. } = fate { Some(lsn) } else { None });
                let committed = shown.max().unwrap_or_default();
                for (token, deposit) in self.deposits.iter().enumerate().filter(|(_, deposit)| deposit.key == key) {
                    let must_be_there = match deposit.fate {
                        Fate::Refused => Some(false),
                        Fate::Acknowledged { at, .. } if keeps_all && is_newest && at < *began => Some(true),
                        Fate::Acknowledged { lsn, .. } if has_one_order && lsn <= committed => Some(true),
                        Fate::Acknowledged { lsn, .. } if has_one_order && lsn > moment.lsn => Some(false),
                        Fate::Acknowledged { at, .. } if has_one_order && moment.is_complete && at < *began => {
                            Some(true)
                        }
                        _ => None,
                    };
                    let (is_there, fate) = (a.contains(&token), deposit.fate);
                    assert!(
                        must_be_there.is_none_or(|must| must == is_there),
                        "{moment:?}: t{token} is {fate:?}, there: {is_there}"
                    );
                    let is_whole = z.contains(&token) == (is_there && deposit.is_procedure);
                    assert!(is_whole || !has_one_order, "{moment:?} has half of t{token}");
                }
            }
        }
        (self.deposits.iter().filter(|deposit| matches!(deposit.fate, Fate::Acknowledged { .. })).count(), finished)
    }
}

fn tokens(item: &Value) -> BTreeSet<usize> {
    let properties = item.as_object().into_iter().flatten();
    let tokens: BTreeSet<usize> = properties.filter_map(|(name, _)| name.strip_prefix('t')?.parse().ok()).collect();
    assert_eq!(item["count"], tokens.len(), "a write was applied in part, or twice: {item}");
    tokens
}

fn any_gateway(world: &mut World) -> Option<String> {
    world.running_in(&format!("!{WITNESS}"))
}

fn upsert(item: Value) -> Operation {
    Session::item(ItemOperation::Upsert { body: item.to_string().into(), if_match: None, if_none_match: None })
}

fn partition_of(world: &World, key: &str) -> PartitionId {
    let bank = world.catalog().schema().container_named(DATABASE, BANK).expect("the bank is open");
    world.catalog().route(bank.id, &world.epk(key)).expect("every key has a partition")
}

/// It is never tentative, so the writes to a key have one order.
fn request(world: &World, key: &str, operation: Operation) -> Call {
    let (partition, scope, level) =
        (partition_of(world, key), Scope::Key(world.epk(key)), world.catalog().policy().level);
    Call::Item(Request { partition, scope, level, session: None, allow_tentative: false, operation })
}
