# Prometheus can load this file as it is. The chart makes its PrometheusRule from it: a number that is followed by a
# comment is replaced by the value of that name in `monitoring.alerts.thresholds`.
groups:
  - name: orrery-replication
    rules:
      - alert: OrreryReplicationSlow
        expr: |
          histogram_quantile(0.99, sum by (namespace, account, source_region, target_region, le) (
            rate(orrery_replication_latency_seconds_bucket[5m])
          )) > 1 # replicationLatencySeconds
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: p99 replication latency from {{ $labels.source_region }} to
            {{ $labels.target_region }} is {{ $value | humanizeDuration }}
          runbook_url: docs/runbook.md#orreryreplicationslow

      - alert: OrreryRpoExceeded
        expr: |
          max by (namespace, account, source_region, target_region) (orrery_unreplicated_age_seconds)
            > 900 # rpoSeconds
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: Writes made in {{ $labels.source_region }} {{ $value | humanizeDuration }} ago have
            not reached {{ $labels.target_region }}
          runbook_url: docs/runbook.md#orreryrpoexceeded

      - alert: OrreryStalenessBoundNear
        expr: |
          max by (namespace, account, database, container, bound) (orrery_staleness_used_ratio)
            > 0.8 # stalenessUsedRatio
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $labels.database }}/{{ $labels.container }} has used
            {{ $value | humanizePercentage }} of its staleness bound in {{ $labels.bound }}
          runbook_url: docs/runbook.md#orrerystalenessboundnear

      - alert: OrreryFailover
        expr: |
          max by (namespace, account) (orrery_hub_epoch)
            > max by (namespace, account) (orrery_hub_epoch offset 15m)
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: The hub has moved in the last 15 minutes
          runbook_url: docs/runbook.md#orreryfailover

      - alert: OrreryWritesStranded
        expr: |
          sum by (namespace, account, region, database, container) (increase(orrery_stranded_writes_total[1h])) > 0
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: A failover undid writes to {{ $labels.database }}/{{ $labels.container }} that
            {{ $labels.region }} had acknowledged
          runbook_url: docs/runbook.md#orrerywritesstranded

  - name: orrery-conflicts
    rules:
      - alert: OrreryConflictsUndrained
        expr: |
          sum by (namespace, account, database, container) (orrery_conflict_feed_depth)
            > 0 # conflictFeedDepth
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $value }} conflicts wait in the feed of
            {{ $labels.database }}/{{ $labels.container }}
          runbook_url: docs/runbook.md#orreryconflictsundrained

      - alert: OrreryWritesDiscarded
        expr: |
          sum by (namespace, account, database, container) (increase(orrery_lww_discarded_writes_total[15m]))
            > 0 # discardedWrites
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: Last-writer-wins has discarded acknowledged writes to
            {{ $labels.database }}/{{ $labels.container }}
          runbook_url: docs/runbook.md#orrerywritesdiscarded

      - alert: OrreryResolverFailing
        expr: |
          sum by (namespace, account, database, container) (increase(orrery_resolver_failures_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: The conflict procedure of {{ $labels.database }}/{{ $labels.container }} has failed
          runbook_url: docs/runbook.md#orreryresolverfailing

      - alert: OrreryDrainerFailing
        expr: |
          sum by (namespace, account, database, container) (increase(orrery_drainer_failures_total[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: The drainer of {{ $labels.database }}/{{ $labels.container }} keeps failing
          runbook_url: docs/runbook.md#orrerydrainerfailing

  - name: orrery-requests
    rules:
      - alert: OrreryThrottling
        expr: |
          sum by (namespace, account, region, database, container) (rate(orrery_throttled_requests_total[5m]))
            / sum by (namespace, account, region, database, container) (rate(orrery_requests_total[5m]))
            > 0.01 # throttledRatio
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $value | humanizePercentage }} of requests to
            {{ $labels.database }}/{{ $labels.container }} in {{ $labels.region }} are throttled
          runbook_url: docs/runbook.md#orrerythrottling

      - alert: OrreryRequestUnitsHigh
        expr: |
          sum by (namespace, account, region, offer) (rate(orrery_request_units_total[5m]))
            / max by (namespace, account, region, offer) (orrery_provisioned_request_units_per_second)
            > 0.8 # requestUnitsRatio
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $labels.offer }} uses {{ $value | humanizePercentage }} of its request units in
            {{ $labels.region }}
          runbook_url: docs/runbook.md#orreryrequestunitshigh

      - alert: OrreryRequestsFailing
        expr: |
          sum by (namespace, account, region) (rate(orrery_requests_total{status=~"408|5.."}[5m]))
            / sum by (namespace, account, region) (rate(orrery_requests_total[5m]))
            > 0.01 # serverErrorRatio
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $value | humanizePercentage }} of requests in {{ $labels.region }} fail
          runbook_url: docs/runbook.md#orreryrequestsfailing

  - name: orrery-availability
    rules:
      - alert: OrreryAccountSilent
        expr: |
          count by (namespace, account) (last_over_time(orrery_hub_epoch[1h]))
            unless count by (namespace, account) (orrery_hub_epoch)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: No node of the account can be scraped
          runbook_url: docs/runbook.md#orreryaccountsilent

      - alert: OrreryRegionDown
        expr: |
          max by (namespace, account, region) (orrery_region_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $labels.region }} is down
          runbook_url: docs/runbook.md#orreryregiondown

      - alert: OrreryNodeDown
        expr: |
          max by (namespace, account, region) (orrery_region_nodes - orrery_region_nodes_up) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $value }} of the nodes of {{ $labels.region }} are down
          runbook_url: docs/runbook.md#orrerynodedown

      - alert: OrreryNoQuorum
        expr: |
          count by (namespace, account, region) (
            max by (namespace, account, region, database, container, partition) (orrery_partition_has_leader) == 0
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $value }} of the partitions in {{ $labels.region }} have no leader, and take no
            writes
          runbook_url: docs/runbook.md#orrerynoquorum

      - alert: OrreryCatalogNoQuorum
        expr: |
          max by (namespace, account) (orrery_catalog_leader{account!=""}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: The catalog has no leader, so there can be no failover
          runbook_url: docs/runbook.md#orrerycatalognoquorum

      - alert: OrreryOneFailureFromNoQuorum
        expr: |
          count by (namespace, account, region) (
            orrery_partition_replicas_in_sync < orrery_partition_replicas
              and orrery_partition_replicas_in_sync <= floor(orrery_partition_replicas / 2) + 1
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $value }} of the partitions in {{ $labels.region }} would lose their quorum with
            one more replica
          runbook_url: docs/runbook.md#orreryonefailurefromnoquorum

  - name: orrery-nodes
    rules:
      - alert: OrreryDiskFilling
        expr: |
          max by (namespace, account, node) (1 - orrery_disk_available_bytes / orrery_disk_capacity_bytes)
            > 0.75 # diskUsedRatio
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: The volume of {{ $labels.node }} is {{ $value | humanizePercentage }} full
          runbook_url: docs/runbook.md#orrerydiskfilling

      - alert: OrreryDiskFull
        expr: |
          max by (namespace, account, node) (orrery_disk_full) == 1
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: Writes are refused, because the volume of {{ $labels.node }} is nearly full
          runbook_url: docs/runbook.md#orrerydiskfull

      - alert: OrreryCorruptDataSetAside
        expr: |
          max by (namespace, account, node) (orrery_disk_set_aside_bytes) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $labels.node }} keeps {{ $value | humanize1024 }}B of data that it could
            not use
          runbook_url: docs/runbook.md#orrerycorruptdatasetaside

# The next two can be counted as a node starts, before any scrape has seen a zero. So a new series counts as a rise.
      - alert: OrreryReplicaDamaged
        expr: |
          max by (namespace, account, node) (increase(orrery_damaged_replicas_total[1h])) > 0
            or max by (namespace, account, node) (
              orrery_damaged_replicas_total unless orrery_damaged_replicas_total offset 1h
            ) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: A replica on {{ $labels.node }} was found damaged
          runbook_url: docs/runbook.md#orreryreplicadamaged

      - alert: OrreryDiskRewound
        expr: |
          max by (namespace, account, node) (increase(orrery_disk_rewinds_total[1h])) > 0
            or max by (namespace, account, node) (
              orrery_disk_rewinds_total unless orrery_disk_rewinds_total offset 1h
            ) > 0
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: The disk of {{ $labels.node }} has lost writes that it had synced
          runbook_url: docs/runbook.md#orrerydiskrewound

      - alert: OrreryReplicasUnsound
        expr: |
          max by (namespace, account, node) (orrery_unsound_replicas) > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $value }} of the replicas on {{ $labels.node }} wait to be repaired
          runbook_url: docs/runbook.md#orreryreplicasunsound

      - alert: OrreryCopiesDiffer
        expr: |
          max by (namespace, account) (orrery_diverged_partitions) > 0
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $labels.account }}: The copies of {{ $value }} of the partitions differ
          runbook_url: docs/runbook.md#orrerycopiesdiffer

      - alert: OrreryCertificateExpiring
        expr: |
          min by (namespace, account, certificate) (orrery_certificate_expiry_timestamp_seconds - time()) / 86400
            < 14 # certificateDays
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: The {{ $labels.certificate }} certificate expires in {{ $value | printf "%.0f" }}
            days
          runbook_url: docs/runbook.md#orrerycertificateexpiring

      - alert: OrrerySecretUnusable
        expr: |
          max by (namespace, account, node) (orrery_secret_reload_failing) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: >-
            {{ $labels.account }}: {{ $labels.node }} cannot load its new certificates or keys
          runbook_url: docs/runbook.md#orrerysecretunusable

      - alert: OrreryOperatorFailing
        expr: |
          sum by (namespace, kind) (rate(orrery_operator_reconcile_errors_total[10m]))
            / sum by (namespace, kind) (rate(orrery_operator_reconciles_total[10m]))
            > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: >-
            Most reconciles of {{ $labels.kind }} fail
          runbook_url: docs/runbook.md#orreryoperatorfailing
