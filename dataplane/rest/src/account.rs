//! The account document, from which SDKs learn the regions and which of them take writes.

use http::Uri;
use http::request::Parts;
use http::uri::Authority;
use orrery_gateway::{Exchange, account};
use orrery_model::{ConsistencyLevel, Error, Reply};
use serde_json::{Value, json};

use crate::headers::Headers;
use crate::server::Arrival;

/// The address by which a client came.
#[derive(Debug)]
pub struct Origin {
    scheme: &'static str,
    authority: Authority,
    /// Whether it is the region's port, and not this node's own.
    is_forwarded: bool,
}

impl Origin {
    pub fn of(head: &Parts, headers: &Headers<'_>, arrival: Arrival) -> Option<Origin> {
        let is_tls = headers.forwarded_proto.map_or(arrival.is_tls, |scheme| scheme.eq_ignore_ascii_case("https"));
        Some(Origin {
            scheme: if is_tls { "https" } else { "http" },
            authority: headers.host.map_or_else(|| head.uri.authority().cloned(), |host| host.parse().ok())?,
            is_forwarded: headers.forwarded_proto.is_some() || arrival.is_handed_over,
        })
    }

    /// Where the client can reach the region at `endpoint`, given that this origin is the one at `own`. Ports
    /// that were mapped, as by a container's runtime, are taken to have kept their distances.
    fn to(&self, endpoint: &str, own: &str) -> Option<String> {
        let port_of = |endpoint: &str| endpoint.parse::<Uri>().ok()?.port_u16().map(i32::from);
        let seen = self.authority.port_u16().map_or(if self.scheme == "https" { 443 } else { 80 }, i32::from);
        let shift = if self.is_forwarded || endpoint == own { seen - port_of(own)? } else { 0 };
        let port = u16::try_from(port_of(endpoint)? + shift).ok()?;
        Some(format!("{}://{}:{port}/", self.scheme, self.authority.host()))
    }
}

/// With an origin, the regions are advertised as that client can reach them.
pub fn read(exchange: &Exchange<'_>, origin: Option<Origin>) -> Reply {
    let (catalog, policy) = (exchange.catalog, exchange.catalog.policy());
    let regions = catalog.advertised_regions();
    let region = |wanted: &str| regions.iter().find(|(name, _)| *name == wanted);
    let own = catalog.region_of(exchange.node.name()).and_then(region).map(|(_, endpoint)| *endpoint);
    let location = |(name, endpoint): &(&str, &str)| {
        let reachable = origin.as_ref().zip(own).and_then(|(origin, own)| origin.to(endpoint, own));
        json!({"name": name, "databaseAccountEndpoint": reachable.as_deref().unwrap_or(endpoint)})
    };

    let mut consistency = json!({"defaultConsistencyLevel": policy.level.name()});
    if policy.level == ConsistencyLevel::BoundedStaleness {
        consistency["maxStalenessPrefix"] = policy.staleness_writes_max.into();
        consistency["maxIntervalInSeconds"] = policy.staleness_seconds_max.into();
    }
    let name = catalog.account_name();
    let document = json!({
        // The JavaScript SDK ignores the regions of an account that is called `localhost`.
        "id": if name == "localhost" { "localhost-account" } else { name },
        "_rid": name,
        "_self": "",
        "media": "//media/",
        "addresses": "//addresses/",
        "_dbs": "//dbs/",
        "writableLocations": account::write_regions(exchange).iter().map(location).collect::<Value>(),
        "readableLocations": regions.iter().map(location).collect::<Value>(),
        "enableMultipleWriteLocations": policy.multi_region_writes,
        "userConsistencyPolicy": consistency,
        "userReplicationPolicy": {"asyncReplication": false, "minReplicaSetSize": 3, "maxReplicasetSize": 4},
        "systemReplicationPolicy": {"minReplicaSetSize": 3, "maxReplicasetSize": 4},
        "readPolicy": {"primaryReadCoefficient": 1, "secondaryReadCoefficient": 1},
        "queryEngineConfiguration": query_engine_configuration().to_string(),
    });
    Reply::new(200, document.to_string())
}

pub async fn identity(exchange: &Exchange<'_>) -> Result<Reply, Error> {
    let identity = account::identity(exchange.node).await?;
    Ok(Reply::new(200, json!({"identity": format!("{:016x}", identity.0)}).to_string()))
}

/// The limits for SDKs that plan queries themselves.
fn query_engine_configuration() -> Value {
    json!({
        "maxSqlQueryInputLength": 512 << 10,
        "maxJoinsPerSqlQuery": 10,
        "maxLogicalAndPerSqlQuery": 2000,
        "maxLogicalOrPerSqlQuery": 2000,
        "maxUdfRefPerSqlQuery": 10,
        "maxInExpressionItemsCount": 16000,
        "queryMaxInMemorySortDocumentCount": 500,
        "maxQueryRequestTimeoutFraction": 0.9,
        "maxSpatialQueryCells": 12,
        "spatialMaxGeometryPointCount": 256,
        "sqlDisableOptimizationFlags": 0,
        "sqlAllowNonFiniteNumbers": false,
        "sqlAllowAggregateFunctions": true,
        "sqlAllowSubQuery": true,
        "sqlAllowScalarSubQuery": true,
        "allowNewKeywords": true,
        "sqlAllowLike": true,
        "sqlAllowGroupByClause": true,
        "sqlAllowTop": true,
        "enableSpatialIndexing": true,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn regions_are_advertised_as_the_client_can_reach_them() {
        let (own, other) = ("http://localhost:8082/", "http://localhost:8081/");
        for (scheme, host, is_forwarded, expected) in [
            ("https", "127.0.0.1:8082", true, ["https://127.0.0.1:8082/", "https://127.0.0.1:8081/"]),
            ("http", "orrery:18082", true, ["http://orrery:18082/", "http://orrery:18081/"]),
            ("http", "user@[::1]", true, ["http://[::1]:80/", "http://[::1]:79/"]),
            ("http", "localhost:40000", false, ["http://localhost:40000/", "http://localhost:8081/"]),
        ] {
            let origin = Origin { scheme, authority: host.parse().unwrap(), is_forwarded };
            assert_eq!([own, other].map(|endpoint| origin.to(endpoint, own).unwrap()), expected);
        }
    }
}
