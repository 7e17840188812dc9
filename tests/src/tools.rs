//! Finds the programs that tests run.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Long enough for a script to install what it needs. It only turns a hang into a failure.
const COMMAND_PATIENCE: Duration = Duration::from_secs(300);

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("this crate is a folder of the repository")
}

/// The binary that `ORRERY_BIN` names, or else the one that was built beside the running test or benchmark.
pub fn orrery() -> Command {
    let binary = std::env::var_os("ORRERY_BIN").map(PathBuf::from).or_else(|| {
        let test = std::env::current_exe().ok()?;
        test.ancestors().skip(1).take(2).map(|folder| folder.join("orrery")).find(|binary| binary.is_file())
    });
    orrery_at(&binary.expect("there is no orrery binary: run `make test`, or set ORRERY_BIN"))
}

pub(crate) fn orrery_at(binary: &Path) -> Command {
    let mut command = Command::new(binary);
    command.env_remove("ORRERY_KEY").env_remove("ORRERY_PORT");
    command
}

/// Python with the official SDK, which is installed on first use. It can resolve no name but `localhost`.
pub fn python() -> Command {
    let mut command = Command::new(repository().join("scripts/python"));
    command.env("PYTHONPATH", repository().join("tests/sdk/loopback"));
    command
}

/// The same for Node.js, in the folder of the JavaScript tests.
pub fn node_js() -> Command {
    let mut command = Command::new(repository().join("scripts/node"));
    command.args(["--import", "./loopback/preload.mjs"]);
    command
}

/// Runs a command to its end and returns its standard output. Panics with all its output if it fails.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let child = child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    let (pid, (finished, is_finished)) = (Pid::from_raw(child.id().cast_signed()), mpsc::channel::<()>());
    thread::spawn(move || {
        if is_finished.recv_timeout(COMMAND_PATIENCE) == Err(mpsc::RecvTimeoutError::Timeout) {
            let _ = kill(pid, Signal::SIGKILL);
        }
    });
    let output = child.wait_with_output().expect("it is a child");
    drop(finished);
    let (stdout, stderr) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    let arguments: Vec<_> = command.get_args().collect();
    assert!(output.status.success(), "{arguments:?} ended with {}\n{stdout}{stderr}", output.status);
    stdout.into_owned()
}
