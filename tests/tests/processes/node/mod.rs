//! `orrery node` as a pod runs it: with no `orrery dev` around it, and founded through its admin API.

mod access;
mod format;
mod items;
mod load;
mod pod;
mod region;
mod secrets;
mod startup;
mod storage;
