//! Looks a store over without changing it, and only then opens it.
//!
//! Opening a store for writing deletes every file that its manifest does not name, and frees the journal's segments. If
//! the manifest or a segment is damaged, those files are the data. So each store is first opened for reading alone.
//!
//! Three things must then agree. The tables say which batch their last checkpoint ended with. The journal must begin
//! there, or the manifest has lost a flush. And it must reach as far as the [`Seal`], or it has lost its end.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rocksdb::{DB, DBRecoveryMode, ErrorKind};

use super::checkpoint;
use super::database::{CHECKPOINT, Database, slot_key};
use super::logs::Logs;
use super::pace::Pace;
use super::record::Record;
use super::settings::{RocksOptions, Settings};
use super::view::RocksView;
use super::writer::{SLOTS, Writer};
use super::{RocksDisk, migration, rewrite};
use crate::journal::{Journal, Recovered, Seal, files};
use crate::overlay::{Overlaid, Overlay};
use crate::{Batch, Result, Space, StoreError, View};

/// A store that holds what [`Disk`](crate::Disk) promises after a crash, or would but for a [loss](Self::loss) at the
/// end of its logs. Anything worse is [`StoreError::Corrupt`].
#[derive(Default)]
pub struct Examined {
    folder: PathBuf,
    options: RocksOptions,
    /// `None` for a store that is yet to be made.
    read_only: Option<Arc<Database>>,
    recovered: Recovered,
    logs: Logs,
    /// What the journal has and the tables lack, each with its slot and number.
    unflushed: Vec<(Batch, u8, u64)>,
    /// The last batch of which anything is left.
    last: u64,
    loss: Option<String>,
    is_of_format_1: bool,
    has_damaged_format_1_log: bool,
}

impl Examined {
    pub fn new(folder: &Path, options: RocksOptions) -> Result<Examined> {
        rewrite::finish_exchange(folder)?;
        let mut examined = Examined { folder: folder.into(), options, ..Examined::default() };
        let seal = Seal::read(folder);
        let sealed = seal.unwrap_or_default();
        if sealed == 0 && !files(folder)?.iter().any(|file| holds_rows(file)) {
            return Ok(examined);
        }
        let db = examined.open_read_only()?;
        let tables = db.live_files()?;
        for table in &tables {
            let found = folder.join(table.name.trim_start_matches('/')).metadata().map(|file| file.len());
            if found.ok() != Some(table.size as u64) {
                return Err(StoreError::Corrupt(format!("the table {} is missing or cut short", table.name)));
            }
        }
        examined.read_journal(&db)?;
        let (recovered, is_old) = (&examined.recovered, examined.is_of_format_1);
        let has_any_log = || Ok::<_, StoreError>(files(folder)?.iter().any(|file| has_extension(file, "log")));
        let loss = if is_old && !recovered.records.is_empty() {
            return Err(StoreError::Corrupt("its MANIFEST has lost the migration from format 1".into()));
        } else if recovered.end < sealed {
            Some(format!(
                "it lacks the last of what was synced: its journal (the files ending in .log) is damaged or gone after \
                 record {} of {sealed}",
                recovered.end
            ))
        } else if recovered.has_gap {
            Some("a segment of its journal is damaged or gone".into())
        } else if sealed == 0 && if is_old { !has_any_log()? } else { !recovered.has_segment() && !tables.is_empty() } {
            // Either format always leaves one, if only an empty one.
            Some("its journal and its seal are gone".into())
        } else if seal.is_none() && !is_old && examined.last > 0 {
            Some("its seal (store.seal) is damaged or gone, so nothing shows that its journal is whole".into())
        } else {
            None
        };
        (examined.loss, examined.read_only) = (examined.loss.or(loss), Some(Arc::new(db)));
        Ok(examined)
    }

    fn open_read_only(&mut self) -> Result<Database> {
        self.is_of_format_1 = migration::is_of_format_1(&self.folder).map_err(damage_in_opening)?;
        let mut settings = Settings::new(self.options)?;
        let read = |settings: &Settings| {
            let families = settings.families(self.is_of_format_1);
            DB::open_cf_descriptors_read_only(&settings.database, &self.folder, families, false)
        };
        match read(&settings) {
            Err(error) if self.is_of_format_1 && error.kind() == ErrorKind::Corruption => {
                settings.database.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
                let db = read(&settings);
                self.loss = Some(format!("its write-ahead log is damaged ({error})"));
                self.has_damaged_format_1_log = true;
                db
            }
            db => db,
        }
        .map(Database::new)
        .map_err(damage_in_opening)
    }

    fn read_journal(&mut self, db: &Database) -> Result<()> {
        self.recovered = Recovered::read(&self.folder, db.number_at(CHECKPOINT)?)?;
        let flushed = (0..SLOTS).map(|slot| db.number_at(&slot_key(slot))).collect::<Result<Vec<_>>>()?;
        for (number, record) in &self.recovered.records {
            let (slot, batch) = Record::replay(record, &self.logs)?;
            if !batch.is_empty() && flushed.get(usize::from(slot)) < Some(number) {
                self.unflushed.push((batch, slot, *number));
            }
        }
        self.last = flushed.into_iter().fold(self.recovered.end, u64::max);
        Ok(())
    }

    /// The file that goes with a store, and must go when the store does.
    pub fn seal_of(folder: &Path) -> PathBuf {
        Seal::path(folder)
    }

    /// The rows of a space other than a log, as they will be once it is open. `None` for a store that is yet to be
    /// made.
    pub fn view(&self, space: Space) -> Option<Arc<dyn View>> {
        let (base, mut overlay) = (Arc::new(RocksView::live(self.read_only.clone()?, space)), Overlay::default());
        let steps = self.unflushed.iter().flat_map(|(batch, ..)| &batch.steps);
        steps.filter(|(own, _)| *own == space).for_each(|(_, step)| overlay.apply(step));
        Some(Arc::new(Overlaid { overlay, base }))
    }

    /// How it is known to lack writes that were synced.
    pub fn loss(&self) -> Option<&str> {
        self.loss.as_deref()
    }

    /// The files that [`open`](Self::open) may delete or cut short: all but the tables in use.
    pub fn perishable_files(&self) -> Result<Vec<PathBuf>> {
        let tables = self.read_only.as_ref().map(|db| db.live_files()).transpose()?.unwrap_or_default();
        let tables =
            BTreeSet::from_iter(tables.iter().map(|table| self.folder.join(table.name.trim_start_matches('/'))));
        let is_manifest =
            |file: &Path| file.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"MANIFEST"));
        let mut files = files(&self.folder)?;
        files.retain(|file| (holds_rows(file) || is_manifest(file)) && !tables.contains(file));
        Ok(files)
    }

    /// A loss is found again at each opening, until some later batch has been synced.
    pub fn open(mut self) -> Result<RocksDisk> {
        self.read_only = None;
        let (folder, mut settings) = (&self.folder, Settings::new(self.options)?);
        if self.loss.is_some() {
            let beyond = Seal::read(folder).unwrap_or_default().max(self.last + 1);
            Seal::open(folder, beyond)?.set_for_good(beyond)?;
        }
        if self.has_damaged_format_1_log {
            // Without its checks, RocksDB would skip the damaged record and replay those behind it.
            let mut recovering = settings.database.clone();
            recovering.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
            DB::open_cf_descriptors(&recovering, folder, settings.families(true))?;
        }
        if self.options.is_cramped {
            settings.database = settings.database.get_options_from_string("avoid_flush_during_recovery=true")?;
        }
        let families = settings.families(self.is_of_format_1);
        let mut db = Database::new(DB::open_cf_descriptors(&settings.for_writing(), folder, families)?);
        let journal = Journal::open(folder, &self.recovered, self.last)?;
        migration::migrate(&mut db)?;

        let writer = Writer::new(Arc::new(db), journal, Arc::new(self.logs), Pace::new(settings.segment_bytes));
        self.unflushed.iter().try_for_each(|(batch, slot, number)| writer.replay(batch, *slot, *number))?;
        let mut is_unflushed = self.recovered.has_segment() || self.last > 0;
        if is_unflushed {
            checkpoint::store_logs(&writer, &writer.logs.freeze(), self.last)?;
            is_unflushed = self.options.is_cramped || checkpoint::finish(&writer).is_err();
        }
        let mut disk = RocksDisk::start(writer, folder, settings, is_unflushed)?;
        disk.has_lost_writes = self.loss.is_some();
        Ok(disk)
    }
}

fn has_extension(file: &Path, extension: &str) -> bool {
    file.extension().is_some_and(|own| own == extension)
}

fn holds_rows(file: &Path) -> bool {
    (has_extension(file, "sst") || has_extension(file, "log")) && file.metadata().is_ok_and(|file| file.len() > 0)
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
