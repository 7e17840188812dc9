//! The data folder: its lock, its format, and its free space.
//!
//! ```text
//! lock            held while a node runs
//! format.json     written before any data
//! store/          RocksDB
//! store.corrupt/  data that was set aside, kept until a person deletes it
//! ```

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use orrery_store::StoreError;
use serde::{Deserialize, Serialize};

use crate::NodeError;

/// Rises when a release writes something that earlier ones would misread.
pub const FORMAT: u32 = 1;

const LOCK_FILE: &str = "lock";
const FORMAT_FILE: &str = "format.json";
const STORE: &str = "store";
const SET_ASIDE: &str = "store.corrupt";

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
    /// Room for the write-ahead log and a compaction, which deletes need before they free anything.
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
                return Err(NodeError::NewerFormat { path: path.into(), format, written_by });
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

    /// Makes a fault of the store into the node's last words. Corrupt data is first set aside, if that is allowed.
    /// It is never deleted, and never set aside twice: a fault that returns is not one that refilling cures.
    pub fn give_up(&self, cause: StoreError) -> NodeError {
        let (folder, aside) = (self.path.display(), self.path.join(SET_ASIDE));
        let advice = if !matches!(cause, StoreError::Corrupt(_)) {
            format!("check the volume under {folder}, and start the node again")
        } else if !self.rebuild_when_corrupt {
            format!("restore {folder} or, if other nodes hold the data, empty it and start the node again")
        } else if aside.exists() {
            format!("this has happened before: delete {} to let the node be rebuilt once more", aside.display())
        } else if let Err(error) = fs::rename(self.store_path(), &aside) {
            format!("it could not be set aside ({error}): empty {folder} and start the node again")
        } else {
            format!("it is now in {}, and the node will be refilled when it starts again", aside.display())
        };
        NodeError::Store { cause, advice }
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

    pub fn set_aside_bytes(&self) -> u64 {
        size_of_files(&self.path.join(SET_ASIDE))
    }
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
        assert!(!is_set_aside(false, StoreError::Corrupt("checksum".into())));
        assert!(is_set_aside(true, StoreError::Corrupt("checksum".into())));
        assert!(!is_set_aside(true, StoreError::Corrupt("checksum".into())));
    }
}
