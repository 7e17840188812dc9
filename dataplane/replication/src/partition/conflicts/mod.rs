mod inbox;
mod resolver;
mod tombstone;
mod verdict;

pub use self::inbox::Inboxes;
pub use self::resolver::Resolver;
pub use self::tombstone::{Tombstone, effects_of};
