//! The checker must accept whatever a correct database can do, and reject what a flawed one does.

mod executions;
mod failovers;
mod model;
mod stories;
mod story;
