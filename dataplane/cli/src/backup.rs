//! `orrery backup`, and the flags that it shares with `orrery restore`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;

use orrery_backup::{AccountOptions, BackupOptions, S3Options, Selection};

use crate::terminal::TERMINAL;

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
    only: SelectionArgs,
    #[command(flatten)]
    account: AccountArgs,
    #[command(flatten)]
    s3: S3Args,
}

pub async fn run(Args { to, keep, only, account, s3 }: Args) -> anyhow::Result<ExitCode> {
    let options = BackupOptions { to, keep, only: only.into(), account: account.into(), s3: s3.into() };
    orrery_backup::backup(options, TERMINAL).await.map(|()| ExitCode::SUCCESS)
}

#[derive(clap::Args)]
pub struct SelectionArgs {
    /// Leave out all other databases and containers. May be repeated
    #[arg(long, value_name = "DATABASE[/CONTAINER]")]
    only: Vec<String>,
}

impl From<SelectionArgs> for Selection {
    fn from(SelectionArgs { only }: SelectionArgs) -> Selection {
        Selection { only }
    }
}

#[derive(clap::Args)]
pub struct AccountArgs {
    /// The account's URL
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8081/")]
    endpoint: String,
    /// The authority that signed the account's certificate, if the system does not trust it
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl From<AccountArgs> for AccountOptions {
    fn from(AccountArgs { endpoint, ca_file }: AccountArgs) -> AccountOptions {
        AccountOptions { endpoint, ca_file }
    }
}

#[derive(clap::Args)]
pub struct S3Args {
    /// The URL of an S3-compatible store [default: Amazon's, in that region]
    #[arg(long, value_name = "URL")]
    s3_endpoint: Option<String>,
    /// The bucket's region
    #[arg(long, value_name = "NAME", default_value = "us-east-1")]
    s3_region: String,
}

impl From<S3Args> for S3Options {
    fn from(args: S3Args) -> S3Options {
        S3Options { endpoint: args.s3_endpoint, region: args.s3_region }
    }
}
