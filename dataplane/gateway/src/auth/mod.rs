//! Who sent a request, by the account's keys. What they may do is decided in `access`.

mod access;
mod token;

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use orrery_model::Error;
use orrery_model::signing::AccountKey;
use orrery_node::Keys;

pub use self::access::{Confinement, authorize};
pub use self::token::Claims;

/// How far a signature's date may lie from this node's clock, either way.
const SKEW_SECONDS_MAX: u64 = 15 * 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credential {
    /// With the key's name in the connection Secret.
    Key {
        name: &'static str,
        is_read_only: bool,
    },
    Token(Claims),
}

/// For the audit log. It reveals nothing with which to sign.
impl fmt::Display for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Credential::Key { name, .. } => f.write_str(name),
            Credential::Token(claims) => claims.permission().self_link().fmt(f),
        }
    }
}

/// Keeps the node's keys ready to sign with, and follows their rotation.
pub struct Keyrings(ArcSwap<Keyring>);

impl Keyrings {
    pub fn new(keys: Arc<Keys>) -> Keyrings {
        Keyrings(ArcSwap::from_pointee(Keyring::new(keys)))
    }

    pub fn of(&self, keys: Arc<Keys>) -> Arc<Keyring> {
        let known = self.0.load_full();
        if Arc::ptr_eq(&known.source, &keys) {
            return known;
        }
        let keyring = Arc::new(Keyring::new(keys));
        self.0.store(keyring.clone());
        keyring
    }
}

pub struct Keyring {
    source: Arc<Keys>,
    /// The primary key, the secondary, and then the read-only ones.
    keys: Vec<(AccountKey, Credential)>,
}

impl Keyring {
    pub fn new(source: Arc<Keys>) -> Keyring {
        let all = [
            (Some(&source.primary), "primaryKey", false),
            (Some(&source.secondary), "secondaryKey", false),
            (source.primary_readonly.as_ref(), "primaryReadonlyKey", true),
            (source.secondary_readonly.as_ref(), "secondaryReadonlyKey", true),
        ];
        let ready = |(bytes, name, is_read_only): (Option<&Vec<u8>>, _, _)| {
            Some((AccountKey::new(bytes?), Credential::Key { name, is_read_only }))
        };
        Keyring { keys: all.into_iter().filter_map(ready).collect(), source }
    }

    /// The key that made the signature, if one did.
    pub fn signer(&self, text: &[u8], signature: &[u8]) -> Option<Credential> {
        self.keys.iter().find(|(key, _)| key.verifies(text, signature)).map(|(_, credential)| *credential)
    }
}

/// Refuses a signature that is too old, or too new. Both times are in seconds since 1970.
pub fn check_date(date: u64, now: u64) -> Result<(), Error> {
    if date.abs_diff(now) > SKEW_SECONDS_MAX {
        return Err(Error::forbidden(format!(
            "The authorization token is not valid at the current time. Its date is {} seconds from this node's \
                 clock, and the limit is {SKEW_SECONDS_MAX}.",
            date.abs_diff(now)
        )));
    }
    Ok(())
}

pub fn unauthorized(message: impl Into<String>) -> Error {
    Error::new(401, message)
}
