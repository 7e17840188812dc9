//! Why a script did not finish, and what its client is told.

use std::time::Duration;

use orrery_model::Error;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScriptError {
    /// It did not compile, threw, or passed the limit on memory or stack. `number` is that of the thrown error.
    #[error("Encountered exception while executing function. Exception = {description}")]
    Threw { description: String, number: Option<u32> },
    #[error("The script ran for longer than its limit of {} ms, and nothing that it wrote was kept.", .0.as_millis())]
    OutOfTime(Duration),
    #[error("The script was not started: {0}.")]
    NotStarted(String),
}

impl From<ScriptError> for Error {
    fn from(error: ScriptError) -> Error {
        let message = error.to_string();
        match error {
            // SDKs act on the sub-statuses from 1000 to 1024, so a script does not get to send those.
            ScriptError::Threw { number, .. } => Error::bad_request(message)
                .with_substatus(number.filter(|number| !(1000..=1024).contains(number)).unwrap_or(0)),
            ScriptError::OutOfTime(_) => Error::new(408, message),
            ScriptError::NotStarted(_) => Error::unavailable(message),
        }
    }
}
