//! The wall clock, for signatures, tokens and queries.

use std::time::{SystemTime, UNIX_EPOCH};

use orrery_model::Timestamp;

pub fn now() -> Timestamp {
    Timestamp(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64)
}
