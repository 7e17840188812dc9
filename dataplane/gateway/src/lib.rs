//! The Cosmos DB REST protocol.
