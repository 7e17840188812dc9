//! A seeded simulation of a whole account.
