# An account on the cluster of manifests/kind.yaml, which SDKs on the host reach at https://localhost:30081/.
apiVersion: orrery.dev/v1alpha1
kind: CosmosAccount
metadata:
  name: laptop
spec:
  locations:
    - locationName: East US 2
      failoverPriority: 0
      service: {type: NodePort, nodePort: 30081}
      endpoint: https://localhost:30081/
    - locationName: West Europe
      failoverPriority: 1
      service: {type: NodePort, nodePort: 30082}
      endpoint: https://localhost:30082/
  enableAutomaticFailover: true
  nodesPerRegion: 1
  storage:
    size: 1Gi
