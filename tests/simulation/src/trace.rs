//! What a run has said and done, in order, for those who read it as a story.

use std::sync::Arc;
use std::time::Duration;

use orrery_replication::{Catalog, Event, Topic};

pub struct Traced {
    pub at: Duration,
    pub node: Arc<str>,
    pub what: Step,
}

pub enum Step {
    Sent {
        to: Arc<str>,
        topic: Topic,
        text: String,
        is_lost: bool,
    },
    /// The node is the first to have applied this version of the catalog.
    Catalog(Arc<Catalog>),
    Event(Event),
}
