//! The account's REST port, with the patience that a long job needs.

use std::path::PathBuf;
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use orrery_client::{Client, Error, Request, Response};
use orrery_command::credentials::Credentials;
use orrery_model::error::substatus;
use serde_json::Value;

/// For one request. It outlasts a failover.
const PATIENCE: Duration = Duration::from_secs(120);
const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const PAUSE_MAX: Duration = Duration::from_secs(2);

pub struct AccountOptions {
    pub endpoint: String,
    /// The authority that signed the account's certificate, if the system does not trust it.
    pub ca_file: Option<PathBuf>,
}

pub struct Account {
    name: String,
    credentials: Credentials,
    /// Moves to the write region when a write is refused elsewhere.
    client: RwLock<Client>,
}

impl Account {
    pub async fn connect(options: &AccountOptions) -> anyhow::Result<Account> {
        let credentials = Credentials::from_environment(options.ca_file.as_deref())?;
        let started = Instant::now();
        let (client, document) = loop {
            match credentials.connect(&options.endpoint).await {
                // Beside a node that has lost its disk there may be one that has not.
                Err(error) if is_unavailable(&error) && started.elapsed() < CONNECT_PATIENCE => {
                    tokio::time::sleep(FIRST_PAUSE).await;
                }
                outcome => break outcome?,
            }
        };
        let name = document["id"].as_str().context("the account has no id")?.to_owned();
        Ok(Account { name, credentials, client: client.into() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// What tells the account from another of its name. Only a release that has exports can say.
    pub async fn identity(&self) -> anyhow::Result<String> {
        let answer = own_route(self.send(&Request::get("/identity")).await?)?.json()?;
        Ok(answer["identity"].as_str().context("the account has no identity")?.to_owned())
    }

    /// Returns the first answer that trying again would not change. The request must be safe to repeat.
    pub async fn send(&self, request: &Request) -> Result<Response, Error> {
        self.send_within(request, PATIENCE).await
    }

    /// Gives up once the account has been failing for `patience`. Being throttled is no failure.
    pub async fn send_within(&self, request: &Request, patience: Duration) -> Result<Response, Error> {
        let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
        loop {
            let client = self.client.read().unwrap_or_else(PoisonError::into_inner).clone();
            let answer = client.send(request).await;
            let is_passing = match &answer {
                Ok(response) => match (response.status, response.substatus()) {
                    (403, substatus::WRITE_FORBIDDEN) => {
                        let _ = self.move_to_write_region(&client).await;
                        true
                    }
                    (408 | 429 | 449 | 503, _) | (404, substatus::SESSION_NOT_REACHED) => true,
                    _ => false,
                },
                Err(error) => matches!(error, Error::NotSent { .. } | Error::Unanswered { .. }),
            };
            let is_throttled = answer.as_ref().is_ok_and(|response| response.status == 429);
            if !is_passing || started.elapsed() >= if is_throttled { PATIENCE } else { patience } {
                return answer;
            }
            let advised = answer.ok().and_then(|response| response.retry_after());
            tokio::time::sleep(advised.unwrap_or(pause).min(PATIENCE)).await;
            pause = (pause * 2).min(PAUSE_MAX);
        }
    }

    /// Of every page of a feed.
    pub async fn rows(&self, mut request: Request) -> Result<Vec<Value>, Error> {
        let mut rows = Vec::new();
        loop {
            let page = self.send(&request).await?.success()?;
            rows.extend(page.rows()?);
            let Some(token) = page.continuation() else { return Ok(rows) };
            request = request.continuation(token);
        }
    }

    async fn move_to_write_region(&self, client: &Client) -> Result<(), Error> {
        let document = client.send(&Request::get("/")).await?.json()?;
        let endpoint = document["writableLocations"][0]["databaseAccountEndpoint"].as_str().unwrap_or_default();
        let moved = self.credentials.client(endpoint)?;
        *self.client.write().unwrap_or_else(PoisonError::into_inner) = moved;
        Ok(())
    }
}

/// The successful answer to a request that is Orrery's own, and that its first release did not know.
pub fn own_route(response: Response) -> anyhow::Result<Response> {
    ensure!(
        !(response.status == 400 && response.message().starts_with("Request url is invalid")),
        "a node of the account runs an earlier release, which has no exports: upgrade the account, or use the \
         `orrery backup` of that release"
    );
    Ok(response.success()?)
}

/// Whether the node that was asked could not serve, or did not answer.
fn is_unavailable(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Refused { status: 503, .. } | Error::Unanswered { .. }))
}
