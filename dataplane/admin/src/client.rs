//! A typed client of one node's admin API.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use orrery_model::account::{Desire, Founding, NodeIdentity};
use orrery_model::recovery::{Order, Survey};
use orrery_model::schema::{Command, Container};
use orrery_model::status::AccountStatus;
use orrery_model::{ContainerId, PartitionId, Reply, Request, compact};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use crate::pki::NODE_NAME;
use crate::proto::answer::Outcome;
use crate::proto::{Answer, Empty, Payload, admin_client};
use crate::{CopyState, Credentials, MESSAGE_BYTES_MAX};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_secs(3);
/// Longer than a node takes to give up on a call, so that its reason is heard.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdminError {
    /// The call may or may not have been carried out.
    #[error("cannot reach the node at {address}: {cause}")]
    Unreachable { address: String, cause: String },
    #[error(transparent)]
    Refused(#[from] orrery_model::Error),
    #[error("cannot make a client for {address}: {cause}")]
    Unusable { address: String, cause: String },
    #[error("the node at {address} gave an answer that this release cannot read: {cause}")]
    Unreadable { address: String, cause: String },
}

/// A partition that the node leads in the hub region.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HubPartition {
    pub partition: PartitionId,
    pub container: Container,
    pub conflict_depth: u64,
}

/// The drainer's attempt on one entry of a conflicts feed, for the node's metrics.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DrainReport {
    pub container: ContainerId,
    pub failure: Option<String>,
}

/// How to dial the peer port at `host:port`. The name is resolved anew for every connection.
pub fn endpoint(address: &str, credentials: &Credentials) -> Result<Endpoint, AdminError> {
    let tls = ClientTlsConfig::new()
        .domain_name(NODE_NAME)
        .ca_certificate(Certificate::from_pem(&credentials.ca))
        .identity(Identity::from_pem(&credentials.certificate, &credentials.key))
        .timeout(CONNECT_TIMEOUT);
    let endpoint = Endpoint::from_shared(format!("https://{address}"))
        .and_then(|endpoint| endpoint.tls_config(tls))
        .map_err(|error| AdminError::Unusable { address: address.into(), cause: causes(&error) })?;
    Ok(endpoint
        .tcp_nodelay(true)
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT))
}

/// An error with its sources on one line. Transport errors keep the telling part at the bottom.
pub fn causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()).map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Connects when it is first used, and again whenever the connection is lost. Clones share the connection.
#[derive(Clone)]
pub struct AdminClient {
    address: Arc<str>,
    grpc: admin_client::AdminClient<Channel>,
    timeout: Duration,
}

impl AdminClient {
    /// Must be called within a Tokio runtime.
    pub fn new(address: &str, credentials: &Credentials) -> Result<AdminClient, AdminError> {
        let channel = endpoint(address, credentials)?.connect_lazy();
        let grpc = admin_client::AdminClient::new(channel).max_decoding_message_size(MESSAGE_BYTES_MAX);
        Ok(AdminClient { address: address.into(), grpc, timeout: CALL_TIMEOUT })
    }

    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> AdminClient {
        AdminClient { timeout, ..self }
    }

    pub async fn identity(&self) -> Result<NodeIdentity, AdminError> {
        self.parse(&self.answer(self.grpc.clone().identity(Empty {})).await?)
    }

    pub async fn found(&self, founding: &Founding) -> Result<(), AdminError> {
        self.answer(self.grpc.clone().found(json(founding))).await.map(drop)
    }

    pub async fn desire(&self, desire: &Desire) -> Result<(), AdminError> {
        self.answer(self.grpc.clone().desire(json(desire))).await.map(drop)
    }

    pub async fn status(&self) -> Result<AccountStatus, AdminError> {
        self.parse(&self.answer(self.grpc.clone().status(Empty {})).await?)
    }

    /// Returns once the node leads nothing that another could.
    pub async fn retire(&self) -> Result<(), AdminError> {
        self.answer(self.grpc.clone().retire(Empty {})).await.map(drop)
    }

    /// Returns once the node's certificate, key and dev-control files are in force as they now stand.
    pub async fn reload(&self) -> Result<(), AdminError> {
        self.answer(self.grpc.clone().reload(Empty {})).await.map(drop)
    }

    pub async fn hub_partitions(&self) -> Result<Vec<HubPartition>, AdminError> {
        self.parse(&self.answer(self.grpc.clone().hub_partitions(Empty {})).await?)
    }

    /// A refusal of the request is a `Reply` too.
    pub async fn item(&self, request: &Request) -> Result<Reply, AdminError> {
        let value = compact::encode(request);
        let reply = self.answer(self.grpc.clone().item(Payload { value })).await?;
        postcard::from_bytes(&reply).map_err(|cause| self.unreadable(cause))
    }

    /// From the node's own copy of the catalog.
    pub async fn copies(&self) -> Result<Vec<CopyState>, AdminError> {
        self.parse(&self.answer(self.grpc.clone().copies(Empty {})).await?)
    }

    pub async fn change_schema(&self, command: &Command) -> Result<(), AdminError> {
        self.answer(self.grpc.clone().change_schema(json(command))).await.map(drop)
    }

    pub async fn report_drain(&self, report: &DrainReport) -> Result<(), AdminError> {
        self.answer(self.grpc.clone().report_drain(json(report))).await.map(drop)
    }

    /// `None` from a node that is no member of any account.
    pub async fn survey(&self) -> Result<Option<Survey>, AdminError> {
        match self.answer(self.grpc.clone().survey(Empty {})).await {
            Err(AdminError::Refused(error)) if error.status == 404 => Ok(None),
            answer => self.parse(&answer?).map(Some),
        }
    }

    pub async fn recover(&self, order: &Order) -> Result<(), AdminError> {
        self.answer(self.grpc.clone().recover(json(order))).await.map(drop)
    }

    async fn answer(
        &self,
        call: impl Future<Output = Result<tonic::Response<Answer>, tonic::Status>>,
    ) -> Result<Bytes, AdminError> {
        let unreachable = |cause| AdminError::Unreachable { address: self.address.to_string(), cause };
        let answer = tokio::time::timeout(self.timeout, call)
            .await
            .map_err(|_| unreachable(format!("no answer within {:?}", self.timeout)))?
            .map_err(|status| match status.code() {
                tonic::Code::Unimplemented => {
                    orrery_model::Error::new(501, "The node's release is too old for this call.").into()
                }
                _ => unreachable(std::error::Error::source(&status).map_or_else(|| status.to_string(), causes)),
            })?;
        match answer.into_inner().outcome {
            Some(Outcome::Value(value)) => Ok(value),
            Some(Outcome::Refusal(error)) => Err(AdminError::Refused(self.parse(&error)?)),
            None => Err(self.unreadable("it is neither a value nor a refusal")),
        }
    }

    fn parse<T: DeserializeOwned>(&self, json: &[u8]) -> Result<T, AdminError> {
        serde_json::from_slice(json).map_err(|cause| self.unreadable(cause))
    }

    fn unreadable(&self, cause: impl ToString) -> AdminError {
        AdminError::Unreadable { address: self.address.to_string(), cause: cause.to_string() }
    }
}

fn json(value: &impl Serialize) -> Payload {
    Payload { value: serde_json::to_vec(value).expect("admin payloads have a JSON encoding").into() }
}
