//! How a request ends: with an answer and its changes, with a refusal, or with a fault of the disk.

use orrery_model::{Error, ItemChange, Reply};
use orrery_script::ScriptError;
use orrery_store::{Result, StoreError};

#[derive(Debug, Default)]
pub struct Outcome {
    pub reply: Reply,
    /// All in the request's logical partition. Empty when the request was refused.
    pub changes: Vec<ItemChange>,
    pub removed_conflicts: Vec<u64>,
}

impl From<Reply> for Outcome {
    fn from(reply: Reply) -> Outcome {
        Outcome { reply, ..Outcome::default() }
    }
}

/// Why a request stops short.
#[derive(Debug)]
pub(crate) enum Stop {
    Refused(Error),
    Disk(StoreError),
}

pub(crate) type Attempt<T> = std::result::Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Refused(error)
    }
}

impl From<ScriptError> for Stop {
    fn from(error: ScriptError) -> Stop {
        Stop::Refused(error.into())
    }
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Stop {
        Stop::Disk(error)
    }
}

/// Keeps a refusal, which the caller has a use for, apart from a fault, which ends everything.
pub(crate) fn split<T>(attempt: Attempt<T>) -> Result<std::result::Result<T, Error>> {
    match attempt {
        Ok(value) => Ok(Ok(value)),
        Err(Stop::Refused(error)) => Ok(Err(error)),
        Err(Stop::Disk(error)) => Err(error),
    }
}
