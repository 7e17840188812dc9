# For `promtool test rules`. Each test has a `loud` side, which must fire, and a `quiet` side, which must not.
rule_files: [../../charts/orrery/monitoring/rules.yaml]
tests:
  - interval: 1m
    input_series:
      - series: orrery_replication_latency_seconds_bucket{account="loud", source_region="East", target_region="West", le="0.5"}
        values: 0x20
      - series: orrery_replication_latency_seconds_bucket{account="quiet", source_region="East", target_region="West", le="0.5"}
        values: 0+100x20
      - series: orrery_replication_latency_seconds_bucket{account="loud", source_region="East", target_region="West", le="2.5"}
        values: 0+100x20
      - series: orrery_replication_latency_seconds_bucket{account="quiet", source_region="East", target_region="West", le="2.5"}
        values: 0+100x20
      - series: orrery_replication_latency_seconds_bucket{account="loud", source_region="East", target_region="West", le="+Inf"}
        values: 0+100x20
      - series: orrery_replication_latency_seconds_bucket{account="quiet", source_region="East", target_region="West", le="+Inf"}
        values: 0+100x20
    alert_rule_test:
      - alertname: OrreryReplicationSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, source_region: East, target_region: West}
            exp_annotations:
              summary: "loud: p99 replication latency from East to West is 2.48s"
              runbook_url: docs/runbook.md#orreryreplicationslow

  - interval: 1m
    input_series:
      - series: orrery_unreplicated_age_seconds{account="loud", source_region="East", target_region="West"}
        values: 0+60x20
      - series: orrery_unreplicated_age_seconds{account="quiet", source_region="East", target_region="West"}
        values: 0+40x20
    alert_rule_test:
      - alertname: OrreryRpoExceeded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud, source_region: East, target_region: West}
            exp_annotations:
              summary: "loud: Writes made in East 20m 0s ago have not reached West"
              runbook_url: docs/runbook.md#orreryrpoexceeded

  - interval: 1m
    input_series:
      - series: orrery_staleness_used_ratio{account="loud", database="shop", container="carts", bound="time"}
        values: 0.9x20
      - series: orrery_staleness_used_ratio{account="quiet", database="shop", container="carts", bound="time"}
        values: 0.5x20
    alert_rule_test:
      - alertname: OrreryStalenessBoundNear
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, database: shop, container: carts, bound: time}
            exp_annotations:
              summary: "loud: shop/carts has used 90% of its staleness bound in time"
              runbook_url: docs/runbook.md#orrerystalenessboundnear

  - interval: 1m
    input_series:
      - series: orrery_hub_epoch{account="loud"}
        values: 1x10 2x10
      - series: orrery_hub_epoch{account="quiet"}
        values: 1x2 2x18
    alert_rule_test:
      - alertname: OrreryFailover
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud}
            exp_annotations:
              summary: "loud: The hub has moved in the last 15 minutes"
              runbook_url: docs/runbook.md#orreryfailover

  - interval: 1m
    input_series:
      - series: orrery_stranded_writes_total{account="loud", region="East", database="shop", container="carts"}
        values: 0x15 3x5
      - series: orrery_stranded_writes_total{account="quiet", region="East", database="shop", container="carts"}
        values: 3x20
    alert_rule_test:
      - alertname: OrreryWritesStranded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud, region: East, database: shop, container: carts}
            exp_annotations:
              summary: "loud: A failover undid writes to shop/carts that East had acknowledged"
              runbook_url: docs/runbook.md#orrerywritesstranded

  - interval: 1m
    input_series:
      - series: orrery_conflict_feed_depth{account="loud", database="shop", container="carts", partition="0"}
        values: 4x20
      - series: orrery_conflict_feed_depth{account="quiet", database="shop", container="carts", partition="0"}
        values: 0x16 4x4
      - series: orrery_conflict_feed_depth{account="loud", database="shop", container="carts", partition="1"}
        values: 3x20
      - series: orrery_conflict_feed_depth{account="quiet", database="shop", container="carts", partition="1"}
        values: 0x20
    alert_rule_test:
      - alertname: OrreryConflictsUndrained
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, database: shop, container: carts}
            exp_annotations:
              summary: "loud: 7 conflicts wait in the feed of shop/carts"
              runbook_url: docs/runbook.md#orreryconflictsundrained

  - interval: 1m
    input_series:
      - series: orrery_lww_discarded_writes_total{account="loud", database="shop", container="carts"}
        values: 0x15 1x5
      - series: orrery_lww_discarded_writes_total{account="quiet", database="shop", container="carts"}
        values: 0 5x19
    alert_rule_test:
      - alertname: OrreryWritesDiscarded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, database: shop, container: carts}
            exp_annotations:
              summary: "loud: Last-writer-wins has discarded acknowledged writes to shop/carts"
              runbook_url: docs/runbook.md#orrerywritesdiscarded

  - interval: 1m
    input_series:
      - series: orrery_resolver_failures_total{account="loud", database="shop", container="carts"}
        values: 0x15 1x5
      - series: orrery_resolver_failures_total{account="quiet", database="shop", container="carts"}
        values: 0 5x19
    alert_rule_test:
      - alertname: OrreryResolverFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, database: shop, container: carts}
            exp_annotations:
              summary: "loud: The conflict procedure of shop/carts has failed"
              runbook_url: docs/runbook.md#orreryresolverfailing

  - interval: 1m
    input_series:
      - series: orrery_drainer_failures_total{account="loud", database="shop", container="carts"}
        values: 0+1x20
      - series: orrery_drainer_failures_total{account="quiet", database="shop", container="carts"}
        values: 0x17 1x3
    alert_rule_test:
      - alertname: OrreryDrainerFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, database: shop, container: carts}
            exp_annotations:
              summary: "loud: The drainer of shop/carts keeps failing"
              runbook_url: docs/runbook.md#orrerydrainerfailing

  - interval: 1m
    input_series:
      - series: orrery_throttled_requests_total{account="loud", region="East", database="shop", container="carts"}
        values: 0+20x20
      - series: orrery_throttled_requests_total{account="quiet", region="East", database="shop", container="carts"}
        values: 0+5x20
      - series: orrery_requests_total{account="loud", region="East", database="shop", container="carts"}
        values: 0+1000x20
      - series: orrery_requests_total{account="quiet", region="East", database="shop", container="carts"}
        values: 0+1000x20
    alert_rule_test:
      - alertname: OrreryThrottling
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, region: East, database: shop, container: carts}
            exp_annotations:
              summary: "loud: 2% of requests to shop/carts in East are throttled"
              runbook_url: docs/runbook.md#orrerythrottling

  - interval: 1m
    input_series:
      - series: orrery_request_units_total{account="loud", region="East", offer="dbs/shop", node="n0"}
        values: 0+27000x20
      - series: orrery_request_units_total{account="quiet", region="East", offer="dbs/shop", node="n0"}
        values: 0+21000x20
      - series: orrery_provisioned_request_units_per_second{account="loud", region="East", offer="dbs/shop", node="n0"}
        values: 1000x20
      - series: orrery_provisioned_request_units_per_second{account="quiet", region="East", offer="dbs/shop", node="n0"}
        values: 1000x20
      - series: orrery_request_units_total{account="loud", region="East", offer="dbs/shop", node="n1"}
        values: 0+27000x20
      - series: orrery_request_units_total{account="quiet", region="East", offer="dbs/shop", node="n1"}
        values: 0+21000x20
      - series: orrery_provisioned_request_units_per_second{account="loud", region="East", offer="dbs/shop", node="n1"}
        values: 1000x20
      - series: orrery_provisioned_request_units_per_second{account="quiet", region="East", offer="dbs/shop", node="n1"}
        values: 1000x20
    alert_rule_test:
      - alertname: OrreryRequestUnitsHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, region: East, offer: dbs/shop}
            exp_annotations:
              summary: "loud: dbs/shop uses 90% of its request units in East"
              runbook_url: docs/runbook.md#orreryrequestunitshigh

  - interval: 1m
    input_series:
      - series: orrery_requests_total{account="loud", region="East", status="503"}
        values: 0+100x20
      - series: orrery_requests_total{account="quiet", region="East", status="503"}
        values: 0+1x20
      - series: orrery_requests_total{account="loud", region="East", status="404"}
        values: 0+900x20
      - series: orrery_requests_total{account="quiet", region="East", status="404"}
        values: 0+900x20
    alert_rule_test:
      - alertname: OrreryRequestsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud, region: East}
            exp_annotations:
              summary: "loud: 10% of requests in East fail"
              runbook_url: docs/runbook.md#orreryrequestsfailing

  - interval: 1m
    input_series:
      - series: orrery_hub_epoch{account="loud"}
        values: 1x10 stale
      - series: orrery_hub_epoch{account="quiet"}
        values: 1x20
    alert_rule_test:
      - alertname: OrreryAccountSilent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud}
            exp_annotations:
              summary: "loud: No node of the account can be scraped"
              runbook_url: docs/runbook.md#orreryaccountsilent

  - interval: 1m
    input_series:
      - series: orrery_region_up{account="loud", region="East"}
        values: 1x10 0x10
      - series: orrery_region_up{account="quiet", region="East"}
        values: 1x19 0
    alert_rule_test:
      - alertname: OrreryRegionDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud, region: East}
            exp_annotations:
              summary: "loud: East is down"
              runbook_url: docs/runbook.md#orreryregiondown

  - interval: 1m
    input_series:
      - series: orrery_region_nodes{account="loud", region="East"}
        values: 4x20
      - series: orrery_region_nodes{account="quiet", region="East"}
        values: 4x20
      - series: orrery_region_nodes_up{account="loud", region="East"}
        values: 2x20
      - series: orrery_region_nodes_up{account="quiet", region="East"}
        values: 4x15 3x5
    alert_rule_test:
      - alertname: OrreryNodeDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, region: East}
            exp_annotations:
              summary: "loud: 2 of the nodes of East are down"
              runbook_url: docs/runbook.md#orrerynodedown

  - interval: 1m
    input_series:
      - series: orrery_partition_has_leader{account="loud", region="East", database="shop", container="carts", partition="0", node="n0"}
        values: 0x20
      - series: orrery_partition_has_leader{account="quiet", region="East", database="shop", container="carts", partition="0", node="n0"}
        values: 0x20
      - series: orrery_partition_has_leader{account="loud", region="East", database="shop", container="carts", partition="0", node="n1"}
        values: 0x20
      - series: orrery_partition_has_leader{account="quiet", region="East", database="shop", container="carts", partition="0", node="n1"}
        values: 1x20
    alert_rule_test:
      - alertname: OrreryNoQuorum
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud, region: East}
            exp_annotations:
              summary: "loud: 1 of the partitions in East have no leader, and take no writes"
              runbook_url: docs/runbook.md#orrerynoquorum

  - interval: 1m
    input_series:
      - series: orrery_catalog_leader{account="loud", node="n0"}
        values: 0x20
      - series: orrery_catalog_leader{account="quiet", node="n0"}
        values: 0x20
      - series: orrery_catalog_leader{account="loud", node="n1"}
        values: 0x20
      - series: orrery_catalog_leader{account="quiet", node="n1"}
        values: 1x20
    alert_rule_test:
      - alertname: OrreryCatalogNoQuorum
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud}
            exp_annotations:
              summary: "loud: The catalog has no leader, so there can be no failover"
              runbook_url: docs/runbook.md#orrerycatalognoquorum

  - interval: 1m
    input_series:
      - series: orrery_partition_replicas{account="loud", region="East", database="shop", container="carts", partition="0"}
        values: 4x20
      - series: orrery_partition_replicas{account="quiet", region="East", database="shop", container="carts", partition="0"}
        values: 4x20
      - series: orrery_partition_replicas_in_sync{account="loud", region="East", database="shop", container="carts", partition="0"}
        values: 3x20
      - series: orrery_partition_replicas_in_sync{account="quiet", region="East", database="shop", container="carts", partition="0"}
        values: 4x20
      - series: orrery_partition_replicas{account="quiet", region="West"}
        values: 1x20
      - series: orrery_partition_replicas_in_sync{account="quiet", region="West"}
        values: 1x20
    alert_rule_test:
      - alertname: OrreryOneFailureFromNoQuorum
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, region: East}
            exp_annotations:
              summary: "loud: 1 of the partitions in East would lose their quorum with one more replica"
              runbook_url: docs/runbook.md#orreryonefailurefromnoquorum

  - interval: 1m
    input_series:
      - series: orrery_disk_available_bytes{account="loud", node="n0"}
        values: 20x20
      - series: orrery_disk_available_bytes{account="quiet", node="n0"}
        values: 30x20
      - series: orrery_disk_capacity_bytes{account="loud", node="n0"}
        values: 100x20
      - series: orrery_disk_capacity_bytes{account="quiet", node="n0"}
        values: 100x20
    alert_rule_test:
      - alertname: OrreryDiskFilling
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, node: n0}
            exp_annotations:
              summary: "loud: The volume of n0 is 80% full"
              runbook_url: docs/runbook.md#orrerydiskfilling

  - interval: 1m
    input_series:
      - series: orrery_disk_full{account="loud", node="n0"}
        values: 0x18 1x2
      - series: orrery_disk_full{account="quiet", node="n0"}
        values: 1x10 0x10
    alert_rule_test:
      - alertname: OrreryDiskFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud, node: n0}
            exp_annotations:
              summary: "loud: Writes are refused, because the volume of n0 is nearly full"
              runbook_url: docs/runbook.md#orrerydiskfull

  - interval: 1m
    input_series:
      - series: orrery_disk_set_aside_bytes{account="loud", node="n0"}
        values: 0x10 1048576x10
      - series: orrery_disk_set_aside_bytes{account="quiet", node="n0"}
        values: 1048576x10 0x10
    alert_rule_test:
      - alertname: OrreryCorruptDataSetAside
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, node: n0}
            exp_annotations:
              summary: "loud: n0 keeps 1MiB of data that it could not use"
              runbook_url: docs/runbook.md#orrerycorruptdatasetaside

  - interval: 1m
    input_series:
      - series: orrery_damaged_replicas_total{account="loud", node="n0"}
        values: 0x69 1x10
      - series: orrery_damaged_replicas_total{account="quiet", node="n0"}
        values: 0x5 1x74
      - series: orrery_damaged_replicas_total{account="loud", node="n1"}
        values: _x70 1x10
    alert_rule_test:
      - alertname: OrreryReplicaDamaged
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, node: n0}
            exp_annotations:
              summary: "loud: A replica on n0 was found damaged"
              runbook_url: docs/runbook.md#orreryreplicadamaged
          - exp_labels: {severity: warning, account: loud, node: n1}
            exp_annotations:
              summary: "loud: A replica on n1 was found damaged"
              runbook_url: docs/runbook.md#orreryreplicadamaged

  - interval: 1m
    input_series:
      - series: orrery_disk_rewinds_total{account="loud", node="n0"}
        values: 0x69 1x10
      - series: orrery_disk_rewinds_total{account="quiet", node="n0"}
        values: 0x5 1x74
      - series: orrery_disk_rewinds_total{account="loud", node="n1"}
        values: _x70 1x10
    alert_rule_test:
      - alertname: OrreryDiskRewound
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, node: n0}
            exp_annotations:
              summary: "loud: The disk of n0 has lost writes that it had synced"
              runbook_url: docs/runbook.md#orrerydiskrewound
          - exp_labels: {severity: warning, account: loud, node: n1}
            exp_annotations:
              summary: "loud: The disk of n1 has lost writes that it had synced"
              runbook_url: docs/runbook.md#orrerydiskrewound

  - interval: 1m
    input_series:
      - series: orrery_unsound_replicas{account="loud", node="n0"}
        values: 2x20
      - series: orrery_unsound_replicas{account="quiet", node="n0"}
        values: 0x10 2x10
    alert_rule_test:
      - alertname: OrreryReplicasUnsound
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud, node: n0}
            exp_annotations:
              summary: "loud: 2 of the replicas on n0 wait to be repaired"
              runbook_url: docs/runbook.md#orreryreplicasunsound

  - interval: 1m
    input_series:
      - series: orrery_diverged_partitions{account="loud"}
        values: 0x18 3x2
      - series: orrery_diverged_partitions{account="quiet"}
        values: 1x10 0x10
    alert_rule_test:
      - alertname: OrreryCopiesDiffer
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, account: loud}
            exp_annotations:
              summary: "loud: The copies of 3 of the partitions differ"
              runbook_url: docs/runbook.md#orrerycopiesdiffer

  - interval: 1m
    input_series:
      - series: orrery_certificate_expiry_timestamp_seconds{account="loud", certificate="node"}
        values: 864000x20
      - series: orrery_certificate_expiry_timestamp_seconds{account="quiet", certificate="node"}
        values: 1728000x20
    alert_rule_test:
      - alertname: OrreryCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, certificate: node}
            exp_annotations:
              summary: "loud: The node certificate expires in 10 days"
              runbook_url: docs/runbook.md#orrerycertificateexpiring

  - interval: 1m
    input_series:
      - series: orrery_secret_reload_failing{account="loud", node="n0"}
        values: 1x20
      - series: orrery_secret_reload_failing{account="quiet", node="n0"}
        values: 0x18 1x2
    alert_rule_test:
      - alertname: OrrerySecretUnusable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, account: loud, node: n0}
            exp_annotations:
              summary: "loud: n0 cannot load its new certificates or keys"
              runbook_url: docs/runbook.md#orrerysecretunusable

  - interval: 1m
    input_series:
      - series: orrery_operator_reconcile_errors_total{namespace="loud", kind="Container"}
        values: 0+9x20
      - series: orrery_operator_reconcile_errors_total{namespace="quiet", kind="Container"}
        values: 0+1x20
      - series: orrery_operator_reconciles_total{namespace="loud", kind="Container"}
        values: 0+10x20
      - series: orrery_operator_reconciles_total{namespace="quiet", kind="Container"}
        values: 0+10x20
    alert_rule_test:
      - alertname: OrreryOperatorFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: loud, kind: Container}
            exp_annotations:
              summary: "Most reconciles of Container fail"
              runbook_url: docs/runbook.md#orreryoperatorfailing
