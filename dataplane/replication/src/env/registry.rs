//! What a node's disk says of the node itself: who it is, which replicas it holds, and in which spaces.

use std::collections::BTreeSet;

use orrery_model::account::{CatalogId, DiskId};
use orrery_store::{Batch, Direction, Disk, KeyRange, Result, Space, View, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::ids::{GroupId, NodeId, ReplicaId};

const IDENTITY: &[u8] = b"identity";
const REPLICA: &[u8] = b"replica/";
const SCRATCH: &[u8] = b"scratch/";

#[derive(Serialize, Deserialize)]
pub struct Registry {
    disk: DiskId,
    membership: Option<(CatalogId, NodeId)>,
    spaces_used: u32,
    /// Under which it joined. Format 1 has it only in the catalog.
    #[serde(default)]
    name: Option<String>,
    /// By a recovery, which the catalog may not have heard of.
    #[serde(default)]
    fenced: BTreeSet<NodeId>,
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
    let of_replicas = replicas.flat_map(|record| [Space::Log(record.log), Space::State(record.state)]);
    Ok(of_replicas.chain(rows(&*view, SCRATCH)?.into_iter().map(Space::State)).chain([Space::Node]).collect())
}

fn rows<T: DeserializeOwned>(view: &dyn View, prefix: &'static [u8]) -> Result<Vec<T>> {
    view.scan(&KeyRange::prefix(prefix), Direction::Forward).map(|row| codec::decode_json(&row?.1)).collect()
}

impl Registry {
    /// Gives an empty disk its id, and clears what unfinished snapshots and duplicates left.
    pub fn open(disk: &dyn Disk, fresh_id: u64, batch: &mut Batch) -> Result<Registry> {
        // Within 2^53, so that the id survives any JSON parser.
        let (disk_id, fenced) = (DiskId(fresh_id >> 11), BTreeSet::new());
        let empty = Registry { disk: disk_id, membership: None, spaces_used: 0, name: None, fenced };
        let registry = Registry::read(disk)?.unwrap_or(empty);
        registry.save(batch);
        rows(&*disk.live(Space::Node), SCRATCH)?.into_iter().for_each(|space| discard_scratch(batch, space));
        Ok(registry)
    }

    pub fn read(disk: &dyn Disk) -> Result<Option<Registry>> {
        disk.live(Space::Node).get(IDENTITY)?.map(|row| codec::decode_json(&row)).transpose()
    }

    pub fn replicas(disk: &dyn Disk) -> Result<Vec<ReplicaRecord>> {
        rows(&*disk.live(Space::Node), REPLICA)
    }

    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    pub fn fenced(&self) -> &BTreeSet<NodeId> {
        &self.fenced
    }

    pub fn fence(&mut self, batch: &mut Batch, nodes: impl IntoIterator<Item = NodeId>) {
        self.fenced.extend(nodes);
        self.save(batch);
    }

    pub fn disk_id(&self) -> DiskId {
        self.disk
    }

    pub fn membership(&self) -> Option<(CatalogId, NodeId)> {
        self.membership
    }

    pub fn join(&mut self, batch: &mut Batch, catalog: CatalogId, node: NodeId, name: &str) {
        (self.membership, self.name) = (Some((catalog, node)), Some(name.into()));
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

    /// Gives the replica an empty log. The rows of the one that it had stay on the disk, and belong to nothing.
    pub fn move_log(&mut self, batch: &mut Batch, record: &mut ReplicaRecord) {
        batch.set(Space::Node, numbered(REPLICA, record.log).into(), None);
        record.log = self.allocate(batch);
        record.save(batch);
    }

    fn allocate(&mut self, batch: &mut Batch) -> u32 {
        self.spaces_used += 1;
        self.save(batch);
        self.spaces_used
    }

    fn save(&self, batch: &mut Batch) {
        batch.put(Space::Node, IDENTITY, codec::encode_json(self));
    }
}

impl ReplicaRecord {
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
        batch.clear(Space::State(self.state), KeyRange::ALL);
        batch.clear(Space::Log(self.log), KeyRange::ALL);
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
