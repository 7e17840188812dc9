//! The time of a real node.

use std::time::{Duration, SystemTime};

use nix::time::ClockId;
use orrery_model::Timestamp;
use orrery_replication::Clock;

/// The standard library's `Instant` stands still while the machine is suspended, so a node that woke would believe a
/// lease that had run out. This one is `CLOCK_BOOTTIME`, which does not.
pub struct SystemClock {
    started: boot_time::Instant,
}

impl SystemClock {
    pub fn new() -> SystemClock {
        SystemClock { started: boot_time::Instant::now() }
    }
}

impl Clock for SystemClock {
    fn monotonic(&self) -> Duration {
        self.started.elapsed()
    }

    fn wall(&self) -> Timestamp {
        Timestamp(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64)
    }
}

/// What all the threads of this process have used so far.
pub fn processor_time() -> Duration {
    ClockId::CLOCK_PROCESS_CPUTIME_ID.now().map(Duration::from).unwrap_or_default()
}
