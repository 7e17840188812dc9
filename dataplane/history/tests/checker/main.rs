//! The checker must accept whatever a correct database can do, and reject what a flawed one does.

mod consistency_models;
mod counterexamples;
mod executions;
mod failovers;
mod model;
mod oracle;
mod stories;
mod story;
