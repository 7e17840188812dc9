//! Writes an account to a folder or an object store, while it goes on serving.
//!
//! It needs only the REST port and a key, writes nothing to the account, and needs no quorum. Each partition is saved
//! as it was at one moment, and so holds the whole of a transaction or none of it.

use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use futures::{StreamExt, TryStreamExt};
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};
use orrery_command::Output;

use crate::account::{Account, AccountOptions};
use crate::archive::{Repository, Writer};
use crate::manifest::{FORMAT, Manifest, Origin};
use crate::retention::{self, Fate};
use crate::schema::{self, SavedContainer, Selection};
use crate::snapshot;
use crate::store::{self, S3Options};

const CONCURRENT_PARTITIONS: usize = 4;

pub struct BackupOptions {
    /// The folder, or `s3://BUCKET/PREFIX`, in which the backup gets a folder of its own.
    pub to: String,
    /// Afterwards, the account's backups there that have this many newer ones to take their place are deleted.
    pub keep: Option<NonZeroUsize>,
    pub only: Selection,
    pub account: AccountOptions,
    pub s3: S3Options,
}

pub async fn backup(options: BackupOptions, output: Output) -> anyhow::Result<()> {
    let repository = Repository(store::open(&options.to, &options.s3, true)?);
    let account = Account::connect(&options.account).await?;
    let identity = account.identity().await?;
    let (mut databases, is_schema_confirmed) = schema::read(&account).await?;
    options.only.apply(&mut databases)?;
    let origin = Origin { identity, is_whole_account: options.only.is_everything(), is_schema_confirmed };
    let mut manifest = Manifest { format: FORMAT, account: account.name().into(), origin: Some(origin), databases };

    let (writer, has_settled_for_stale) = (repository.begin(account.name()), AtomicBool::new(false));
    let saved = async {
        let mut numbers = 0..;
        for database in &mut manifest.databases {
            for (container, number) in database.containers.iter_mut().zip(&mut numbers) {
                let name = format!("{}/{}", database.id, container.id());
                let saved =
                    save(&account, &writer, &has_settled_for_stale, &database.id, container, number, output).await;
                saved.with_context(|| format!("cannot save {name}"))?;
            }
        }
        writer.finish(&manifest).await
    };
    if let Err(error) = saved.await {
        writer.abandon().await;
        return Err(error);
    }
    let verdict = if manifest.doubts().is_empty() { "complete" } else { "saved, but NOT KNOWN TO BE COMPLETE," };
    output.say(format_args!("backup {} is {verdict} in {}", writer.name(), options.to));
    manifest.warn_of_doubts(writer.name(), output);

    if let Some(keep) = options.keep {
        for (name, fate) in
            retention::prune(&repository, writer.name(), keep).await.context("cannot delete old backups")?
        {
            match fate {
                Fate::Deleted => output.say(format_args!("deleted {name}")),
                Fate::Kept(reason) => output.say(format_args!("kept {name}: {reason}")),
            }
        }
    }
    Ok(())
}

async fn save(
    account: &Account,
    writer: &Writer,
    has_settled_for_stale: &AtomicBool,
    database: &str,
    saved: &mut SavedContainer,
    number: usize,
    output: Output,
) -> anyhow::Result<()> {
    let name = format!("{database}/{}", saved.id());
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} partitions, {msg}")?;
    let bar = ProgressBar::no_length().with_style(style).with_prefix(name.clone());
    let source = snapshot::Source {
        account,
        writer,
        container: orrery_client::Container::new(database, saved.id()),
        rid: saved.rid.clone(),
        key: saved.key_definition()?,
        progress: snapshot::Progress::new(bar.clone()),
        output,
        number,
        has_settled_for_stale,
    };
    let ranges = source.ranges().await?;
    bar.set_length(ranges.len() as u64);
    let partitions = futures::stream::iter(ranges).map(|range| source.save_lineage(range));
    saved.partitions = partitions.buffered(CONCURRENT_PARTITIONS).try_concat().await?;
    saved.conflicts = source.save_conflicts().await?;
    bar.finish_and_clear();

    let (items, bytes) =
        saved.chunks().fold((0, 0), |(items, bytes), chunk| (items + chunk.lines, bytes + chunk.bytes));
    output.say(format_args!("saved {name}: {} items, {}", HumanCount(items), HumanBytes(bytes)));
    for (lsn, moment) in saved.partitions.iter().filter_map(|saved| Some((saved.lsn, saved.moment.as_ref()?))) {
        let doubt = if moment.is_complete { "" } else { ", NOT KNOWN TO BE COMPLETE" };
        output.say(format_args!("  partition {}: LSN {lsn} at {}{doubt}", moment.range, moment.time));
    }
    Ok(())
}
