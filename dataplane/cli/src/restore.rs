//! `orrery restore`: puts a backup into an account.

use std::process::ExitCode;

use orrery_backup::RestoreOptions;

use crate::backup::{AccountArgs, S3Args, SelectionArgs};
use crate::terminal::TERMINAL;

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
    only: SelectionArgs,
    #[command(flatten)]
    account: AccountArgs,
    #[command(flatten)]
    s3: S3Args,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Args { from, backup, list, verify, overwrite, only, account, s3 } = args;
    let (only, account, s3) = (only.into(), account.into(), s3.into());
    let options = RestoreOptions { from, backup, list, verify, overwrite, only, account, s3 };
    orrery_backup::restore(options, TERMINAL).await.map(|()| ExitCode::SUCCESS)
}
