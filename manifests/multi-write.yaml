# Three regions that all take writes. When two change a cart at once, the drainer keeps the goods of both.
apiVersion: orrery.dev/v1alpha1
kind: CosmosAccount
metadata:
  name: shop
spec:
  locations:
    - locationName: Central US
      failoverPriority: 0
    - locationName: North Europe
      failoverPriority: 1
    - locationName: Japan East
      failoverPriority: 2
  enableMultipleWriteLocations: true
  enableAutomaticFailover: true
  storage:
    size: 1Gi
---
apiVersion: orrery.dev/v1alpha1
kind: Container
metadata:
  name: carts
spec:
  account: shop
  database: shop
  partitionKey:
    paths: [/tenantId]
  conflictResolutionPolicy:
    mode: Custom
  drainer:
    script: |
      function union(committed, conflicting) {
        if (!committed || !conflicting) return committed ?? conflicting;
        return { ...committed, skus: [...new Set([...committed.skus, ...conflicting.skus])].sort() };
      }
