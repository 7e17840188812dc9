//! The Kubernetes names of an account's parts.
//!
//! A name depends on its account and region alone, so adding a region never renames another. Two accounts can derive
//! the same name, and the operator then refuses the later one.

use icu_normalizer::DecomposingNormalizerBorrowed;
use ring::digest::{SHA256, digest};

/// A StatefulSet's pods carry its name and eleven more characters in a label, which holds 63.
const NAME_LENGTH_MAX: usize = 52;

/// What follows the account's name in its own StatefulSets and Services, and so cannot stand for a region.
const RESERVED: [&str; 2] = ["witness", "peers"];

/// The name of a region's StatefulSet and client Service: `shop-west-europe`.
///
/// A region whose name is more than ASCII words, or too long, gets a digest as well: `shop-zurich--4251685e`. No plain
/// name has two hyphens in a row, and validation refuses regions that differ only in case, spaces and hyphens.
pub fn region(account: &str, region: &str) -> String {
    let unaccented: String =
        DecomposingNormalizerBorrowed::new_nfkd().normalize(region).chars().filter(char::is_ascii).collect();
    let words: Vec<&str> = unaccented.split(|c: char| !c.is_ascii_alphanumeric()).filter(|w| !w.is_empty()).collect();
    let slug = words.join("-").to_ascii_lowercase();
    let name = format!("{account}-{slug}");

    let nothing_lost = !slug.is_empty() && slug == region.to_ascii_lowercase().replace(' ', "-");
    if nothing_lost && name.len() <= NAME_LENGTH_MAX && !RESERVED.contains(&slug.as_str()) {
        return name;
    }
    let suffix = format!("--{}", hex::encode(&digest(&SHA256, region.as_bytes()).as_ref()[..4]));
    let stem: String = name.chars().take(NAME_LENGTH_MAX - suffix.len()).collect();
    format!("{}{suffix}", stem.trim_end_matches('-'))
}

/// The name of a node and of its pod: `shop-west-europe-2`.
pub fn node(account: &str, region_name: &str, ordinal: u32) -> String {
    format!("{}-{ordinal}", region(account, region_name))
}

/// The name of the witness's StatefulSet.
pub fn witness(account: &str) -> String {
    format!("{account}-witness")
}

pub fn witness_node(account: &str) -> String {
    format!("{}-0", witness(account))
}

/// The headless Service under which every pod has its DNS name.
pub fn peers(account: &str) -> String {
    format!("{account}-peers")
}

pub fn connection_secret(account: &str) -> String {
    format!("{account}-connection")
}

/// The Secret with the generated certificate authority.
pub fn authority(account: &str) -> String {
    format!("{account}-node-authority")
}

/// The Secret with the certificate that the nodes load.
pub fn node_certificate(account: &str) -> String {
    format!("{account}-node-tls")
}

/// The Secret with the keys that the nodes load.
pub fn node_keys(account: &str) -> String {
    format!("{account}-node-keys")
}

/// The ConfigMap that names the disks which founded the account.
pub fn founding(account: &str) -> String {
    format!("{account}-founding")
}

/// The ConfigMap in which the operator remembers what it has accepted and delivered.
pub fn record(account: &str) -> String {
    format!("{account}-record")
}

pub fn backup(account: &str) -> String {
    format!("{account}-backup")
}
