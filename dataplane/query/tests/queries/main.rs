//! Queries against partitions in memory, through the real engine and store.

mod container;
mod cost;
mod fuzz;
mod generate;
mod golden;
mod hostile;
mod limits;
mod properties;
mod readers;
