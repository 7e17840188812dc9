//! Why a pass ended early. Each error is shown in the resource's `Ready` condition, and the pass is tried again.

use orrery_admin::pki::PkiError;
use orrery_admin::{AdminError, BootstrapError};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// `code` is the API server's HTTP status, if it answered.
    #[error("cannot {action}: {cause}")]
    Kubernetes { action: String, code: Option<u16>, cause: String },
    /// A person must act as the message says.
    #[error("{message}")]
    Blocked { reason: &'static str, message: String },
    #[error(transparent)]
    Node(#[from] AdminError),
    #[error(transparent)]
    Founding(#[from] BootstrapError),
    #[error(transparent)]
    Certificate(#[from] PkiError),
}

impl Error {
    pub fn blocked(reason: &'static str, message: impl Into<String>) -> Error {
        Error::Blocked { reason, message: message.into() }
    }

    pub fn name_taken(kind: &str, name: &str) -> Error {
        let message = format!("{kind} {name} exists and is not this account's: rename the account, or remove it");
        Error::blocked("NameTaken", message)
    }

    pub fn is_not_found(&self) -> bool {
        matches!(self, Error::Kubernetes { code: Some(404), .. })
    }

    /// Somebody else wrote the object first. The next pass reads their version.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Error::Kubernetes { code: Some(409), .. })
    }

    /// For a condition.
    pub fn reason(&self) -> &'static str {
        match self {
            Error::Kubernetes { .. } => "KubernetesError",
            Error::Blocked { reason, .. } => reason,
            Error::Node(_) | Error::Founding(_) => "NodeError",
            Error::Certificate(_) => "CertificateError",
        }
    }
}
