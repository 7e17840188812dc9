//! Real files, damaged in every way that a disk or a person might.

use std::collections::BTreeMap;
use std::fs;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::examine::Examined;
use super::*;
use crate::Direction;
use crate::StoreError;

const BATCHES: u32 = 30;
const SPACES: [Space; 2] = [Space::State(1), Space::Log(1)];

fn value(number: u32) -> Vec<u8> {
    SmallRng::seed_from_u64(number.into()).random::<[u8; 300]>().to_vec()
}

fn put(disk: &RocksDisk, spaces: &[Space], number: u32) {
    let mut batch = Batch::default();
    spaces.iter().for_each(|space| batch.put(*space, number.to_be_bytes().to_vec(), value(number)));
    disk.write(batch, true).unwrap();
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

/// A third of the batches in each of two generations of tables, and a third in the write-ahead log.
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
        for case in 0..=tries {
            let (mut damaged, at) = (pristine.clone(), rng.random_range(0..bytes.len()));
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
fn a_loss_is_reported_until_the_next_sync() {
    let folder = tempfile::tempdir().unwrap();
    (0..5).for_each(|number| put(&open(&folder), &SPACES, number));
    let log = files(folder.path()).into_keys().find(|path| path.extension().is_some_and(|kind| kind == "log"));
    fs::write(folder.path().join(log.unwrap()), "").unwrap();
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
