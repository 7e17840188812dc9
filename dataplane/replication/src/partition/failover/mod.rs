mod repair;
mod rewind;
mod takeover;

pub use self::rewind::{RegionPoll, WARY_FOR};
pub use self::takeover::{PULL_EVERY, Takeover};
