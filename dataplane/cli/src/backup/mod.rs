//! `orrery backup`: writes an account to a folder or an object store, while it goes on serving.
//!
//! It needs only the REST port and a key, writes nothing to the account, and needs no quorum. Each partition is saved
//! as it was at one moment, and so holds the whole of a transaction or none of it. The modules that read a backup are
//! here too, for `orrery restore`.

pub mod account;
pub mod archive;
pub mod manifest;
mod retention;
pub mod schema;
pub mod snapshot;
pub mod store;

use std::io::Write;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::sync::atomic::AtomicBool;

use anyhow::Context;
use futures::{StreamExt, TryStreamExt};
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};

use self::account::Account;
use self::archive::{Shelf, Writer};
use self::manifest::{FORMAT, Manifest, Origin};
use self::retention::Fate;
use self::schema::SavedContainer;
use crate::say;

const CONCURRENT_PARTITIONS: usize = 4;

const AFTER_HELP: &str = "\
The account's key is read from ORRERY_KEY, and is otherwise the emulator's well-known one.
An object store's credentials are read from AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN.

Examples:
  orrery backup --to backups
  orrery backup --endpoint https://shop:8081/ --ca-file ca.crt --to s3://backups/shop --keep 7";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The folder, or s3://BUCKET/PREFIX, in which the backup gets a folder of its own
    #[arg(long, value_name = "PLACE")]
    to: String,
    /// Afterwards, delete the account's backups there that have this many newer ones to take their place
    #[arg(long, value_name = "COUNT", conflicts_with = "only")]
    keep: Option<NonZeroUsize>,
    #[command(flatten)]
    only: schema::Selection,
    #[command(flatten)]
    account: account::Args,
    #[command(flatten)]
    s3: store::S3Args,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let shelf = Shelf(store::open(&args.to, &args.s3, true)?);
    let account = Account::connect(&args.account).await?;
    let identity = account.identity().await?;
    let (mut databases, is_schema_confirmed) = schema::read(&account).await?;
    args.only.apply(&mut databases)?;
    let origin = Origin { identity, is_whole_account: args.only.is_everything(), is_schema_confirmed };
    let mut manifest = Manifest { format: FORMAT, account: account.name().into(), origin: Some(origin), databases };

    let (writer, has_settled_for_stale) = (shelf.begin(account.name()), AtomicBool::new(false));
    let saved = async {
        let mut numbers = 0..;
        for database in &mut manifest.databases {
            for (container, number) in database.containers.iter_mut().zip(&mut numbers) {
                let name = format!("{}/{}", database.id, container.id());
                let saved = save(&account, &writer, &has_settled_for_stale, &database.id, container, number).await;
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
    say(format_args!("backup {} is {verdict} in {}", writer.name(), args.to));
    manifest.warn_of_doubts(writer.name());

    if let Some(keep) = args.keep {
        for (name, fate) in retention::prune(&shelf, writer.name(), keep).await.context("cannot delete old backups")? {
            match fate {
                Fate::Deleted => say(format_args!("deleted {name}")),
                Fate::Kept(reason) => say(format_args!("kept {name}: {reason}")),
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn save(
    account: &Account,
    writer: &Writer,
    has_settled_for_stale: &AtomicBool,
    database: &str,
    saved: &mut SavedContainer,
    number: usize,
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
    say(format_args!("saved {name}: {} items, {}", HumanCount(items), HumanBytes(bytes)));
    for (lsn, moment) in saved.partitions.iter().filter_map(|saved| Some((saved.lsn, saved.moment.as_ref()?))) {
        let doubt = if moment.is_complete { "" } else { ", NOT KNOWN TO BE COMPLETE" };
        say(format_args!("  partition {}: LSN {lsn} at {}{doubt}", moment.range, moment.time));
    }
    Ok(())
}

fn warn(problem: impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "warning: {problem}");
}
