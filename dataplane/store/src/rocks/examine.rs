//! Looks a store over without changing it.
//!
//! Opening a store for writing deletes every file that its manifest does not name, and every log that it has replayed.
//! If the manifest or a log is damaged, those files are the data. So each store is first opened for reading alone.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use rocksdb::{DB, DBRecoveryMode, ErrorKind};

use super::settings::{RocksOptions, Settings};
use super::tally::{self, Seal};
use super::{RocksDisk, Writer, rewrite};
use crate::{Disk, Result, StoreError};

/// A store that holds some prefix of what was written to it. Anything worse is [`StoreError::Corrupt`].
pub struct Examined {
    folder: PathBuf,
    options: RocksOptions,
    /// `None` for a store that is yet to be made.
    read_only: Option<RocksDisk>,
    batches: u64,
    loss: Option<String>,
    has_damaged_log: bool,
}

impl Examined {
    pub fn new(folder: &Path, options: RocksOptions) -> Result<Examined> {
        rewrite::finish_exchange(folder)?;
        let sealed = Seal::read(folder);
        let mut examined = Examined {
            folder: folder.into(),
            options,
            read_only: None,
            batches: 0,
            loss: None,
            has_damaged_log: false,
        };
        if sealed == 0 && !files(folder)?.iter().any(|file| holds_rows(file)) {
            return Ok(examined);
        }
        let mut settings = Settings::new(options)?;
        let read = |settings: &Settings| {
            DB::open_cf_descriptors_read_only(&settings.database, folder, settings.families(), false)
        };
        let db = read(&settings).or_else(|error| {
            if error.kind() != ErrorKind::Corruption {
                return Err(damage_in_opening(error));
            }
            settings.database.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
            (examined.loss, examined.has_damaged_log) =
                (Some(format!("its write-ahead log is damaged ({error})")), true);
            read(&settings).map_err(damage_in_opening)
        })?;
        for table in db.live_files()? {
            let found = folder.join(table.name.trim_start_matches('/')).metadata().map(|file| file.len());
            if found.ok() != Some(table.size as u64) {
                return Err(StoreError::Corrupt(format!("the table {} is missing or cut short", table.name)));
            }
        }
        examined.batches = tally::read(&db)?;
        if examined.batches < sealed {
            let lost = sealed - examined.batches;
            examined.loss =
                Some(format!("it lacks the last {lost} batches that were synced: a log is damaged or gone"));
        } else if sealed == 0 && !files(folder)?.iter().any(|file| file.extension().is_some_and(|kind| kind == "log")) {
            // RocksDB always leaves one, if only an empty one.
            (examined.loss, examined.has_damaged_log) =
                (Some("its write-ahead log and its seal are gone".into()), true);
        }
        examined.read_only = Some(RocksDisk::new(db, folder, settings, Writer::default(), false));
        Ok(examined)
    }

    /// The file that goes with a store, and must go when the store does.
    pub fn seal_of(folder: &Path) -> PathBuf {
        Seal::path(folder)
    }

    pub fn disk(&self) -> Option<&dyn Disk> {
        self.read_only.as_ref().map(|disk| disk as _)
    }

    /// How it is known to lack writes that were synced.
    pub fn loss(&self) -> Option<&str> {
        self.loss.as_deref()
    }

    /// The files that [`open`](Self::open) may delete or cut short: all but the tables in use.
    pub fn perishable_files(&self) -> Result<Vec<PathBuf>> {
        let tables = self.read_only.as_ref().map(|disk| disk.db.live_files()).transpose()?.unwrap_or_default();
        let tables =
            BTreeSet::from_iter(tables.iter().map(|table| self.folder.join(table.name.trim_start_matches('/'))));
        let is_manifest =
            |file: &Path| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"MANIFEST"));
        let mut files = files(&self.folder)?;
        files.retain(|file| (holds_rows(file) || is_manifest(file)) && !tables.contains(file));
        Ok(files)
    }

    /// The seal stays as it is until the first sync, so a loss is found again until something has recorded it.
    pub fn open(self) -> Result<RocksDisk> {
        let Examined { folder, options, read_only, batches, loss, has_damaged_log } = self;
        drop(read_only);
        let mut settings = Settings::new(options)?;
        let seal = Seal::open(&folder)?;
        if has_damaged_log {
            // Once this has run the damage is gone, so the seal must tell of it.
            seal.set(Seal::read(&folder).max(batches + 1))?;
            // Without its checks, RocksDB would skip the damaged record and replay those behind it.
            let mut recovering = settings.database.clone();
            recovering.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
            DB::open_cf_descriptors(&recovering, &folder, settings.families())?;
        }
        if options.is_cramped {
            settings.database = settings.database.get_options_from_string("avoid_flush_during_recovery=true")?;
        }
        let db = DB::open_cf_descriptors(&settings.for_writing(), &folder, settings.families())?;
        let writer = Writer { batches: tally::read(&db)?, seal: Some(seal), ..Writer::default() };
        Ok(RocksDisk::new(db, &folder, settings, writer, loss.is_some()))
    }
}

fn files(folder: &Path) -> Result<Vec<PathBuf>> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.map(|entry| Ok(entry?.path())).collect(),
    }
}

fn holds_rows(file: &Path) -> bool {
    file.extension().is_some_and(|kind| kind == "sst" || kind == "log")
        && file.metadata().is_ok_and(|file| file.len() > 0)
}

/// A store that holds rows has every file and column family, so one that is missing is damage too.
fn damage_in_opening(error: rocksdb::Error) -> StoreError {
    match error.kind() {
        ErrorKind::IOError if !error.as_ref().contains("No such file") => error.into(),
        _ => StoreError::Corrupt(error.into_string()),
    }
}

impl RocksDisk {
    /// Refuses a store that has lost writes. [`Examined`] leaves that choice to the caller.
    pub fn open(folder: &Path, options: RocksOptions) -> Result<RocksDisk> {
        let examined = Examined::new(folder, options)?;
        examined.loss().map_or(Ok(()), |loss| Err(StoreError::Corrupt(loss.into())))?;
        examined.open()
    }
}
