//! One node: its replicas, in lanes that take their turns side by side and share a disk.
//!
//! **Promise.** Every call gets exactly one reply, within seconds. No vote or acknowledgement leaves the node before
//! what it rests on is synced. No turn waits for a sync.
//!
//! **How.** Each partition belongs to one [lane](LaneId), and the catalog has a lane to itself. A driver
//!
//! 1. has [`Node::sort`] turn each input into work for lanes, on the thread that received it (`intake`);
//! 2. gives a lane its work in a *turn*, [`Node::advance`], on any thread (`lane`, `catalog_lane`);
//! 3. runs one sync at a time, on any thread, when a lane has asked for one;
//! 4. tries a read with [`Node::begin_read`] first, which as a rule needs no lane at all (`direct`).
//!
//! Lanes share almost nothing. What concerns the whole node is rare: a replica placed or split, a peer that has started
//! again, a disk that has gone back in time. The catalog's lane does that, and *stops* the others for it by taking
//! their locks. Messages between lanes would spare them that wait, but each such change would then be a protocol, with
//! moments at which half of the node had heard of it.
//!
//! | File | Job |
//! |---|---|
//! | `router`, `post` | A call's way to a replica; a message's way to its lane |
//! | `resting`, `pulse` | Replicas that need no ticks, and what stands in for their heartbeats |
//! | `replicas` | Keeps the replicas to those that the catalog lists |
//! | `messages`, `joining` | What the catalog's lane hears; becoming a member of an account |
//! | `health`, `sweeper`, `recovery`, `status` | The node's own disk; its part in a recovery; what it says of itself |

mod catalog_lane;
mod direct;
mod health;
mod intake;
mod joining;
mod lane;
mod messages;
mod post;
mod pulse;
mod recovery;
mod replicas;
mod resting;
mod router;
mod status;
mod sweeper;

use std::sync::Arc;
use std::time::Duration;

use orrery_store::{Disk, Result};
use parking_lot::Mutex;

use self::catalog_lane::CatalogLane;
pub use self::direct::DirectRead;
use self::direct::Windows;
pub use self::joining::Owner;
use self::lane::{Lane, Lanes};
use crate::api::{Clock, Output, Task, Work};
use crate::env::{Counted, Env, Shared};
use crate::ids::LaneId;
pub use crate::partition::{Effort, Unserved};
use crate::tuning::Tuning;

pub struct Node {
    shared: Arc<Shared>,
    /// Its lock comes before any other lane's.
    catalog_lane: Mutex<CatalogLane>,
    lanes: Lanes,
    windows: Windows,
}

/// A sync that has been begun. It serves the lanes that had asked by then.
pub struct PendingSync {
    counted: Counted,
    lanes: Vec<LaneId>,
}

impl Node {
    /// `seed` must differ from one start to the next. Each lane's first turn is due at once.
    pub fn open(name: &str, disk: Arc<dyn Disk>, clock: Arc<dyn Clock>, seed: u64, tuning: Tuning) -> Result<Node> {
        let mut envs = Env::open(name, disk, clock, seed, tuning)?;
        let (env, windows) = (envs.remove(0), Windows::default());
        let (shared, lanes) = (env.shared.clone(), Lanes::new(envs.into_iter().map(Lane::new)));
        let catalog_lane = Mutex::new(CatalogLane::open(env, lanes.clone(), windows.clone())?);
        Ok(Node { shared, catalog_lane, lanes, windows })
    }

    pub fn lanes(&self) -> impl Iterator<Item = LaneId> + use<> {
        (0..=self.shared.lanes).map(LaneId)
    }

    /// One turn: takes the work, and fires the timers that are due. Returns when, by the monotonic clock, the lane
    /// wants the next if no work comes first. After an error the node must be dropped.
    pub fn advance(
        &self,
        lane: LaneId,
        work: impl IntoIterator<Item = Work>,
        output: &mut dyn FnMut(Output),
    ) -> Result<Duration> {
        let tasks = work.into_iter().map(|Work(task)| task);
        match lane {
            LaneId::CATALOG => self.catalog_lane.lock().turn(tasks, output),
            _ => self.lanes.lock(lane).turn(tasks, output),
        }
    }

    /// `None` if no sync is wanted.
    pub fn begin_sync(&self) -> Result<Option<PendingSync>> {
        let begin = |lanes: Vec<LaneId>| Ok(PendingSync { counted: self.shared.marks.save(!lanes.is_empty())?, lanes });
        self.shared.sync_wishes.take().map(begin).transpose()
    }

    /// Waits for the device. After an error the node must be dropped.
    pub fn finish_sync(
        &self,
        PendingSync { counted, lanes }: PendingSync,
        deliver: &mut dyn FnMut(LaneId, Work),
    ) -> Result<()> {
        self.shared.marks.sync(&counted)?;
        lanes.into_iter().for_each(|lane| deliver(lane, Work(Task::Synced(counted.batch))));
        Ok(())
    }
}
