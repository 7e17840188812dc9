apiVersion: v2
name: orrery
description: The operator of Orrery, a multi-region document database for the Azure Cosmos DB SDKs
type: application
version: 0.1.0
appVersion: 0.1.0
keywords: [database, cosmosdb, multi-region, operator]
