//! The account's keys, from a folder laid out as their Kubernetes Secret is.

use std::io::ErrorKind;
use std::path::Path;
use std::{fmt, fs};

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::NodeError;

/// Decoded from base64. None is empty.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    pub primary: Vec<u8>,
    pub secondary: Vec<u8>,
    pub primary_readonly: Option<Vec<u8>>,
    pub secondary_readonly: Option<Vec<u8>>,
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keys").finish_non_exhaustive()
    }
}

impl Keys {
    pub(crate) fn read(folder: &Path) -> Result<Keys, NodeError> {
        let unusable = |cause| NodeError::Unusable { flag: "--keys", path: folder.into(), cause };
        let optional = |name| read_key(folder, name).map_err(unusable);
        let required = |name| optional(name)?.ok_or_else(|| unusable(format!("{name} is missing or empty")));
        Ok(Keys {
            primary: required("primaryKey")?,
            secondary: required("secondaryKey")?,
            primary_readonly: optional("primaryReadonlyKey")?,
            secondary_readonly: optional("secondaryReadonlyKey")?,
        })
    }

    /// For a node that was given none: nobody can sign with these.
    pub(crate) fn unguessable() -> Keys {
        let [primary, secondary] = rand::random::<[[u8; 32]; 2]>().map(Vec::from);
        Keys { primary, secondary, primary_readonly: None, secondary_readonly: None }
    }
}

fn read_key(folder: &Path, name: &str) -> Result<Option<Vec<u8>>, String> {
    let text = match fs::read(folder.join(name)) {
        Ok(text) => text,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(format!("{name}: {error}")),
    };
    // Editors add a byte-order mark and line ends, and `base64` wraps a key of 64 bytes.
    let mut text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text).to_vec();
    text.retain(|byte| !byte.is_ascii_whitespace());
    // The decoder's own message would quote a part of the key.
    let key = BASE64_STANDARD.decode(text).map_err(|_| format!("{name} is not base64"))?;
    Ok(Some(key).filter(|key| !key.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(files: &[(&str, &str)]) -> Result<Keys, String> {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        Keys::read(folder.path()).map_err(|error| error.to_string())
    }

    #[test]
    fn keys_are_read_as_people_save_them() {
        let keys =
            read(&[("primaryKey", "\u{feff}b25l\r\n"), ("secondaryKey", "dH\ndv\n"), ("primaryReadonlyKey", "")]);
        let expected =
            Keys { primary: b"one".into(), secondary: b"two".into(), primary_readonly: None, secondary_readonly: None };
        assert_eq!(keys, Ok(expected));
    }

    #[test]
    fn a_bad_key_is_named_but_not_quoted() {
        assert!(read(&[("primaryKey", "b25l"), ("secondaryKey", "\n")]).unwrap_err().ends_with("missing or empty"));
        assert!(read(&[("primaryKey", "secret!")]).unwrap_err().ends_with(": primaryKey is not base64"));
    }
}
