//! What clients are told of the account itself.

use orrery_model::Error;
use orrery_model::account::CatalogId;
use orrery_model::recovery::Survey;
use orrery_node::NodeHandle;
use orrery_replication::Call;

use crate::exchange::Exchange;

/// The name and endpoint of each region that clients should write to, the hub first.
pub fn write_regions<'a>(exchange: &Exchange<'a>) -> Vec<(&'a str, &'a str)> {
    let (mut regions, status) = (exchange.catalog.advertised_regions(), exchange.node.status());
    if !exchange.catalog.policy().multi_region_writes {
        // The status may be a second older than the catalog.
        let named = status.write_regions.iter().find_map(|name| regions.iter().find(|(own, _)| *own == &**name));
        regions = Vec::from_iter(named.or(regions.first()).copied());
    }
    regions
}

/// The number that was drawn when the account was founded. It needs no other node.
pub async fn identity(node: &NodeHandle) -> Result<CatalogId, Error> {
    let reply = node.call(Call::Survey).await;
    if let Some(error) = reply.error {
        return Err(if error.status == 404 { Error::unavailable(error.message) } else { error });
    }
    let survey: Survey = serde_json::from_slice(&reply.body)
        .map_err(|error| Error::internal(format!("The node's survey of itself is unreadable: {error}.")))?;
    Ok(survey.catalog)
}
