//! How long writes pause. Each figure is the longest time between two acknowledgements, in the worst of the rounds.

use std::time::{Duration, Instant};

use orrery_tests::{Dev, Fate, Load, wait_for};

use crate::Settings;
use crate::items::{PLAIN, REGIONS, account, container};
use crate::table::Target::AtMost;
use crate::table::{Figure, compare, millis};

pub fn run(settings: &Settings) {
    let dev = Dev::start(&account(1).yaml());
    pauses(settings, &dev, 1, "Writes pause after SIGKILL of the leader", millis(3000), || {
        let leads = || dev.all_nodes().into_iter().find(|node| node.metric("orrery_leaders") > 0.0);
        let leader = wait_for("the leader to show in the metrics", leads);
        dev.fault(&["stop", &leader.name]);
    });
    drop(dev);

    for level in ["Session", "Strong"] {
        let account = account(2).level(level).automatic_failover();
        let dev = Dev::start(&account.yaml());
        let hub = || usize::from(dev.hub() == REGIONS[1]);
        let prefer = |region: usize| {
            dev.edit(&account.clone().priorities(&[region as u32, 1 - region as u32]).yaml());
            wait_for("the hub to move", || (hub() == region).then_some(()));
        };
        pauses(settings, &dev, 2, &format!("Writes pause in a planned failover at {level}"), millis(2000), || {
            prefer(1 - hub());
        });
        pauses(settings, &dev, 2, &format!("Writes pause after SIGKILL of the hub at {level}"), millis(10_000), || {
            let lost = hub();
            dev.fault(&["stop", REGIONS[lost]]);
            wait_for("a new hub", || (hub() != lost).then_some(()));
            // Or else the hub would move back by itself in the next round.
            prefer(1 - lost);
        });
    }
}

fn pauses(settings: &Settings, dev: &Dev, regions: usize, measure: &str, allowed: Figure, strike: impl Fn()) {
    let endpoints: Vec<_> = (0..regions).map(|region| dev.endpoint(region)).collect();
    let round = |_| {
        let load = Load::start(&endpoints, &container(PLAIN));
        load.wait_for_acknowledged(20);
        let began = Instant::now();
        load.wait_for_acknowledged(20);
        strike();
        load.wait_for_acknowledged(100);
        let writes = load.stop().writes.into_iter();
        let mut ends: Vec<_> = writes.filter(|write| write.fate == Fate::Acknowledged).map(|write| write.end).collect();
        ends.retain(|end| *end >= began);
        ends.sort_unstable();
        dev.fault(&["heal"]);
        dev.wait_until_settled();
        ends.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
    };
    let mut pauses: Vec<Duration> = (0..settings.rounds).map(round).collect();
    pauses.sort_unstable();
    let [median, worst] = [pauses.len() / 2, pauses.len() - 1].map(|rank| Figure::Time(pauses[rank]));
    compare(&format!("{measure}, worst of {}", pauses.len()), worst, ("the median", median), &[AtMost(allowed)]);
}
