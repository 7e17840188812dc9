//! The files of a backup and their checksums.
//!
//! A backup is a folder named after the account and the time. `SHA256SUMS` lists every other file in it, and is
//! written last and deleted first: a folder without it is no backup.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::SystemTime;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use serde_json::Value;

use crate::manifest::{FORMAT, Manifest};
use crate::schema::Chunk;

const MANIFEST: &str = "manifest.json";
const CHECKSUMS: &str = "SHA256SUMS";
/// A file of lines ends with the line that passes this.
const CHUNK_BYTES: usize = 8 << 20;
pub const FILE_BYTES_MAX: usize = 256 << 20;
const TIME_FORMAT: &str = "%Y%m%dT%H%M%S%.3fZ";

/// A place that holds backups, and perhaps other things, which are left alone.
pub struct Repository(pub Arc<dyn ObjectStore>);

/// A folder with the name of a backup.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listed {
    time: String,
    pub account: String,
    pub name: String,
    pub is_finished: bool,
}

impl Repository {
    pub fn begin(&self, account: &str) -> Writer {
        let name = format!("{}-{}", file_name(account), jiff::Timestamp::now().strftime(TIME_FORMAT));
        Writer { store: self.0.clone(), name, checksums: Mutex::default() }
    }

    /// The oldest first.
    pub async fn list(&self) -> anyhow::Result<Vec<Listed>> {
        let mut backups = Vec::new();
        for folder in self.0.list_with_delimiter(None).await?.common_prefixes {
            let name = folder.to_string();
            if let Some((account, time)) = parse_name(&name) {
                let is_finished = match self.0.head(&folder.join(CHECKSUMS)).await {
                    Err(object_store::Error::NotFound { .. }) => false,
                    found => found.map(|_| true)?,
                };
                backups.push(Listed { time: time.into(), account: account.into(), is_finished, name: name.clone() });
            }
        }
        backups.sort();
        Ok(backups)
    }

    pub async fn manifest(&self, name: &str) -> anyhow::Result<Manifest> {
        self.open(Some(name)).await?.manifest().await
    }

    /// When a file of the backup was last written, if it has any.
    pub async fn last_written(&self, name: &str) -> anyhow::Result<Option<SystemTime>> {
        Ok(files(&*self.0, name).await?.iter().map(|file| file.last_modified.into()).max())
    }

    pub async fn delete(&self, backup: &Listed) -> anyhow::Result<()> {
        if backup.is_finished {
            self.0.delete(&Path::from_iter([&*backup.name, CHECKSUMS])).await?;
        }
        Ok(delete_all(&*self.0, files(&*self.0, &backup.name).await?).await?)
    }

    /// Without a name, the newest finished backup, provided that all are of one account.
    pub async fn open(&self, name: Option<&str>) -> anyhow::Result<Reader> {
        let name = match name {
            Some(name) => name.trim_end_matches('/').to_owned(),
            None => {
                let mut finished = self.list().await?;
                finished.retain(|backup| backup.is_finished);
                let newest = finished.pop().context("no finished backup is there")?;
                if let Some(other) = finished.iter().find(|other| other.account != newest.account) {
                    bail!(
                        "backups of both {} and {} are there: choose one with --backup",
                        other.account,
                        newest.account
                    );
                }
                newest.name
            }
        };
        let mut reader = Reader { store: self.0.clone(), name, checksums: BTreeMap::new() };
        let list = reader.fetch(CHECKSUMS).await.with_context(|| format!("{} is no finished backup", reader.name))?;
        for line in String::from_utf8_lossy(&list).lines() {
            let (checksum, file) = line.split_once("  ").with_context(|| format!("{CHECKSUMS} is damaged"))?;
            reader.checksums.insert(file.into(), checksum.into());
        }
        Ok(reader)
    }
}

pub struct Writer {
    store: Arc<dyn ObjectStore>,
    name: String,
    checksums: Mutex<BTreeMap<String, String>>,
}

impl Writer {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The files are named `STEM-00000.jsonl` and so on.
    pub fn series(&self, stem: String) -> Series<'_> {
        Series { writer: self, stem, text: String::new(), lines: 0, chunks: Vec::new() }
    }

    pub async fn finish(&self, manifest: &Manifest) -> anyhow::Result<()> {
        self.put(MANIFEST, serde_json::to_vec_pretty(manifest)?).await?;
        let checksums = self.checksums.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let list: String = checksums.iter().map(|(file, checksum)| format!("{checksum}  {file}\n")).collect();
        self.put(CHECKSUMS, list.into()).await
    }

    /// What this cannot delete goes with a later retention.
    pub async fn abandon(&self) {
        if self.checksums.lock().unwrap_or_else(PoisonError::into_inner).is_empty() {
            return;
        }
        let _ = self.store.delete(&Path::from_iter([&*self.name, CHECKSUMS])).await;
        if let Ok(files) = files(&*self.store, &self.name).await {
            let _ = delete_all(&*self.store, files).await;
        }
    }

    async fn put(&self, file: &str, content: Vec<u8>) -> anyhow::Result<()> {
        ensure!(content.len() <= FILE_BYTES_MAX, "{file} would be too large to read back: use --only");
        let checksum = checksum(&content);
        let written = self.store.put(&Path::from_iter([&*self.name, file]), content.into()).await;
        written.with_context(|| format!("cannot write {}/{file}", self.name))?;
        self.checksums.lock().unwrap_or_else(PoisonError::into_inner).insert(file.into(), checksum);
        Ok(())
    }
}

/// Lines on their way into files of bounded size.
pub struct Series<'a> {
    writer: &'a Writer,
    stem: String,
    text: String,
    lines: u64,
    chunks: Vec<Chunk>,
}

impl Series<'_> {
    pub async fn push(&mut self, line: &str) -> anyhow::Result<()> {
        self.text.extend([line, "\n"]);
        self.lines += 1;
        if self.text.len() >= CHUNK_BYTES { self.flush().await } else { Ok(()) }
    }

    pub async fn finish(mut self) -> anyhow::Result<Vec<Chunk>> {
        if self.lines > 0 {
            self.flush().await?;
        }
        Ok(self.chunks)
    }

    /// Takes the files that have been written out of the backup.
    pub async fn discard(self) -> anyhow::Result<()> {
        let Writer { store, name, checksums } = self.writer;
        for Chunk { file, .. } in &self.chunks {
            let deleted = store.delete(&Path::from_iter([&**name, file])).await;
            deleted.with_context(|| format!("cannot delete {name}/{file}"))?;
            checksums.lock().unwrap_or_else(PoisonError::into_inner).remove(file);
        }
        Ok(())
    }

    async fn flush(&mut self) -> anyhow::Result<()> {
        let (text, lines) = (std::mem::take(&mut self.text), std::mem::take(&mut self.lines));
        let file = format!("{}-{:05}.jsonl", file_name(&self.stem), self.chunks.len());
        self.chunks.push(Chunk { file: file.clone(), lines, bytes: text.len() as u64 });
        self.writer.put(&file, text.into()).await
    }
}

pub struct Reader {
    store: Arc<dyn ObjectStore>,
    pub name: String,
    checksums: BTreeMap<String, String>,
}

impl Reader {
    pub async fn manifest(&self) -> anyhow::Result<Manifest> {
        let manifest: Value = serde_json::from_str(&self.read(MANIFEST).await?)?;
        let format = &manifest["format"];
        ensure!(*format == FORMAT, "the backup has format {format}, and this release reads format {FORMAT}");
        Ok(serde_json::from_value(manifest)?)
    }

    /// Nothing of a file is returned unless all of it is intact.
    pub async fn read(&self, file: &str) -> anyhow::Result<String> {
        let expected = self.checksums.get(file).with_context(|| format!("{CHECKSUMS} does not list {file}"))?;
        let content = self.fetch(file).await?;
        ensure!(checksum(&content) == *expected, "{}/{file} is damaged: its checksum is wrong", self.name);
        Ok(String::from_utf8(content.into())?)
    }

    async fn fetch(&self, file: &str) -> anyhow::Result<Bytes> {
        let fetch = async {
            let found = self.store.get(&Path::from_iter([&*self.name, file])).await?;
            ensure!(found.meta.size <= FILE_BYTES_MAX as u64, "it is larger than any file of a backup");
            Ok(found.bytes().await?)
        };
        fetch.await.with_context(|| format!("cannot read {}/{file}", self.name))
    }
}

/// The account and the time.
fn parse_name(name: &str) -> Option<(&str, &str)> {
    name.rsplit_once('-').filter(|(_, time)| jiff::civil::DateTime::strptime(TIME_FORMAT, time).is_ok())
}

/// The repository and the name, if the place is the folder of one backup.
pub fn split_place(place: &str) -> Option<(&str, &str)> {
    let place = place.trim_end_matches('/');
    let (repository, name) = place.rfind('/').map_or((".", place), |slash| place.split_at(slash + 1));
    parse_name(name).map(|_| (repository, name))
}

fn checksum(content: &[u8]) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, content))
}

/// Names from a server never choose a path.
pub fn file_name(name: &str) -> String {
    name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_")
}

async fn files(store: &dyn ObjectStore, backup: &str) -> object_store::Result<Vec<ObjectMeta>> {
    store.list(Some(&Path::from(backup))).try_collect().await
}

async fn delete_all(store: &dyn ObjectStore, files: Vec<ObjectMeta>) -> object_store::Result<()> {
    let locations = futures::stream::iter(files).map(|file| Ok(file.location)).boxed();
    store.delete_stream(locations).try_for_each(|_| async { Ok(()) }).await
}

#[cfg(test)]
mod tests {
    use object_store::local::LocalFileSystem;

    use super::*;

    fn repository(folder: &tempfile::TempDir) -> Repository {
        Repository(Arc::new(LocalFileSystem::new_with_prefix(folder).unwrap().with_automatic_cleanup(true)))
    }

    #[tokio::test]
    async fn lines_are_divided_into_files_and_a_newer_format_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let writer = repository(&folder).begin("../shop");
        let mut series = writer.series("../items".into());
        for line in ["x".repeat(CHUNK_BYTES - 10), "y".repeat(10), "z".into()] {
            series.push(&line).await.unwrap();
        }
        let chunks = series.finish().await.unwrap();
        assert_eq!(chunks.iter().map(|chunk| chunk.lines).collect::<Vec<_>>(), [2, 1]);
        assert!(repository(&folder).open(None).await.is_err(), "it is not finished yet");

        writer
            .finish(&Manifest { format: FORMAT + 1, account: "shop".into(), origin: None, databases: Vec::new() })
            .await
            .unwrap();
        let reader = repository(&folder).open(None).await.unwrap();
        assert_eq!(reader.read(&chunks[1].file).await.unwrap(), "z\n");
        assert!(reader.manifest().await.err().unwrap().to_string().contains("format 2"));
    }
}
