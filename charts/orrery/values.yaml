image:
  # No image is published: build the Dockerfile, and push it where the cluster can pull it. `make kind` does so for kind.
  repository: localhost/orrery
  # By default, the chart's appVersion. New accounts start on this image; existing ones keep theirs.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's pods. An account names its own in spec.imagePullSecrets.
imagePullSecrets: []

# One replica leads, and the others stand by. Accounts serve and fail over without any.
replicas: 1
# Confines the operator, and its rights, to this namespace. By default it watches all.
watchNamespace: ""
# What this cluster is called in accounts that span clusters.
clusterName: ""
clusterDomain: cluster.local
# How long generated certificates last. They are renewed after two thirds of it.
certificateDays: 365
# error, warn, info, debug or trace.
logLevel: info

resources:
  requests: {cpu: 20m, memory: 64Mi}
  limits: {memory: 512Mi}
nodeSelector: {}
tolerations: []
podAnnotations: {}
priorityClassName: ""

# docs/metrics.md explains these, and docs/runbook.md each threshold.
monitoring:
  podMonitor:
    enabled: true
    interval: 15s
    labels: {}
  dashboards:
    enabled: true
    namespace: ""
    labels: {grafana_dashboard: "1"}
    annotations: {}
  alerts:
    enabled: true
    labels: {}
    runbookUrl: ""
    disabled: []
    thresholds:
      replicationLatencySeconds: 1
      rpoSeconds: 900
      conflictFeedDepth: 0
      discardedWrites: 0
      throttledRatio: 0.01
      requestUnitsRatio: 0.8
      stalenessUsedRatio: 0.8
      serverErrorRatio: 0.01
      diskUsedRatio: 0.75
      certificateDays: 14
