//! Turns resources into what the catalog is asked for, in the same way for the operator and `orrery dev`.

use orrery_crds::{
    self as crds, AutoscaleSettings, ConflictMode, Container, ContainerSpec, CosmosAccount, Location, PartitionKeyKind,
    names,
};
use orrery_model::ConsistencyLevel;
use orrery_model::account::{DesiredAccount, DesiredNode, DesiredRegion, Policy};
use orrery_model::schema::{CopySource, DeclaredContainer, DeclaredThroughput, Drainer};
use serde_json::{Value, json};

/// `endpoint` gives a region's URL, and `address` the `host:port` of the node with a given name.
pub fn desired_account(
    account: &CosmosAccount,
    mut endpoint: impl FnMut(&Location) -> String,
    mut address: impl FnMut(&str) -> String,
) -> DesiredAccount {
    let (name, spec) = (account.metadata.name.clone().unwrap_or_default(), &account.spec);
    let mut node = |name: String| DesiredNode { address: address(&name), name };
    let region = |location: &Location| DesiredRegion {
        name: location.location_name.clone(),
        endpoint: endpoint(location),
        nodes: (0..spec.nodes_per_region).map(|n| node(names::node(&name, &location.location_name, n))).collect(),
    };
    DesiredAccount {
        generation: account.metadata.generation.unwrap_or_default(),
        regions: spec.locations_by_priority().into_iter().map(region).collect(),
        witness: spec.has_witness().then(|| node(names::witness_node(&name))),
        policy: Policy {
            level: level(spec.consistency_policy.default_consistency_level),
            staleness_writes_max: spec.consistency_policy.max_staleness_prefix.unwrap_or_default().into(),
            staleness_seconds_max: spec.consistency_policy.max_interval_in_seconds.unwrap_or_default(),
            multi_region_writes: spec.enable_multiple_write_locations,
        },
        automatic_failover: spec.enable_automatic_failover,
        force_failover_to: spec.force_failover_to.clone(),
        enforce_throughput: spec.enforce_throughput,
        partition_bytes_max: u64::from(spec.max_partition_size_mib) << 20,
        name,
    }
}

fn level(level: crds::ConsistencyLevel) -> ConsistencyLevel {
    match level {
        crds::ConsistencyLevel::Strong => ConsistencyLevel::Strong,
        crds::ConsistencyLevel::BoundedStaleness => ConsistencyLevel::BoundedStaleness,
        crds::ConsistencyLevel::Session => ConsistencyLevel::Session,
        crds::ConsistencyLevel::ConsistentPrefix => ConsistencyLevel::ConsistentPrefix,
        crds::ConsistencyLevel::Eventual => ConsistencyLevel::Eventual,
    }
}

pub fn declared_container(container: &Container) -> DeclaredContainer {
    let spec = &container.spec;
    DeclaredContainer {
        database: spec.database.clone(),
        definition: definition(container),
        throughput: throughput(spec.throughput, spec.autoscale_settings.as_ref()),
        database_throughput: (spec.database_throughput.as_ref())
            .and_then(|shared| throughput(shared.throughput, shared.autoscale_settings.as_ref())),
        drainer: spec.drainer.as_ref().and_then(drainer),
        copy_from: spec.copy_from.clone().map(|source| CopySource {
            database: source.database.unwrap_or_else(|| spec.database.clone()),
            container: source.container,
        }),
        stored_procedures: spec.stored_procedures.iter().map(|script| json!(script)).collect(),
        triggers: spec.triggers.iter().map(|trigger| json!(trigger)).collect(),
        user_defined_functions: spec.user_defined_functions.iter().map(|script| json!(script)).collect(),
    }
}

/// The body of the REST request that would create the container.
fn definition(container: &Container) -> Value {
    let spec = &container.spec;
    let key = &spec.partition_key;
    let kind = if key.paths.len() > 1 { PartitionKeyKind::MultiHash } else { PartitionKeyKind::Hash };
    let mut body = json!({
        "id": container.id(),
        "partitionKey": {"paths": key.paths, "kind": kind, "version": key.version},
        "conflictResolutionPolicy": conflict_policy(spec),
    });
    let as_written = json!(spec);
    for field in ["defaultTtl", "indexingPolicy", "uniqueKeyPolicy", "computedProperties", "changeFeedPolicy"] {
        if let Some(value) = as_written.get(field) {
            body[field] = value.clone();
        }
    }
    body
}

fn conflict_policy(spec: &ContainerSpec) -> Value {
    let policy = &spec.conflict_resolution_policy;
    match (policy.mode, &policy.conflict_resolution_procedure) {
        (ConflictMode::LastWriterWins, _) => json!(policy),
        (ConflictMode::Custom, Some(link)) => json!({"mode": policy.mode, "conflictResolutionProcedure": link}),
        (ConflictMode::Custom, None) => json!({"mode": policy.mode}),
    }
}

fn throughput(manual: Option<u32>, autoscale: Option<&AutoscaleSettings>) -> Option<DeclaredThroughput> {
    let autoscale = autoscale.map(|settings| DeclaredThroughput::Autoscale { max: settings.max_throughput });
    manual.map(DeclaredThroughput::Manual).or(autoscale)
}

fn drainer(drainer: &crds::Drainer) -> Option<Drainer> {
    let webhook = |webhook: crds::Webhook| Drainer::Webhook {
        url: webhook.url,
        timeout_ms: webhook.timeout_seconds.saturating_mul(1000),
    };
    let crds::Drainer { highest, script, webhook: hook } = drainer.clone();
    highest
        .map(|path| Drainer::Highest { path })
        .or(script.map(|source| Drainer::Script { source }))
        .or(hook.map(webhook))
}
