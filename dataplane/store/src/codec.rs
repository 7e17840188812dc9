//! The encoding of row values.

use bytes::Bytes;
/// For rows that are written often. Adding a field to such a type changes the format.
pub use orrery_model::compact::encode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Result, StoreError};

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|error| misread::<T>(&error))
}

/// The length of what [`encode`] would give.
pub fn encoded_bytes<T: Serialize + ?Sized>(value: &T) -> usize {
    postcard::experimental::serialized_size(value).expect("the type has a postcard encoding")
}

/// Self-describing, for rows that are written seldom and gain fields over time.
pub fn encode_json<T: Serialize>(value: &T) -> Bytes {
    serde_json::to_vec(value).expect("row types have a JSON encoding").into()
}

pub fn decode_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|error| misread::<T>(&error))
}

fn misread<T>(error: &dyn std::fmt::Display) -> StoreError {
    StoreError::Bug(format!("a row does not hold a {}: {error}", std::any::type_name::<T>()))
}
