//! The resources as users meet them: their rules, their files, their names, and what is generated from them.

mod generated;
mod manifests;
mod names;
mod rules;

use std::path::{Path, PathBuf};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
