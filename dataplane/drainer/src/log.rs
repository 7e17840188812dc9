//! The target of the drainer's log lines.

/// Named after the subcommand, for filters in `ORRERY_LOG`.
pub const LOG_TARGET: &str = "orrery::drain";
