//! Reads the `authorization` header, and works out the text that it should have signed.

#[cfg(test)]
mod tests;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use orrery_gateway::auth::{Credential, Keyring, check_date, unauthorized};
use orrery_gateway::unsupported;
use orrery_model::Error;
use orrery_model::signing::Signed;
use percent_encoding::percent_decode_str;

use crate::headers::{self, Headers};

const AUTHORIZATION_BYTES_MAX: usize = 8 << 10;

/// `path` is still percent-encoded, and `now` is in seconds since 1970.
pub fn authenticate(
    keyring: &Keyring,
    method: &str,
    path: &str,
    headers: &Headers<'_>,
    now: u64,
) -> Result<Credential, Error> {
    let header = headers.authorization.ok_or_else(|| unauthorized("Required Header authorization is missing."))?;
    let malformed = || unauthorized("The authorization header must be type=…&ver=…&sig=…, percent-encoded.");
    if header.len() > AUTHORIZATION_BYTES_MAX {
        return Err(unauthorized(format!("The authorization header is over {AUTHORIZATION_BYTES_MAX} bytes long.")));
    }
    let header = percent_decode_str(header).decode_utf8().map_err(|_| malformed())?;
    let field = |name| header.split('&').find_map(|field| field.strip_prefix(name)).ok_or_else(malformed);
    match (field("type=")?, field("sig=")?) {
        ("master", signature) => check_signature(keyring, method, path, headers, signature, now),
        ("resource", token) => keyring.check_token(token, now).map(Credential::Token),
        ("aad", _) => Err(unauthorized(unsupported("Microsoft Entra ID. Use a key or a resource token").message)),
        _ => Err(malformed()),
    }
}

fn check_signature(
    keyring: &Keyring,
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
    let signer = |text: Vec<u8>| keyring.signer(&text, &signature);

    // A proxy may have added `Date`. It goes unsigned only when `x-ms-date`, which then counts, is signed.
    let unsigned_date = headers.x_ms_date.and(headers.date).map(|_| "");
    let mut dates = [headers.date.unwrap_or_default()].into_iter().chain(unsigned_date);
    let Some(credential) = dates.find_map(|date| readings(path).find_map(|link| signer(text(link, date)))) else {
        let expected = text(Signed::of_path(path), headers.date.unwrap_or_default());
        return Err(unauthorized(format!(
            "The input authorization token can't serve the request. The key is wrong, or another text was signed \
                 than this: {:?}",
            String::from_utf8_lossy(&expected[..expected.len().min(2000)])
        )));
    };
    check_date(date, now)?;
    Ok(credential)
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
