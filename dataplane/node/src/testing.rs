//! A node for unit tests. It runs no replication, and listens on nothing.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use orrery_admin::pki::{Authority, LEAF_LIFETIME};
use orrery_model::account::{DiskId, NodeIdentity};
use orrery_replication::Tuning;
use tempfile::TempDir;
use tokio::sync::mpsc;

use crate::clock::SystemClock;
use crate::folder::DataFolder;
use crate::metrics::Metrics;
use crate::parts::Parts;
use crate::state::State;
use crate::{Config, NodeError, NodeHandle, reload};

pub struct TestNode {
    pub node: NodeHandle,
    pub failures: mpsc::Receiver<NodeError>,
    pub folder: TempDir,
}

impl TestNode {
    pub fn new(name: &str, authority: &Authority, address: SocketAddr) -> TestNode {
        let folder = tempfile::tempdir().unwrap();
        authority.issue_node(&[], SystemTime::now(), LEAF_LIFETIME).unwrap().write(folder.path()).unwrap();
        let config = Config {
            name: name.into(),
            data: folder.path().into(),
            peer_listen: address,
            advertise: None,
            metrics_listen: address,
            tls: folder.path().into(),
            gateway_tls: None,
            keys: None,
            dev_control: None,
            memory_bytes: 64 << 20,
            calls_max: 1,
            disk_reserve_bytes: None,
            rebuild_when_corrupt: false,
            tuning: Tuning::default(),
        };
        let (data, files) = (DataFolder::open(&config.data, false).unwrap(), reload::read_files(&config).unwrap());
        let state = State::new(config, data, Arc::new(SystemClock::new()), files);
        state.identity.store(Some(Arc::new(NodeIdentity { name: name.into(), disk: DiskId(1), catalog: None })));
        let (failure, failures) = mpsc::channel(1);
        let node = NodeHandle::new(Parts::new(Arc::new(state), Metrics::new(), address.port(), failure));
        TestNode { node, failures, folder }
    }
}
