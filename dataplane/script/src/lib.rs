//! Runs users' JavaScript: stored procedures, triggers, user-defined functions and merge functions.
//!
//! Every run gets a QuickJS runtime of its own, with limits on time, memory and stack. The runtime has the language's
//! built-in objects and nothing else, so there is no way from it to files, the network or another run. Values cross
//! the boundary as JSON text.

mod error;
mod functions;
mod procedure;
mod sandbox;

pub use error::ScriptError;
pub use functions::Functions;
pub use procedure::{Answer, Call, Collection, Finished, Invocation, Links, Procedure};
