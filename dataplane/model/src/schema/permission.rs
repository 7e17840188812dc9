//! What a user may do. The gateway signs tokens for a permission, and checks requests against it.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::input;
use crate::Error;
use crate::key::KeyValue;

const LINK_BYTES_MAX: usize = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Permission {
    pub mode: PermissionMode,
    /// A link, by names or rids, to a container or to one thing in it. That need not exist.
    pub resource: String,
    /// The partition key, or the leading levels of one, to which it is confined.
    pub key: Option<Vec<Value>>,
    /// The schema's revision when the fields above last changed. Tokens from before then are void, so that widening
    /// a permission does not widen the tokens that are already out.
    pub granted: u64,
    /// The mode as it was spelt. SDKs differ in letter case, and each expects its own back.
    spelling: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PermissionMode {
    Read,
    All,
}

/// The segments of a permission's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PermissionTarget<'a> {
    pub database: &'a str,
    pub container: &'a str,
    /// The feed, and the one member of it.
    pub member: Option<(&'a str, &'a str)>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct PermissionInput {
    permission_mode: String,
    resource: String,
    resource_partition_key: Option<Value>,
}

impl Permission {
    pub(super) fn parse(body: &Value, previous: Option<&Permission>, revision: u64) -> Result<Permission, Error> {
        let PermissionInput { permission_mode: spelling, resource, resource_partition_key } = input::fields(body)?;
        let modes = [("Read", PermissionMode::Read), ("All", PermissionMode::All)];
        let mode = input::choice("permissionMode", &spelling, &modes)?;
        let key = resource_partition_key.map(|key| if let Value::Array(levels) = key { levels } else { vec![key] });
        for level in key.iter().flatten() {
            KeyValue::from_json(Some(level))?;
        }
        let granted = match previous {
            Some(old) if (old.mode, &old.resource, &old.key) == (mode, &resource, &key) => old.granted,
            _ => revision,
        };
        let permission = Permission { mode, resource, key, granted, spelling };
        if permission.resource.len() > LINK_BYTES_MAX || permission.target().is_none() {
            return Err(input::invalid(
                "`resource` must link to a container, or to one of its items or scripts, like dbs/shop/colls/orders",
            ));
        }
        Ok(permission)
    }

    /// Always `Some` for a permission that the schema holds.
    pub fn target(&self) -> Option<PermissionTarget<'_>> {
        match self.resource.trim_matches('/').split('/').collect::<Vec<_>>()[..] {
            ["dbs", database, "colls", container] => Some(PermissionTarget { database, container, member: None }),
            ["dbs", database, "colls", container, feed @ ("docs" | "sprocs" | "triggers" | "udfs"), member] => {
                Some(PermissionTarget { database, container, member: Some((feed, member)) })
            }
            _ => None,
        }
    }

    pub(super) fn properties(&self) -> Map<String, Value> {
        input::object([
            ("permissionMode", self.spelling.as_str().into()),
            ("resource", self.resource.as_str().into()),
            ("resourcePartitionKey", self.key.clone().into()),
        ])
    }
}
