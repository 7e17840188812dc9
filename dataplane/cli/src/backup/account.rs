//! The account's REST port, with the patience that a long job needs.

use std::path::PathBuf;
use std::sync::{PoisonError, RwLock};
use std::time::{Duration, Instant};

use anyhow::Context;
use orrery_client::{Client, Error, Request, Response};
use orrery_model::error::substatus;
use serde_json::Value;

use crate::credentials::Credentials;

/// For one request. It outlasts a failover.
const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const PAUSE_MAX: Duration = Duration::from_secs(2);

#[derive(Clone, clap::Args)]
#[group(id = "account")]
pub struct Args {
    /// The account's URL
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8081/")]
    endpoint: String,
    /// The authority that signed the account's certificate, if the system does not trust it
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

pub struct Account {
    name: String,
    credentials: Credentials,
    /// Moves to the write region when a write is refused elsewhere.
    client: RwLock<Client>,
}

impl Account {
    pub async fn connect(args: &Args) -> anyhow::Result<Account> {
        let credentials = Credentials::from_environment(args.ca_file.as_deref())?;
        let (client, document) = credentials.connect(&args.endpoint).await?;
        let name = document["id"].as_str().context("the account has no id")?.to_owned();
        Ok(Account { name, credentials, client: client.into() })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the first answer that trying again would not change. The request must be safe to repeat.
    pub async fn send(&self, request: &Request) -> Result<Response, Error> {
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
            if !is_passing || started.elapsed() >= PATIENCE {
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
