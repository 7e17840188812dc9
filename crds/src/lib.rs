//! The CosmosAccount and Container resources.
