//! Every failure of a query is an answer for its client.

use orrery_model::Error;

pub type Result<T> = std::result::Result<T, Error>;

pub fn invalid_continuation() -> Error {
    Error::bad_request("The continuation token is invalid: it is damaged, or was issued for another query.")
}
