//! Clients for the regions and nodes of a running `dev`, and their metrics.

use orrery_client::{BlockingClient, Client, Request, Response};
use orrery_model::signing::AccountKey;

use crate::{Dev, KEY, Node, wait_for};

/// With the well-known key.
pub fn client(endpoint: &str) -> Client {
    Client::new(endpoint, AccountKey::from_base64(KEY).expect("the key is base64")).expect("a valid endpoint")
}

/// Sends a request again, as an SDK would, until the answer is its own and not the account's trouble. A write must be
/// one that does no harm twice.
#[track_caller]
pub fn insist(client: &BlockingClient, request: &Request) -> Response {
    let is_final = |response: &Response| !matches!(response.status, 403 | 408 | 410 | 429 | 449 | 503);
    wait_for(&format!("an answer to {request:?}"), || client.send(request).ok().filter(is_final))
}

impl Dev {
    /// For the region at this place in the file.
    pub fn client(&self, region: usize) -> BlockingClient {
        client(&self.endpoint(region)).blocking()
    }

    /// Those of every region, without the witness.
    #[track_caller]
    pub fn all_nodes(&self) -> Vec<Node> {
        let status = self.status();
        let regions = status["regions"].as_array().into_iter().flatten();
        regions.filter_map(|region| region["name"].as_str()).flat_map(|name| self.nodes(name)).collect()
    }

    /// The sum of [`Node::metric`] over the nodes that are up.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        self.all_nodes().iter().filter(|node| node.pid.is_some()).map(|node| node.metric(series)).sum()
    }
}

impl Node {
    pub fn client(&self) -> BlockingClient {
        client(&self.endpoint).blocking()
    }

    /// The sum of the samples that match `name`, or `name{label="value"}`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (name, label) = series.trim_end_matches('}').split_once('{').unwrap_or((series, ""));
        let scraper = client(self.metrics.trim_end_matches("metrics")).blocking();
        let page = scraper.send(&Request::get("/metrics")).and_then(Response::success).expect("the node has metrics");
        let value = |line: &str| {
            let (labels, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let matches = (labels.is_empty() || labels.starts_with('{')) && labels.contains(label);
            value.parse::<f64>().ok().filter(|_| matches)
        };
        String::from_utf8_lossy(&page.body).lines().filter_map(value).sum()
    }
}
