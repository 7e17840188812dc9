//! The postcard encoding, in which values travel between nodes and rest in rows.

use bytes::Bytes;
use serde::Serialize;

/// Measures first, since a buffer that grows would copy an item or a page several times.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Bytes {
    let size = postcard::experimental::serialized_size(value).expect("the type has a postcard encoding");
    postcard::to_extend(value, Vec::with_capacity(size)).expect("the type has a postcard encoding").into()
}
