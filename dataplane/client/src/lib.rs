//! A signed REST client that never retries.
