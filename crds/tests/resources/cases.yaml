# A case's `spec` replaces fields of the base. With `was` it is an edit. `refused` starts its one message.
CosmosAccount:
  base:
    locations: &two
      - &a {locationName: A, failoverPriority: 0}
      - &b {locationName: B, failoverPriority: 1}
  cases:
    - spec: {}
    - {name: my.shop, spec: {}, refused: metadata.name names Services}
    - {name: a-name-that-is-longer-than-forty-characters, spec: {}, refused: metadata.name}

    - spec: {locations: [*a, {locationName: B, failoverPriority: 2}]}
      refused: "spec.locations: failoverPriority must be unique"
    - spec: {locations: [*a, {locationName: B, failoverPriority: 0}]}
      refused: "spec.locations: failoverPriority must be unique"
    - spec: {locations: [{locationName: East US, failoverPriority: 0}, {locationName: eastus, failoverPriority: 1}]}
      refused: "spec.locations: each locationName must differ"
    - spec: {locations: [{locationName: Zürich, failoverPriority: 0}, {locationName: 東京, failoverPriority: 1}]}
    - spec: {locations: [{locationName: "A ", failoverPriority: 0}]}
      refused: "spec.locations[0].locationName: must not start or end"
    - spec: {locations: [{locationName: "A\nB", failoverPriority: 0}]}
      refused: "spec.locations[0].locationName: must not"
    - {was: {}, spec: {locations: [{locationName: B, failoverPriority: 0}, {locationName: A, failoverPriority: 1}]}}
    - {was: {}, spec: {locations: [*a]}}
    - was: {}
      spec: {locations: [*a, {locationName: b, failoverPriority: 1}]}
      refused: "spec.locations: a locationName cannot be respelt"
    - was: {}
      spec: {locations: [{locationName: C, failoverPriority: 0}]}
      refused: "spec.locations: one location must stay"
    - was: {}
      spec: {locations: [*a, {locationName: B, failoverPriority: 1, isZoneRedundant: true}]}
      refused: "spec.locations: isZoneRedundant is fixed"
    - spec: {forceFailoverTo: A}
    - {spec: {forceFailoverTo: B}, refused: "spec.forceFailoverTo: must name"}

    - spec: {consistencyPolicy: {defaultConsistencyLevel: Strong}}
    - spec: {enableMultipleWriteLocations: true}
    - spec: {enableMultipleWriteLocations: true, consistencyPolicy: {defaultConsistencyLevel: Strong}}
      refused: "spec.consistencyPolicy.defaultConsistencyLevel: Strong cannot"
    - spec: {consistencyPolicy: {defaultConsistencyLevel: &bounded BoundedStaleness}}
      refused: "spec.consistencyPolicy: BoundedStaleness needs its bounds"
    - spec: {consistencyPolicy: {defaultConsistencyLevel: *bounded, maxStalenessPrefix: 100000, maxIntervalInSeconds: 300}}
    - spec: {consistencyPolicy: {defaultConsistencyLevel: *bounded, maxStalenessPrefix: 99999, maxIntervalInSeconds: 300}}
      refused: "spec.consistencyPolicy.maxStalenessPrefix: must be at least 100000"
    - spec: {consistencyPolicy: {defaultConsistencyLevel: *bounded, maxStalenessPrefix: 100000, maxIntervalInSeconds: 299}}
      refused: "spec.consistencyPolicy.maxIntervalInSeconds: must be at least 300"
    - spec:
        locations: [*a]
        consistencyPolicy: {defaultConsistencyLevel: *bounded, maxStalenessPrefix: 10, maxIntervalInSeconds: 5}
    - spec:
        locations: [*a]
        consistencyPolicy: {defaultConsistencyLevel: *bounded, maxStalenessPrefix: 9, maxIntervalInSeconds: 5}
      refused: "spec.consistencyPolicy.maxStalenessPrefix: must be at least 10 "
    - spec:
        locations: [*a]
        consistencyPolicy: {defaultConsistencyLevel: *bounded, maxStalenessPrefix: 10, maxIntervalInSeconds: 4}
      refused: "spec.consistencyPolicy.maxIntervalInSeconds: must be at least 5 "
    - spec:
        consistencyPolicy:
          {defaultConsistencyLevel: *bounded, maxStalenessPrefix: 1, maxIntervalInSeconds: 1, allowBelowAzureMinimums: true}

    - {spec: {storage: {size: 10GB}}, refused: "spec.storage.size: must be a size"}
    - {was: {storage: {size: 900Mi}}, spec: {storage: {size: 1.5Gi}}}
    - {was: {}, spec: {storage: {size: 9Gi}}, refused: "spec.storage.size: volumes cannot shrink"}
    - {was: {}, spec: {storage: {storageClassName: fast}}, refused: "spec.storage.storageClassName: is fixed"}
    - {spec: {image: "orrery: 1"}, refused: "spec.image: must be"}
    - spec: {resources: {requests: {cpu: 2, memory: 1Gi}}}
    - spec: {locations: [{locationName: A, failoverPriority: 0, endpoint: "https://[::1]:8081"}]}
    - spec: {locations: [{locationName: A, failoverPriority: 0, endpoint: "https://a.example.com/db"}]}
      refused: "spec.locations[0].endpoint: must be a URL"
    - spec: {service: {type: NodePort, nodePort: 30081}}
    - {spec: {service: {nodePort: 30081}}, refused: "spec.service.nodePort: a ClusterIP"}
    - {spec: {tls: {secretName: own, extraHosts: [a]}}, refused: "spec.tls.extraHosts: applies"}
    - {spec: {tls: {extraHosts: ["https://a"]}}, refused: "spec.tls.extraHosts[0]: must be a host"}
    - {spec: {keys: {secretName: own, primaryRotation: 1}}, refused: "spec.keys: the operator rotates only"}
    - spec: {networkPolicy: {clients: [{namespaceName: web, podLabels: {app: cart}}, {cidr: 192.0.2.0/24}]}}
    - spec: {networkPolicy: {clients: [{cidr: "2001:db8::/32"}]}}
    - {spec: {networkPolicy: {clients: [{cidr: 999.0.0.0/99}]}}, refused: "spec.networkPolicy.clients[0].cidr: must be"}
    - {spec: {networkPolicy: {clients: [{}]}}, refused: "spec.networkPolicy.clients[0]: a client is either"}
    - {spec: {networkPolicy: {clients: [{cidr: 192.0.2.1}]}}, refused: "spec.networkPolicy.clients[0].cidr: must be"}

    - spec:
        locations:
          - &east {locationName: A, failoverPriority: 0, endpoint: "https://a", cluster: {name: a, peerAddress: "{node}.a:7000"}}
          - &west {locationName: B, failoverPriority: 1, endpoint: "https://b", cluster: &in-b {name: b, peerAddress: "{node}.b:7000"}}
        witness: &witness {cluster: *in-b}
        tls: &tls {authoritySecretName: ca}
        keys: &keys {secretName: keys}
    - spec: {locations: [*east, *b], witness: *witness, tls: *tls, keys: *keys}
      refused: "spec.locations: when an account spans clusters"
    - spec: {locations: [*east, *west], tls: *tls, keys: *keys}
      refused: "spec: the witness has a cluster"
    - spec: {locations: [*east], tls: *tls}
      refused: "spec: clusters must share"
    - was: {locations: [*a]}
      spec: {locations: [*east], tls: *tls, keys: *keys}
      refused: "spec.locations: a location's cluster is fixed"
    - spec: {locations: [*east, *west], witness: {cluster: {name: b, peerAddress: "b:7000"}}, tls: *tls, keys: *keys}
      refused: "spec.witness.cluster.peerAddress: must be host:port"

    - spec: {backup: {schedule: "*/30 1-5 * * MON", s3: {url: "s3://bucket/shop", credentialsSecret: s3}}}
    - spec: {backup: {schedule: "@daily", persistentVolumeClaim: backups}}
    - {spec: {backup: {schedule: "@daily"}}, refused: "spec.backup: backups go to one place"}
    - {spec: {backup: {schedule: daily, persistentVolumeClaim: backups}}, refused: "spec.backup.schedule: must be"}
    - spec: {backup: {schedule: "@daily", s3: {url: "https://bucket", credentialsSecret: s3}}}
      refused: "spec.backup.s3.url: must name a bucket"

Container:
  base: {account: shop, database: shop, partitionKey: {paths: [/tenantId]}}
  cases:
    - spec: {}
    - {was: {}, spec: {throughput: 400, defaultTtl: -1, drainer: {highest: /version}}}
    # Spelling out a default changes nothing.
    - {was: {}, spec: {id: orders, conflictResolutionPolicy: {conflictResolutionPath: /_ts}}}
    - {was: {}, spec: {account: bank}, refused: "spec.account: is fixed"}
    - {was: {}, spec: {database: bank}, refused: "spec.database: is fixed"}
    - {was: {}, spec: {id: other}, refused: "spec.id: is fixed"}
    - {was: {}, spec: {partitionKey: {paths: [/id]}}, refused: "spec.partitionKey: is fixed"}
    - {was: {}, spec: {uniqueKeyPolicy: {uniqueKeys: [{paths: [/a]}]}}, refused: "spec.uniqueKeyPolicy: is fixed"}
    - {was: {}, spec: {conflictResolutionPolicy: {mode: Custom}}, refused: "spec.conflictResolutionPolicy: is fixed"}
    - {was: {}, spec: {conflictResolutionPolicy: {recordLosers: true}}, refused: "spec.conflictResolutionPolicy: is fixed"}

    - spec: {id: Größe 1, database: 店}
    - {spec: {id: a/b}, refused: "spec.id: SDKs cannot address"}
    - {spec: {database: 'a\b'}, refused: "spec.database: SDKs cannot address"}
    - {spec: {partitionKey: {paths: [tenantId]}}, refused: "spec.partitionKey.paths[0]: must be the path"}
    - spec: {partitionKey: {paths: [/a, /b/c], kind: MultiHash}}
    - {spec: {partitionKey: {paths: [/a, /b], kind: Hash}}, refused: "spec.partitionKey.kind: is Hash for one"}
    - {spec: {partitionKey: {paths: [/a, /b], version: 1}}, refused: "spec.partitionKey.version: a hierarchical"}
    - spec: {storedProcedures: [{id: a, body: x}, {id: a, body: y}]}
      refused: "spec.storedProcedures: two entries have the same id"
    - spec: {computedProperties: [{name: a, query: x}, {name: a, query: y}]}
      refused: "spec.computedProperties: two entries have the same name"

    - {spec: {throughput: 400, autoscaleSettings: {maxThroughput: 1000}}, refused: "spec.throughput: throughput and"}
    - spec: {databaseThroughput: {throughput: 400}}
    - {spec: {databaseThroughput: {}}, refused: "spec.databaseThroughput: is manual or autoscale"}
    - {spec: {databaseThroughput: {throughput: 450}}, refused: "spec.databaseThroughput.throughput: goes in steps"}
    - spec: {databaseThroughput: {autoscaleSettings: {maxThroughput: 1500}}}
      refused: "spec.databaseThroughput.autoscaleSettings.maxThroughput: goes in steps"
    - {spec: {throughput: 450}, refused: "spec.throughput: goes in steps"}
    - {spec: {autoscaleSettings: {maxThroughput: 1500}}, refused: "spec.autoscaleSettings.maxThroughput: goes in steps"}
    - {spec: {defaultTtl: 0}, refused: "spec.defaultTtl: cannot be 0"}
    - spec: {indexingPolicy: {includedPaths: [{path: /*}], excludedPaths: [{path: '/"_etag"/?'}]}}
    - spec: {indexingPolicy: {includedPaths: [{path: /name}]}}
      refused: "spec.indexingPolicy.includedPaths[0].path: must start with /"
    - {spec: {indexingPolicy: {automatic: false}}, refused: "spec.indexingPolicy.automatic: indexing on request"}
    - spec: {indexingPolicy: {indexingMode: none, includedPaths: [], excludedPaths: []}}
    - spec: {indexingPolicy: {indexingMode: none, includedPaths: [{path: /*}]}}
      refused: "spec.indexingPolicy: indexingMode none keeps no index"

    - spec: {conflictResolutionPolicy: {mode: Custom, conflictResolutionProcedure: dbs/shop/colls/orders/sprocs/merge}}
    - spec: {conflictResolutionPolicy: {conflictResolutionProcedure: dbs/shop/colls/orders/sprocs/merge}}
      refused: "spec.conflictResolutionPolicy.conflictResolutionProcedure: runs only in Custom"
    - spec: {conflictResolutionPolicy: {mode: Custom, conflictResolutionProcedure: dbs/shop/colls/carts/sprocs/merge}}
      refused: "spec.conflictResolutionPolicy.conflictResolutionProcedure: must be a stored procedure of this"
    - spec: {conflictResolutionPolicy: {mode: Custom, recordLosers: true}}
      refused: "spec.conflictResolutionPolicy: conflictResolutionPath, deletes and recordLosers"
    - {spec: {drainer: {}}, refused: "spec.drainer: a drainer merges in one way"}
    - {spec: {drainer: {highest: /a, script: x}}, refused: "spec.drainer: a drainer merges in one way"}
    - {spec: {drainer: {webhook: {url: merger/merge}}}, refused: "spec.drainer.webhook.url: must be an http"}
    - spec: {copyFrom: {database: old, container: orders}}
    - {spec: {copyFrom: {container: orders}}, refused: "spec.copyFrom: a container cannot be copied from itself"}
