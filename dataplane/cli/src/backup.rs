//! `orrery backup`: writes an account to a folder or an object store, while it goes on serving.
//!
//! It needs only the REST port and a key. Each partition is saved as it was at one moment, and so holds the whole of
//! a transaction or none of it. The modules that read a backup are here too, for `orrery restore`.

pub mod account;
pub mod archive;
pub mod schema;
pub mod snapshot;
pub mod store;

use std::num::NonZeroUsize;
use std::process::ExitCode;

use anyhow::Context;
use futures::{StreamExt, TryStreamExt};
use indicatif::{HumanBytes, HumanCount, ProgressBar, ProgressStyle};

use self::account::Account;
use self::archive::{Manifest, Shelf, Writer};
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
    /// Afterwards, delete all but this many of the account's newest backups there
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
    let mut databases = schema::read(&account).await?;
    args.only.apply(&mut databases)?;

    let writer = shelf.begin(account.name());
    let saved = async {
        let mut numbers = 0..;
        for database in &mut databases {
            for (container, number) in database.containers.iter_mut().zip(&mut numbers) {
                let name = format!("{}/{}", database.id, container.id());
                let saved = save(&account, &writer, &database.id, container, number).await;
                saved.with_context(|| format!("cannot save {name}"))?;
            }
        }
        writer.finish(&Manifest::new(account.name(), databases)).await
    };
    if let Err(error) = saved.await {
        writer.abandon().await;
        return Err(error);
    }
    say(format_args!("backup {} is complete in {}", writer.name(), args.to));

    if let Some(keep) = args.keep {
        for name in shelf.prune(account.name(), keep).await.context("cannot delete old backups")? {
            say(format_args!("deleted {name}"));
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn save(
    account: &Account,
    writer: &Writer,
    database: &str,
    saved: &mut SavedContainer,
    number: usize,
) -> anyhow::Result<()> {
    let container = orrery_client::Container::new(database, saved.id());
    let key = saved.key_definition()?;
    let ranges = account.rows(container.ranges()).await?;

    let name = format!("{database}/{}", saved.id());
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} partitions, {msg}")?;
    let bar = ProgressBar::new(ranges.len() as u64).with_style(style).with_prefix(name.clone());
    let source =
        snapshot::Source { account, writer, container, key, number, progress: snapshot::Progress::new(bar.clone()) };
    let partitions = futures::stream::iter(&ranges).map(|range| source.save_lineage(range));
    saved.partitions = partitions.buffered(CONCURRENT_PARTITIONS).try_concat().await?;
    saved.conflicts = source.save_conflicts().await?;
    bar.finish_and_clear();

    let (versions, bytes) = source.progress.totals();
    say(format_args!("saved {name}: {} item versions, {}", HumanCount(versions), HumanBytes(bytes)));
    Ok(())
}
