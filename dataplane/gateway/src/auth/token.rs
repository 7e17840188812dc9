//! Resource tokens: a reference to a permission and a time, signed with the account's key.
//!
//! A token holds no rights of its own. They are looked up for each request, so changing or deleting the permission, or
//! replacing both keys, ends it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use orrery_model::rid::UserId;
use orrery_model::{Error, Rid};

use super::{Keyring, unauthorized};

/// No request's signed text starts so, which keeps a token and a signature from standing in for each other.
const PURPOSE: &[u8] = b"\0resource token\0";
const CLAIMS_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claims {
    pub user: UserId,
    pub permission: u64,
    /// The permission's `granted` when the token was made.
    pub granted: u64,
    /// In seconds since 1970.
    pub expires: u64,
}

impl Claims {
    pub fn permission(&self) -> Rid {
        Rid::Permission(self.user, self.permission)
    }
}

impl Keyring {
    pub fn issue_token(&self, claims: Claims) -> String {
        let claims = [claims.user.0, claims.permission, claims.granted, claims.expires].map(u64::to_be_bytes);
        let (primary, _) = &self.keys[0];
        let signature = primary.sign(&[PURPOSE, claims.as_flattened()].concat());
        let token = URL_SAFE_NO_PAD.encode([claims.as_flattened(), signature.as_ref()].concat());
        format!("type=resource&ver=1&sig={token}")
    }

    pub fn check_token(&self, token: &str, now: u64) -> Result<Claims, Error> {
        let forged = || unauthorized("The resource token was not issued with a present key of this account.");
        let bytes = URL_SAFE_NO_PAD.decode(token).map_err(|_| forged())?;
        let (claims, signature) = bytes.split_at_checked(CLAIMS_BYTES).ok_or_else(forged)?;
        let text = [PURPOSE, claims].concat();
        // The secondary counts too, so that tokens outlive a rotation that moves the primary there.
        if !self.keys[..2].iter().any(|(key, _)| key.verifies(&text, signature)) {
            return Err(forged());
        }
        let [user, permission, granted, expires] =
            std::array::from_fn(|index| u64::from_be_bytes(claims.as_chunks().0[index]));
        if now >= expires {
            let message = "The resource token is not valid at the current time: it has expired. Ask for a new one.";
            return Err(Error::forbidden(message));
        }
        Ok(Claims { user: UserId(user), permission, granted, expires })
    }
}
