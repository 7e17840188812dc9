//! Answers a scrape.

use super::gauges;
use super::page::Page;
use crate::NodeHandle;

/// Everything, in Prometheus's text format.
pub async fn text(node: &NodeHandle) -> String {
    let (account, replicas) = tokio::join!(gauges::account_status(node), node.replicas());
    let (metrics, catalog, status) = (node.metrics(), node.catalog(), node.status());
    let mut page = Page::default();
    page.extend(&[], metrics.registry.gather());
    metrics.other_requests.write(&mut page, &[]);
    gauges::write_node(&mut page, node, &status, &replicas);
    if let Some(account) = account {
        gauges::write_regions(&mut page, &account);
    }

    let mut scope = vec![("node", node.name())];
    if let Some(catalog) = &catalog {
        scope.push(("account", catalog.account_name()));
        gauges::write_hub(&mut page, catalog);
        // The witness is in no region, and holds no container.
        if let Some(region) = catalog.region_of(node.name()) {
            scope.push(("region", region));
            metrics.replication_latency.write(&mut page, catalog, region);
            // Copied, so that replication does not wait for a scrape.
            let containers = metrics.containers.read().clone();
            for (id, container) in containers {
                let first = replicas.partition_point(|replica| replica.partition.container < id);
                let replicas = replicas[first..].iter().take_while(|replica| replica.partition.container == id);
                container.write(&mut page, catalog.schema().throughput(id), region, replicas);
            }
        }
    }
    page.encode(&scope)
}
