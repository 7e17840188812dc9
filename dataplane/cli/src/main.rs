//! A multi-region document database for the Azure Cosmos DB SDKs.

fn main() {}
