//! The log of a long-running process, on standard error.

use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// Takes directives such as `debug` or `orrery_node=debug,info`.
const FILTER_VARIABLE: &str = "ORRERY_LOG";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// For people
    #[default]
    Text,
    /// One object a line
    Json,
}

pub fn init(format: Format) {
    init_with_audit(format, false);
}

/// The audit log is the events of the target `audit`. It is on or off whatever the level.
pub fn init_with_audit(format: Format, audit: bool) {
    let filter = EnvFilter::builder()
        .with_default_directive(LevelFilter::INFO.into())
        .with_env_var(FILTER_VARIABLE)
        .from_env_lossy();
    let audit = if audit { "audit=info" } else { "audit=off" };
    let filter = filter.add_directive(audit.parse().expect("the directive is well formed"));
    // Reporting a failure to write would itself panic when standard error is closed.
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).log_internal_errors(false).with_env_filter(filter);
    match format {
        Format::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        Format::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}
