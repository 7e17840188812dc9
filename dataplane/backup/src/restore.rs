//! Puts a backup into an account.
//!
//! Nothing is written until every file has passed its checksum and every container has been found fit to be filled.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, bail, ensure};
use futures::{StreamExt, TryStreamExt};
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use orrery_client::{Container, Request};
use orrery_command::Output;
use orrery_model::document::Document;

use crate::account::{Account, AccountOptions};
use crate::archive::{self, Listed, Reader, Repository};
use crate::manifest::Manifest;
use crate::schema::{self, Chunk, SavedContainer, SavedPartition, Selection};
use crate::snapshot::Line;
use crate::store::{self, S3Options};

const CONCURRENT_FILES: usize = 4;
/// For each partition.
const CONCURRENT_WRITES: usize = 32;

pub struct RestoreOptions {
    /// The place that the backup was written to, or the backup's own folder there.
    pub from: String,
    /// `None` is the newest.
    pub backup: Option<String>,
    /// Only lists the backups.
    pub list: bool,
    /// Only checks the backup's files, which needs no account.
    pub verify: bool,
    /// Writes into containers that have items.
    pub overwrite: bool,
    pub only: Selection,
    pub account: AccountOptions,
    pub s3: S3Options,
}

pub async fn restore(options: RestoreOptions, output: Output) -> anyhow::Result<()> {
    let (place, name) = archive::split_place(&options.from).unzip();
    let repository = Repository(store::open(place.unwrap_or(&options.from), &options.s3, false)?);
    if options.list {
        for backup in repository.list().await? {
            output.say(format_args!("{}{}", backup.name, remark(&repository, &backup).await));
        }
        return Ok(());
    }
    let backup = repository
        .open(options.backup.as_deref().or(name))
        .await
        .with_context(|| format!("cannot restore from {}", options.from))?;
    let mut manifest = backup.manifest().await?;
    options.only.apply(&mut manifest.databases)?;
    manifest.warn_of_doubts(&backup.name, output);
    if options.verify {
        return verify(&backup, &manifest, output).await;
    }

    let account = Account::connect(&options.account).await?;
    for (database, saved) in manifest.containers() {
        let fit = check_target(&account, &Container::new(database, saved.id()), saved, options.overwrite).await;
        fit.with_context(|| format!("cannot restore {database}/{}", saved.id()))?;
    }
    verify(&backup, &manifest, output).await?;
    for database in &manifest.databases {
        schema::create(&account, database).await?;
    }
    let mut invalid = 0;
    for (database, saved) in manifest.containers() {
        let advice = || format!("{database}/{} is partly restored: run again with --overwrite", saved.id());
        invalid += fill(&account, &backup, database, saved, output).await.with_context(advice)?;
    }
    ensure!(invalid == 0, "all is restored but for {invalid} of the items, which this release does not accept");
    output.say(format_args!("restored {} into {}", backup.name, account.name()));
    Ok(())
}

/// What a person who chooses among backups should know of this one.
async fn remark(repository: &Repository, backup: &Listed) -> &'static str {
    if !backup.is_finished {
        return " (unfinished)";
    }
    match repository.manifest(&backup.name).await {
        Err(_) => " (unreadable)",
        Ok(manifest) if !manifest.doubts().is_empty() => " (not known to be complete)",
        Ok(manifest) if manifest.is_partial() => " (part of the account)",
        Ok(manifest) if !manifest.has_items() => " (no items)",
        Ok(_) => "",
    }
}

fn progress_bar(name: String, bytes: u64) -> anyhow::Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {bytes}/{total_bytes}, {eta} left")?;
    Ok(ProgressBar::new(bytes).with_style(style).with_prefix(name))
}

async fn verify(backup: &Reader, manifest: &Manifest, output: Output) -> anyhow::Result<()> {
    let chunks: Vec<_> = manifest.containers().flat_map(|(_, saved)| saved.chunks().chain(&saved.conflicts)).collect();
    let bytes = chunks.iter().map(|chunk| chunk.bytes).sum();
    let bar = progress_bar("checking".into(), bytes)?;
    let check = async |chunk: &Chunk| backup.read(&chunk.file).await.map(|_| bar.inc(chunk.bytes));
    futures::stream::iter(chunks).map(check).buffer_unordered(CONCURRENT_FILES).try_collect::<()>().await?;
    bar.finish_and_clear();
    output.say(format_args!("backup {} is intact: {}", backup.name, HumanBytes(bytes)));
    Ok(())
}

async fn check_target(
    account: &Account,
    target: &Container,
    saved: &SavedContainer,
    overwrite: bool,
) -> anyhow::Result<()> {
    let found = account.send(&Request::get(target.path())).await?;
    if found.status == 404 {
        return Ok(());
    }
    let (present, wanted) = (schema::key_definition(&found.success()?.json()?)?, saved.key_definition()?);
    ensure!(present == wanted, "it exists with the partition key {present:?}, and the backup has {wanted:?}");
    if overwrite {
        return Ok(());
    }
    let mut request = target.list().items_max(1);
    loop {
        let page = account.send(&request).await?.success()?;
        if page.header("x-ms-item-count") != Some("0") {
            bail!("it has items: delete it first, or pass --overwrite");
        }
        let Some(token) = page.continuation() else { return Ok(()) };
        request = request.continuation(token);
    }
}

/// Returns how many items it left out as invalid.
async fn fill(
    account: &Account,
    backup: &Reader,
    database: &str,
    saved: &SavedContainer,
    output: Output,
) -> anyhow::Result<u64> {
    let name = format!("{database}/{}", saved.id());
    let bar = progress_bar(name.clone(), saved.chunks().map(|chunk| chunk.bytes).sum())?;
    let filler =
        Filler { account, backup, target: Container::new(database, saved.id()), bar, output, invalid: 0.into() };
    let partitions = futures::stream::iter(&saved.partitions).map(|partition| filler.restore(partition));
    let counts: Vec<u64> = partitions.buffer_unordered(CONCURRENT_FILES).try_collect().await?;
    filler.bar.finish_and_clear();
    saved.restore_expiry(account, filler.target.path()).await?;
    let invalid = filler.invalid.into_inner();
    output.say(format_args!("restored {name}: {} items", HumanCount(counts.iter().sum::<u64>() - invalid)));
    for Chunk { file, lines, .. } in &saved.conflicts {
        output.say(format_args!(
            "not restored: {lines} entries of its conflicts feed, which are in {}/{file}",
            backup.name
        ));
    }
    Ok(invalid)
}

struct Filler<'a> {
    account: &'a Account,
    backup: &'a Reader,
    target: Container,
    bar: ProgressBar,
    output: Output,
    invalid: AtomicU64,
}

impl Filler<'_> {
    /// Goes from the newest line to the oldest, and writes only each item's last version. Those all existed together,
    /// so no unique key can clash, in whatever order they arrive. Returns how many there are.
    async fn restore(&self, partition: &SavedPartition) -> anyhow::Result<u64> {
        let (mut changed, mut count) = (HashSet::new(), 0);
        let changes = partition.changes.iter().rev().map(|chunk| (chunk, true));
        for (chunk, holds_changes) in changes.chain(partition.items.iter().map(|chunk| (chunk, false))) {
            let text = self.backup.read(&chunk.file).await?;
            let mut lines: Vec<Line> = text.lines().rev().map(serde_json::from_str).collect::<Result<_, _>>()?;
            lines.retain(|line| {
                let name = (line.epk.clone(), line.id.clone());
                (if holds_changes { changed.insert(name) } else { !changed.contains(&name) }) && line.item.is_some()
            });
            count += lines.len() as u64;
            let share = chunk.bytes / lines.len().max(1) as u64;
            self.bar.inc(chunk.bytes - share * lines.len() as u64);
            let writes = futures::stream::iter(lines.into_iter().rev()).map(|line| self.write(line, share));
            writes.buffer_unordered(CONCURRENT_WRITES).try_collect::<()>().await?;
        }
        Ok(count)
    }

    async fn write(&self, Line { id, key, item, .. }: Line<'_>, progress: u64) -> anyhow::Result<()> {
        let item = item.map(|item| item.get().to_owned()).unwrap_or_default();
        // An earlier release may have let in what this one refuses.
        if let Err(error) = Document::parse(item.as_bytes()) {
            self.bar.suspend(|| {
                self.output.say(format_args!("not restored: the item {id:?} of {}. {error}", self.target.path()))
            });
            self.invalid.fetch_add(1, Ordering::Relaxed);
            return Ok(());
        }
        let response = self.account.send(&self.target.upsert(key, item).header("prefer", "return=minimal")).await;
        response.and_then(|response| response.success()).with_context(|| format!("cannot write the item {id:?}"))?;
        self.bar.inc(progress);
        Ok(())
    }
}
