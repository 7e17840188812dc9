//! `orrery restore`: puts a backup into an account.
//!
//! Nothing is written until every file has passed its checksum and every container has been found fit to be filled.

use std::collections::HashSet;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, bail, ensure};
use futures::{StreamExt, TryStreamExt};
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use orrery_client::{Container, Request};
use orrery_model::document::Document;

use crate::backup::account::{self, Account};
use crate::backup::archive::{self, Chunk, Listed, Reader, Shelf};
use crate::backup::manifest::Manifest;
use crate::backup::schema::{self, SavedContainer, SavedPartition};
use crate::backup::snapshot::Line;
use crate::backup::store;
use crate::say;

const CONCURRENT_FILES: usize = 4;
/// For each partition.
const CONCURRENT_WRITES: usize = 32;

const AFTER_HELP: &str = "\
The account's key and an object store's credentials are read as by `orrery backup`.

Examples:
  orrery restore --from backups --list
  orrery restore --from backups
  orrery restore --from s3://backups/shop --backup shop-20260101T030000.000Z --only shop/orders";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The folder, or s3://BUCKET/PREFIX, that `orrery backup` was given, or one backup in it
    #[arg(long, value_name = "PLACE")]
    from: String,
    /// Which backup [default: the newest]
    #[arg(long, value_name = "NAME")]
    backup: Option<String>,
    /// Only list the backups, the oldest first
    #[arg(long, conflicts_with_all = ["backup", "verify", "overwrite", "only"])]
    list: bool,
    /// Only check the backup's files, which needs no account
    #[arg(long, conflicts_with = "overwrite")]
    verify: bool,
    /// Write into containers that have items, and replace those with the same key and id
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    only: schema::Selection,
    #[command(flatten)]
    account: account::Args,
    #[command(flatten)]
    s3: store::S3Args,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (place, name) = archive::split_place(&args.from).unzip();
    let shelf = Shelf(store::open(place.unwrap_or(&args.from), &args.s3, false)?);
    if args.list {
        for backup in shelf.list().await? {
            say(format_args!("{}{}", backup.name, remark(&shelf, &backup).await));
        }
        return Ok(ExitCode::SUCCESS);
    }
    let backup = shelf
        .open(args.backup.as_deref().or(name))
        .await
        .with_context(|| format!("cannot restore from {}", args.from))?;
    let mut manifest = backup.manifest().await?;
    args.only.apply(&mut manifest.databases)?;
    manifest.warn_of_doubts(&backup.name);
    if args.verify {
        return verify(&backup, &manifest).await.map(|()| ExitCode::SUCCESS);
    }

    let account = Account::connect(&args.account).await?;
    for (database, saved) in manifest.containers() {
        let fit = check_target(&account, &Container::new(database, saved.id()), saved, args.overwrite).await;
        fit.with_context(|| format!("cannot restore {database}/{}", saved.id()))?;
    }
    verify(&backup, &manifest).await?;
    for database in &manifest.databases {
        schema::create(&account, database).await?;
    }
    let mut invalid = 0;
    for (database, saved) in manifest.containers() {
        let advice = || format!("{database}/{} is partly restored: run again with --overwrite", saved.id());
        invalid += fill(&account, &backup, database, saved).await.with_context(advice)?;
    }
    ensure!(invalid == 0, "all is restored but for {invalid} of the items, which this release does not accept");
    say(format_args!("restored {} into {}", backup.name, account.name()));
    Ok(ExitCode::SUCCESS)
}

/// What a person who chooses among backups should know of this one.
async fn remark(shelf: &Shelf, backup: &Listed) -> &'static str {
    if !backup.is_finished {
        return " (unfinished)";
    }
    match shelf.manifest(&backup.name).await {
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

async fn verify(backup: &Reader, manifest: &Manifest) -> anyhow::Result<()> {
    let chunks: Vec<_> = manifest.containers().flat_map(|(_, saved)| saved.chunks().chain(&saved.conflicts)).collect();
    let bytes = chunks.iter().map(|chunk| chunk.bytes).sum();
    let bar = progress_bar("checking".into(), bytes)?;
    let check = async |chunk: &Chunk| backup.read(&chunk.file).await.map(|_| bar.inc(chunk.bytes));
    futures::stream::iter(chunks).map(check).buffer_unordered(CONCURRENT_FILES).try_collect::<()>().await?;
    bar.finish_and_clear();
    say(format_args!("backup {} is intact: {}", backup.name, HumanBytes(bytes)));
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
async fn fill(account: &Account, backup: &Reader, database: &str, saved: &SavedContainer) -> anyhow::Result<u64> {
    let name = format!("{database}/{}", saved.id());
    let bar = progress_bar(name.clone(), saved.chunks().map(|chunk| chunk.bytes).sum())?;
    let filler = Filler { account, backup, target: Container::new(database, saved.id()), bar, invalid: 0.into() };
    let partitions = futures::stream::iter(&saved.partitions).map(|partition| filler.restore(partition));
    let counts: Vec<u64> = partitions.buffer_unordered(CONCURRENT_FILES).try_collect().await?;
    filler.bar.finish_and_clear();
    saved.restore_expiry(account, filler.target.path()).await?;
    let invalid = filler.invalid.into_inner();
    say(format_args!("restored {name}: {} items", HumanCount(counts.iter().sum::<u64>() - invalid)));
    for Chunk { file, lines, .. } in &saved.conflicts {
        say(format_args!("not restored: {lines} entries of its conflicts feed, which are in {}/{file}", backup.name));
    }
    Ok(invalid)
}

struct Filler<'a> {
    account: &'a Account,
    backup: &'a Reader,
    target: Container,
    bar: ProgressBar,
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
            self.bar.suspend(|| say(format_args!("not restored: the item {id:?} of {}. {error}", self.target.path())));
            self.invalid.fetch_add(1, Ordering::Relaxed);
            return Ok(());
        }
        let response = self.account.send(&self.target.upsert(key, item).header("prefer", "return=minimal")).await;
        response.and_then(|response| response.success()).with_context(|| format!("cannot write the item {id:?}"))?;
        self.bar.inc(progress);
        Ok(())
    }
}
