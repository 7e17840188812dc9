//! `orrery recover`: reports what a running `dev` has lost for good and, when told to, goes on without it.

use std::process::ExitCode;

use orrery_dev::control::{DEFAULT_PORT, RecoveryReport};

use crate::target::TargetArgs;
use crate::terminal::{TERMINAL, printable};

const AFTER_HELP: &str = "\
Without --confirm nothing is changed. If the missing volumes can be brought back, do that instead.

Examples:
  orrery recover                               Who is missing, and what would be done and lost
  orrery recover --confirm give-up-5d1e03a7    Do it, with the code from that report";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Give up the missing members for good. The report has the code
    #[arg(long, value_name = "CODE")]
    confirm: Option<String>,
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    dev: TargetArgs,
}

pub async fn run(args: Args) -> anyhow::Result<ExitCode> {
    let report = args.dev.target().recover(args.confirm).await?;
    TERMINAL.say(if args.json { serde_json::to_string_pretty(&report)? } else { render(&report, args.dev.port) });
    Ok(ExitCode::SUCCESS)
}

fn render(report: &RecoveryReport, port: u16) -> String {
    let Some(code) = &report.code else {
        return "There is nothing to recover: every group has a quorum among the nodes that answer.".into();
    };
    let names = |names: &[String]| if names.is_empty() { "none".to_owned() } else { names.join(", ") };
    let sentences: Vec<_> = report.report.iter().map(|sentence| printable(sentence)).collect();
    // ORRERY_PORT may name another `dev` than the default does.
    let needs_port = port != DEFAULT_PORT || std::env::var_os("ORRERY_PORT").is_some();
    let port = if needs_port { format!(" --port {port}") } else { String::new() };
    let close = match report.recovered {
        true if report.missing.is_empty() => "Recovered.".to_owned(),
        false if report.missing.is_empty() => format!(
            "Nothing has been changed. If the disks cannot be mended, go on without what they have lost:\n  \
             orrery recover --confirm {code}{port}"
        ),
        true => "Recovered. Nodes that start in place of the missing ones are filled anew.".to_owned(),
        false => format!(
            "Nothing has been changed. If the missing volumes cannot be brought back, give them up for good:\n  \
             orrery recover --confirm {code}{port}"
        ),
    };
    let (missing, survivors) = (names(&report.missing), names(&report.survivors));
    format!("Missing:    {missing}\nAnswering:  {survivors}\n\n{}\n\n{close}", sentences.join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_no_member_missing_it_speaks_of_damaged_disks_and_not_of_missing_volumes() {
        let report = |recovered| RecoveryReport { code: Some("give-up-1".into()), recovered, ..Default::default() };
        let offer = render(&report(false), 9000);
        assert!(offer.starts_with("Missing:    none") && offer.contains("If the disks cannot be mended"), "{offer}");
        assert!(offer.ends_with("orrery recover --confirm give-up-1 --port 9000"), "{offer}");
        assert!(render(&report(true), 9000).ends_with("\n\nRecovered."));
    }
}
