//! The data folder: its lock, its format, and its free space.
//!
//! ```text
//! lock            held while a node runs
//! format.json     written before any data
//! store/          RocksDB
//! store.seal      how much of it has been synced
//! ballast         room to give back when the volume is full
//!
//! Kept until a person deletes them:
//! store.corrupt/  a store that could not be opened
//! store.damaged/  what was left of the logs of a store that had lost its last writes
//! store.fenced/   the store of a member that the account has gone on without
//! ```

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use orrery_store::{Examined, StoreError};
use serde::{Deserialize, Serialize};

use crate::NodeError;

/// Rises when a release writes something that earlier ones would misread.
const FORMAT: u32 = 2;

const LOCK_FILE: &str = "lock";
const FORMAT_FILE: &str = "format.json";
const STORE: &str = "store";
const CORRUPT: &str = "store.corrupt";
const DAMAGED: &str = "store.damaged";
const FENCED: &str = "store.fenced";
const BALLAST: &str = "ballast";
/// A person makes this file to have a node without peers go on with what it has left.
const ACCEPT_LOSS: &str = "accept-loss";

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct FormatFile {
    format: u32,
    written_by: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Volume {
    pub capacity_bytes: u64,
    pub available_bytes: u64,
}

impl Volume {
    /// Room for the journal and a compaction, which deletes need before they free anything.
    pub fn default_reserve_bytes(self) -> u64 {
        (self.capacity_bytes / 8).min(1 << 30)
    }
}

#[derive(Debug)]
pub struct DataFolder {
    path: PathBuf,
    rebuild_when_corrupt: bool,
    _lock: File,
}

impl DataFolder {
    pub fn open(path: &Path, rebuild_when_corrupt: bool) -> Result<DataFolder, NodeError> {
        let unwritable = |cause| NodeError::FolderUnwritable { path: path.into(), cause };
        fs::create_dir_all(path).map_err(unwritable)?;
        let lock = File::options().create(true).append(true).open(path.join(LOCK_FILE)).map_err(unwritable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => NodeError::FolderInUse(path.into()),
            TryLockError::Error(cause) => unwritable(cause),
        })?;
        let folder = DataFolder { path: path.into(), rebuild_when_corrupt, _lock: lock };
        match folder.read_format()? {
            Some(FormatFile { format, written_by }) if format > FORMAT => {
                return Err(NodeError::NewerFormat { path: path.into(), format, newest_known: FORMAT, written_by });
            }
            Some(_) => {}
            None => folder.write_format().map_err(unwritable)?,
        }
        Ok(folder)
    }

    pub fn store_path(&self) -> PathBuf {
        self.path.join(STORE)
    }

    /// `None` in a folder that holds no data yet.
    fn read_format(&self) -> Result<Option<FormatFile>, NodeError> {
        let path = self.path.join(FORMAT_FILE);
        match fs::read(&path).and_then(|json| Ok(serde_json::from_slice(&json)?)) {
            Ok(format) => Ok(Some(format)),
            Err(error) if error.kind() == ErrorKind::NotFound && !self.store_path().exists() => Ok(None),
            Err(error) => Err(NodeError::UnknownFormat { path, cause: error.to_string() }),
        }
    }

    /// To be called before anything is written to the store. One of format 1 needs no other change.
    pub fn raise_format(&self) -> io::Result<()> {
        if self.read_format().is_ok_and(|file| file.is_some_and(|file| file.format == FORMAT)) {
            return Ok(());
        }
        self.write_format()
    }

    fn write_format(&self) -> io::Result<()> {
        let format = FormatFile { format: FORMAT, written_by: env!("CARGO_PKG_VERSION").into() };
        let path = self.path.join(FORMAT_FILE);
        let draft = path.with_added_extension("new");
        let mut file = File::create(&draft)?;
        writeln!(file, "{}", serde_json::to_string(&format)?)?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        File::open(&self.path)?.sync_all()
    }

    /// Makes a fault of the running store into the node's last words. What is damaged is dealt with at the next start.
    pub fn stop_for(&self, cause: StoreError) -> NodeError {
        let advice = match cause {
            StoreError::Bug(_) => "nothing has been changed because of it; please report it".into(),
            _ => format!("check the volume under {}, and start the node again", self.path.display()),
        };
        NodeError::Store { cause, advice }
    }

    /// The same for a store that cannot be opened. A corrupt one is first set aside, if that is allowed.
    pub fn give_up(&self, cause: StoreError) -> NodeError {
        let advice = match cause {
            StoreError::Corrupt(_) if self.rebuild_when_corrupt => self.set_aside(CORRUPT),
            StoreError::Corrupt(_) => format!(
                "nothing has been deleted: restore {} or, if other nodes hold the data, empty it and start the node again",
                self.path.display()
            ),
            cause => return self.stop_for(cause),
        };
        NodeError::Store { cause, advice }
    }

    pub fn fence(&self, reason: String) -> NodeError {
        NodeError::Fenced { reason, advice: self.set_aside(FENCED) }
    }

    /// Never twice: a fault that returns is not one that refilling cures, and the first store may still be wanted.
    fn set_aside(&self, name: &str) -> String {
        let (store, aside) = (self.store_path(), self.path.join(name));
        // The seal goes last. Without its store it shows that the store is missing, and this then runs again.
        let moved = || {
            unless_missing(fs::rename(&store, &aside))
                .and_then(|()| unless_missing(fs::remove_file(Examined::seal_of(&store))))
        };
        if aside.exists() && store.exists() {
            format!("this has happened before: delete {} to let the node be rebuilt once more", aside.display())
        } else if let Err(error) = moved() {
            format!("it could not be set aside ({error}): empty {} and start the node again", self.path.display())
        } else {
            format!("it is now in {}, and the node will be refilled when it starts again", aside.display())
        }
    }

    /// For a store that has lost its last writes, and has no other node to get them back from.
    pub fn refuse_loss(&self, loss: &str) -> NodeError {
        let cause = StoreError::Corrupt(loss.into());
        if self.rebuild_when_corrupt {
            return self.give_up(cause);
        }
        let (folder, consent) = (self.path.display(), self.path.join(ACCEPT_LOSS));
        let advice = format!(
            "nothing has been deleted: restore {folder} or, to go on without those writes, make an empty file {}",
            consent.display()
        );
        NodeError::Store { cause, advice }
    }

    pub fn accepts_loss(&self) -> bool {
        self.path.join(ACCEPT_LOSS).exists()
    }

    /// Consent is to one loss.
    pub fn spend_consent(&self) -> io::Result<()> {
        unless_missing(fs::remove_file(self.path.join(ACCEPT_LOSS)))
    }

    /// Gives each file a second name, so that it outlives the store's deleting it.
    pub fn keep_damaged(&self, files: &[PathBuf]) -> io::Result<()> {
        let folder = self.path.join(DAMAGED);
        fs::create_dir_all(&folder)?;
        for (file, kept) in files.iter().filter_map(|file| Some((file, folder.join(file.file_name()?)))) {
            if !kept.exists() {
                fs::hard_link(file, &kept).or_else(|_| fs::copy(file, &kept).map(drop))?;
            }
        }
        File::open(folder)?.sync_all()
    }

    pub fn ballast_bytes(&self) -> u64 {
        self.path.join(BALLAST).metadata().map_or(0, |file| file.len())
    }

    pub fn set_ballast(&self, bytes: u64) -> io::Result<()> {
        let path = self.path.join(BALLAST);
        unless_missing(fs::remove_file(&path))?;
        if bytes == 0 {
            return Ok(());
        }
        let allocated = nix::fcntl::posix_fallocate(File::create(&path)?, 0, bytes.try_into().unwrap_or_default());
        allocated.map_err(io::Error::from).inspect_err(|_| drop(fs::remove_file(&path)))
    }

    pub fn volume(&self) -> io::Result<Volume> {
        let stats = nix::sys::statvfs::statvfs(&self.path)?;
        // The width of these fields differs between systems.
        let bytes = |blocks| (u128::from(blocks) * u128::from(stats.fragment_size())) as u64;
        Ok(Volume { capacity_bytes: bytes(stats.blocks()), available_bytes: bytes(stats.blocks_available()) })
    }

    pub fn store_bytes(&self) -> u64 {
        size_of_files(&self.store_path())
    }

    /// The folders that wait for a person to delete them.
    pub fn kept_aside(&self) -> impl Iterator<Item = PathBuf> {
        [CORRUPT, DAMAGED, FENCED].into_iter().map(|name| self.path.join(name)).filter(|folder| folder.exists())
    }

    pub fn set_aside_bytes(&self) -> u64 {
        self.kept_aside().map(|folder| size_of_files(&folder)).sum()
    }
}

fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Files that a compaction removes meanwhile are left out.
fn size_of_files(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|metadata| metadata.len()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(path: &Path) -> String {
        DataFolder::open(path, false).unwrap_err().to_string()
    }

    #[test]
    fn a_folder_serves_one_node_at_a_time() {
        let temporary = tempfile::tempdir().unwrap();
        let first = DataFolder::open(temporary.path(), false).unwrap();
        assert!(refusal(temporary.path()).contains("in use by another node"));
        drop(first);
        DataFolder::open(temporary.path(), false).unwrap();
    }

    #[test]
    fn a_newer_format_is_refused_by_name_and_left_alone() {
        let temporary = tempfile::tempdir().unwrap();
        let newer = r#"{"format": 7, "writtenBy": "3.1.4", "more": true}"#;
        fs::write(temporary.path().join(FORMAT_FILE), newer).unwrap();
        assert!(refusal(temporary.path()).contains("has format 7, written by Orrery 3.1.4"));
        assert_eq!(fs::read_to_string(temporary.path().join(FORMAT_FILE)).unwrap(), newer);
    }

    #[test]
    fn data_of_no_stated_format_is_refused() {
        let temporary = tempfile::tempdir().unwrap();
        fs::create_dir(temporary.path().join(STORE)).unwrap();
        assert!(refusal(temporary.path()).contains("cannot tell the format"));
        fs::write(temporary.path().join(FORMAT_FILE), "1").unwrap();
        assert!(refusal(temporary.path()).contains("cannot tell the format"));
    }

    #[test]
    fn a_folder_that_cannot_be_made_is_named() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(refusal(&file.path().join("data")).starts_with("cannot write to the data folder"));
    }

    #[test]
    fn only_corrupt_data_is_set_aside_only_when_allowed_and_only_once() {
        let temporary = tempfile::tempdir().unwrap();
        let is_set_aside = |allowed, cause| {
            let folder = DataFolder::open(temporary.path(), allowed).unwrap();
            fs::create_dir_all(folder.store_path()).unwrap();
            folder.give_up(cause);
            !folder.store_path().exists()
        };
        assert!(!is_set_aside(true, StoreError::Io("no space".into())));
        assert!(!is_set_aside(true, StoreError::Bug("a row does not decode".into())));
        assert!(!is_set_aside(false, StoreError::Corrupt("checksum".into())));
        assert!(is_set_aside(true, StoreError::Corrupt("checksum".into())));
        assert!(!is_set_aside(true, StoreError::Corrupt("checksum".into())));
    }
}
