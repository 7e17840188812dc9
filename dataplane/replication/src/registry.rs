//! What a node's disk says of the node itself: who it is, which replicas it holds, and in which spaces.

use orrery_model::account::{CatalogId, DiskId};
use orrery_store::{Batch, Direction, Disk, KeyRange, Result, Space, codec};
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
}

/// One row for each replica. Pointing `state` at another space is how a snapshot goes live in one step.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ReplicaRecord {
    pub group: GroupId,
    pub id: ReplicaId,
    pub log: u32,
    pub state: u32,
}

impl Registry {
    /// Gives an empty disk its id, and clears what unfinished snapshots and duplicates left.
    pub fn open(disk: &dyn Disk, fresh_id: u64) -> Result<Registry> {
        let view = disk.live(Space::Node);
        let mut batch = Batch::default();
        let registry = match view.get(IDENTITY)? {
            Some(row) => codec::decode_json(&row)?,
            // Within 2^53, so that the id survives any JSON parser.
            None => Registry { disk: DiskId(fresh_id >> 11), membership: None, spaces_used: 0 },
        };
        registry.save(&mut batch);
        for row in view.scan(&KeyRange::prefix(SCRATCH), Direction::Forward) {
            discard_scratch(&mut batch, codec::decode_json(&row?.1)?);
        }
        disk.write(batch, true)?;
        Ok(registry)
    }

    pub fn replicas(disk: &dyn Disk) -> Result<Vec<ReplicaRecord>> {
        let view = disk.live(Space::Node);
        view.scan(&KeyRange::prefix(REPLICA), Direction::Forward).map(|row| codec::decode_json(&row?.1)).collect()
    }

    pub fn disk_id(&self) -> DiskId {
        self.disk
    }

    pub fn membership(&self) -> Option<(CatalogId, NodeId)> {
        self.membership
    }

    pub fn join(&mut self, batch: &mut Batch, catalog: CatalogId, node: NodeId) {
        self.membership = Some((catalog, node));
        self.save(batch);
    }

    pub fn add_replica(&mut self, batch: &mut Batch, group: GroupId, id: ReplicaId) -> ReplicaRecord {
        let space = self.allocate(batch);
        let record = ReplicaRecord { group, id, log: space, state: space };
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
        self.state = space;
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
