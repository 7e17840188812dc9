//! The catalog as its leader has decided it, ahead of what Raft has committed.

use std::sync::Arc;

use bytes::Bytes;
use orrery_model::PartitionId;
use orrery_model::schema::Edit;
use orrery_store::{Result, Table, codec};

use crate::group::Staging;
use crate::state::{Catalog, Placement, Topology, placement_key};

pub struct Draft {
    pub catalog: Catalog,
    pub staging: Staging,
}

impl Draft {
    pub fn set_topology(&mut self, topology: Topology) {
        if topology != *self.catalog.topology {
            self.staging.rows().put(Table::Topology.key(), codec::encode_json(&topology));
            self.catalog.topology = Arc::new(topology);
        }
    }

    pub fn set_placement(&mut self, placement: Placement) {
        self.staging.rows().put(placement_key(placement.partition), codec::encode_json(&placement));
        self.catalog.placements.insert(placement.partition, Arc::new(placement));
    }

    pub fn remove_placement(&mut self, partition: PartitionId) {
        self.staging.rows().delete(placement_key(partition));
        self.catalog.placements.remove(&partition);
    }

    /// In the order of their keys, which is how the other replicas will meet them.
    pub fn edit_schema(&mut self, mut edits: Vec<Edit>) -> Result<()> {
        edits.sort_by(|a, b| a.key.cmp(&b.key));
        for edit in edits {
            let key = Bytes::from(Table::Schema.key().raw(&edit.key));
            self.catalog.apply(&key, edit.value.clone())?;
            self.staging.rows().set(key, edit.value);
        }
        Ok(())
    }
}
