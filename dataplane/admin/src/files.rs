//! Writing a file that another process is watching.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

pub const PUBLIC: u32 = 0o644;
pub const PRIVATE: u32 = 0o600;

/// A reader sees the old contents or the new, never a part.
pub fn replace(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    OpenOptions::new().write(true).create(true).truncate(true).mode(mode).open(&draft)?.write_all(contents)?;
    fs::rename(draft, path)
}
