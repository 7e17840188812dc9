//! Real files, damaged in every way that a disk or a person might.

use std::collections::BTreeMap;
use std::fs;

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::examine::Examined;
use super::*;
use crate::{Direction, KeyRange, Packed, StoreError};

const BATCHES: u32 = 30;
const SPACES: [Space; 2] = [Space::State(1), Space::Log(1)];

fn value(number: u32) -> Vec<u8> {
    SmallRng::seed_from_u64(number.into()).random::<[u8; 300]>().to_vec()
}

fn put(disk: &RocksDisk, spaces: &[Space], number: u32) {
    let mut batch = Batch::default();
    spaces.iter().for_each(|space| batch.put(*space, number.to_be_bytes().to_vec(), value(number)));
    disk.write_and_sync(batch).unwrap();
}

fn open(folder: &TempDir) -> RocksDisk {
    RocksDisk::open(&folder.path().join("store"), RocksOptions::default()).unwrap()
}

/// How many of the first rows the space has, if it has no others.
fn rows(disk: &dyn Disk, space: Space) -> Result<u32> {
    disk.live(space).scan(&KeyRange::ALL, Direction::Forward).try_fold(0_u32, |count, row| {
        assert_eq!(row?, (count.to_be_bytes().to_vec().into(), value(count).into()));
        Ok(count + 1)
    })
}

fn files(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder.join("store")).unwrap().map(|file| file.unwrap().path());
    let paths = paths.chain([folder.join("store.seal")]).filter(|path| path.exists());
    paths.map(|path| (path.strip_prefix(folder).unwrap().into(), fs::read(path).unwrap())).collect()
}

fn segments(folder: &Path) -> Vec<PathBuf> {
    let paths = files(folder).into_keys().filter(|path| path.to_string_lossy().contains("journal-"));
    paths.map(|path| folder.join(path)).collect()
}

/// A third of the batches in each of two generations of tables, and a third in the journal.
fn pristine() -> BTreeMap<PathBuf, Vec<u8>> {
    let folder = tempfile::tempdir().unwrap();
    for third in 0..3 {
        let disk = open(&folder);
        (third * BATCHES / 3..(third + 1) * BATCHES / 3).for_each(|number| put(&disk, &SPACES, number));
    }
    let mut files = files(folder.path());
    files.retain(|path, _| !["LOG", "OPTIONS"].iter().any(|start| path.to_string_lossy().contains(start)));
    files
}

#[test]
fn damage_to_any_file_is_noticed_or_harmless_and_examining_changes_nothing() {
    let (pristine, mut rng, mut noticed) = (pristine(), SmallRng::seed_from_u64(1), [0, 0]);
    for (path, bytes) in pristine.iter().filter(|(_, bytes)| !bytes.is_empty()) {
        let tries = if path.to_string_lossy().contains("MANIFEST") { 80 } else { 12 };
        // Most of a segment is the zeros that await records.
        let used = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(bytes.len() - 1);
        for case in 0..=tries {
            let (mut damaged, at) = (pristine.clone(), rng.random_range(0..=used));
            match case {
                0 => drop(damaged.remove(path)),
                _ if case % 2 == 0 => damaged.get_mut(path).unwrap().truncate(at),
                _ => damaged.get_mut(path).unwrap()[at] ^= 1 << rng.random_range(0..8),
            }
            let folder = tempfile::tempdir().unwrap();
            fs::create_dir(folder.path().join("store")).unwrap();
            damaged.iter().for_each(|(path, bytes)| fs::write(folder.path().join(path), bytes).unwrap());

            let examined = Examined::new(&folder.path().join("store"), RocksOptions::default());
            assert!(files(folder.path()) == damaged, "case {case} of {path:?}");
            let examined = match examined {
                Ok(examined) => examined,
                Err(error) => {
                    assert!(matches!(error, StoreError::Corrupt(_)), "case {case} of {path:?}: {error}");
                    noticed[0] += 1;
                    continue;
                }
            };
            let disk = examined.open().unwrap_or_else(|error| panic!("case {case} of {path:?}: {error}"));
            noticed[1] += usize::from(disk.has_lost_writes());
            match SPACES.map(|space| rows(&disk, space)) {
                [Ok(state), Ok(log)] => {
                    assert!(state == log && (state == BATCHES || disk.has_lost_writes()), "case {case} of {path:?}")
                }
                _ => assert!(disk.has_bad_block()),
            }
        }
    }
    assert!(noticed.iter().all(|count| *count >= 10), "{noticed:?}");
}

#[test]
fn a_journal_is_not_trusted_without_its_seal() {
    for seal in [None, Some(""), Some("twelve bytes")] {
        let folder = tempfile::tempdir().unwrap();
        (0..5).for_each(|number| put(&open(&folder), &SPACES, number));
        let path = folder.path().join("store.seal");
        seal.map_or_else(|| fs::remove_file(&path), |junk| fs::write(&path, junk)).unwrap();
        let examine = || Examined::new(&folder.path().join("store"), RocksOptions::default()).unwrap();
        assert!(examine().loss().unwrap().contains("store.seal"));
        assert_eq!(rows(&examine().open().unwrap(), SPACES[0]), Ok(5));
        assert!(examine().loss().is_some());
    }
}

#[test]
fn a_loss_is_reported_until_the_next_sync() {
    let folder = tempfile::tempdir().unwrap();
    (0..5).for_each(|number| put(&open(&folder), &SPACES, number));
    fs::write(segments(folder.path()).pop().unwrap(), "").unwrap();
    let reopen = || Examined::new(&folder.path().join("store"), RocksOptions::default()).unwrap().open().unwrap();
    assert!(reopen().has_lost_writes() && reopen().has_lost_writes());
    put(&reopen(), &SPACES, 4);
    assert_eq!(rows(&open(&folder), SPACES[0]), Ok(5));
}

#[test]
fn a_rewrite_leaves_a_bad_block_behind_and_keeps_what_was_written_meanwhile() {
    let (folder, dead) = (tempfile::tempdir().unwrap(), Space::State(9));
    let disk = open(&folder);
    (0..2_000).for_each(|number| put(&disk, &[dead], number));
    disk.db.flush().unwrap();
    drop(disk);
    let tables =
        files(folder.path()).into_iter().filter(|(path, _)| path.extension().is_some_and(|kind| kind == "sst"));
    let (table, mut bytes) = tables.max_by_key(|(_, bytes)| bytes.len()).unwrap();
    bytes[100_000] ^= 1;
    fs::write(folder.path().join(table), bytes).unwrap();
    let disk = open(&folder);
    assert!(matches!(rows(&disk, dead), Err(StoreError::Corrupt(_))));
    assert!(disk.rewrite(|| Ok(vec![dead]), || true).is_err());

    (0..2_000).for_each(|number| put(&disk, &SPACES, number));
    let written = std::cell::Cell::new(2_000);
    let write_one_more = || {
        put(&disk, &SPACES, written.replace(written.get() + 1));
        true
    };
    disk.rewrite(|| Ok(SPACES.into()), write_one_more).unwrap();
    write_one_more();
    Arc::new(disk).close_and_exchange().unwrap();

    let disk = open(&folder);
    assert!(written.get() > 2_004);
    assert_eq!(
        [SPACES[0], SPACES[1], dead].map(|space| rows(&disk, space)),
        [Ok(written.get()), Ok(written.get()), Ok(0)]
    );
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[test]
fn a_log_that_is_gone_with_the_seal_is_a_loss() {
    let folder = tempfile::tempdir().unwrap();
    (0..5).for_each(|number| put(&open(&folder), &SPACES, number));
    let is_gone = |path: &PathBuf| path.extension().is_some_and(|kind| kind == "log" || kind == "seal");
    files(folder.path())
        .into_keys()
        .filter(is_gone)
        .for_each(|path| fs::remove_file(folder.path().join(path)).unwrap());
    let reopen = || Examined::new(&folder.path().join("store"), RocksOptions::default()).unwrap().open().unwrap();
    assert!(reopen().has_lost_writes() && reopen().has_lost_writes());
}

/// As a replica does: an entry into its log, then its rows into its state, and then the entry is cut.
fn replicate(disk: &RocksDisk, replica: u32, number: u32) {
    let key = Bytes::from(number.to_be_bytes().to_vec());
    let (rows, mut batch) = (Packed::new([(&key, &Some(value(number).into()))]), Batch::default());
    batch.put(Space::Log(replica), key.clone(), [b"entry", &rows.bytes()[..]].concat());
    disk.write(std::mem::take(&mut batch)).unwrap();
    batch.set_all(replica, rows, Some((replica, key.clone())));
    batch.put(Space::Applied(replica), "", key.clone());
    batch.clear(Space::Log(replica), KeyRange::ALL.before(key));
    disk.write(batch).unwrap();
}

fn sync(disk: &RocksDisk) {
    disk.write_and_sync(Batch::default()).unwrap();
}

#[test]
fn rows_that_came_from_a_log_are_journaled_once_and_replayed() {
    let folder = tempfile::tempdir().unwrap();
    let disk = open(&folder);
    (0..1_000).for_each(|number| replicate(&disk, 1, number));
    sync(&disk);
    assert!(disk.writer.journal.bytes() < 1_000 * 450, "{}", disk.writer.journal.bytes());
    assert!(disk.db.live_files().unwrap().is_empty());
    drop(disk);
    let disk = open(&folder);
    assert_eq!(rows(&disk, Space::State(1)), Ok(1_000));
    assert_eq!(disk.live(Space::Log(1)).sweep(&KeyRange::ALL).count(), 1);
}

#[test]
fn threads_write_side_by_side_through_many_checkpoints_and_the_journal_stays_small() {
    let (folder, count) = (tempfile::tempdir().unwrap(), 6_000);
    let small = RocksOptions { spare_bytes: 0, ..RocksOptions::default() };
    let disk = RocksDisk::open(&folder.path().join("store"), small).unwrap();
    std::thread::scope(|scope| {
        for (replica, disk) in (1..=3).map(|replica| (replica, &disk)) {
            scope.spawn(move || (0..count).for_each(|number| replicate(disk, replica, number)));
        }
        // This log is never cut, as for a replica that lags.
        for number in 0..count {
            let mut batch = Batch::default();
            batch.put(Space::Log(9), number.to_be_bytes().to_vec(), value(number));
            disk.write(batch).unwrap();
            if number % 500 == 0 {
                assert_eq!(rows(&disk, Space::Log(9)), Ok(number + 1));
            }
        }
    });
    sync(&disk);
    drop(disk);
    assert!(segments(folder.path()).len() <= 2, "{:?}", segments(folder.path()));
    assert!(!folder.path().join("store/journal-00000005.log").exists());
    let disk = open(&folder);
    assert!(
        [1, 2, 3].map(Space::State).into_iter().chain([Space::Log(9)]).all(|space| rows(&disk, space) == Ok(count))
    );
}

#[test]
fn tables_that_are_ahead_of_the_journal_are_not_set_back_by_it() {
    let folder = tempfile::tempdir().unwrap();
    let (disk, mut batch) = (open(&folder), Batch::default());
    let mut set = |value: &'static str| {
        SPACES.into_iter().for_each(|space| batch.put(space, "key", value));
        disk.write(std::mem::take(&mut batch)).unwrap()
    };
    disk.sync(set("synced")).unwrap();
    set("flushed");
    disk.db.flush().unwrap();
    drop(disk);
    for _ in 0..2 {
        let disk = open(&folder);
        assert_eq!(SPACES.map(|space| disk.live(space).get(b"key").unwrap().unwrap()), ["flushed", "synced"]);
        sync(&disk);
    }
}

#[test]
fn a_segment_that_is_used_again_does_not_bring_back_its_old_records() {
    let folder = tempfile::tempdir().unwrap();
    for round in 0..5 {
        let (disk, mut batch) = (open(&folder), Batch::default());
        assert_eq!(disk.live(Space::Node).get(b"round").unwrap(), (round > 0).then(|| vec![round - 1].into()));
        // Records of one size, and fewer each time, so that an old one begins just where the new ones end.
        for _ in round..10 {
            batch.put(Space::Node, "round", vec![round]);
            disk.write_and_sync(std::mem::take(&mut batch)).unwrap();
        }
    }
    assert!(folder.path().join("store/journal.spare").exists());
}
