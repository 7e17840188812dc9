//! Every rule that the schema's types and bounds cannot state, as the CEL that stands in the CRDs.
//!
//! An API server refuses a CRD whose rules might cost too much, and estimates that from `maxItems` and `maxLength`. So
//! every string that a rule reads and every list that it walks has a bound in the schema, and a test holds us to that.
//! A rule that names `oldSelf` applies to edits only.

/// A condition that must hold, and what to tell the user when it does not.
#[derive(Clone, Debug)]
pub struct Rule {
    /// The field that `self` stands for. `[]` steps into a list's items, and the empty path is the whole resource.
    pub scope: &'static str,
    pub cel: String,
    /// The field to blame, below `scope`.
    pub blame: Option<&'static str>,
    pub message: String,
}

fn rule(scope: &'static str, cel: impl AsRef<str>, message: impl Into<String>) -> Rule {
    let cel = cel.as_ref().lines().map(str::trim).collect::<Vec<_>>().join(" ");
    Rule { scope, cel, blame: None, message: message.into() }
}

impl Rule {
    fn blaming(self, field: &'static str) -> Rule {
        Rule { blame: Some(field), ..self }
    }
}

/// An optional field neither appears, disappears nor changes.
fn unchanged(new: &str, old: &str) -> String {
    format!("has({new}) == has({old}) && (!has({new}) || {new} == {old})")
}

/// An empty list and an absent one are the same to the Rust types, and so must be to the rules.
fn is_empty(list: &str) -> String {
    format!("(!has({list}) || size({list}) == 0)")
}

/// A region's name as SDKs compare it, and as far as its Kubernetes name keeps it.
fn folded(location: &str) -> String {
    format!("{location}.locationName.lowerAscii().replace(' ', '').replace('-', '')")
}

const SIZE_PATTERN: &str = "^[1-9][0-9]{0,5}([.][0-9]{1,3})?[MGT]i?$";
const OCTET: &str = "(25[0-5]|2[0-4][0-9]|1?[0-9]?[0-9])";
const IPV6_RANGE: &str = "[0-9A-Fa-f]*:[0-9A-Fa-f.:]+/(12[0-8]|1[01][0-9]|[1-9]?[0-9])";

pub fn account() -> Vec<Rule> {
    [regions(), consistency(), hosting(), clusters(), backup()].concat()
}

fn regions() -> Vec<Rule> {
    let (a, b) = (folded("a"), folded("b"));
    vec![
        rule(
            "",
            "size(self.metadata.name) <= 40 && self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')",
            "metadata.name names Services: use at most 40 lower-case letters, digits and hyphens, a letter first",
        ),
        rule(
            "spec.locations",
            "self.all(a, a.failoverPriority < size(self) &&
                self.exists_one(b, b.failoverPriority == a.failoverPriority))",
            "failoverPriority must be unique and run from 0 without gaps: number the locations 0, 1, 2 and so on",
        ),
        rule(
            "spec.locations",
            format!("self.all(a, self.exists_one(b, {a} == {b}))"),
            "each locationName must differ from the others by more than case, spaces and hyphens: rename one",
        ),
        rule(
            "spec.locations",
            format!("self.all(a, oldSelf.all(b, a.locationName == b.locationName || {a} != {b}))"),
            "a locationName cannot be respelt: keep its case, spaces and hyphens as they were",
        ),
        rule(
            "spec.locations",
            "self.exists(a, oldSelf.exists(b, a.locationName == b.locationName))",
            "one location must stay to hand the data on: add the new ones first, and remove the old ones afterwards",
        ),
        rule(
            "spec.locations",
            "self.all(a, oldSelf.all(b, a.locationName != b.locationName || a.isZoneRedundant == b.isZoneRedundant))",
            "isZoneRedundant is fixed once set: to change it, remove the location and add it again",
        ),
        rule(
            "spec.locations[].locationName",
            r"self == self.trim() && !self.matches('[\\x00-\\x1f\\x7f]')",
            "must not start or end with a space, or hold control characters: remove them",
        ),
        rule(
            "spec",
            "!has(self.forceFailoverTo) ||
                self.locations.exists(a, a.failoverPriority == 0 && a.locationName == self.forceFailoverTo)",
            "must name the location whose failoverPriority is 0: change the priorities too, or remove forceFailoverTo",
        )
        .blaming("forceFailoverTo"),
    ]
}

fn consistency() -> Vec<Rule> {
    let minimum = |regions: &str, field: &str, least: u32| {
        let cel = format!(
            "self.consistencyPolicy.defaultConsistencyLevel != 'BoundedStaleness' ||
                self.consistencyPolicy.allowBelowAzureMinimums || !has(self.consistencyPolicy.{field}) ||
                size(self.locations) {} 1 || self.consistencyPolicy.{field} >= {least}",
            if regions == "one region" { ">" } else { "<=" }
        );
        let fix = "raise it, or set allowBelowAzureMinimums: true";
        rule("spec", cel, format!("must be at least {least} with {regions}, as on Azure: {fix}"))
    };
    let (writes, seconds) = ("consistencyPolicy.maxStalenessPrefix", "consistencyPolicy.maxIntervalInSeconds");
    vec![
        rule(
            "spec",
            "!self.enableMultipleWriteLocations || self.consistencyPolicy.defaultConsistencyLevel != 'Strong'",
            "Strong cannot be combined with enableMultipleWriteLocations, because a region that acknowledges writes \
             by itself cannot be linearizable: choose a weaker level, or one write region",
        )
        .blaming("consistencyPolicy.defaultConsistencyLevel"),
        rule(
            "spec.consistencyPolicy",
            "self.defaultConsistencyLevel != 'BoundedStaleness' ||
                (has(self.maxStalenessPrefix) && has(self.maxIntervalInSeconds))",
            "BoundedStaleness needs its bounds: set maxStalenessPrefix and maxIntervalInSeconds",
        ),
        minimum("one region", "maxStalenessPrefix", 10).blaming(writes),
        minimum("one region", "maxIntervalInSeconds", 5).blaming(seconds),
        minimum("several regions", "maxStalenessPrefix", 100_000).blaming(writes),
        minimum("several regions", "maxIntervalInSeconds", 300).blaming(seconds),
    ]
}

fn hosting() -> Vec<Rule> {
    let node_port = |scope| {
        let message = "a ClusterIP Service has no node port: set type to NodePort or LoadBalancer";
        rule(scope, "!has(self.nodePort) || self.type != 'ClusterIP'", message).blaming("nodePort")
    };
    vec![
        rule(
            "spec.storage.size",
            format!("self.matches('{SIZE_PATTERN}')"),
            "must be a size with its unit: write 500Mi, 10Gi or 2Ti, for example",
        ),
        rule(
            "spec.storage.size",
            format!(
                "!self.matches('{SIZE_PATTERN}') || !oldSelf.matches('{SIZE_PATTERN}') ||
                    quantity(self).compareTo(quantity(oldSelf)) >= 0"
            ),
            "volumes cannot shrink: keep the size, or raise it",
        ),
        rule(
            "spec.storage",
            unchanged("self.storageClassName", "oldSelf.storageClassName"),
            "is fixed once set, because volumes cannot change their class: restore it",
        )
        .blaming("storageClassName"),
        rule("spec.image", r"self.matches('^[!-~]+$')", "must be an image reference: write repository:tag"),
        rule(
            "spec.locations[].endpoint",
            r"self.matches('^https?://([A-Za-z0-9.-]+|\\[[0-9A-Fa-f:]+\\])(:[0-9]{1,5})?/?$')",
            "must be a URL without a path: write https://db.example.com:8081/, for example",
        ),
        node_port("spec.service"),
        node_port("spec.locations[].service"),
        rule(
            "spec.tls",
            format!("!has(self.secretName) || {}", is_empty("self.extraHosts")),
            "applies to the generated certificate only: remove it, and put the hosts in your own certificate",
        )
        .blaming("extraHosts"),
        rule(
            "spec.tls.extraHosts[]",
            "self.matches('^([*][.])?[A-Za-z0-9.:-]+$')",
            "must be a host name or an IP address: remove any scheme or path",
        ),
        rule(
            "spec.keys",
            "!has(self.secretName) || (self.primaryRotation == 0 && self.secondaryRotation == 0)",
            "the operator rotates only keys that it generated: remove the rotations, and edit your Secret instead",
        ),
        rule(
            "spec.networkPolicy.clients[]",
            "has(self.cidr) != (has(self.namespaceName) || has(self.podLabels))",
            "a client is either pods or addresses: set namespaceName or podLabels, or else cidr alone",
        ),
        rule(
            "spec.networkPolicy.clients[].cidr",
            format!("self.matches('^(({OCTET}[.]){{3}}{OCTET}/(3[0-2]|[12]?[0-9])|{IPV6_RANGE})$')"),
            "must be a range of addresses: write 192.0.2.0/24, for example",
        ),
    ]
}

fn clusters() -> Vec<Rule> {
    let peer_address = |scope| {
        let message = "must be host:port with {node} in the host: write {node}.east.example.com:7000, for example";
        rule(scope, "self.matches('^[A-Za-z0-9.-]*[{]node[}][A-Za-z0-9.-]*:[0-9]{1,5}$')", message)
    };
    vec![
        rule(
            "spec.locations",
            "self.all(a, !has(a.cluster)) || self.all(a, has(a.cluster) && has(a.endpoint))",
            "when an account spans clusters, every location needs a cluster and an endpoint: add those that are missing",
        ),
        rule(
            "spec.locations",
            format!(
                "self.all(a, oldSelf.all(b, a.locationName != b.locationName || ({})))",
                unchanged("a.cluster", "b.cluster")
            ),
            "a location's cluster is fixed once set: to move a region, add one in the other cluster and remove this one",
        ),
        rule(
            "spec",
            "!self.locations.exists(a, has(a.cluster)) ||
                (has(self.tls) && has(self.tls.authoritySecretName) && has(self.keys) && has(self.keys.secretName))",
            "clusters must share a certificate authority and keys: set tls.authoritySecretName and keys.secretName",
        ),
        rule(
            "spec",
            "size(self.locations) != 2 ||
                self.locations.exists(a, has(a.cluster)) == (has(self.witness) && has(self.witness.cluster))",
            "the witness has a cluster exactly when the locations have: set or remove witness.cluster",
        ),
        peer_address("spec.locations[].cluster.peerAddress"),
        peer_address("spec.witness.cluster.peerAddress"),
    ]
}

fn backup() -> Vec<Rule> {
    vec![
        rule(
            "spec.backup",
            "has(self.s3) != has(self.persistentVolumeClaim)",
            "backups go to one place: set exactly one of s3 and persistentVolumeClaim",
        ),
        rule(
            "spec.backup.schedule",
            "self.matches('^(@[a-z]+|[-0-9A-Za-z*?,/]+( +[-0-9A-Za-z*?,/]+){4})$')",
            "must be cron's five fields: write 0 3 * * * for every day at 03:00, for example",
        ),
        rule(
            "spec.backup.s3.url",
            "self.matches('^s3://[^/ ]+(/.*)?$')",
            "must name a bucket: write s3://BUCKET/PREFIX, and put the store's address in endpoint",
        ),
    ]
}

pub fn container() -> Vec<Rule> {
    [fixed(), spelling(), settings()].concat()
}

/// The fields of a container's spec that [`fixed`] guards.
pub const CONTAINER_FIXED_FIELDS: [&str; 6] =
    ["account", "database", "id", "partitionKey", "uniqueKeyPolicy", "conflictResolutionPolicy"];

fn id_of(resource: &str) -> String {
    format!("(has({resource}.spec.id) ? {resource}.spec.id : {resource}.metadata.name)")
}

fn fixed() -> Vec<Rule> {
    let migrate = "is fixed when the container is created: to change it, create another Container with the new \
                   setting and a copyFrom that names this one, and then move the clients";
    let path_of = |policy| format!("(has({policy}.conflictResolutionPath) ? {policy}.conflictResolutionPath : '/_ts')");
    vec![
        rule("spec.account", "self == oldSelf", migrate),
        rule("spec.database", "self == oldSelf", migrate),
        rule("", format!("{} == {}", id_of("self"), id_of("oldSelf")), migrate).blaming("spec.id"),
        rule("spec.partitionKey", "self.paths == oldSelf.paths && self.version == oldSelf.version", migrate),
        rule("spec", unchanged("self.uniqueKeyPolicy", "oldSelf.uniqueKeyPolicy"), migrate).blaming("uniqueKeyPolicy"),
        rule(
            "spec.conflictResolutionPolicy",
            format!(
                "self.mode == oldSelf.mode && self.deletes == oldSelf.deletes &&
                    self.recordLosers == oldSelf.recordLosers && {} == {} && {}",
                path_of("self"),
                path_of("oldSelf"),
                unchanged("self.conflictResolutionProcedure", "oldSelf.conflictResolutionProcedure")
            ),
            migrate,
        ),
    ]
}

fn spelling() -> Vec<Rule> {
    let ids = [
        "spec.database",
        "spec.id",
        "spec.storedProcedures[].id",
        "spec.triggers[].id",
        "spec.userDefinedFunctions[].id",
    ]
    .map(|scope| {
        let message = "SDKs cannot address an id that holds / \\ ? or #, or ends in a space: remove that";
        rule(scope, r"!self.matches('[/\\\\?#\\x00-\\x1f]| $')", message)
    });
    let paths = [
        "spec.partitionKey.paths[]",
        "spec.uniqueKeyPolicy.uniqueKeys[].paths[]",
        "spec.indexingPolicy.compositeIndexes[][].path",
        "spec.conflictResolutionPolicy.conflictResolutionPath",
        "spec.drainer.highest",
    ]
    .map(|scope| {
        let message = "must be the path of a property, without wildcards: write /name or /address/city, for example";
        rule(scope, "self.matches('^(/[^/*?]+)+$')", message)
    });
    let index_paths =
        ["spec.indexingPolicy.includedPaths[].path", "spec.indexingPolicy.excludedPaths[].path"].map(|scope| {
            let message =
                "must start with / and end in /? or /*: write /name/? for one value, or /name/* for all below it";
            rule(scope, "self.matches('^(/[^/]+)*/[*?]$')", message)
        });
    let distinct = [
        ("spec.storedProcedures", "id"),
        ("spec.triggers", "id"),
        ("spec.userDefinedFunctions", "id"),
        ("spec.computedProperties", "name"),
    ]
    .map(|(scope, key)| {
        let cel = format!("self.all(a, self.exists_one(b, a.{key} == b.{key}))");
        rule(scope, cel, format!("two entries have the same {key}: rename or remove one"))
    });
    [ids.as_slice(), &paths, &index_paths, &distinct].concat()
}

fn settings() -> Vec<Rule> {
    vec![
        rule(
            "spec.partitionKey",
            "!has(self.kind) || (self.kind == 'MultiHash') == (size(self.paths) > 1)",
            "is Hash for one path and MultiHash for several: correct it, or leave it out",
        )
        .blaming("kind"),
        rule(
            "spec.partitionKey",
            "size(self.paths) == 1 || self.version == 2",
            "a hierarchical key needs version 2: correct it, or leave it out",
        )
        .blaming("version"),
        rule(
            "spec",
            "!has(self.throughput) || !has(self.autoscaleSettings)",
            "throughput and autoscaleSettings exclude each other: remove one",
        )
        .blaming("throughput"),
        rule("spec.throughput", "self % 100 == 0", "goes in steps of 100: round it"),
        rule("spec.autoscaleSettings.maxThroughput", "self % 1000 == 0", "goes in steps of 1000: round it"),
        rule(
            "spec.databaseThroughput",
            "has(self.throughput) != has(self.autoscaleSettings)",
            "is manual or autoscale: set exactly one of throughput and autoscaleSettings",
        ),
        rule("spec.databaseThroughput.throughput", "self % 100 == 0", "goes in steps of 100: round it"),
        rule(
            "spec.databaseThroughput.autoscaleSettings.maxThroughput",
            "self % 1000 == 0",
            "goes in steps of 1000: round it",
        ),
        rule(
            "spec.defaultTtl",
            "self != 0",
            "cannot be 0: give a number of seconds, -1 to let only items with a ttl expire, or leave it out",
        ),
        rule(
            "spec.indexingPolicy",
            "self.automatic || self.indexingMode == 'none'",
            "indexing on request is not supported: remove it, and exclude paths or set indexingMode: none",
        )
        .blaming("automatic"),
        rule(
            "spec.indexingPolicy",
            format!(
                "self.indexingMode != 'none' || ({})",
                ["self.includedPaths", "self.excludedPaths", "self.compositeIndexes"].map(is_empty).join(" && ")
            ),
            "indexingMode none keeps no index: remove the paths and composite indexes, or the mode",
        ),
        rule(
            "spec.conflictResolutionPolicy",
            "self.mode == 'Custom' || !has(self.conflictResolutionProcedure)",
            "runs only in Custom mode: set mode: Custom, or remove the procedure",
        )
        .blaming("conflictResolutionProcedure"),
        rule(
            "spec.conflictResolutionPolicy",
            "self.mode != 'Custom' || (!has(self.conflictResolutionPath) && self.deletes == 'Win' && !self.recordLosers)",
            "conflictResolutionPath, deletes and recordLosers belong to LastWriterWins: remove them, or change the mode",
        ),
        rule(
            "",
            format!(
                "!has(self.spec.conflictResolutionPolicy.conflictResolutionProcedure) ||
                    self.spec.conflictResolutionPolicy.conflictResolutionProcedure.startsWith(
                    'dbs/' + self.spec.database + '/colls/' + {} + '/sprocs/')",
                id_of("self")
            ),
            "must be a stored procedure of this container: write dbs/DATABASE/colls/CONTAINER/sprocs/ID with its ids",
        )
        .blaming("spec.conflictResolutionPolicy.conflictResolutionProcedure"),
        rule(
            "",
            format!(
                "!has(self.spec.copyFrom) || self.spec.copyFrom.container != {} ||
                    (has(self.spec.copyFrom.database) && self.spec.copyFrom.database != self.spec.database)",
                id_of("self")
            ),
            "a container cannot be copied from itself: name another",
        )
        .blaming("spec.copyFrom"),
        rule(
            "spec.drainer",
            "[has(self.highest), has(self.script), has(self.webhook)].exists_one(given, given)",
            "a drainer merges in one way: set exactly one of highest, script and webhook",
        ),
        rule(
            "spec.drainer.webhook.url",
            "self.matches('^https?://[^/ ][^ ]*$')",
            "must be an http or https URL: write http://merger.default.svc/merge, for example",
        ),
    ]
}
