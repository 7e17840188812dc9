//! Tests that run the real binary, with a process for each node.
