//! Checks a history of operations against the consistency promises.
