//! The mixes of the Yahoo! Cloud Serving Benchmark that need no scans, over Zipfian keys, with linearizable reads.

use orrery_model::ConsistencyLevel::Strong;
use orrery_tests::Dev;

use crate::Settings;
use crate::items::{Items, PLAIN, account, processes};
use crate::measure::{Keys, Sample, block_on};
use crate::peers::Etcd;
use crate::turns::{Pace, Side, take_turns};

struct Mix {
    name: &'static str,
    writes_percent: u64,
    reads_before_write: bool,
}

const MIXES: [Mix; 4] = [
    Mix { name: "A, half of them writes", writes_percent: 50, reads_before_write: false },
    Mix { name: "B, 5% writes", writes_percent: 5, reads_before_write: false },
    Mix { name: "C, reads alone", writes_percent: 0, reads_before_write: false },
    Mix { name: "F, half of them a read and then a write", writes_percent: 50, reads_before_write: true },
];

pub fn run(settings: &Settings) {
    let (keys, percents) = (&Keys::zipfian(settings.items), &Keys::uniform(100));
    let [debian, current] = &[Etcd::debian, Etcd::current].map(|start| start().filled(settings.items));
    let dev = Dev::start(&account(1).level("Strong").yaml());
    let (items, nodes) = (&Items::in_region(&dev, 0, PLAIN), processes(&dev));
    block_on(items.fill(settings.items));
    for mix in &MIXES {
        let draw = &|| {
            let writes = percents.draw() < mix.writes_percent;
            (keys.draw(), !writes || mix.reads_before_write, writes)
        };
        let ours = Side::new("Orrery", &nodes, async |client| {
            let (key, reads, writes) = draw();
            if reads {
                items.read(client, key, Strong, "").await;
            }
            if writes {
                items.upsert(client, key).await;
            }
        });
        let [debian, current] = [debian, current].map(|etcd| {
            Side::new(&etcd.name, &etcd.processes, move |client| async move {
                let (key, reads, writes) = draw();
                if reads {
                    etcd.get(client, key).await;
                }
                if writes {
                    etcd.put(client, key).await;
                }
            })
        });
        let [ours, peers @ ..] = take_turns(settings, Pace::Clients(settings.clients), [ours, debian, current]);
        peers.iter().for_each(|peer| ours.compare(&format!("YCSB {}", mix.name), peer, Sample::rate, &[]));
    }
}
