//! The time, as a query sees it.

use orrery_model::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Clock {
    /// When this page was asked for.
    pub now: Timestamp,
    /// When the first page was.
    pub started: Timestamp,
}

impl Clock {
    pub fn at(now: Timestamp) -> Clock {
        Clock { now, started: now }
    }
}
