//! Why a request stops short, and whether a newer catalog could change that.

use orrery_model::error::substatus;
use orrery_model::{Error, Reply};

#[derive(Debug)]
pub enum Stop {
    Refused(Error),
    /// The refusal holds only if this node's copy of the catalog is up to date. Nothing has been changed.
    Doubtful(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        if error.status == 410 { Stop::Doubtful(error) } else { Stop::Refused(error) }
    }
}

impl Stop {
    /// Doubts a reply which says that its partition or container is gone.
    pub fn check_routing(reply: &Reply) -> Result<(), Stop> {
        // No newer catalog would bring an export back, and there may be no leader to ask for one.
        let gone =
            reply.error.as_ref().filter(|error| error.status == 410 && error.substatus != substatus::EXPORT_GONE);
        gone.map_or(Ok(()), |gone| Err(Stop::Doubtful(gone.clone())))
    }
}

pub fn unsupported(what: &str) -> Error {
    Error::bad_request(format!("Orrery does not support {what}."))
}
