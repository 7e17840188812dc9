mod contacts;
mod link;
mod outbox;
mod receiver;
mod retention;
mod seed;

pub use self::contacts::{Contacts, Sender, ask_position, send_as_replica};
pub use self::link::{Link, Source};
pub use self::outbox::Outbox;
pub use self::receiver::{AckSource, Receiver, account_for_write};
pub use self::retention::trim_log;
pub use self::seed::{confirmed_tables, seed_row_key};
