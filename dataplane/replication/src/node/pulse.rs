//! The heartbeat between two nodes of a region, which stands in for those of all their [quiet](crate::group) groups.
//!
//! A pulse is an envelope, empty if need be. Any other envelope counts as one too. Silence is measured in ticks, so a
//! node that was itself stopped does not blame its peers.

use std::collections::{BTreeMap, BTreeSet};

use crate::env::Env;
use crate::ids::NodeId;
use crate::tuning::{PULSE_TICKS, SILENT_TICKS};

#[derive(Default)]
pub struct Pulse {
    /// The newest envelope of each peer, and for how many ticks it has been.
    newest: BTreeMap<NodeId, (Option<(u64, u64)>, usize)>,
}

impl Pulse {
    pub fn tick(&mut self, env: &mut Env) {
        let (topology, me, region) = (env.catalog.topology.clone(), env.me, env.region());
        let peers =
            topology.nodes.iter().filter(|(node, member)| **node != me && region.is_some() && member.region == region);
        let mut silent = BTreeSet::new();
        for (&node, member) in peers {
            let received = env.shared.traffic.received(&member.name, |boot| env.mailbox.heeds(node, boot));
            let (newest, ticks) = self.newest.entry(node).or_default();
            *ticks = if std::mem::replace(newest, received) == received || member.lost { *ticks + 1 } else { 0 };
            silent.extend((*ticks >= SILENT_TICKS).then_some(node));
            // With the catalog's heartbeats, so that they share an envelope.
            if env.ticks % PULSE_TICKS == PULSE_TICKS - 1 && !member.lost {
                env.mailbox.nudge(node);
            }
        }
        self.newest.retain(|node, _| topology.nodes.contains_key(node));
        if silent != *env.mailbox.silent() {
            env.mailbox.edit_directory().set_silent(silent);
        }
    }
}
