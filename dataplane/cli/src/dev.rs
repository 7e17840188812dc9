//! `orrery dev`: runs an account on this machine.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::process::ExitCode;

use orrery_dev::Options;
use orrery_dev::control::DEFAULT_PORT;

use crate::terminal::TERMINAL;

const AFTER_HELP: &str = "\
The account's key is the emulator's well-known one, unless ORRERY_KEY holds another, in base64.

Examples:
  orrery dev                                       One region of one node; nothing is kept
  orrery dev -f shop.yaml --data ./shop-data       Follow edits to shop.yaml, and keep the data
  orrery dev --listen 0.0.0.0 --expose-well-known-key
                                                   In a container";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A manifest, or a folder of them, with one CosmosAccount and its Containers [default: one region of one node]
    #[arg(short, long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Keep the data in this folder [default: a temporary one]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    /// The port of the file's first region; the others follow
    #[arg(long, env = "ORRERY_PORT", default_value_t = DEFAULT_PORT, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,
    /// Charge request units, but never answer 429 for spending too many
    #[arg(long)]
    no_throttle: bool,
    /// The address that the regions' ports listen on
    #[arg(long, value_name = "ADDRESS", default_value_t = Ipv4Addr::LOCALHOST.into())]
    listen: IpAddr,
    /// Let --listen leave loopback with the well-known key, so that anyone who can connect can read and write
    #[arg(long)]
    expose_well_known_key: bool,
    /// Another name or address for the HTTPS certificate, besides localhost
    #[arg(long = "tls-host", value_name = "HOST")]
    tls_hosts: Vec<String>,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Args { files, data, port, no_throttle, listen, expose_well_known_key, tls_hosts } = args;
    let options = Options { files, data, port, no_throttle, listen, expose_well_known_key, tls_hosts };
    orrery_dev::run(options, TERMINAL).await.map(|()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }

    #[test]
    fn it_stays_on_loopback_unless_told_otherwise() {
        let Line { args } = Line::parse_from(["dev"]);
        assert!(args.listen.is_loopback() && !args.expose_well_known_key);
        let Line { args } = Line::parse_from(["dev", "--listen", "::", "--expose-well-known-key"]);
        assert!(args.listen.is_unspecified() && args.expose_well_known_key);
    }
}
