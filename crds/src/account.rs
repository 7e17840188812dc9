//! The `CosmosAccount` resource. Its doc comments are what `kubectl explain` prints.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube_derive::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::CosmosAccountStatus;

#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    crates(kube_core = "::kube_core"),
    group = "orrery.dev",
    version = "v1alpha1",
    kind = "CosmosAccount",
    namespaced,
    status = "CosmosAccountStatus",
    derive = "PartialEq",
    shortname = "cosmos",
    category = "orrery",
    doc = "A database account: its regions, its consistency, and the pods that run it.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Hub", type_ = "string", json_path = ".status.hub"),
    printcolumn(name = "Consistency", type_ = "string", json_path = ".status.consistencyLevel"),
    printcolumn(name = "Nodes", type_ = "string", json_path = ".status.nodes"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Write regions", type_ = "string", json_path = ".status.writeRegions", priority = 1),
    printcolumn(name = "Endpoint", type_ = "string", json_path = ".status.endpoint", priority = 1),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
/// What the account should be.
pub struct CosmosAccountSpec {
    /// The regions. Each holds a full copy of the data. A new one is advertised once it has caught up, and a removed
    /// one is drained first.
    #[schemars(length(min = 1, max = 16))]
    pub locations: Vec<Location>,
    /// Lets every region take writes. Conflicts are resolved by each container's policy.
    #[serde(default)]
    pub enable_multiple_write_locations: bool,
    /// Moves the hub to the next region by priority when it is lost. Without it, the account waits.
    #[serde(default)]
    pub enable_automatic_failover: bool,
    /// Makes the region of priority 0 the hub even though the present hub is down. Below Strong, writes that the old
    /// hub had not shipped are stranded until it returns. Name that region here, and remove the field afterwards.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub force_failover_to: Option<String>,
    /// The way back when a quorum is lost for good. `recover: {}` only has the operator report, in `status.recovery`,
    /// what would be done and lost. Remove the field afterwards.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recover: Option<Recover>,
    /// What readers are promised.
    #[serde(default)]
    pub consistency_policy: ConsistencyPolicy,
    /// The nodes in each region. A partition has four replicas in a region, or one on every node if there are fewer.
    #[serde(default = "default_nodes_per_region")]
    #[schemars(range(min = 1, max = 64))]
    pub nodes_per_region: u32,
    /// Whether requests beyond a container's throughput get 429. Charges are reported either way.
    #[serde(default = "yes")]
    pub enforce_throughput: bool,
    /// A partition splits when its items take more than this many MiB. While it does, each of its nodes needs room for
    /// a second copy of it.
    #[serde(default = "default_partition_size", rename = "maxPartitionSizeMiB")]
    #[schemars(range(min = 1, max = 1_048_576))]
    pub max_partition_size_mib: u32,
    /// Logs one line for every data-plane request.
    #[serde(default)]
    pub audit_log: bool,
    /// The volume of each node.
    #[serde(default)]
    pub storage: Storage,
    /// The image of the account's pods. Without it, the account keeps the image that it has, which at first is the
    /// operator's. A change rolls one pod at a time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub image: Option<String>,
    /// The Secrets, in the account's namespace, with which the image is pulled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 8))]
    pub image_pull_secrets: Vec<SecretReference>,
    /// The compute resources of each node. By default it requests 100m of CPU and 256Mi of memory, and has no limits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// The Service that covers all regions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceSettings>,
    /// Where the witness of a two-region account runs. It should not fail together with either region.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub witness: Option<Witness>,
    /// The certificates that nodes show to clients and to each other. By default the operator issues and renews them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// The account keys. By default the operator generates them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keys: Option<Keys>,
    /// Creates a NetworkPolicy that admits only these clients, the account's own pods and the operator.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,
    /// Backs the account up on a schedule.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// Whether deleting this resource keeps the volumes, keys and certificates, so that applying it again adopts them.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

fn default_nodes_per_region() -> u32 {
    4
}

fn default_partition_size() -> u32 {
    50 << 10
}

pub(crate) fn yes() -> bool {
    true
}

impl CosmosAccountSpec {
    /// An account with these regions, in order of priority, and every default.
    pub fn with_regions(names: &[&str]) -> CosmosAccountSpec {
        let location = |(name, failover_priority): (&&str, u32)| Location {
            location_name: name.to_string(),
            failover_priority,
            ..Location::default()
        };
        CosmosAccountSpec {
            locations: names.iter().zip(0..).map(location).collect(),
            enable_multiple_write_locations: false,
            enable_automatic_failover: false,
            force_failover_to: None,
            recover: None,
            consistency_policy: ConsistencyPolicy::default(),
            nodes_per_region: default_nodes_per_region(),
            enforce_throughput: true,
            max_partition_size_mib: default_partition_size(),
            audit_log: false,
            storage: Storage::default(),
            image: None,
            image_pull_secrets: Vec::new(),
            resources: None,
            service: None,
            witness: None,
            tls: None,
            keys: None,
            network_policy: None,
            backup: None,
            deletion_policy: DeletionPolicy::default(),
        }
    }

    /// Two regions need a third place for their catalog to outlive either.
    pub fn has_witness(&self) -> bool {
        self.locations.len() == 2
    }

    pub fn locations_by_priority(&self) -> Vec<&Location> {
        let mut locations: Vec<&Location> = self.locations.iter().collect();
        locations.sort_by_key(|location| location.failover_priority);
        locations
    }
}

/// One region.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Location {
    /// The name that SDKs use in their preferred regions, such as `West Europe`.
    #[schemars(length(min = 1, max = 512))]
    pub location_name: String,
    /// 0 is the hub, and the others take over in rising order. Editing the priorities is a planned failover.
    #[schemars(range(min = 0, max = 15))]
    pub failover_priority: u32,
    /// Spreads the region's pods over zones, and warns in status if they are in fewer than four. Fixed once set.
    #[serde(default)]
    pub is_zone_redundant: bool,
    /// The labels of the Kubernetes nodes that this region's pods may run on.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// The taints that this region's pods tolerate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub tolerations: Vec<Toleration>,
    /// Replaces the account's `resources` in this region.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,
    /// This region's client Service.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceSettings>,
    /// The URL that SDKs are told to use for this region. By default it is the Service's name inside the cluster. Its
    /// host is added to the generated certificate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 300))]
    pub endpoint: Option<String>,
    /// For an account that spans Kubernetes clusters: the one that runs this region. Fixed once set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Cluster>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Recover {
    /// The code from `status.recovery`. Gives up the missing members for good. It is answered once, and does nothing
    /// more however long it stays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 64))]
    pub confirm: Option<String>,
}

/// One of the Kubernetes clusters that an account spans.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    /// The `clusterName` in that cluster's Helm values.
    #[schemars(length(min = 1, max = 63))]
    pub name: String,
    /// The `host:port` at which every cluster reaches port 7000 of a pod. `{node}` stands for the pod's name.
    #[schemars(length(min = 1, max = 300))]
    pub peer_address: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConsistencyPolicy {
    /// The level of reads that do not ask for a weaker one. It can be changed on a live account.
    #[serde(default)]
    pub default_consistency_level: ConsistencyLevel,
    /// K: under BoundedStaleness, the most writes by which a region may lag.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 2_147_483_647))]
    pub max_staleness_prefix: Option<u32>,
    /// T: under BoundedStaleness, the most seconds by which a region may lag.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 86_400))]
    pub max_interval_in_seconds: Option<u32>,
    /// Allows a K and T below what Azure accepts.
    #[serde(default)]
    pub allow_below_azure_minimums: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ConsistencyLevel {
    Strong,
    BoundedStaleness,
    #[default]
    Session,
    ConsistentPrefix,
    Eventual,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// The size of each node's volume. Raising it grows the claims, if their class allows that.
    #[serde(default = "default_size")]
    #[schemars(length(min = 1, max = 20))]
    pub size: String,
    /// The class of the volumes, if not the cluster's default. Fixed once set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
}

fn default_size() -> String {
    "10Gi".into()
}

impl Default for Storage {
    fn default() -> Storage {
        Storage { size: default_size(), storage_class_name: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct SecretReference {
    /// The Secret's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resources {
    /// What is reserved, such as `cpu: 500m` and `memory: 2Gi`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities")]
    pub requests: BTreeMap<String, Quantity>,
    /// The most that may be used.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "quantities")]
    pub limits: BTreeMap<String, Quantity>,
}

/// The schema of `Quantity` without its page of description.
fn quantities(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    let pattern = "^[0-9]+([.][0-9]+)?([KMGTPE]i|[mkMGTPE]|e[0-9]+)?$";
    let quantity = serde_json::json!({"x-kubernetes-int-or-string": true, "pattern": pattern});
    schemars::json_schema!({"type": "object", "additionalProperties": quantity})
}

/// A toleration, as in a pod.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Toleration {
    /// The taint's key. Without it, and with `Exists`, every taint matches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    /// How the taint's value is compared.
    #[serde(default)]
    pub operator: TolerationOperator,
    /// The taint's value, for `Equal`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    /// The taint's effect. Without it, every effect matches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub effect: Option<TaintEffect>,
    /// How long a pod stays on a Kubernetes node that gets a `NoExecute` taint.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub toleration_seconds: Option<i64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TolerationOperator {
    #[default]
    Equal,
    Exists,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TaintEffect {
    NoSchedule,
    PreferNoSchedule,
    NoExecute,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ServiceSettings {
    /// How the Service is exposed.
    #[serde(default, rename = "type")]
    pub service_type: ServiceType,
    /// The Service's annotations, such as those that configure a load balancer.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// A fixed port on the Kubernetes nodes, for `NodePort` and `LoadBalancer`.
    #[serde(default, rename = "nodePort", skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65_535))]
    pub node_port: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ServiceType {
    #[default]
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Witness {
    /// The labels of the Kubernetes nodes that the witness may run on.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// The taints that the witness tolerates.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32))]
    pub tolerations: Vec<Toleration>,
    /// For an account that spans Kubernetes clusters: the one that runs the witness.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster: Option<Cluster>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with your own certificate for port 8081: `tls.crt`, `tls.key` and, for the connection Secret, `ca.crt`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
    /// A Secret with the `tls.crt` and `tls.key` of an authority to sign with, instead of a generated one. Whoever holds
    /// a client certificate from it can administer the account, so it should sign nothing else.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub authority_secret_name: Option<String>,
    /// More host names or IP addresses for the generated certificate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(min = 1, max = 253)))]
    pub extra_hosts: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Keys {
    /// A Secret of your own with `primaryKey`, `secondaryKey` and, optionally, `primaryReadonlyKey` and
    /// `secondaryReadonlyKey`, each as base64 text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub secret_name: Option<String>,
    /// Raising it replaces the generated primary key and its read-only twin.
    #[serde(default)]
    #[schemars(range(min = 0, max = 2_147_483_647))]
    pub primary_rotation: u32,
    /// Raising it replaces the generated secondary key and its read-only twin.
    #[serde(default)]
    #[schemars(range(min = 0, max = 2_147_483_647))]
    pub secondary_rotation: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NetworkPolicy {
    /// Who may reach port 8081. An empty list admits no client. The metrics ports stay open.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64))]
    pub clients: Vec<NetworkClient>,
}

/// Either pods, by namespace and labels, or a range of addresses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct NetworkClient {
    /// The clients' namespace, if not the account's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub namespace_name: Option<String>,
    /// The labels of the clients' pods. Without them, every pod of the namespace is admitted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pod_labels: Option<BTreeMap<String, String>>,
    /// A range of addresses, such as `192.0.2.0/24`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 43))]
    pub cidr: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Backup {
    /// When, in cron's form: `0 3 * * *` is every day at 03:00.
    #[schemars(length(min = 1, max = 100))]
    pub schedule: String,
    /// How many backups to keep. Older ones are deleted once a new one is complete.
    #[serde(default = "default_backups_kept")]
    #[schemars(range(min = 1, max = 10_000))]
    pub keep: u32,
    /// An S3-compatible store to write to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub s3: Option<S3>,
    /// A claim of yours to write to, instead of `s3`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub persistent_volume_claim: Option<String>,
}

fn default_backups_kept() -> u32 {
    7
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct S3 {
    /// `s3://BUCKET/PREFIX`.
    #[schemars(length(min = 1, max = 1024))]
    pub url: String,
    /// The store's URL, if it is not Amazon's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 300))]
    pub endpoint: Option<String>,
    /// The bucket's region, if not `us-east-1`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub region: Option<String>,
    /// A Secret with `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`.
    #[schemars(length(min = 1, max = 253))]
    pub credentials_secret: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Retain,
    Delete,
}
