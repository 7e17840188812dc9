# One region that takes writes and one that reads. A witness pod lets either be lost.
apiVersion: orrery.dev/v1alpha1
kind: CosmosAccount
metadata:
  name: demo
spec:
  locations:
    - locationName: East US 2
      failoverPriority: 0
    - locationName: West Europe
      failoverPriority: 1
  enableAutomaticFailover: true
  consistencyPolicy:
    defaultConsistencyLevel: Session
  storage:
    size: 1Gi
---
apiVersion: orrery.dev/v1alpha1
kind: Container
metadata:
  name: orders
spec:
  account: demo
  database: demo
  partitionKey:
    paths: [/customer]
