//! Tests that run the real binary, with a process for each node.

mod backup;
mod conflicts;
mod copy;
mod dev;
mod faults;
mod gateway;
mod isolation;
mod monitoring;
mod node;
mod queries;
mod recover;
mod sdks;
mod upgrade;
