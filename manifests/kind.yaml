# The cluster that `make kind` creates. The two ports are those of manifests/laptop.yaml.
apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
nodes:
  - role: control-plane
    extraPortMappings:
      - {containerPort: 30081, hostPort: 30081, listenAddress: 127.0.0.1}
      - {containerPort: 30082, hostPort: 30082, listenAddress: 127.0.0.1}
