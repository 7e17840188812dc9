//! What the crates behind the subcommands of `orrery` share: how they report, fail and are stopped, and how they reach
//! an account or a service outside it.

pub mod credentials;
mod failure;
pub mod outbound;
mod output;
mod signals;

pub use failure::Failure;
pub use output::{Line, Output};
pub use signals::StopSignals;
