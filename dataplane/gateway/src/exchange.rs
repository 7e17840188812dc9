//! One attempt at a request that is allowed, against one moment of the catalog.

use orrery_node::NodeHandle;
use orrery_replication::Catalog;

use crate::auth::{Confinement, Credential, Keyring};
use crate::target::Target;

pub struct Exchange<'a> {
    pub node: &'a NodeHandle,
    pub catalog: &'a Catalog,
    /// The catalog has every change that was complete when the request arrived.
    pub is_fresh: bool,
    pub keyring: &'a Keyring,
    pub credential: Credential,
    pub target: &'a Target<'a>,
    pub confinement: Confinement<'a>,
}
