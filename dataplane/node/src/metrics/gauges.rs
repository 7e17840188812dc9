//! The gauges of the node and of the account, read when they are scraped.

use std::fs;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use orrery_model::status::{AccountStatus, RegionState};
use orrery_replication::{Call, Catalog, NodeStatus, ReplicaStatus};

use super::definitions::*;
use super::page::Page;
use crate::state::Phase;
use crate::{NodeHandle, clock};

/// A scrape must be answered most of all when replication is not answering.
const STATUS_TIMEOUT: Duration = Duration::from_secs(1);

/// Only the catalog's leader knows how the regions are, and the others' copies would add nothing.
pub async fn account_status(node: &NodeHandle) -> Option<AccountStatus> {
    if !node.status().leads_catalog {
        return None;
    }
    let reply = tokio::time::timeout(STATUS_TIMEOUT, node.call_unadmitted(Call::Status)).await.ok()?;
    serde_json::from_slice(&reply.body).ok().filter(|status: &AccountStatus| status.authoritative)
}

pub fn write_regions(page: &mut Page, account: &AccountStatus) {
    page.set(&DIVERGED, &[], &[], account.diverged_partitions);
    for region in &account.regions {
        let name = &[region.name.as_str()];
        let nodes_up = region.nodes.iter().filter(|node| node.up).count();
        let is_listed = matches!(region.state, RegionState::Online | RegionState::Joining);
        page.set(&REGION_UP, &[], name, is_listed && nodes_up > 0);
        page.set(&REGION_NODES, &[], name, region.nodes.len() as f64);
        page.set(&REGION_NODES_UP, &[], name, nodes_up as f64);
        if let Some(millis) = region.hub_round_trip_ms {
            page.set(&REGION_ROUND_TRIP, &[], name, f64::from(millis) / 1000.0);
        }
    }
}

pub fn write_hub(page: &mut Page, catalog: &Catalog) {
    page.set(&HUB_INFO, &[], &[catalog.hub_name()], 1);
    page.set(&HUB_EPOCH, &[], &[], catalog.epoch());
}

pub fn write_node(page: &mut Page, node: &NodeHandle, status: &NodeStatus, replicas: &[ReplicaStatus]) {
    let state = node.state();
    let volume = state.folder.volume().ok();
    let leaders = replicas.iter().filter(|replica| replica.leading.is_some());
    let readings = [
        (&READY, Some(f64::from(state.phase() == Phase::Ready))),
        (&LEADS_CATALOG, Some(status.leads_catalog.into())),
        (&HOLDS_LEASE, Some(status.holds_lease.into())),
        (&NODE_REPLICAS, Some(replicas.len() as f64)),
        (&NODE_LEADERS, Some(leaders.count() as f64)),
        (&UNSOUND, Some(status.unsound_replicas as f64)),
        (&CALLS_IN_FLIGHT, Some(node.admission().calls_in_flight() as f64)),
        (&DISK_USED, Some(state.folder.store_bytes() as f64)),
        (&DISK_SET_ASIDE, Some(state.folder.set_aside_bytes() as f64)),
        (&DISK_AVAILABLE, volume.map(|volume| volume.available_bytes as f64)),
        (&DISK_CAPACITY, volume.map(|volume| volume.capacity_bytes as f64)),
        (&DISK_FULL, Some(state.disk_full.load(Ordering::Relaxed).into())),
        (&RELOAD_FAILING, Some(state.reload_failing.load(Ordering::Relaxed).into())),
        (&PROCESS_MEMORY, resident_bytes()),
        (&PROCESS_CPU, Some(clock::processor_time().as_secs_f64())),
    ];
    for (definition, reading) in readings {
        if let Some(reading) = reading {
            page.set(definition, &[], &[], reading);
        }
    }
    page.set(&BUILD_INFO, &[], &[env!("CARGO_PKG_VERSION")], 1);
    for (role, expiry) in state.tls.load().expiries {
        let seconds = expiry.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        page.set(&CERTIFICATE_EXPIRY, &[], &[role], seconds);
    }
    for peer in node.peers().report() {
        page.set(&PEER_UP, &[], &[&peer.name], peer.up);
        page.set(&PEER_SENT, &[], &[&peer.name], peer.traffic.sent_bytes as f64);
        page.set(&PEER_DROPPED, &[], &[&peer.name], peer.traffic.dropped_messages as f64);
    }
}

fn resident_bytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<f64>().ok()? * 1024.0)
}
