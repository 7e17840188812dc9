//! The failures that scripts can tell apart.

/// A failure with an exit status of its own. Any other error exits with 1.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotRunning(String),
}
