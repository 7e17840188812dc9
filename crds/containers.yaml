# Generated from crds/src. Do not edit.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: containers.orrery.dev
spec:
  group: orrery.dev
  names:
    categories:
    - orrery
    kind: Container
    plural: containers
    singular: container
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.account
      name: Account
      type: string
    - jsonPath: .spec.database
      name: Database
      type: string
    - jsonPath: .status.partitions
      name: Partitions
      type: integer
    - jsonPath: .status.conflictFeedDepth
      name: Conflicts
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A container of items in an account, with its database and its scripts.
        properties:
          spec:
            description: What the container should be.
            properties:
              account:
                description: The name of a CosmosAccount in the same namespace. Fixed once set.
                maxLength: 40
                minLength: 1
                type: string
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'is fixed when the container is created: to change it, create another Container with the new setting and a copyFrom that names this one, and then move the clients'
              autoscaleSettings:
                description: Autoscale throughput, instead of `throughput`.
                properties:
                  maxThroughput:
                    description: The most request units a second, in steps of 1,000.
                    format: int32
                    maximum: 1000000
                    minimum: 1000
                    type: integer
                    x-kubernetes-validations:
                    - rule: self % 1000 == 0
                      message: 'goes in steps of 1000: round it'
                required:
                - maxThroughput
                type: object
              changeFeedPolicy:
                description: Turns on the change feed's mode with all versions and deletes.
                properties:
                  retentionDuration:
                    description: How many minutes it reaches back.
                    format: int32
                    maximum: 43200
                    minimum: 1
                    type: integer
                required:
                - retentionDuration
                type: object
              computedProperties:
                description: Properties that queries can use as if items had them.
                items:
                  properties:
                    name:
                      description: The name that queries use.
                      maxLength: 255
                      minLength: 1
                      type: string
                    query:
                      description: Its definition, such as `SELECT VALUE LOWER(c.name) FROM c`.
                      maxLength: 65536
                      minLength: 1
                      type: string
                  required:
                  - name
                  - query
                  type: object
                maxItems: 20
                type: array
                x-kubernetes-validations:
                - rule: self.all(a, self.exists_one(b, a.name == b.name))
                  message: 'two entries have the same name: rename or remove one'
              conflictResolutionPolicy:
                default:
                  mode: LastWriterWins
                  deletes: Win
                  recordLosers: false
                description: What happens when two regions write the same item concurrently. Fixed once set.
                properties:
                  conflictResolutionPath:
                    description: Under `LastWriterWins`, the path of the number whose higher value wins, if not `/_ts`.
                    maxLength: 256
                    type: string
                    x-kubernetes-validations:
                    - rule: self.matches('^(/[^/*?]+)+$')
                      message: 'must be the path of a property, without wildcards: write /name or /address/city, for example'
                  conflictResolutionProcedure:
                    description: Under `Custom`, the stored procedure that resolves conflicts, as `dbs/DATABASE/colls/CONTAINER/sprocs/ID`.
                    maxLength: 800
                    type: string
                  deletes:
                    default: Win
                    description: Under `LastWriterWins`, whether a delete beats any update, as on Azure, or is ranked by the path.
                    enum:
                    - Win
                    - ByPath
                    type: string
                  mode:
                    default: LastWriterWins
                    description: '`LastWriterWins` compares a number. `Custom` runs a procedure or, without one, fills the conflicts feed.'
                    enum:
                    - LastWriterWins
                    - Custom
                    type: string
                  recordLosers:
                    default: false
                    description: Under `LastWriterWins`, puts each discarded write into the conflicts feed.
                    type: boolean
                type: object
                x-kubernetes-validations:
                - rule: 'self.mode == oldSelf.mode && self.deletes == oldSelf.deletes && self.recordLosers == oldSelf.recordLosers && (has(self.conflictResolutionPath) ? self.conflictResolutionPath : ''/_ts'') == (has(oldSelf.conflictResolutionPath) ? oldSelf.conflictResolutionPath : ''/_ts'') && has(self.conflictResolutionProcedure) == has(oldSelf.conflictResolutionProcedure) && (!has(self.conflictResolutionProcedure) || self.conflictResolutionProcedure == oldSelf.conflictResolutionProcedure)'
                  message: 'is fixed when the container is created: to change it, create another Container with the new setting and a copyFrom that names this one, and then move the clients'
                - rule: self.mode == 'Custom' || !has(self.conflictResolutionProcedure)
                  message: 'runs only in Custom mode: set mode: Custom, or remove the procedure'
                  fieldPath: .conflictResolutionProcedure
                - rule: self.mode != 'Custom' || (!has(self.conflictResolutionPath) && self.deletes == 'Win' && !self.recordLosers)
                  message: 'conflictResolutionPath, deletes and recordLosers belong to LastWriterWins: remove them, or change the mode'
              copyFrom:
                description: Fills this container from another of the account, and follows its changes until this field is removed. This is how a fixed setting is changed.
                properties:
                  container:
                    description: The source's id.
                    maxLength: 255
                    minLength: 1
                    type: string
                  database:
                    description: The id of the source's database, if not this container's.
                    maxLength: 255
                    minLength: 1
                    type: string
                required:
                - container
                type: object
              database:
                description: The id of its database, which is created if need be. Fixed once set.
                maxLength: 255
                minLength: 1
                type: string
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'is fixed when the container is created: to change it, create another Container with the new setting and a copyFrom that names this one, and then move the clients'
                - rule: '!self.matches(''[/\\\\?#\\x00-\\x1f]| $'')'
                  message: 'SDKs cannot address an id that holds / \ ? or #, or ends in a space: remove that'
              databaseThroughput:
                description: The throughput of its database, which the containers that have none of their own share. State it in one Container of the database. Without it, the database's throughput is left as it is.
                properties:
                  autoscaleSettings:
                    description: Autoscale throughput, instead of `throughput`.
                    properties:
                      maxThroughput:
                        description: The most request units a second, in steps of 1,000.
                        format: int32
                        maximum: 1000000
                        minimum: 1000
                        type: integer
                        x-kubernetes-validations:
                        - rule: self % 1000 == 0
                          message: 'goes in steps of 1000: round it'
                    required:
                    - maxThroughput
                    type: object
                  throughput:
                    description: Request units a second.
                    format: int32
                    maximum: 1000000
                    minimum: 400
                    type: integer
                    x-kubernetes-validations:
                    - rule: self % 100 == 0
                      message: 'goes in steps of 100: round it'
                type: object
                x-kubernetes-validations:
                - rule: has(self.throughput) != has(self.autoscaleSettings)
                  message: 'is manual or autoscale: set exactly one of throughput and autoscaleSettings'
              defaultTtl:
                description: The seconds after its last write at which an item expires. With -1, only items that have a `ttl` expire. Without it, nothing does.
                format: int32
                maximum: 2147483647
                minimum: -1
                type: integer
                x-kubernetes-validations:
                - rule: self != 0
                  message: 'cannot be 0: give a number of seconds, -1 to let only items with a ttl expire, or leave it out'
              deletionPolicy:
                default: Retain
                description: Whether deleting this resource keeps the container and its items.
                enum:
                - Retain
                - Delete
                type: string
              drainer:
                description: Empties the conflicts feed by merging each entry into its item. Set exactly one of its fields.
                properties:
                  highest:
                    description: Keeps the version with the higher number at this path.
                    maxLength: 256
                    type: string
                    x-kubernetes-validations:
                    - rule: self.matches('^(/[^/*?]+)+$')
                      message: 'must be the path of a property, without wildcards: write /name or /address/city, for example'
                  script:
                    description: A JavaScript function of `(committed, conflicting)` that returns the item to keep, or null to delete it.
                    maxLength: 262144
                    minLength: 1
                    type: string
                  webhook:
                    description: A service that is sent both versions and answers with the item to keep.
                    properties:
                      timeoutSeconds:
                        default: 10
                        description: How long one call may take. A call that fails is repeated, with growing pauses.
                        format: int32
                        maximum: 300
                        minimum: 1
                        type: integer
                      url:
                        description: An `http` or `https` URL.
                        maxLength: 2048
                        type: string
                        x-kubernetes-validations:
                        - rule: self.matches('^https?://[^/ ][^ ]*$')
                          message: 'must be an http or https URL: write http://merger.default.svc/merge, for example'
                    required:
                    - url
                    type: object
                type: object
                x-kubernetes-validations:
                - rule: '[has(self.highest), has(self.script), has(self.webhook)].exists_one(given, given)'
                  message: 'a drainer merges in one way: set exactly one of highest, script and webhook'
              id:
                description: The container's id, if not the resource's name. Fixed once set.
                maxLength: 255
                minLength: 1
                type: string
                x-kubernetes-validations:
                - rule: '!self.matches(''[/\\\\?#\\x00-\\x1f]| $'')'
                  message: 'SDKs cannot address an id that holds / \ ? or #, or ends in a space: remove that'
              indexingPolicy:
                description: What is indexed. By default, every path.
                properties:
                  automatic:
                    default: true
                    description: 'Accepted as Azure writes it. To index nothing, set `indexingMode: none`.'
                    type: boolean
                  compositeIndexes:
                    description: Indexes over two to eight paths each, for ORDER BY on several keys.
                    items:
                      items:
                        properties:
                          order:
                            default: ascending
                            description: The order of this path in the index.
                            enum:
                            - ascending
                            - descending
                            type: string
                          path:
                            description: A path without a wildcard, such as `/name`.
                            maxLength: 256
                            type: string
                            x-kubernetes-validations:
                            - rule: self.matches('^(/[^/*?]+)+$')
                              message: 'must be the path of a property, without wildcards: write /name or /address/city, for example'
                        required:
                        - path
                        type: object
                      maxItems: 8
                      minItems: 2
                      type: array
                    maxItems: 100
                    type: array
                  excludedPaths:
                    description: The paths not to index. The more precise path wins.
                    items:
                      properties:
                        path:
                          description: Ends in `/?` for one value, or in `/*` for everything below.
                          maxLength: 256
                          type: string
                          x-kubernetes-validations:
                          - rule: self.matches('^(/[^/]+)*/[*?]$')
                            message: 'must start with / and end in /? or /*: write /name/? for one value, or /name/* for all below it'
                      required:
                      - path
                      type: object
                    maxItems: 1500
                    type: array
                  includedPaths:
                    description: The paths to index. The root path `/*` must be here or among the excluded ones.
                    items:
                      properties:
                        path:
                          description: Ends in `/?` for one value, or in `/*` for everything below.
                          maxLength: 256
                          type: string
                          x-kubernetes-validations:
                          - rule: self.matches('^(/[^/]+)*/[*?]$')
                            message: 'must start with / and end in /? or /*: write /name/? for one value, or /name/* for all below it'
                      required:
                      - path
                      type: object
                    maxItems: 1500
                    type: array
                  indexingMode:
                    default: consistent
                    description: '`none` keeps no index, so that every query scans.'
                    enum:
                    - consistent
                    - none
                    type: string
                type: object
                x-kubernetes-validations:
                - rule: self.automatic || self.indexingMode == 'none'
                  message: 'indexing on request is not supported: remove it, and exclude paths or set indexingMode: none'
                  fieldPath: .automatic
                - rule: self.indexingMode != 'none' || ((!has(self.includedPaths) || size(self.includedPaths) == 0) && (!has(self.excludedPaths) || size(self.excludedPaths) == 0) && (!has(self.compositeIndexes) || size(self.compositeIndexes) == 0))
                  message: 'indexingMode none keeps no index: remove the paths and composite indexes, or the mode'
              partitionKey:
                description: What groups items into logical partitions. Fixed once set.
                properties:
                  kind:
                    description: Follows from the number of paths, and may be left out.
                    enum:
                    - Hash
                    - MultiHash
                    type: string
                  paths:
                    description: One path, such as `/tenantId`, or up to three for a hierarchical key.
                    items:
                      maxLength: 256
                      type: string
                      x-kubernetes-validations:
                      - rule: self.matches('^(/[^/*?]+)+$')
                        message: 'must be the path of a property, without wildcards: write /name or /address/city, for example'
                    maxItems: 3
                    minItems: 1
                    type: array
                  version:
                    default: 2
                    description: The hash function. Version 1 spreads keys by only the first 100 characters of a key.
                    format: int32
                    maximum: 2
                    minimum: 1
                    type: integer
                required:
                - paths
                type: object
                x-kubernetes-validations:
                - rule: self.paths == oldSelf.paths && self.version == oldSelf.version
                  message: 'is fixed when the container is created: to change it, create another Container with the new setting and a copyFrom that names this one, and then move the clients'
                - rule: '!has(self.kind) || (self.kind == ''MultiHash'') == (size(self.paths) > 1)'
                  message: 'is Hash for one path and MultiHash for several: correct it, or leave it out'
                  fieldPath: .kind
                - rule: size(self.paths) == 1 || self.version == 2
                  message: 'a hierarchical key needs version 2: correct it, or leave it out'
                  fieldPath: .version
              storedProcedures:
                description: Stored procedures to create and keep up to date.
                items:
                  properties:
                    body:
                      description: Its JavaScript source.
                      maxLength: 262144
                      minLength: 1
                      type: string
                    id:
                      description: The name by which it is called.
                      maxLength: 255
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - rule: '!self.matches(''[/\\\\?#\\x00-\\x1f]| $'')'
                        message: 'SDKs cannot address an id that holds / \ ? or #, or ends in a space: remove that'
                  required:
                  - body
                  - id
                  type: object
                maxItems: 100
                type: array
                x-kubernetes-validations:
                - rule: self.all(a, self.exists_one(b, a.id == b.id))
                  message: 'two entries have the same id: rename or remove one'
              throughput:
                description: Request units a second. A container with no throughput, its own or its database's, is never throttled.
                format: int32
                maximum: 1000000
                minimum: 400
                type: integer
                x-kubernetes-validations:
                - rule: self % 100 == 0
                  message: 'goes in steps of 100: round it'
              triggers:
                description: Triggers to create and keep up to date.
                items:
                  properties:
                    body:
                      description: Its JavaScript source.
                      maxLength: 262144
                      minLength: 1
                      type: string
                    id:
                      description: The name by which a request asks for it.
                      maxLength: 255
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - rule: '!self.matches(''[/\\\\?#\\x00-\\x1f]| $'')'
                        message: 'SDKs cannot address an id that holds / \ ? or #, or ends in a space: remove that'
                    triggerOperation:
                      default: All
                      description: The writes that it may be used with.
                      enum:
                      - All
                      - Create
                      - Replace
                      - Delete
                      type: string
                    triggerType:
                      description: Whether it runs before or after the write.
                      enum:
                      - Pre
                      - Post
                      type: string
                  required:
                  - body
                  - id
                  - triggerType
                  type: object
                maxItems: 100
                type: array
                x-kubernetes-validations:
                - rule: self.all(a, self.exists_one(b, a.id == b.id))
                  message: 'two entries have the same id: rename or remove one'
              uniqueKeyPolicy:
                description: Values that must be unique within a logical partition. Fixed once set.
                properties:
                  uniqueKeys:
                    description: The constraints.
                    items:
                      properties:
                        paths:
                          description: The paths whose values, taken together, must be unique.
                          items:
                            maxLength: 256
                            type: string
                            x-kubernetes-validations:
                            - rule: self.matches('^(/[^/*?]+)+$')
                              message: 'must be the path of a property, without wildcards: write /name or /address/city, for example'
                          maxItems: 16
                          minItems: 1
                          type: array
                      required:
                      - paths
                      type: object
                    maxItems: 10
                    type: array
                required:
                - uniqueKeys
                type: object
              userDefinedFunctions:
                description: User-defined functions to create and keep up to date.
                items:
                  properties:
                    body:
                      description: Its JavaScript source.
                      maxLength: 262144
                      minLength: 1
                      type: string
                    id:
                      description: The name by which it is called.
                      maxLength: 255
                      minLength: 1
                      type: string
                      x-kubernetes-validations:
                      - rule: '!self.matches(''[/\\\\?#\\x00-\\x1f]| $'')'
                        message: 'SDKs cannot address an id that holds / \ ? or #, or ends in a space: remove that'
                  required:
                  - body
                  - id
                  type: object
                maxItems: 50
                type: array
                x-kubernetes-validations:
                - rule: self.all(a, self.exists_one(b, a.id == b.id))
                  message: 'two entries have the same id: rename or remove one'
            required:
            - account
            - database
            - partitionKey
            type: object
            x-kubernetes-validations:
            - rule: has(self.uniqueKeyPolicy) == has(oldSelf.uniqueKeyPolicy) && (!has(self.uniqueKeyPolicy) || self.uniqueKeyPolicy == oldSelf.uniqueKeyPolicy)
              message: 'is fixed when the container is created: to change it, create another Container with the new setting and a copyFrom that names this one, and then move the clients'
              fieldPath: .uniqueKeyPolicy
            - rule: '!has(self.throughput) || !has(self.autoscaleSettings)'
              message: 'throughput and autoscaleSettings exclude each other: remove one'
              fieldPath: .throughput
          status:
            description: What the container is, as the operator last saw it.
            properties:
              conditions:
                description: '`Accepted`: the spec is valid. `Ready`: every partition serves it.'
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
              conflictFeedDepth:
                description: The entries in the conflicts feed.
                format: int64
                type: integer
              copy:
                description: How far `copyFrom` has come.
                properties:
                  copiedUntil:
                    description: This container has every write that the source confirmed before then. Absent during the first fill.
                    format: date-time
                    type: string
                  problem:
                    description: What holds the copy up.
                    type: string
                type: object
              fixed:
                description: The fields that cannot change, as JSON, with the values that the container was created with.
                type: string
              observedGeneration:
                description: The generation of the resource that this status describes.
                format: int64
                type: integer
              partitions:
                description: The number of physical partitions.
                format: int64
                type: integer
            type: object
          metadata:
            type: object
            properties:
              name:
                type: string
                maxLength: 253
        required:
        - spec
        title: Container
        type: object
        x-kubernetes-validations:
        - rule: '(has(self.spec.id) ? self.spec.id : self.metadata.name) == (has(oldSelf.spec.id) ? oldSelf.spec.id : oldSelf.metadata.name)'
          message: 'is fixed when the container is created: to change it, create another Container with the new setting and a copyFrom that names this one, and then move the clients'
          fieldPath: .spec.id
        - rule: '!has(self.spec.conflictResolutionPolicy.conflictResolutionProcedure) || self.spec.conflictResolutionPolicy.conflictResolutionProcedure.startsWith( ''dbs/'' + self.spec.database + ''/colls/'' + (has(self.spec.id) ? self.spec.id : self.metadata.name) + ''/sprocs/'')'
          message: 'must be a stored procedure of this container: write dbs/DATABASE/colls/CONTAINER/sprocs/ID with its ids'
          fieldPath: .spec.conflictResolutionPolicy.conflictResolutionProcedure
        - rule: '!has(self.spec.copyFrom) || self.spec.copyFrom.container != (has(self.spec.id) ? self.spec.id : self.metadata.name) || (has(self.spec.copyFrom.database) && self.spec.copyFrom.database != self.spec.database)'
          message: 'a container cannot be copied from itself: name another'
          fieldPath: .spec.copyFrom
    served: true
    storage: true
    subresources:
      status: {}
