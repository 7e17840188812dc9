//! Master-key signatures: what a client signs, and so what the gateway verifies.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use ring::hmac;

use crate::Error;
use crate::rid::Rid;

/// An account key, ready to sign. It cannot be printed.
#[derive(Clone)]
pub struct AccountKey(hmac::Key);

impl fmt::Debug for AccountKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AccountKey")
    }
}

impl AccountKey {
    /// Space around the key, such as a file's last newline, is ignored.
    pub fn from_base64(text: &str) -> Result<AccountKey, Error> {
        // The decoder's own error quotes a part of the key.
        let bytes = STANDARD.decode(text.trim()).ok().filter(|bytes| !bytes.is_empty());
        let bytes = bytes.ok_or_else(|| Error::bad_request("The account key is empty or is not base64."))?;
        Ok(AccountKey::new(&bytes))
    }

    pub fn new(bytes: &[u8]) -> AccountKey {
        AccountKey(hmac::Key::new(hmac::HMAC_SHA256, bytes))
    }

    pub fn sign(&self, text: &[u8]) -> hmac::Tag {
        hmac::sign(&self.0, text)
    }

    /// Compares in constant time.
    pub fn verifies(&self, text: &[u8], signature: &[u8]) -> bool {
        hmac::verify(&self.0, text, signature).is_ok()
    }

    /// The `authorization` header of a request. `path` is percent-encoded, and `date` is its `x-ms-date`.
    pub fn authorization(&self, verb: &str, path: &str, date: &str) -> String {
        let signature = STANDARD.encode(self.sign(&Signed::of_path(path).text(verb, date, "")));
        format!("type%3Dmaster%26ver%3D1.0%26sig%3D{}", utf8_percent_encode(&signature, NON_ALPHANUMERIC))
    }
}

/// The part of a request's path that is signed. It is still percent-encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signed<'a> {
    pub resource_type: &'a str,
    pub link: &'a str,
    /// A link of rids shrinks to its last one, in lower case.
    pub by_rid: bool,
}

impl<'a> Signed<'a> {
    pub fn of_path(path: &'a str) -> Signed<'a> {
        let path = path.trim_start_matches('/');
        let path = path.strip_suffix('/').unwrap_or(path);
        let (owner, last) = path.rsplit_once('/').unwrap_or(("", path));
        let names_a_feed = path.bytes().filter(|byte| *byte == b'/').count() % 2 == 0;
        let (resource_type, link) = match owner.strip_suffix("/operations") {
            Some(container) if last == "partitionkeydelete" && !names_a_feed => ("colls", container),
            _ if names_a_feed => (last, owner),
            _ => (owner.rsplit('/').next().unwrap_or_default(), path),
        };
        let mut segments = link.split('/');
        let by_rid = match (segments.next(), segments.next()) {
            (Some("offers"), _) => true,
            (_, Some(database)) if database.ends_with(['=', 'D', 'd']) => {
                matches!(Rid::parse(&percent_decode_str(database).decode_utf8_lossy()), Some(Rid::Database(_)))
            }
            _ => false,
        };
        Signed { resource_type, link, by_rid }
    }

    /// The string to sign. SDKs leave `date`, the standard header, empty.
    pub fn text(&self, verb: &str, x_ms_date: &str, date: &str) -> Vec<u8> {
        let mut text = Vec::with_capacity(self.link.len() + 96);
        let lower_line = |text: &mut Vec<u8>, part: &str| {
            text.extend(part.bytes().map(|byte| byte.to_ascii_lowercase()));
            text.push(b'\n');
        };
        lower_line(&mut text, verb);
        lower_line(&mut text, self.resource_type);
        if self.by_rid {
            let last = self.link.rsplit('/').next().unwrap_or_default();
            text.extend(percent_decode_str(last).map(|byte| byte.to_ascii_lowercase()));
        } else {
            text.extend(percent_decode_str(self.link));
        }
        text.push(b'\n');
        lower_line(&mut text, x_ms_date);
        lower_line(&mut text, date);
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_match_the_sdks() {
        let key = AccountKey::from_base64(&STANDARD.encode((0..64).collect::<Vec<u8>>())).unwrap();
        for (verb, path, signature) in [
            ("GET", "/", "dSlOs/8/x3P/Pz9RLIk5C8MyzPx+KNtNZ7oBp/4mCk4="),
            ("GET", "/dbs/Db1/colls/C1/docs/a%20b", "TRBLpeCUVo0PsEUYO3po3f4j1ycKe8dPCOcQ/7FKXf0="),
            ("PUT", "/offers/AbCd", "UkwjGZ/vsnM7memaFEIh5DHfvjHW/6VmEGbdgUgZS0I="),
        ] {
            let header = key.authorization(verb, path, "Thu, 01 Jan 2026 00:00:00 GMT");
            assert_eq!(percent_decode_str(&header).decode_utf8_lossy(), format!("type=master&ver=1.0&sig={signature}"));
        }
    }

    #[test]
    fn names_keep_their_case_and_rids_stand_alone() {
        for (path, lines) in [
            ("/dbs", "dbs\n"),
            ("/offers/", "offers\n"),
            ("/dbs/D/colls/C/docs", "docs\ndbs/D/colls/C"),
            ("/dbs/D/colls/C/docs/a%20b%2B%25%C3%A9%40/", "docs\ndbs/D/colls/C/docs/a b+%é@"),
            ("/dbs/D/colls/C/docs/a%20b+%25%C3%A9@", "docs\ndbs/D/colls/C/docs/a b+%é@"),
            ("/dbs/AQAAAA==/colls/AQAAAIAAAAE=/pkranges", "pkranges\naqaaaiaaaae="),
            ("/dbs/AQAAAA%3D%3D/", "dbs\naqaaaa=="),
            ("/dbs/D/colls/C/operations/partitionkeydelete", "colls\ndbs/D/colls/C"),
        ] {
            assert_eq!(Signed::of_path(path).text("GET", "X", ""), format!("get\n{lines}\nx\n\n").as_bytes(), "{path}");
        }
    }

    #[test]
    fn a_bad_key_is_not_quoted() {
        assert_eq!(
            AccountKey::from_base64("secret!").unwrap_err().message,
            "The account key is empty or is not base64."
        );
    }
}
