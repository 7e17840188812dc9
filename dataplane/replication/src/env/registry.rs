//! What a node's disk says of the node itself: who it is, which replicas it holds, and in which spaces.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use orrery_model::account::{CatalogId, DiskId};
use orrery_store::{Batch, Direction, Disk, KeyRange, Result, Space, View, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::marks;
use crate::ids::{GroupId, LaneId, NodeId, ReplicaId};

const IDENTITY: &[u8] = b"identity";
const REPLICA: &[u8] = b"replica/";
const SCRATCH: &[u8] = b"scratch/";
/// The last space that each lane has drawn. With one row for all, a late batch could set it back.
const DRAWN: &[u8] = b"drawn/";

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Identity {
    disk: DiskId,
    pub membership: Option<(CatalogId, NodeId)>,
    /// Under format 1.
    spaces_used: u32,
    /// Under which it joined. Format 1 has it only in the catalog.
    #[serde(default)]
    pub name: Option<String>,
    /// By a recovery, which the catalog may not have heard of.
    #[serde(default)]
    pub fenced: BTreeSet<NodeId>,
}

impl Identity {
    pub fn read(node: &dyn View) -> Result<Option<Identity>> {
        node.get(IDENTITY)?.map(|row| codec::decode_json(&row)).transpose()
    }
}

pub struct Registry {
    /// Only the catalog's lane changes it.
    pub(super) identity: Arc<Identity>,
    spaces_used: Arc<AtomicU32>,
    lane: LaneId,
}

/// One row for each replica. Pointing `state` at another space is how a snapshot goes live in one step.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReplicaRecord {
    pub group: GroupId,
    pub id: ReplicaId,
    pub log: u32,
    pub state: u32,
    /// The log and the vote stand, but `state` does not hold the rows that they describe.
    #[serde(default)]
    pub is_void: bool,
}

/// Every space that holds anything of use. Rows outside them can be dropped.
pub fn spaces_in_use(disk: &dyn Disk) -> Result<Vec<Space>> {
    // From one moment, or a space could be missed as it passes from scratch to a replica.
    let view = disk.snapshot(Space::Node);
    let replicas = rows::<ReplicaRecord>(&*view, REPLICA)?.into_iter();
    let of_replicas = replicas.flat_map(ReplicaRecord::spaces);
    Ok(of_replicas
        .chain(rows(&*view, SCRATCH)?.into_iter().map(Space::State))
        .chain([marks::SPACE, Space::Node])
        .collect())
}

fn rows<T: DeserializeOwned>(view: &dyn View, prefix: &'static [u8]) -> Result<Vec<T>> {
    view.scan(&KeyRange::prefix(prefix), Direction::Forward).map(|row| codec::decode_json(&row?.1)).collect()
}

impl Registry {
    /// Gives an empty disk its id, and clears what unfinished snapshots and duplicates left.
    pub fn open(disk: &dyn Disk, fresh_id: u64, batch: &mut Batch) -> Result<Registry> {
        let node = disk.live(Space::Node);
        // Within 2^53, so that the id survives any JSON parser.
        let identity =
            Identity::read(&*node)?.unwrap_or(Identity { disk: DiskId(fresh_id >> 11), ..Identity::default() });
        let spaces_used = Arc::new(rows(&*node, DRAWN)?.into_iter().fold(identity.spaces_used, u32::max).into());
        let registry = Registry { identity: Arc::new(identity), spaces_used, lane: LaneId::CATALOG };
        registry.save(batch);
        rows(&*node, SCRATCH)?.into_iter().for_each(|space| discard_scratch(batch, space));
        Ok(registry)
    }

    /// Fails if the next start would.
    pub fn check(node: &dyn View) -> Result<()> {
        Identity::read(node).and(rows::<u32>(node, DRAWN)).map(drop)
    }

    pub fn for_lane(&self, lane: LaneId) -> Registry {
        Registry { identity: self.identity.clone(), spaces_used: self.spaces_used.clone(), lane }
    }

    pub fn replicas(node: &dyn View) -> Result<Vec<ReplicaRecord>> {
        rows(node, REPLICA)
    }

    pub fn fenced(&self) -> &BTreeSet<NodeId> {
        &self.identity.fenced
    }

    pub fn fence(&mut self, batch: &mut Batch, nodes: impl IntoIterator<Item = NodeId>) {
        Arc::make_mut(&mut self.identity).fenced.extend(nodes);
        self.save(batch);
    }

    pub fn disk_id(&self) -> DiskId {
        self.identity.disk
    }

    pub fn membership(&self) -> Option<(CatalogId, NodeId)> {
        self.identity.membership
    }

    pub fn join(&mut self, batch: &mut Batch, catalog: CatalogId, node: NodeId, name: &str) {
        let identity = Arc::make_mut(&mut self.identity);
        (identity.membership, identity.name) = (Some((catalog, node)), Some(name.into()));
        self.save(batch);
    }

    pub fn add_replica(&mut self, batch: &mut Batch, group: GroupId, id: ReplicaId) -> ReplicaRecord {
        let space = self.allocate(batch);
        let record = ReplicaRecord { group, id, log: space, state: space, is_void: false };
        record.save(batch);
        record
    }

    /// A space that is cleared at the next start, unless a replica has adopted it by then.
    pub fn add_scratch(&mut self, batch: &mut Batch) -> u32 {
        let space = self.allocate(batch);
        mark_scratch(batch, space);
        space
    }

    /// Gives the replica an empty space. The one that it had is returned, as scratch.
    pub fn vacate(&mut self, batch: &mut Batch, record: &mut ReplicaRecord) -> u32 {
        let space = std::mem::replace(&mut record.state, self.allocate(batch));
        record.save(batch);
        mark_scratch(batch, space);
        space
    }

    /// The next number for a space.
    pub fn allocate(&mut self, batch: &mut Batch) -> u32 {
        let space = self.spaces_used.fetch_add(1, Ordering::Relaxed) + 1;
        batch.put(Space::Node, numbered(DRAWN, self.lane.0 as u32), codec::encode_json(&space));
        space
    }

    fn save(&self, batch: &mut Batch) {
        batch.put(Space::Node, IDENTITY, codec::encode_json(&*self.identity));
    }
}

impl ReplicaRecord {
    pub fn spaces(self) -> [Space; 3] {
        [Space::State(self.state), Space::Log(self.log), Space::Applied(self.log)]
    }

    /// The rows of the log that it had stay on the disk, and belong to nothing.
    pub fn move_log(&mut self, batch: &mut Batch, log: u32) {
        batch.set(Space::Node, numbered(REPLICA, self.log).into(), None);
        self.log = log;
        self.save(batch);
    }

    pub fn adopt_scratch(&mut self, batch: &mut Batch, space: u32) {
        batch.clear(Space::State(self.state), KeyRange::ALL);
        batch.set(Space::Node, numbered(SCRATCH, space).into(), None);
        (self.state, self.is_void) = (space, false);
        self.save(batch);
    }

    pub fn make_void(&mut self, batch: &mut Batch) {
        self.is_void = true;
        self.save(batch);
    }

    pub fn remove(self, batch: &mut Batch) {
        self.spaces().into_iter().for_each(|space| batch.clear(space, KeyRange::ALL));
        batch.set(Space::Node, numbered(REPLICA, self.log).into(), None);
    }

    fn save(&self, batch: &mut Batch) {
        batch.put(Space::Node, numbered(REPLICA, self.log), codec::encode_json(self));
    }
}

fn mark_scratch(batch: &mut Batch, space: u32) {
    batch.put(Space::Node, numbered(SCRATCH, space), codec::encode_json(&space));
}

pub fn discard_scratch(batch: &mut Batch, space: u32) {
    batch.clear(Space::State(space), KeyRange::ALL);
    batch.set(Space::Node, numbered(SCRATCH, space).into(), None);
}

fn numbered(prefix: &[u8], space: u32) -> Vec<u8> {
    [prefix, &space.to_be_bytes()].concat()
}
