# Generated from crds/src. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cosmosaccounts.orrery.dev
spec:
  group: orrery.dev
  names:
    categories:
    - orrery
    kind: CosmosAccount
    plural: cosmosaccounts
    shortNames:
    - cosmos
    singular: cosmosaccount
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.hub
      name: Hub
      type: string
    - jsonPath: .status.consistencyLevel
      name: Consistency
      type: string
    - jsonPath: .status.nodes
      name: Nodes
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.writeRegions
      name: Write regions
      priority: 1
      type: string
    - jsonPath: .status.endpoint
      name: Endpoint
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: 'A database account: its regions, its consistency, and the pods that run it.'
        properties:
          spec:
            description: What the account should be.
            properties:
              auditLog:
                default: false
                description: Logs one line for every data-plane request.
                type: boolean
              backup:
                description: Backs the account up on a schedule.
                properties:
                  keep:
                    default: 7
                    description: How many backups to keep. Older ones are deleted once a new one is complete.
                    format: int32
                    maximum: 10000
                    minimum: 1
                    type: integer
                  persistentVolumeClaim:
                    description: A claim of yours to write to, instead of `s3`.
                    maxLength: 253
                    minLength: 1
                    type: string
                  s3:
                    description: An S3-compatible store to write to.
                    properties:
                      credentialsSecret:
                        description: A Secret with `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`.
                        maxLength: 253
                        minLength: 1
                        type: string
                      endpoint:
                        description: The store's URL, if it is not Amazon's.
                        maxLength: 300
                        minLength: 1
                        type: string
                      region:
                        description: The bucket's region, if not `us-east-1`.
                        maxLength: 63
                        minLength: 1
                        type: string
                      url:
                        description: '`s3://BUCKET/PREFIX`.'
                        maxLength: 1024
                        minLength: 1
                        type: string
                        x-kubernetes-validations:
                        - rule: self.matches('^s3://[^/ ]+(/.*)?$')
                          message: 'must name a bucket: write s3://BUCKET/PREFIX, and put the store''s address in endpoint'
                    required:
                    - credentialsSecret
                    - url
                    type: object
                  schedule:
                    description: 'When, in cron''s form: `0 3 * * *` is every day at 03:00.'
                    maxLength: 100
                    minLength: 1
                    type: string
                    x-kubernetes-validations:
                    - rule: self.matches('^(@[a-z]+|[-0-9A-Za-z*?,/]+( +[-0-9A-Za-z*?,/]+){4})$')
                      message: 'must be cron''s five fields: write 0 3 * * * for every day at 03:00, for example'
                required:
                - schedule
                type: object
                x-kubernetes-validations:
                - rule: has(self.s3) != has(self.persistentVolumeClaim)
                  message: 'backups go to one place: set exactly one of s3 and persistentVolumeClaim'
              consistencyPolicy:
                default:
                  defaultConsistencyLevel: Session
                  allowBelowAzureMinimums: false
                description: What readers are promised.
                properties:
                  allowBelowAzureMinimums:
                    default: false
                    description: Allows a K and T below what Azure accepts.
                    type: boolean
                  defaultConsistencyLevel:
                    default: Session
                    description: The level of reads that do not ask for a weaker one. It can be changed on a live account.
                    enum:
                    - Strong
                    - BoundedStaleness
                    - Session
                    - ConsistentPrefix
                    - Eventual
                    type: string
                  maxIntervalInSeconds:
                    description: 'T: under BoundedStaleness, the most seconds by which a region may lag.'
                    format: int32
                    maximum: 86400
                    minimum: 1
                    type: integer
                  maxStalenessPrefix:
                    description: 'K: under BoundedStaleness, the most writes by which a region may lag.'
                    format: int32
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                type: object
                x-kubernetes-validations:
                - rule: self.defaultConsistencyLevel != 'BoundedStaleness' || (has(self.maxStalenessPrefix) && has(self.maxIntervalInSeconds))
                  message: 'BoundedStaleness needs its bounds: set maxStalenessPrefix and maxIntervalInSeconds'
              deletionPolicy:
                default: Retain
                description: Whether deleting this resource keeps the volumes, keys and certificates, so that applying it again adopts them.
                enum:
                - Retain
                - Delete
                type: string
              enableAutomaticFailover:
                default: false
                description: Moves the hub to the next region by priority when it is lost. Without it, the account waits.
                type: boolean
              enableMultipleWriteLocations:
                default: false
                description: Lets every region take writes. Conflicts are resolved by each container's policy.
                type: boolean
              enforceThroughput:
                default: true
                description: Whether requests beyond a container's throughput get 429. Charges are reported either way.
                type: boolean
              forceFailoverTo:
                description: Makes the region of priority 0 the hub even though the present hub is down. Below Strong, writes that the old hub had not shipped are stranded until it returns. Name that region here, and remove the field afterwards.
                maxLength: 512
                minLength: 1
                type: string
              image:
                description: The image of the account's pods. Without it, the account keeps the image that it has, which at first is the operator's. A change rolls one pod at a time.
                maxLength: 512
                minLength: 1
                type: string
                x-kubernetes-validations:
                - rule: self.matches('^[!-~]+$')
                  message: 'must be an image reference: write repository:tag'
              imagePullSecrets:
                description: The Secrets, in the account's namespace, with which the image is pulled.
                items:
                  properties:
                    name:
                      description: The Secret's name.
                      maxLength: 253
                      minLength: 1
                      type: string
                  required:
                  - name
                  type: object
                maxItems: 8
                type: array
              keys:
                description: The account keys. By default the operator generates them.
                properties:
                  primaryRotation:
                    default: 0
                    description: Raising it replaces the generated primary key and its read-only twin.
                    format: int32
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  secondaryRotation:
                    default: 0
                    description: Raising it replaces the generated secondary key and its read-only twin.
                    format: int32
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  secretName:
                    description: A Secret of your own with `primaryKey`, `secondaryKey` and, optionally, `primaryReadonlyKey` and `secondaryReadonlyKey`, each as base64 text.
                    maxLength: 253
                    minLength: 1
                    type: string
                type: object
                x-kubernetes-validations:
                - rule: '!has(self.secretName) || (self.primaryRotation == 0 && self.secondaryRotation == 0)'
                  message: 'the operator rotates only keys that it generated: remove the rotations, and edit your Secret instead'
              locations:
                description: The regions. Each holds a full copy of the data. A new one is advertised once it has caught up, and a removed one is drained first.
                items:
                  description: One region.
                  properties:
                    cluster:
                      description: 'For an account that spans Kubernetes clusters: the one that runs this region. Fixed once set.'
                      properties:
                        name:
                          description: The `clusterName` in that cluster's Helm values.
                          maxLength: 63
                          minLength: 1
                          type: string
                        peerAddress:
                          description: The `host:port` at which every cluster reaches port 7000 of a pod. `{node}` stands for the pod's name.
                          maxLength: 300
                          minLength: 1
                          type: string
                          x-kubernetes-validations:
                          - rule: self.matches('^[A-Za-z0-9.-]*[{]node[}][A-Za-z0-9.-]*:[0-9]{1,5}$')
                            message: 'must be host:port with {node} in the host: write {node}.east.example.com:7000, for example'
                      required:
                      - name
                      - peerAddress
                      type: object
                    endpoint:
                      description: The URL that SDKs are told to use for this region. By default it is the Service's name inside the cluster. Its host is added to the generated certificate.
                      maxLength: 300
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - rule: self.matches('^https?://([A-Za-z0-9.-]+|\\[[0-9A-Fa-f:]+\\])(:[0-9]{1,5})?/?$')
                        message: 'must be a URL without a path: write https://db.example.com:8081/, for example'
                    failoverPriority:
                      description: 0 is the hub, and the others take over in rising order. Editing the priorities is a planned failover.
                      format: int32
                      maximum: 15
                      minimum: 0
                      type: integer
                    isZoneRedundant:
                      default: false
                      description: Spreads the region's pods over zones, and warns in status if they are in fewer than four. Fixed once set.
                      type: boolean
                    locationName:
                      description: The name that SDKs use in their preferred regions, such as `West Europe`.
                      maxLength: 512
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - rule: self == self.trim() && !self.matches('[\\x00-\\x1f\\x7f]')
                        message: 'must not start or end with a space, or hold control characters: remove them'
                    nodeSelector:
                      additionalProperties:
                        type: string
                      description: The labels of the Kubernetes nodes that this region's pods may run on.
                      type: object
                    resources:
                      description: Replaces the account's `resources` in this region.
                      properties:
                        limits:
                          additionalProperties:
                            pattern: ^[0-9]+([.][0-9]+)?([KMGTPE]i|[mkMGTPE]|e[0-9]+)?$
                            x-kubernetes-int-or-string: true
                          description: The most that may be used.
                          type: object
                        requests:
                          additionalProperties:
                            pattern: ^[0-9]+([.][0-9]+)?([KMGTPE]i|[mkMGTPE]|e[0-9]+)?$
                            x-kubernetes-int-or-string: true
                          description: 'What is reserved, such as `cpu: 500m` and `memory: 2Gi`.'
                          type: object
                      type: object
                    service:
                      description: This region's client Service.
                      properties:
                        annotations:
                          additionalProperties:
                            type: string
                          description: The Service's annotations, such as those that configure a load balancer.
                          type: object
                        nodePort:
                          description: A fixed port on the Kubernetes nodes, for `NodePort` and `LoadBalancer`.
                          format: int32
                          maximum: 65535
                          minimum: 1
                          type: integer
                        type:
                          default: ClusterIP
                          description: How the Service is exposed.
                          enum:
                          - ClusterIP
                          - NodePort
                          - LoadBalancer
                          type: string
                      type: object
                      x-kubernetes-validations:
                      - rule: '!has(self.nodePort) || self.type != ''ClusterIP'''
                        message: 'a ClusterIP Service has no node port: set type to NodePort or LoadBalancer'
                        fieldPath: .nodePort
                    tolerations:
                      description: The taints that this region's pods tolerate.
                      items:
                        description: A toleration, as in a pod.
                        properties:
                          effect:
                            description: The taint's effect. Without it, every effect matches.
                            enum:
                            - NoSchedule
                            - PreferNoSchedule
                            - NoExecute
                            type: string
                          key:
                            description: The taint's key. Without it, and with `Exists`, every taint matches.
                            type: string
                          operator:
                            default: Equal
                            description: How the taint's value is compared.
                            enum:
                            - Equal
                            - Exists
                            type: string
                          tolerationSeconds:
                            description: How long a pod stays on a Kubernetes node that gets a `NoExecute` taint.
                            format: int64
                            type: integer
                          value:
                            description: The taint's value, for `Equal`.
                            type: string
                        type: object
                      maxItems: 32
                      type: array
                  required:
                  - failoverPriority
                  - locationName
                  type: object
                maxItems: 16
                minItems: 1
                type: array
                x-kubernetes-validations:
                - rule: self.all(a, a.failoverPriority < size(self) && self.exists_one(b, b.failoverPriority == a.failoverPriority))
                  message: 'failoverPriority must be unique and run from 0 without gaps: number the locations 0, 1, 2 and so on'
                - rule: self.all(a, self.exists_one(b, a.locationName.lowerAscii().replace(' ', '').replace('-', '') == b.locationName.lowerAscii().replace(' ', '').replace('-', '')))
                  message: 'each locationName must differ from the others by more than case, spaces and hyphens: rename one'
                - rule: self.all(a, oldSelf.all(b, a.locationName == b.locationName || a.locationName.lowerAscii().replace(' ', '').replace('-', '') != b.locationName.lowerAscii().replace(' ', '').replace('-', '')))
                  message: 'a locationName cannot be respelt: keep its case, spaces and hyphens as they were'
                - rule: self.exists(a, oldSelf.exists(b, a.locationName == b.locationName))
                  message: 'one location must stay to hand the data on: add the new ones first, and remove the old ones afterwards'
                - rule: self.all(a, oldSelf.all(b, a.locationName != b.locationName || a.isZoneRedundant == b.isZoneRedundant))
                  message: 'isZoneRedundant is fixed once set: to change it, remove the location and add it again'
                - rule: self.all(a, !has(a.cluster)) || self.all(a, has(a.cluster) && has(a.endpoint))
                  message: 'when an account spans clusters, every location needs a cluster and an endpoint: add those that are missing'
                - rule: self.all(a, oldSelf.all(b, a.locationName != b.locationName || (has(a.cluster) == has(b.cluster) && (!has(a.cluster) || a.cluster == b.cluster))))
                  message: 'a location''s cluster is fixed once set: to move a region, add one in the other cluster and remove this one'
              maxPartitionSizeMiB:
                default: 51200
                description: A partition splits when its items take more than this many MiB. While it does, each of its nodes needs room for a second copy of it.
                format: int32
                maximum: 1048576
                minimum: 1
                type: integer
              networkPolicy:
                description: Creates a NetworkPolicy that admits only these clients, the account's own pods and the operator.
                properties:
                  clients:
                    description: Who may reach port 8081. An empty list admits no client. The metrics ports stay open.
                    items:
                      description: Either pods, by namespace and labels, or a range of addresses.
                      properties:
                        cidr:
                          description: A range of addresses, such as `192.0.2.0/24`.
                          maxLength: 43
                          minLength: 1
                          type: string
                          x-kubernetes-validations:
                          - rule: self.matches('^(((25[0-5]|2[0-4][0-9]|1?[0-9]?[0-9])[.]){3}(25[0-5]|2[0-4][0-9]|1?[0-9]?[0-9])/(3[0-2]|[12]?[0-9])|[0-9A-Fa-f]*:[0-9A-Fa-f.:]+/(12[0-8]|1[01][0-9]|[1-9]?[0-9]))$')
                            message: 'must be a range of addresses: write 192.0.2.0/24, for example'
                        namespaceName:
                          description: The clients' namespace, if not the account's.
                          maxLength: 63
                          minLength: 1
                          type: string
                        podLabels:
                          additionalProperties:
                            type: string
                          description: The labels of the clients' pods. Without them, every pod of the namespace is admitted.
                          type: object
                      type: object
                      x-kubernetes-validations:
                      - rule: has(self.cidr) != (has(self.namespaceName) || has(self.podLabels))
                        message: 'a client is either pods or addresses: set namespaceName or podLabels, or else cidr alone'
                    maxItems: 64
                    type: array
                type: object
              nodesPerRegion:
                default: 4
                description: The nodes in each region. A partition has four replicas in a region, or one on every node if there are fewer.
                format: int32
                maximum: 64
                minimum: 1
                type: integer
              recover:
                description: 'The way back when a quorum is lost for good. `recover: {}` only has the operator report, in `status.recovery`, what would be done and lost. Remove the field afterwards.'
                properties:
                  confirm:
                    description: The code from `status.recovery`. Gives up the missing members for good. It is answered once, and does nothing more however long it stays.
                    maxLength: 64
                    minLength: 1
                    type: string
                type: object
              resources:
                description: The compute resources of each node. By default it requests 100m of CPU and 256Mi of memory, and has no limits.
                properties:
                  limits:
                    additionalProperties:
                      pattern: ^[0-9]+([.][0-9]+)?([KMGTPE]i|[mkMGTPE]|e[0-9]+)?$
                      x-kubernetes-int-or-string: true
                    description: The most that may be used.
                    type: object
                  requests:
                    additionalProperties:
                      pattern: ^[0-9]+([.][0-9]+)?([KMGTPE]i|[mkMGTPE]|e[0-9]+)?$
                      x-kubernetes-int-or-string: true
                    description: 'What is reserved, such as `cpu: 500m` and `memory: 2Gi`.'
                    type: object
                type: object
              service:
                description: The Service that covers all regions.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: The Service's annotations, such as those that configure a load balancer.
                    type: object
                  nodePort:
                    description: A fixed port on the Kubernetes nodes, for `NodePort` and `LoadBalancer`.
                    format: int32
                    maximum: 65535
                    minimum: 1
                    type: integer
                  type:
                    default: ClusterIP
                    description: How the Service is exposed.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
                x-kubernetes-validations:
                - rule: '!has(self.nodePort) || self.type != ''ClusterIP'''
                  message: 'a ClusterIP Service has no node port: set type to NodePort or LoadBalancer'
                  fieldPath: .nodePort
              storage:
                default:
                  size: 10Gi
                description: The volume of each node.
                properties:
                  size:
                    default: 10Gi
                    description: The size of each node's volume. Raising it grows the claims, if their class allows that.
                    maxLength: 20
                    minLength: 1
                    type: string
                    x-kubernetes-validations:
                    - rule: self.matches('^[1-9][0-9]{0,5}([.][0-9]{1,3})?[MGT]i?$')
                      message: 'must be a size with its unit: write 500Mi, 10Gi or 2Ti, for example'
                    - rule: '!self.matches(''^[1-9][0-9]{0,5}([.][0-9]{1,3})?[MGT]i?$'') || !oldSelf.matches(''^[1-9][0-9]{0,5}([.][0-9]{1,3})?[MGT]i?$'') || quantity(self).compareTo(quantity(oldSelf)) >= 0'
                      message: 'volumes cannot shrink: keep the size, or raise it'
                  storageClassName:
                    description: The class of the volumes, if not the cluster's default. Fixed once set.
                    maxLength: 253
                    type: string
                type: object
                x-kubernetes-validations:
                - rule: has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
                  message: 'is fixed once set, because volumes cannot change their class: restore it'
                  fieldPath: .storageClassName
              tls:
                description: The certificates that nodes show to clients and to each other. By default the operator issues and renews them.
                properties:
                  authoritySecretName:
                    description: A Secret with the `tls.crt` and `tls.key` of an authority to sign with, instead of a generated one. Whoever holds a client certificate from it can administer the account, so it should sign nothing else.
                    maxLength: 253
                    minLength: 1
                    type: string
                  extraHosts:
                    description: More host names or IP addresses for the generated certificate.
                    items:
                      maxLength: 253
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - rule: self.matches('^([*][.])?[A-Za-z0-9.:-]+$')
                        message: 'must be a host name or an IP address: remove any scheme or path'
                    maxItems: 32
                    type: array
                  secretName:
                    description: 'A Secret with your own certificate for port 8081: `tls.crt`, `tls.key` and, for the connection Secret, `ca.crt`.'
                    maxLength: 253
                    minLength: 1
                    type: string
                type: object
                x-kubernetes-validations:
                - rule: '!has(self.secretName) || (!has(self.extraHosts) || size(self.extraHosts) == 0)'
                  message: 'applies to the generated certificate only: remove it, and put the hosts in your own certificate'
                  fieldPath: .extraHosts
              witness:
                description: Where the witness of a two-region account runs. It should not fail together with either region.
                properties:
                  cluster:
                    description: 'For an account that spans Kubernetes clusters: the one that runs the witness.'
                    properties:
                      name:
                        description: The `clusterName` in that cluster's Helm values.
                        maxLength: 63
                        minLength: 1
                        type: string
                      peerAddress:
                        description: The `host:port` at which every cluster reaches port 7000 of a pod. `{node}` stands for the pod's name.
                        maxLength: 300
                        minLength: 1
                        type: string
                        x-kubernetes-validations:
                        - rule: self.matches('^[A-Za-z0-9.-]*[{]node[}][A-Za-z0-9.-]*:[0-9]{1,5}$')
                          message: 'must be host:port with {node} in the host: write {node}.east.example.com:7000, for example'
                    required:
                    - name
                    - peerAddress
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: The labels of the Kubernetes nodes that the witness may run on.
                    type: object
                  tolerations:
                    description: The taints that the witness tolerates.
                    items:
                      description: A toleration, as in a pod.
                      properties:
                        effect:
                          description: The taint's effect. Without it, every effect matches.
                          enum:
                          - NoSchedule
                          - PreferNoSchedule
                          - NoExecute
                          type: string
                        key:
                          description: The taint's key. Without it, and with `Exists`, every taint matches.
                          type: string
                        operator:
                          default: Equal
                          description: How the taint's value is compared.
                          enum:
                          - Equal
                          - Exists
                          type: string
                        tolerationSeconds:
                          description: How long a pod stays on a Kubernetes node that gets a `NoExecute` taint.
                          format: int64
                          type: integer
                        value:
                          description: The taint's value, for `Equal`.
                          type: string
                      type: object
                    maxItems: 32
                    type: array
                type: object
            required:
            - locations
            type: object
            x-kubernetes-validations:
            - rule: '!has(self.forceFailoverTo) || self.locations.exists(a, a.failoverPriority == 0 && a.locationName == self.forceFailoverTo)'
              message: 'must name the location whose failoverPriority is 0: change the priorities too, or remove forceFailoverTo'
              fieldPath: .forceFailoverTo
            - rule: '!self.enableMultipleWriteLocations || self.consistencyPolicy.defaultConsistencyLevel != ''Strong'''
              message: 'Strong cannot be combined with enableMultipleWriteLocations, because a region that acknowledges writes by itself cannot be linearizable: choose a weaker level, or one write region'
              fieldPath: .consistencyPolicy.defaultConsistencyLevel
            - rule: self.consistencyPolicy.defaultConsistencyLevel != 'BoundedStaleness' || self.consistencyPolicy.allowBelowAzureMinimums || !has(self.consistencyPolicy.maxStalenessPrefix) || size(self.locations) > 1 || self.consistencyPolicy.maxStalenessPrefix >= 10
              message: 'must be at least 10 with one region, as on Azure: raise it, or set allowBelowAzureMinimums: true'
              fieldPath: .consistencyPolicy.maxStalenessPrefix
            - rule: self.consistencyPolicy.defaultConsistencyLevel != 'BoundedStaleness' || self.consistencyPolicy.allowBelowAzureMinimums || !has(self.consistencyPolicy.maxIntervalInSeconds) || size(self.locations) > 1 || self.consistencyPolicy.maxIntervalInSeconds >= 5
              message: 'must be at least 5 with one region, as on Azure: raise it, or set allowBelowAzureMinimums: true'
              fieldPath: .consistencyPolicy.maxIntervalInSeconds
            - rule: self.consistencyPolicy.defaultConsistencyLevel != 'BoundedStaleness' || self.consistencyPolicy.allowBelowAzureMinimums || !has(self.consistencyPolicy.maxStalenessPrefix) || size(self.locations) <= 1 || self.consistencyPolicy.maxStalenessPrefix >= 100000
              message: 'must be at least 100000 with several regions, as on Azure: raise it, or set allowBelowAzureMinimums: true'
              fieldPath: .consistencyPolicy.maxStalenessPrefix
            - rule: self.consistencyPolicy.defaultConsistencyLevel != 'BoundedStaleness' || self.consistencyPolicy.allowBelowAzureMinimums || !has(self.consistencyPolicy.maxIntervalInSeconds) || size(self.locations) <= 1 || self.consistencyPolicy.maxIntervalInSeconds >= 300
              message: 'must be at least 300 with several regions, as on Azure: raise it, or set allowBelowAzureMinimums: true'
              fieldPath: .consistencyPolicy.maxIntervalInSeconds
            - rule: '!self.locations.exists(a, has(a.cluster)) || (has(self.tls) && has(self.tls.authoritySecretName) && has(self.keys) && has(self.keys.secretName))'
              message: 'clusters must share a certificate authority and keys: set tls.authoritySecretName and keys.secretName'
            - rule: size(self.locations) != 2 || self.locations.exists(a, has(a.cluster)) == (has(self.witness) && has(self.witness.cluster))
              message: 'the witness has a cluster exactly when the locations have: set or remove witness.cluster'
          status:
            description: What the account is, as the operator last saw it.
            properties:
              conditions:
                description: '`Accepted`: the spec is valid. `Ready`: every region serves it. `Progressing`: a change is under way. `Degraded`: a node or region is down.'
                items:
                  description: A condition in Kubernetes' usual form.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      format: date-time
                      type: string
                    message:
                      description: The cause, and what to do.
                      type: string
                    observedGeneration:
                      description: The generation of the resource that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: The cause, in one word.
                      type: string
                    status:
                      description: '`True` or `False`.'
                      type: string
                    type:
                      description: What it is about.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              connectionSecret:
                description: The Secret that holds the endpoint, the keys and the certificate authority.
                type: string
              consistencyLevel:
                description: The default level in force, which follows the spec once the regions have drained.
                type: string
              endpoint:
                description: The URL to give to an SDK.
                type: string
              epoch:
                description: Rises with every failover.
                format: int64
                type: integer
              hub:
                description: The region that orders writes now.
                type: string
              image:
                description: The image that the pods run, or are being rolled to.
                type: string
              lastBackupTime:
                description: When a scheduled backup last succeeded.
                format: date-time
                type: string
              nodes:
                description: This cluster's nodes that are up, out of all, the witness included.
                type: string
              observedGeneration:
                description: The generation of the resource that this status describes.
                format: int64
                type: integer
              pending:
                description: What still separates the account from its spec.
                items:
                  type: string
                type: array
              recovery:
                description: The answer to `spec.recover`.
                properties:
                  code:
                    description: What `spec.recover.confirm` must be. It names this account and these missing members.
                    type: string
                  mayLoseWrites:
                    description: Whether an acknowledged write of an item may be lost.
                    type: boolean
                  message:
                    description: What to do next.
                    type: string
                  missing:
                    description: The nodes that would be given up. One that has come back with an empty volume is among them.
                    items:
                      type: string
                    type: array
                  report:
                    description: What would be done and lost.
                    items:
                      type: string
                    type: array
                  state:
                    description: How far it has come.
                    enum:
                    - NotNeeded
                    - Blocked
                    - AwaitingConfirmation
                    - Recovering
                    - Recovered
                    type: string
                required:
                - message
                - state
                type: object
              regions:
                description: The regions, by priority.
                items:
                  properties:
                    endpoint:
                      description: The URL that SDKs are told to use for it.
                      type: string
                    name:
                      description: Its `locationName`.
                      type: string
                    nodes:
                      description: Its nodes that are up, out of all.
                      type: string
                    state:
                      description: '`Joining`, `Online`, `Leaving` or `Offline`.'
                      type: string
                  required:
                  - endpoint
                  - name
                  - nodes
                  - state
                  type: object
                type: array
              warnings:
                description: What the person on call should know.
                items:
                  type: string
                type: array
              writeRegions:
                description: The regions that take writes now.
                items:
                  type: string
                type: array
            type: object
          metadata:
            type: object
            properties:
              name:
                type: string
                maxLength: 253
        required:
        - spec
        title: CosmosAccount
        type: object
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
          message: 'metadata.name names Services: use at most 40 lower-case letters, digits and hyphens, a letter first'
    served: true
    storage: true
    subresources:
      status: {}
