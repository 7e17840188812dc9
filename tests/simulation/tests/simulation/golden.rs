//! Runs the scripts in `tests/golden`. `ORRERY_BLESS=1` rewrites their output.
//!
//! A line that starts with `> ` is a command, and the lines up to the next command, comment or blank are its output:
//! the messages that were sent meanwhile, and what was decided. Each has the milliseconds since the command began.
//! `p0` is a partition, and `1.7` the LSN of epoch 1 and index 7. Heartbeats that bring no news are left out.
//!
//! | Command | Does |
//! |---|---|
//! | `account REGIONS NODES LEVEL [POLICY]` | Starts an account. A conflict policy gives it multi-region writes |
//! | `show TOPIC...` | Chooses the messages: `calls`, `raft`, `elections`, `regions` or `heartbeats` |
//! | `put NODE ID VALUE`, `get NODE ID` | Sends a request through that node, and runs until it is answered |
//! | `conflicts NODE` | Prints the conflicts feed |
//! | `throughput N` | Changes the container's throughput |
//! | `isolate NODES`, `cut NODES NODES`, `heal` | Faults |
//! | `run MILLISECONDS` | Lets time pass |

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use orrery_model::ConsistencyLevel;
use orrery_replication::{Catalog, Event, Topic};
use orrery_simulation::{Plan, REGIONS, Session, Step, Traced, World, millis, seconds};

use crate::feed;

#[test]
fn golden_scripts_print_what_they_hold() {
    orrery_golden::check_scripts(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden"), run);
}

fn run(script: &str) -> String {
    let (mut stage, mut printed) = (None, String::new());
    for line in script.lines().filter(|line| line.is_empty() || line.starts_with(['>', '#'])) {
        let words: Vec<_> = line.strip_prefix("> ").into_iter().flat_map(str::split_whitespace).collect();
        let output = match words[..] {
            [] => Vec::new(),
            ["account", regions, nodes, level, ref policy @ ..] => {
                stage = Some(Stage::new(regions.parse().unwrap(), nodes.parse().unwrap(), level, &policy.join(" ")));
                Vec::new()
            }
            _ => stage.as_mut().expect("a script starts with `account`").command(&words),
        };
        printed.extend([line.to_owned()].into_iter().chain(output).map(|line| line + "\n"));
    }
    printed
}

/// The milliseconds, the sender, the receivers if it is a message, and the text.
type Line = (u128, Arc<str>, Vec<Arc<str>>, String);

struct Stage {
    world: World,
    topics: Vec<Topic>,
    /// What has been said between regions, where everything is repeated until it is heard.
    said: BTreeSet<String>,
    facts: BTreeMap<String, String>,
}

impl Stage {
    fn new(regions: usize, nodes: usize, level: &str, policy: &str) -> Stage {
        let level = ConsistencyLevel::ALL.into_iter().find(|one| one.name() == level).unwrap();
        let mut plan = Plan::new(regions, nodes, level);
        if !policy.is_empty() {
            plan = plan.with_multi_region_writes(serde_json::from_str(policy).unwrap());
        }
        let mut world = World::serving(1, plan);
        world.settle();
        let mut stage = Stage { facts: facts(world.catalog()), world, topics: Vec::new(), said: BTreeSet::new() };
        stage.narrate(|world| world.run_for(seconds(5)));
        stage
    }

    fn command(&mut self, words: &[&str]) -> Vec<String> {
        let mut client = Session::at_level(self.world.plan.policy.level);
        match *words {
            ["show", ref topics @ ..] => {
                let topic = |name: &&str| match *name {
                    "calls" => Topic::Call,
                    "raft" => Topic::Raft,
                    "elections" => Topic::Election,
                    "regions" => Topic::Region,
                    "heartbeats" => Topic::Heartbeat,
                    other => panic!("there is no topic {other}"),
                };
                self.topics = topics.iter().map(topic).collect();
                Vec::new()
            }
            ["put", node, id, value] => self.request(node, |world| {
                client.ask(world, node, client.putting(id, value.parse().unwrap())).status.to_string()
            }),
            ["get", node, id] => self.request(node, |world| {
                client
                    .get(world, node, id)
                    .map_or_else(|status| status.to_string(), |value| format!("200, {id}={value}"))
            }),
            ["conflicts", node] => feed(&mut self.world, node),
            ["throughput", units] => self.narrate(|world| world.propose_throughput(units.parse().unwrap())),
            ["isolate", nodes] => self.narrate(|world| world.isolate(nodes)),
            ["cut", one, other] => self.narrate(|world| world.cut(one, other)),
            ["heal"] => self.narrate(World::heal),
            ["run", time] => self.narrate(|world| world.run_for(millis(time.parse().unwrap()))),
            _ => panic!("there is no command {words:?}"),
        }
    }

    fn request(&mut self, node: &str, ask: impl FnOnce(&mut World) -> String) -> Vec<String> {
        let (start, mut answer) = (self.world.now(), String::new());
        let mut lines = self.narrate(|world| answer = ask(world));
        lines.push(format!("{:>5}  {node} → client: {answer}", (self.world.now() - start).as_millis()));
        lines
    }

    fn narrate(&mut self, act: impl FnOnce(&mut World)) -> Vec<String> {
        let start = self.world.now();
        self.world.trace = Some(Vec::new());
        act(&mut self.world);
        // One message to several nodes takes one line.
        let mut lines: Vec<Line> = Vec::new();
        for Traced { at, node, what } in self.world.trace.take().unwrap() {
            let at = (at - start).as_millis();
            match what {
                Step::Sent { to, topic, text, is_lost } => {
                    let text = if is_lost { format!("{text} (lost)") } else { text };
                    let is_news = !matches!(topic, Topic::Region | Topic::Heartbeat)
                        || self.said.insert(format!("{node} {to} {text}"));
                    if !is_news || !self.topics.contains(&topic) {
                        continue;
                    }
                    let mut turn = lines.iter_mut().rev().take_while(|line| (line.0, &line.1) == (at, &node));
                    match turn.find(|line| line.3 == text && !line.2.contains(&to)) {
                        Some(line) => line.2.push(to),
                        None => lines.push((at, node, vec![to], text)),
                    }
                }
                Step::Catalog(catalog) => {
                    let before = std::mem::replace(&mut self.facts, facts(&catalog));
                    let news = self.facts.iter().filter(|(subject, fact)| before.get(*subject) != Some(fact));
                    lines.extend(
                        news.map(|(subject, fact)| (at, "catalog".into(), Vec::new(), format!("{subject} {fact}"))),
                    );
                }
                Step::Event(event) => lines.extend(told(&event).map(|text| (at, node, Vec::new(), text))),
            }
        }
        let line = |(at, from, to, text): Line| match to.is_empty() {
            true => format!("{at:>5}  {from}: {text}"),
            false => format!("{at:>5}  {from} → {}: {text}", to.join(", ")),
        };
        lines.into_iter().map(line).collect()
    }
}

fn facts(catalog: &Catalog) -> BTreeMap<String, String> {
    let state = |region: &str| Some((region.to_owned(), format!("is {:?}", catalog.region_state(region)?)));
    let container = catalog.schema().containers().next().unwrap().id;
    let partitions: Vec<_> = catalog.ranges(container).iter().map(|range| format!("p{}", range.id.0)).collect();
    let hub = format!("is {}, in epoch {}", catalog.hub_name(), catalog.epoch());
    let others = [("the hub".into(), hub), ("the partitions".into(), format!("are {}", partitions.join(", ")))];
    REGIONS.into_iter().filter_map(state).chain(others).collect()
}

fn told(event: &Event) -> Option<String> {
    Some(match event {
        Event::Elected { partition: Some(partition) } => format!("leads p{}", partition.range.0),
        Event::Conflict { kind, outcome, .. } => {
            format!("a {kind:?} conflicts, and the loser is {outcome:?}").to_lowercase()
        }
        Event::Stranded { .. } => "a write that it acknowledged is undone, and goes into its outbox".into(),
        _ => return None,
    })
}
