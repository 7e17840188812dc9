//! What the bodies of transactional batches and bulk requests have in common.

use serde::Deserialize;

use crate::Error;

const OPERATIONS_MAX: usize = 100;
const BYTES_MAX: usize = 2 << 20;

/// Applications look for the first sentences of these refusals, which are Azure's.
pub fn operations<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Result<Vec<T>, Error> {
    if body.len() > BYTES_MAX {
        return Err(Error::new(413, format!("The batch has {} bytes, and the limit is {BYTES_MAX}.", body.len())));
    }
    let operations: Vec<T> = serde_json::from_slice(body)
        .map_err(|error| Error::bad_request(format!("The batch is not a JSON array of operations: {error}.")))?;
    match operations.len() {
        0 => Err(Error::bad_request("Batch request has no operations.")),
        1..=OPERATIONS_MAX => Ok(operations),
        count => Err(Error::bad_request(format!(
            "Batch request has more operations than what is supported. It has {count}, and the limit is {OPERATIONS_MAX}."
        ))),
    }
}

/// An operation, as far as its type.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Kind {
    operation_type: String,
}

impl Kind {
    pub fn is(&self, name: &str) -> bool {
        self.operation_type.eq_ignore_ascii_case(name)
    }
}

pub fn may_store(body: &[u8]) -> bool {
    !operations::<Kind>(body).is_ok_and(|kinds| kinds.iter().all(|kind| kind.is("Read") || kind.is("Delete")))
}
