//! Finds the programs that tests run.

use std::path::{Path, PathBuf};
use std::process::Command;

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is a folder of the repository")
}

/// The binary that `ORRERY_BIN` names, or else the one that was built beside the running test or benchmark.
pub fn orrery() -> Command {
    let binary = std::env::var_os("ORRERY_BIN").map(PathBuf::from).or_else(|| {
        let test = std::env::current_exe().ok()?;
        test.ancestors().skip(1).take(2).map(|folder| folder.join("orrery")).find(|binary| binary.is_file())
    });
    let mut command = Command::new(binary.expect("there is no orrery binary: run `make test`, or set ORRERY_BIN"));
    command.env_remove("ORRERY_KEY").env_remove("ORRERY_PORT");
    command
}

/// Python with the official SDK, which is installed on first use.
pub fn python() -> Command {
    Command::new(repository().join("scripts/python"))
}

/// Node.js, in the folder of the JavaScript tests, with the official SDK, which is installed on first use.
pub fn node_js() -> Command {
    Command::new(repository().join("scripts/node"))
}

/// Runs a command to its end and returns its standard output. Panics with all its output if it fails.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let arguments: Vec<_> = command.get_args().collect();
    assert!(output.status.success(), "{arguments:?} ended with {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}
