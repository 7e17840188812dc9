//! Does to real files what disks and people do.

use std::fs;
use std::path::{Path, PathBuf};

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

const SECTOR_BYTES: usize = 512;

#[derive(Debug)]
pub enum Damage {
    Flip { file: PathBuf, at: u64, bit: u8 },
    ZeroSector { file: PathBuf, at: u64 },
    Truncate { file: PathBuf, at: u64 },
    Delete { file: PathBuf },
}

impl Damage {
    pub fn draw(rng: &mut SmallRng, files: &[PathBuf]) -> Damage {
        let file = files.choose(rng).expect("there is a file").clone();
        let at = rng.random_range(0..file.metadata().expect("the file exists").len());
        match rng.random_range(0..6) {
            0..3 => Damage::Flip { file, at, bit: rng.random_range(0..8) },
            3 => Damage::ZeroSector { file, at },
            4 => Damage::Truncate { file, at },
            _ => Damage::Delete { file },
        }
    }

    pub fn apply(&self) {
        let change = |file: &Path, change: &dyn Fn(&mut Vec<u8>)| {
            let mut bytes = fs::read(file).expect("the file exists");
            change(&mut bytes);
            fs::write(file, bytes).expect("the file is writable");
        };
        match self {
            Damage::Flip { file, at, bit } => change(file, &|bytes| bytes[*at as usize] ^= 1 << bit),
            Damage::ZeroSector { file, at } => change(file, &|bytes| {
                bytes
                    .chunks_mut(SECTOR_BYTES)
                    .nth(*at as usize / SECTOR_BYTES)
                    .into_iter()
                    .for_each(|sector| sector.fill(0));
            }),
            Damage::Truncate { file, at } => change(file, &|bytes| bytes.truncate(*at as usize)),
            Damage::Delete { file } => fs::remove_file(file).expect("the file exists"),
        }
    }
}

/// In order, and without the empty ones and those that RocksDB writes only for people to read.
pub fn files_of(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).expect("the folder exists").flatten();
    let is_read = |entry: &fs::DirEntry| {
        let is_note = ["LOG", "OPTIONS"].iter().any(|start| entry.file_name().to_string_lossy().starts_with(start));
        !is_note && entry.metadata().is_ok_and(|file| file.is_file() && file.len() > 0)
    };
    let mut files: Vec<_> = entries.filter(is_read).map(|entry| entry.path()).collect();
    files.sort();
    files
}

/// `ORRERY_SEED`, or a fixed one.
pub fn seed() -> u64 {
    std::env::var("ORRERY_SEED").map_or(1, |seed| seed.parse().expect("ORRERY_SEED is a number"))
}

/// `ORRERY_ROUNDS`, or as many as CI has time for.
pub fn rounds(in_ci: usize) -> usize {
    std::env::var("ORRERY_ROUNDS").map_or(in_ci, |rounds| rounds.parse().expect("ORRERY_ROUNDS is a number"))
}
