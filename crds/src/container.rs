//! The `Container` resource. Fields that Azure has are named, and serialized, as in its REST API.

use kube_core::ResourceExt;
use kube_derive::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::account::yes;
use crate::{ContainerStatus, DeletionPolicy};

#[derive(CustomResource, Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    crates(kube_core = "::kube_core"),
    group = "orrery.dev",
    version = "v1alpha1",
    kind = "Container",
    namespaced,
    status = "ContainerStatus",
    derive = "PartialEq",
    category = "orrery",
    doc = "A container of items in an account, with its database and its scripts.",
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Account", type_ = "string", json_path = ".spec.account"),
    printcolumn(name = "Database", type_ = "string", json_path = ".spec.database"),
    printcolumn(name = "Partitions", type_ = "integer", json_path = ".status.partitions"),
    printcolumn(name = "Conflicts", type_ = "integer", json_path = ".status.conflictFeedDepth"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp")
)]
#[serde(rename_all = "camelCase")]
/// What the container should be.
pub struct ContainerSpec {
    /// The name of a CosmosAccount in the same namespace. Fixed once set.
    #[schemars(length(min = 1, max = 40))]
    pub account: String,
    /// The id of its database, which is created if need be. Fixed once set.
    #[schemars(length(min = 1, max = 255))]
    pub database: String,
    /// The container's id, if not the resource's name. Fixed once set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 255))]
    pub id: Option<String>,
    /// What groups items into logical partitions. Fixed once set.
    pub partition_key: PartitionKey,
    /// Request units a second. A container with no throughput, its own or its database's, is never throttled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 400, max = 1_000_000))]
    pub throughput: Option<u32>,
    /// Autoscale throughput, instead of `throughput`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub autoscale_settings: Option<AutoscaleSettings>,
    /// The throughput of its database, which the containers that have none of their own share. State it in one
    /// Container of the database. Without it, the database's throughput is left as it is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub database_throughput: Option<DatabaseThroughput>,
    /// The seconds after its last write at which an item expires. With -1, only items that have a `ttl` expire.
    /// Without it, nothing does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = -1, max = 2_147_483_647))]
    pub default_ttl: Option<i32>,
    /// What is indexed. By default, every path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub indexing_policy: Option<IndexingPolicy>,
    /// Values that must be unique within a logical partition. Fixed once set.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unique_key_policy: Option<UniqueKeyPolicy>,
    /// What happens when two regions write the same item concurrently. Fixed once set.
    #[serde(default)]
    pub conflict_resolution_policy: ConflictResolutionPolicy,
    /// Empties the conflicts feed by merging each entry into its item. Set exactly one of its fields.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drainer: Option<Drainer>,
    /// Fills this container from another of the account, and follows its changes until this field is removed. This is
    /// how a fixed setting is changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copy_from: Option<CopyFrom>,
    /// Properties that queries can use as if items had them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20))]
    pub computed_properties: Vec<ComputedProperty>,
    /// Turns on the change feed's mode with all versions and deletes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub change_feed_policy: Option<ChangeFeedPolicy>,
    /// Stored procedures to create and keep up to date.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub stored_procedures: Vec<Script>,
    /// Triggers to create and keep up to date.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100))]
    pub triggers: Vec<Trigger>,
    /// User-defined functions to create and keep up to date.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 50))]
    pub user_defined_functions: Vec<Script>,
    /// Whether deleting this resource keeps the container and its items.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
}

impl Container {
    /// The id that SDKs know it by.
    pub fn id(&self) -> String {
        self.spec.id.clone().unwrap_or_else(|| self.name_any())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DatabaseThroughput {
    /// Request units a second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 400, max = 1_000_000))]
    pub throughput: Option<u32>,
    /// Autoscale throughput, instead of `throughput`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub autoscale_settings: Option<AutoscaleSettings>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PartitionKey {
    /// One path, such as `/tenantId`, or up to three for a hierarchical key.
    #[schemars(length(min = 1, max = 3), inner(length(max = 256)))]
    pub paths: Vec<String>,
    /// Follows from the number of paths, and may be left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kind: Option<PartitionKeyKind>,
    /// The hash function. Version 1 spreads keys by only the first 100 characters of a key.
    #[serde(default = "default_key_version")]
    #[schemars(range(min = 1, max = 2))]
    pub version: u32,
}

fn default_key_version() -> u32 {
    2
}

impl Default for PartitionKey {
    fn default() -> PartitionKey {
        PartitionKey { paths: Vec::new(), kind: None, version: default_key_version() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum PartitionKeyKind {
    Hash,
    MultiHash,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AutoscaleSettings {
    /// The most request units a second, in steps of 1,000.
    #[schemars(range(min = 1_000, max = 1_000_000))]
    pub max_throughput: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct IndexingPolicy {
    /// `none` keeps no index, so that every query scans.
    #[serde(default)]
    pub indexing_mode: IndexingMode,
    /// Accepted as Azure writes it. To index nothing, set `indexingMode: none`.
    #[serde(default = "yes")]
    pub automatic: bool,
    /// The paths to index. The root path `/*` must be here or among the excluded ones.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1500))]
    pub included_paths: Vec<IndexPath>,
    /// The paths not to index. The more precise path wins.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1500))]
    pub excluded_paths: Vec<IndexPath>,
    /// Indexes over two to eight paths each, for ORDER BY on several keys.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(min = 2, max = 8)))]
    pub composite_indexes: Vec<Vec<CompositePath>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum IndexingMode {
    #[default]
    Consistent,
    None,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct IndexPath {
    /// Ends in `/?` for one value, or in `/*` for everything below.
    #[schemars(length(max = 256))]
    pub path: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct CompositePath {
    /// A path without a wildcard, such as `/name`.
    #[schemars(length(max = 256))]
    pub path: String,
    /// The order of this path in the index.
    #[serde(default)]
    pub order: SortOrder,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SortOrder {
    #[default]
    Ascending,
    Descending,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct UniqueKeyPolicy {
    /// The constraints.
    #[schemars(length(max = 10))]
    pub unique_keys: Vec<UniqueKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct UniqueKey {
    /// The paths whose values, taken together, must be unique.
    #[schemars(length(min = 1, max = 16), inner(length(max = 256)))]
    pub paths: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ConflictResolutionPolicy {
    /// `LastWriterWins` compares a number. `Custom` runs a procedure or, without one, fills the conflicts feed.
    #[serde(default)]
    pub mode: ConflictMode,
    /// Under `LastWriterWins`, the path of the number whose higher value wins, if not `/_ts`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub conflict_resolution_path: Option<String>,
    /// Under `Custom`, the stored procedure that resolves conflicts, as `dbs/DATABASE/colls/CONTAINER/sprocs/ID`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 800))]
    pub conflict_resolution_procedure: Option<String>,
    /// Under `LastWriterWins`, whether a delete beats any update, as on Azure, or is ranked by the path.
    #[serde(default)]
    pub deletes: DeleteRanking,
    /// Under `LastWriterWins`, puts each discarded write into the conflicts feed.
    #[serde(default)]
    pub record_losers: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ConflictMode {
    #[default]
    LastWriterWins,
    Custom,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum DeleteRanking {
    #[default]
    Win,
    ByPath,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Drainer {
    /// Keeps the version with the higher number at this path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256))]
    pub highest: Option<String>,
    /// A JavaScript function of `(committed, conflicting)` that returns the item to keep, or null to delete it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 262_144))]
    pub script: Option<String>,
    /// A service that is sent both versions and answers with the item to keep.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub webhook: Option<Webhook>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Webhook {
    /// An `http` or `https` URL.
    #[schemars(length(max = 2048))]
    pub url: String,
    /// How long one call may take. A call that fails is repeated, with growing pauses.
    #[serde(default = "default_webhook_timeout")]
    #[schemars(range(min = 1, max = 300))]
    pub timeout_seconds: u32,
}

fn default_webhook_timeout() -> u32 {
    10
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct CopyFrom {
    /// The id of the source's database, if not this container's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 255))]
    pub database: Option<String>,
    /// The source's id.
    #[schemars(length(min = 1, max = 255))]
    pub container: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ComputedProperty {
    /// The name that queries use.
    #[schemars(length(min = 1, max = 255))]
    pub name: String,
    /// Its definition, such as `SELECT VALUE LOWER(c.name) FROM c`.
    #[schemars(length(min = 1, max = 65_536))]
    pub query: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ChangeFeedPolicy {
    /// How many minutes it reaches back.
    #[schemars(range(min = 1, max = 43_200))]
    pub retention_duration: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Script {
    /// The name by which it is called.
    #[schemars(length(min = 1, max = 255))]
    pub id: String,
    /// Its JavaScript source.
    #[schemars(length(min = 1, max = 262_144))]
    pub body: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Trigger {
    /// The name by which a request asks for it.
    #[schemars(length(min = 1, max = 255))]
    pub id: String,
    /// Its JavaScript source.
    #[schemars(length(min = 1, max = 262_144))]
    pub body: String,
    /// Whether it runs before or after the write.
    pub trigger_type: TriggerType,
    /// The writes that it may be used with.
    #[serde(default)]
    pub trigger_operation: TriggerOperation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TriggerType {
    Pre,
    Post,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum TriggerOperation {
    #[default]
    All,
    Create,
    Replace,
    Delete,
}
