//! What a command needs to be a client of any account: its key, and the authority behind its certificate.

use std::path::Path;

use anyhow::{Context, ensure};
use orrery_client::{Client, Request};
use orrery_model::signing::AccountKey;
use serde_json::Value;

use crate::Failure;

/// The key that Microsoft publishes for its emulator, and which therefore protects nothing.
pub const WELL_KNOWN_KEY: &str =
    "C2y6yDjf5/R+ob0N8A7Cgv30VRDJIWEHLM+4QDU5DE2nQ9nDuVTqobD4b8mGGyPMbIZnqyMsEcaGQy67XIw/Jw==";
/// Not a flag, because other users can read a command line.
pub const KEY_VARIABLE: &str = "ORRERY_KEY";

pub struct Credentials {
    key: AccountKey,
    authority: Option<Vec<u8>>,
}

impl Credentials {
    pub fn of_key(key: &str) -> anyhow::Result<Credentials> {
        Ok(Credentials { key: AccountKey::from_base64(key)?, authority: None })
    }

    /// The key is the environment's, and otherwise the emulator's well-known one.
    pub fn from_environment(ca_file: Option<&Path>) -> anyhow::Result<Credentials> {
        let key = AccountKey::from_base64(key_or_well_known(std::env::var(KEY_VARIABLE).ok().as_deref()));
        let key = key.map_err(|error| Failure::Invalid(format!("{KEY_VARIABLE}: {error}")))?;
        let read = |file: &Path| std::fs::read(file).with_context(|| format!("cannot read {}", file.display()));
        Ok(Credentials { key, authority: ca_file.map(read).transpose()? })
    }

    pub fn client(&self, endpoint: &str) -> Result<Client, orrery_client::Error> {
        Client::trusting(endpoint, self.key.clone(), self.authority.as_deref())
    }

    /// Also gives the account document. Tries once, so that a wrong endpoint or key is reported at once.
    pub async fn connect(&self, endpoint: &str) -> anyhow::Result<(Client, Value)> {
        let client = self.client(endpoint).map_err(|error| Failure::Invalid(error.to_string()))?;
        let response = client.send(&Request::get("/")).await?;
        ensure!(response.status != 401, "{endpoint} refuses the key: set {KEY_VARIABLE} to the account's");
        Ok((client, response.success()?.json()?))
    }
}

/// An empty variable is one that is not set.
pub fn key_or_well_known(given: Option<&str>) -> &str {
    given.map(str::trim).filter(|key| !key.is_empty()).unwrap_or(WELL_KNOWN_KEY)
}
