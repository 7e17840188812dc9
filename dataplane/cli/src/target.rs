//! The flag of the subcommands that talk to a running `dev`.

use orrery_dev::control::{DEFAULT_PORT, Target};

/// Which `dev` a command is for.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct TargetArgs {
    /// The port that `orrery dev` was started with
    #[arg(long, global = true, env = "ORRERY_PORT", default_value_t = DEFAULT_PORT)]
    pub port: u16,
}

impl TargetArgs {
    pub fn target(self) -> Target {
        Target { port: self.port }
    }
}
