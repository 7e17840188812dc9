//! What a request is run with.

use orrery_model::item::IdGenerator;
use orrery_model::schema::{Container, Schema};
use orrery_model::{Lsn, Timestamp};
use orrery_store::derived::Derived;

pub struct Context<'a> {
    /// As the partition's log has it, which is what the derived tables follow.
    pub container: &'a Container,
    pub derived: &'a Derived,
    /// For the container's scripts.
    pub schema: &'a Schema,
    pub ids: &'a IdGenerator,
    pub now: Timestamp,
    /// The newest entry of the confirmed log that the view holds, and the index of the oldest that it still keeps.
    pub lsn: Lsn,
    pub log_start: u64,
}
