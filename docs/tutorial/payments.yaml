# The account of docs/tutorial.md: two write regions, and one container for each answer to the same conflict.
apiVersion: orrery.dev/v1alpha1
kind: CosmosAccount
metadata:
  name: pay
spec:
  locations:
    - locationName: East
      failoverPriority: 0
    - locationName: West
      failoverPriority: 1
  enableMultipleWriteLocations: true
  nodesPerRegion: 1
---
apiVersion: orrery.dev/v1alpha1
kind: Container
metadata:
  name: default
spec:
  account: pay
  database: pay
  partitionKey:
    paths: [/id]
---
apiVersion: orrery.dev/v1alpha1
kind: Container
metadata:
  name: recorded
spec:
  account: pay
  database: pay
  partitionKey:
    paths: [/id]
  conflictResolutionPolicy:
    recordLosers: true
---
apiVersion: orrery.dev/v1alpha1
kind: Container
metadata:
  name: ranked
spec:
  account: pay
  database: pay
  partitionKey:
    paths: [/id]
  conflictResolutionPolicy:
    mode: Custom
    conflictResolutionProcedure: dbs/pay/colls/ranked/sprocs/furthest
  storedProcedures:
    - id: furthest
      body: |
        function furthest(incoming, existing, isTombstone, clashing) {
          const rank = (payment) => ["pending", "authorized", "captured"].indexOf(payment.status);
          const versions = [incoming, existing, ...clashing].filter((version) => version);
          __.upsertDocument(__.getSelfLink(), versions.sort((a, b) => rank(b) - rank(a))[0]);
        }
