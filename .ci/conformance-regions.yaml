# The account of `.ci/conformance --regions`.
apiVersion: orrery.dev/v1alpha1
kind: CosmosAccount
metadata:
  name: conformance
spec:
  locations:
    - { locationName: East US 2, failoverPriority: 0 }
    - { locationName: West Europe, failoverPriority: 1 }
    - { locationName: Southeast Asia, failoverPriority: 2 }
  nodesPerRegion: 4
