//! Links over loopback, between nodes that run no replication.

use std::net::SocketAddr;
use std::sync::{Arc, mpsc};
use std::time::{Duration, SystemTime};

use orrery_admin::DevControl;
use orrery_admin::pki::Authority;
use orrery_replication::Input;
use tempfile::TempDir;
use tokio::task::JoinSet;

use crate::inbox::Entry;
use crate::state::Phase;
use crate::testing::TestNode;
use crate::{NodeHandle, bind, peer_port};

struct End {
    node: NodeHandle,
    entries: mpsc::Receiver<Entry>,
    address: SocketAddr,
    _port: JoinSet<()>,
    _folder: TempDir,
}

impl End {
    fn start(name: &str, authority: &Authority) -> End {
        let (listener, address) = bind(([127, 0, 0, 1], 0).into(), "").unwrap();
        let TestNode { node, folder, .. } = TestNode::new(name, authority, address);
        let mut port = JoinSet::new();
        port.spawn(peer_port::serve(listener, node.clone()));
        let (sender, entries) = mpsc::channel();
        node.inbox().deliver_to(move |entry| drop(sender.send(entry)));
        End { node, entries, address, _port: port, _folder: folder }
    }

    fn look_for(&self, peer: &str, at: &End) {
        let addresses = [(peer.into(), at.address.to_string())].into();
        self.node.state().control.store(Arc::new(DevControl { addresses, ..DevControl::default() }));
        self.node.peers().link(peer).reconsider();
    }

    /// Waits for replication to be told this.
    async fn hears(&self, name: &str, is_up: bool) {
        until(|| {
            let is_it =
                |entry| matches!(entry, Entry::Input(Input::Link { peer, up }) if &*peer == name && up == is_up);
            self.entries.try_iter().any(is_it)
        })
        .await;
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.node.state().enter(Phase::Stopped);
    }
}

async fn until(condition: impl Fn() -> bool) {
    let polling = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), polling).await.unwrap();
}

fn authority() -> Authority {
    Authority::generate("shop", SystemTime::now()).unwrap()
}

#[tokio::test]
async fn a_node_that_knows_no_address_calls_back_and_follows_a_peer_that_moves() {
    let authority = authority();
    let (empty, leader) = (End::start("empty", &authority), End::start("leader", &authority));
    leader.look_for("empty", &empty);
    leader.hears("empty", true).await;
    empty.hears("leader", true).await;

    drop(leader);
    empty.hears("leader", false).await;
    let moved = End::start("leader", &authority);
    moved.look_for("empty", &empty);
    empty.hears("leader", true).await;
}

#[tokio::test]
async fn no_link_comes_up_to_another_node_or_account_at_the_address() {
    let own = authority();
    for stranger in [End::start("c", &own), End::start("b", &authority())] {
        let a = End::start("a", &own);
        a.look_for("b", &stranger);
        a.hears("b", false).await;
        assert!(stranger.node.peers().links.lock().is_empty());
    }
}

#[tokio::test]
async fn a_full_disk_counts_until_it_has_room_or_its_node_is_gone() {
    let authority = authority();
    let (full, other) = (End::start("full", &authority), End::start("other", &authority));
    let heard = || other.node.peers().with_full_disks().len();
    full.look_for("other", &other);
    for is_full in [true, false, true] {
        full.node.peers().tell_disk_full(is_full, std::iter::empty());
        until(|| heard() == usize::from(is_full)).await;
    }
    drop(full);
    until(|| heard() == 0).await;
}
