//! The body of an item on its way in: checked against the limits, and given its system properties.

use std::borrow::Cow;
use std::fmt::Write;

use bytes::Bytes;

use crate::json::{self, Member};
use crate::key::{KeyValue, PartitionKeyDefinition};
use crate::{ContainerId, Error, Etag, Rid, Timestamp};

/// Without white space and system properties.
pub const ITEM_BYTES_MAX: usize = 2 << 20;
pub const ID_BYTES_MAX: usize = 1023;
/// The system properties never take more.
pub const SYSTEM_BYTES_MAX: usize = 224;
/// `serde_json` refuses to pass on an object that starts with this name. Inside an item it does so at once. As the
/// item's own property, the name would be stored, and would then fail every batch, feed or backup that met the item.
const RESERVED_NAME: &str = "$serde_json::private::RawValue";

/// Clients send these back with an item that they have read. They are dropped, and written anew.
pub fn is_system_property(name: &str) -> bool {
    matches!(name, "_rid" | "_self" | "_etag" | "_attachments" | "_ts" | "_lsn")
}

/// A valid item that is not stored yet.
#[derive(Debug)]
pub struct Document<'a> {
    id: Cow<'a, str>,
    members: Vec<Member<'a>>,
    /// `{`, and then the user's properties, each followed by a comma.
    text: String,
    scalars: usize,
}

impl<'a> Document<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Document<'a>, Error> {
        let body =
            str::from_utf8(body).map_err(|error| Error::bad_request(format!("The item is not UTF-8: {error}.")))?;
        let members = json::members(body)
            .map_err(|error| Error::bad_request(format!("The item is not a JSON object: {error}.")))?;

        let mut text = String::with_capacity(body.len() + SYSTEM_BYTES_MAX);
        let (mut scalars, mut id) = (0, None);
        text.push('{');
        for member in &members {
            let name = member.name();
            if name == RESERVED_NAME {
                return Err(Error::bad_request(format!("The property name {RESERVED_NAME:?} is reserved.")));
            }
            if name == "id" {
                id = Some(member.value);
            }
            if is_system_property(&name) {
                continue;
            }
            json::append_compact(member.quoted_name, &mut text)?;
            text.push(':');
            scalars += json::append_compact(member.value, &mut text)?;
            text.push(',');
        }
        if text.len() > ITEM_BYTES_MAX {
            return Err(Error::new(
                413,
                format!("The item has {} bytes, and the limit is {ITEM_BYTES_MAX}.", text.len()),
            ));
        }
        Ok(Document { id: read_id(id)?, members, text, scalars })
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// How many strings, numbers, booleans and nulls it holds.
    pub fn scalars(&self) -> usize {
        self.scalars
    }

    pub fn key_values(&self, definition: &PartitionKeyDefinition) -> Result<Vec<KeyValue<'a>>, Error> {
        definition.values_in(&self.members)
    }

    /// While the container has expiry off, `ttl` is a property like any other. A valid one is noted even then, for
    /// when expiry is turned on.
    pub fn ttl(&self, expiry_is_on: bool) -> Result<Option<i32>, Error> {
        let Some(text) = json::find(&self.members, &["ttl"]) else { return Ok(None) };
        let is_valid = |ttl: &f64| *ttl == -1.0 || (ttl.fract() == 0.0 && (1.0..=f64::from(i32::MAX)).contains(ttl));
        match json::number(text).filter(is_valid) {
            None if expiry_is_on => Err(Error::bad_request(format!(
                "The item's ttl is invalid. It must be a whole number of seconds from 1 to {}, or -1 for never.",
                i32::MAX
            ))),
            ttl => Ok(ttl.map(|ttl| ttl as i32)),
        }
    }

    /// The JSON that a read returns.
    pub fn into_body(self, container: ContainerId, rid: u64, etag: Etag, written: Timestamp) -> Bytes {
        let (mut text, rid, ts) = (self.text, Rid::item(container, rid), written.seconds());
        let (link, etag) = (rid.self_link(), etag.unquoted());
        write!(
            text,
            r#""_rid":"{rid}","_self":"{link}","_etag":"\"{etag}\"","_attachments":"attachments/","_ts":{ts}}}"#
        )
        .expect("writing to a string cannot fail");
        text.into()
    }
}

fn read_id(value: Option<&str>) -> Result<Cow<'_, str>, Error> {
    let id = value.ok_or_else(|| Error::bad_request("The item has no `id` property."))?;
    let id = json::string(id).ok_or_else(|| Error::bad_request("The item's id must be a string."))?;
    if id.is_empty() || id.len() > ID_BYTES_MAX {
        // Applications look for the second sentence, which is Azure's.
        return Err(Error::bad_request(format!(
            "The item's id has {} bytes. Ensure to provide a unique non-empty string less than '{}' characters.",
            id.len(),
            ID_BYTES_MAX + 1
        )));
    }
    if id.contains(['/', '\\']) {
        return Err(Error::bad_request(format!("The id {id:?} is invalid: an id cannot contain / or \\.")));
    }
    Ok(id)
}
