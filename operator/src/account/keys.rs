//! Generates, rotates and checks an account's keys.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};

pub const PRIMARY: &str = "primaryKey";
const SECONDARY: &str = "secondaryKey";
/// Each key with its read-only twin. A pair is rotated together.
const PAIRS: [[&str; 2]; 2] = [[PRIMARY, "primaryReadonlyKey"], [SECONDARY, "secondaryReadonlyKey"]];
const KEY_BYTES: usize = 64;
const KEY_BYTES_MIN: usize = 16;

/// Base64 text, by name.
pub type Keys = BTreeMap<String, String>;

/// Keeps the keys among `existing`, except those of a pair that is to be rotated, and draws the missing ones.
pub fn generated(existing: &Keys, rotate: [bool; 2]) -> Keys {
    let key = |name: &str, rotate: bool| {
        let kept = existing.get(name).filter(|_| !rotate).cloned();
        (name.to_owned(), kept.unwrap_or_else(|| BASE64_STANDARD.encode(rand::random::<[u8; KEY_BYTES]>())))
    };
    PAIRS.iter().zip(rotate).flat_map(|(pair, rotate)| pair.map(|name| key(name, rotate))).collect()
}

/// The keys in a user's Secret, without the line ends and byte-order marks that tools add. No error quotes a key.
pub fn provided(secret: &Keys) -> Result<Keys, String> {
    let mut keys = Keys::new();
    for name in PAIRS.into_iter().flatten() {
        let Some(text) = secret.get(name) else {
            if [PRIMARY, SECONDARY].contains(&name) {
                return Err(format!("has no {name}: add it"));
            }
            continue;
        };
        let text: String = text.chars().filter(|c| !c.is_whitespace() && *c != '\u{feff}').collect();
        if !BASE64_STANDARD.decode(&text).is_ok_and(|key| key.len() >= KEY_BYTES_MIN) {
            let fix = "make one with `openssl rand -base64 64`";
            return Err(format!("has a {name} that is not base64 of at least {KEY_BYTES_MIN} bytes: {fix}"));
        }
        keys.insert(name.into(), text);
    }
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rotating_one_pair_keeps_the_other() {
        let before = generated(&Keys::new(), [false; 2]);
        assert_eq!(generated(&before, [false; 2]), before);
        let after = generated(&before, [true, false]);
        let changed: Vec<_> = after.keys().filter(|name| after[*name] != before[*name]).collect();
        assert_eq!(changed, PAIRS[0]);
    }

    #[test]
    fn a_users_keys_are_cleaned_or_refused_by_name() {
        let key = BASE64_STANDARD.encode([7; 64]);
        let wrapped = format!("\u{feff}{}\r\n{}\r\n", &key[..64], &key[64..]);
        let mut secret = Keys::from([(PRIMARY.into(), wrapped), ("note".into(), "ours".into())]);
        assert_eq!(provided(&secret).unwrap_err(), "has no secondaryKey: add it");

        secret.insert(SECONDARY.into(), "hunter2".into());
        let refusal = provided(&secret).unwrap_err();
        assert!(refusal.contains(SECONDARY) && !refusal.contains("hunter2"), "{refusal}");

        secret.insert(SECONDARY.into(), key.clone());
        assert_eq!(provided(&secret).unwrap(), Keys::from([(PRIMARY.into(), key.clone()), (SECONDARY.into(), key)]));
    }
}
