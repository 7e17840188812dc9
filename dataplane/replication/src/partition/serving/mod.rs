mod admission;
mod exports;
mod freshness;
mod held;
mod hidden;
mod reads;
mod writes;

pub use self::admission::staleness_used;
pub use self::exports::WantedExports;
pub use self::freshness::Freshness;
pub use self::held::{HeldAnswers, Unstable};
pub use self::reads::{Reader, Reads};
pub use self::writes::Writes;
