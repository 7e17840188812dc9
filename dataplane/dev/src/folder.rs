//! The data folder: who holds it, and what `dev` keeps there beside the nodes' own data.
//!
//! ```text
//! lock            held by `dev` and all its children
//! dev.json        what the operator would keep in Kubernetes: the resources last applied, and the nodes that exist
//! founding.json   written once
//! control.json    addresses and faults, which the nodes watch
//! authority/ tls/ keys/ logs/NODE.log nodes/NODE/
//! ```

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use orrery_admin::pki::{Authority, CA_FILE, LEAF_LIFETIME};
use orrery_admin::{Credentials, FoundingRecord};
use orrery_crds::{Container, CosmosAccount};
use orrery_model::account::Founding;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const LOCK: &str = "lock";
const SAVED: &str = "dev.json";
const FOUNDING: &str = "founding.json";
const TEMPORARY_PREFIX: &str = "data-";
const FORMAT: u32 = 1;
/// The nodes of a `dev` that was killed take a moment to follow it.
const LOCK_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Saved {
    /// Rises with every start and edit.
    pub generation: i64,
    pub account: Option<CosmosAccount>,
    /// As the catalog last accepted them.
    pub containers: Vec<Container>,
    /// With their regions; the witness has none. A node stays here until the catalog has let it go.
    pub nodes: BTreeMap<String, Option<String>>,
    /// Some container has asked for a drainer or a copy, and may have been kept since its resource was removed.
    pub drainers: bool,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    contents: T,
}

pub struct Folder {
    path: PathBuf,
    temporary: bool,
    lock: File,
}

impl Folder {
    /// With no `chosen` folder, a temporary one is made, and removed when this is dropped.
    pub fn open(chosen: Option<&Path>, port: u16) -> anyhow::Result<Folder> {
        let path = match chosen {
            Some(path) => std::path::absolute(path).context("--data names no folder")?,
            None => {
                let parent = crate::control::private_folder(&std::env::temp_dir())?;
                remove_abandoned(&parent);
                parent.join(format!("{TEMPORARY_PREFIX}{port}"))
            }
        };
        let name = path.display();
        let unwritable = |error| anyhow!("cannot write to {name} ({error}): choose another folder with --data");
        fs::create_dir_all(&path).map_err(unwritable)?;
        let mut entries = fs::read_dir(&path).map_err(unwritable)?.flatten().map(|entry| entry.file_name());
        let unused = entries.all(|entry| entry == "lost+found" || entry.as_encoded_bytes().starts_with(b"."));
        ensure!(
            unused || path.join(LOCK).exists() || path.join(SAVED).exists(),
            "{name} holds files that `orrery dev` did not make: choose an empty or new folder with --data"
        );

        let lock = OpenOptions::new().append(true).create(true).open(path.join(LOCK)).map_err(unwritable)?;
        let asked = Instant::now();
        while let Err(error) = lock.try_lock() {
            match error {
                TryLockError::Error(error) => return Err(unwritable(error)),
                TryLockError::WouldBlock if asked.elapsed() < LOCK_WAIT => std::thread::sleep(LOCK_WAIT / 100),
                TryLockError::WouldBlock => {
                    bail!("{name} is in use by another `orrery dev`: stop that one, or choose another --data")
                }
            }
        }
        for part in ["authority", "tls", "keys", "logs", "nodes"] {
            let part = path.join(part);
            if chosen.is_none() {
                let _ = fs::remove_dir_all(&part);
            }
            let mode = if part.ends_with("tls") || part.ends_with("logs") { 0o755 } else { 0o700 };
            DirBuilder::new().recursive(true).mode(mode).create(part).map_err(unwritable)?;
        }
        if chosen.is_none() {
            let _ = [SAVED, FOUNDING].map(|file| fs::remove_file(path.join(file)));
        }
        Ok(Folder { path, temporary: chosen.is_none(), lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_temporary(&self) -> bool {
        self.temporary
    }

    /// For a child's standard input. The folder then counts as in use for as long as the child lives.
    pub fn share_lock(&self) -> io::Result<File> {
        self.lock.try_clone()
    }

    pub fn tls(&self) -> PathBuf {
        self.path.join("tls")
    }

    pub fn ca_file(&self) -> PathBuf {
        self.tls().join(CA_FILE)
    }

    pub fn keys(&self) -> PathBuf {
        self.path.join("keys")
    }

    pub fn control_file(&self) -> PathBuf {
        self.path.join("control.json")
    }

    pub fn logs(&self) -> PathBuf {
        self.path.join("logs")
    }

    pub fn node_data(&self, node: &str) -> PathBuf {
        self.path.join("nodes").join(node)
    }

    pub fn is_founded(&self) -> bool {
        self.path.join(FOUNDING).exists()
    }

    pub fn saved(&self) -> anyhow::Result<Saved> {
        if let Some(Versioned::<serde_json::Value> { format, .. }) = self.read(SAVED)? {
            let name = self.path.display();
            ensure!(format <= FORMAT, "{name} has format {format}, and this orrery knows {FORMAT}: use a newer one");
        }
        Ok(self.read(SAVED)?.unwrap_or_default())
    }

    pub fn save(&self, saved: &Saved) -> anyhow::Result<()> {
        self.write(SAVED, &serde_json::to_vec_pretty(&Versioned { format: FORMAT, contents: saved })?)
    }

    /// The authority lasts as long as the folder, so that it needs trusting once. The certificate is new at each start.
    pub fn issue_certificate(&self, account: &str, hosts: &[String]) -> anyhow::Result<Credentials> {
        let (certificate, key, now) = ("authority/ca.crt", "authority/ca.key", SystemTime::now());
        let authority = match [certificate, key].map(|file| fs::read_to_string(self.path.join(file))) {
            [Ok(certificate), Ok(key)] => Authority::from_pem(&certificate, &key)
                .with_context(|| format!("remove {}/authority to get a new one", self.path.display()))?,
            _ => {
                let authority = Authority::generate(account, now)?;
                self.write(key, authority.key_pem().as_bytes())?;
                self.write(certificate, authority.certificate_pem().as_bytes())?;
                authority
            }
        };
        let mut hosts = [&["localhost", "127.0.0.1", "::1"].map(String::from), hosts].concat();
        hosts.sort();
        hosts.dedup();
        let credentials = authority.issue_node(&hosts, now, LEAF_LIFETIME)?;
        credentials.write(&self.tls())?;
        Ok(credentials)
    }

    /// The other three keys are drawn once, for those who want to try a secondary or a read-only key.
    pub fn write_keys(&self, primary: &str) -> anyhow::Result<()> {
        self.write("keys/primaryKey", primary.as_bytes())?;
        for file in ["keys/secondaryKey", "keys/primaryReadonlyKey", "keys/secondaryReadonlyKey"] {
            if !self.path.join(file).exists() {
                self.write(file, BASE64_STANDARD.encode(rand::random::<[u8; 64]>()).as_bytes())?;
            }
        }
        Ok(())
    }

    fn read<T: DeserializeOwned>(&self, file: &str) -> anyhow::Result<Option<T>> {
        let path = self.path.join(file);
        match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read
                .and_then(|bytes| Ok(Some(serde_json::from_slice(&bytes)?)))
                .with_context(|| format!("cannot read {}", path.display())),
        }
    }

    /// In one step, and durably unless the folder is temporary.
    fn write(&self, file: &str, contents: &[u8]) -> anyhow::Result<()> {
        let path = self.path.join(file);
        let draft = path.with_added_extension("new");
        let sync = |file: &File| if self.temporary { Ok(()) } else { file.sync_all() };
        let replace = || {
            let mut opened = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            opened.write_all(contents)?;
            sync(&opened)?;
            fs::rename(&draft, &path)?;
            sync(&File::open(path.parent().unwrap_or(&self.path))?)
        };
        replace().with_context(|| format!("cannot write {}", path.display()))
    }
}

impl FoundingRecord for Folder {
    async fn load(&self) -> Result<Option<Founding>, String> {
        self.read(FOUNDING).map_err(|error| format!("{error:#}"))
    }

    async fn create(&self, founding: &Founding) -> Result<Founding, String> {
        if let Some(standing) = self.load().await? {
            return Ok(standing);
        }
        let json = serde_json::to_vec_pretty(founding).map_err(|error| error.to_string())?;
        self.write(FOUNDING, &json).map(|()| founding.clone()).map_err(|error| format!("{error:#}"))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if self.temporary {
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}

/// Removes the temporary folders that a killed `dev` left behind. One without a saved state may be just starting.
fn remove_abandoned(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let folder = entry.path();
        if entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX)
            && folder.join(SAVED).exists()
            && let Ok(lock) = File::open(folder.join(LOCK))
            && lock.try_lock().is_ok()
        {
            let _ = fs::remove_dir_all(folder);
        }
    }
}
