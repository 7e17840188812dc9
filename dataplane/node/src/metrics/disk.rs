//! A disk that measures its syncs.

use std::sync::Arc;

use orrery_store::{Batch, Disk, Result, Space, View};
use prometheus::Histogram;

pub struct TimedDisk<D> {
    pub(super) disk: Arc<D>,
    pub(super) syncs: Histogram,
}

impl<D: Disk> Disk for TimedDisk<D> {
    fn write(&self, batch: Batch, sync: bool) -> Result<()> {
        let _timer = sync.then(|| self.syncs.start_timer());
        self.disk.write(batch, sync)
    }

    fn live(&self, space: Space) -> Arc<dyn View> {
        self.disk.live(space)
    }

    fn snapshot(&self, space: Space) -> Arc<dyn View> {
        self.disk.snapshot(space)
    }

    fn bytes_in(&self, space: Space) -> u64 {
        self.disk.bytes_in(space)
    }

    fn has_lost_writes(&self) -> bool {
        self.disk.has_lost_writes()
    }
}
