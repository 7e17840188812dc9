//! Who sent a request. What they may do is decided in [`access`].

mod access;
#[cfg(test)]
mod tests;
mod token;

use std::fmt;
use std::sync::Arc;

use arc_swap::ArcSwap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use orrery_model::Error;
use orrery_model::signing::{AccountKey, Signed};
use orrery_node::Keys;
use percent_encoding::percent_decode_str;

pub use self::access::{Confinement, authorize};
pub use self::token::{Claims, token_lifetime};
use crate::headers::{self, Headers};
use crate::route::unsupported;

/// How far a signature's date may lie from this node's clock, either way.
const SKEW_SECONDS_MAX: u64 = 15 * 60;
const AUTHORIZATION_BYTES_MAX: usize = 8 << 10;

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

    /// `path` is still percent-encoded, and `now` is in seconds since 1970.
    pub fn authenticate(&self, method: &str, path: &str, headers: &Headers<'_>, now: u64) -> Result<Credential, Error> {
        let header = headers.authorization.ok_or_else(|| unauthorized("Required Header authorization is missing."))?;
        let malformed = || unauthorized("The authorization header must be type=…&ver=…&sig=…, percent-encoded.");
        if header.len() > AUTHORIZATION_BYTES_MAX {
            return Err(unauthorized(format!(
                "The authorization header is over {AUTHORIZATION_BYTES_MAX} bytes long."
            )));
        }
        let header = percent_decode_str(header).decode_utf8().map_err(|_| malformed())?;
        let field = |name| header.split('&').find_map(|field| field.strip_prefix(name)).ok_or_else(malformed);
        match (field("type=")?, field("sig=")?) {
            ("master", signature) => self.check_signature(method, path, headers, signature, now),
            ("resource", token) => self.check_token(token, now).map(Credential::Token),
            ("aad", _) => Err(unauthorized(unsupported("Microsoft Entra ID. Use a key or a resource token").message)),
            _ => Err(malformed()),
        }
    }

    fn check_signature(
        &self,
        method: &str,
        path: &str,
        headers: &Headers<'_>,
        signature: &str,
        now: u64,
    ) -> Result<Credential, Error> {
        let date = headers.x_ms_date.or(headers.date).and_then(headers::epoch_seconds);
        let date = date.ok_or_else(|| unauthorized("The header x-ms-date is missing or is not an RFC 1123 date."))?;
        let signature = STANDARD.decode(signature).unwrap_or_default();
        let text = |signed: Signed<'_>, date| signed.text(method, headers.x_ms_date.unwrap_or_default(), date);
        let signer = |text: Vec<u8>| self.keys.iter().find(|(key, _)| key.verifies(&text, &signature));

        // A proxy may have added `Date`. It goes unsigned only when `x-ms-date`, which then counts, is signed.
        let unsigned_date = headers.x_ms_date.and(headers.date).map(|_| "");
        let mut dates = [headers.date.unwrap_or_default()].into_iter().chain(unsigned_date);
        let Some((_, credential)) = dates.find_map(|date| readings(path).find_map(|link| signer(text(link, date))))
        else {
            let expected = text(Signed::of_path(path), headers.date.unwrap_or_default());
            return Err(unauthorized(format!(
                "The input authorization token can't serve the request. The key is wrong, or another text was signed \
                 than this: {:?}",
                String::from_utf8_lossy(&expected[..expected.len().min(2000)])
            )));
        };
        if date.abs_diff(now) > SKEW_SECONDS_MAX {
            return Err(Error::forbidden(format!(
                "The authorization token is not valid at the current time. Its date is {} seconds from this node's \
                 clock, and the limit is {SKEW_SECONDS_MAX}.",
                date.abs_diff(now)
            )));
        }
        Ok(*credential)
    }
}

/// What an SDK may have signed for a path, the usual first.
fn readings(path: &str) -> impl Iterator<Item = Signed<'_>> {
    let usual = Signed::of_path(path);
    let others = std::iter::once_with(move || {
        let path = path.trim_end_matches('/');
        let other_type = match usual.resource_type {
            "colls" if path.ends_with("/operations/partitionkeydelete") => Some("partitionkey"),
            // The JavaScript SDK's reading of one conflict entry.
            "conflicts" if path.trim_start_matches('/').split('/').count() == 7 => Some("users"),
            _ => None,
        };
        // A database may have a name that looks like a rid.
        let by_name = usual.by_rid.then_some(Signed { by_rid: false, ..usual });
        [other_type.map(|resource_type| Signed { resource_type, ..usual }), by_name]
    });
    std::iter::once(usual).chain(others.flatten().flatten())
}

fn unauthorized(message: impl Into<String>) -> Error {
    Error::new(401, message)
}
