//! Asks the user's service to merge two versions. The URL may hold a token, so it appears in no message.

use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{CONTENT_TYPE, USER_AGENT};
use hyper::{Request, StatusCode, Uri};
use orrery_admin::causes;
use orrery_command::outbound;
use orrery_model::document::ITEM_BYTES_MAX;
use orrery_model::json::quote;
use orrery_model::request::Drained;
use orrery_model::schema::Container;

use crate::feed::{Entry, merged_item};

/// Leaves room for white space.
const ANSWER_BYTES_MAX: usize = 2 * ITEM_BYTES_MAX;

pub struct Webhook {
    client: outbound::Client<Full<Bytes>>,
    url: Uri,
    timeout: Duration,
    /// The properties that every request starts with.
    heading: String,
}

impl Webhook {
    pub fn new(url: &str, timeout: Duration, container: &Container) -> Result<Webhook, String> {
        let url: Uri = url.parse().map_err(|error| format!("the webhook's URL is invalid: {error}"))?;
        if url.authority().is_some_and(|authority| authority.as_str().contains('@')) {
            return Err("the webhook's URL holds a user name, which is not supported: put a token in its query".into());
        }
        let heading = format!(r#""database":{},"container":{}"#, quote(&container.database), quote(&container.name));
        Ok(Webhook { client: outbound::client(&url)?, url, timeout, heading })
    }

    pub async fn merge(&self, entry: &Entry, committed: Option<&str>) -> Result<Drained, String> {
        let body = format!(
            r#"{{{},"conflictId":{},"operationType":{},"committed":{},"conflicting":{}}}"#,
            self.heading,
            quote(&entry.id),
            quote(&entry.operation),
            committed.unwrap_or("null"),
            entry.conflicting.as_deref().unwrap_or("null"),
        );
        let answer = tokio::time::timeout(self.timeout, self.post(body)).await;
        answer.map_err(|_| format!("the webhook did not answer within {:?}", self.timeout))?
    }

    async fn post(&self, body: String) -> Result<Drained, String> {
        let request = Request::post(self.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header(USER_AGENT, concat!("orrery-drainer/", env!("CARGO_PKG_VERSION")))
            .body(Full::from(body))
            .map_err(|error| format!("cannot make a request to the webhook: {error}"))?;
        let response = self.client.request(request).await;
        let response = response.map_err(|error| format!("cannot reach the webhook: {}", causes(&error)))?;
        match response.status() {
            StatusCode::NO_CONTENT => Ok(Drained::KeepCommitted),
            StatusCode::OK => match Limited::new(response.into_body(), ANSWER_BYTES_MAX).collect().await {
                Ok(body) => Ok(merged_item(body.to_bytes().into())),
                Err(error) => Err(format!("cannot read the webhook's answer: {}", causes(&*error))),
            },
            status => Err(format!("the webhook answered {status}, and not 200 or 204")),
        }
    }
}
