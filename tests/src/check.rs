//! `orrery check`, running beside whatever a test does to the account.

use std::fs;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::NamedTempFile;

use crate::{Dev, wait_for};

/// Killed if it is dropped.
pub struct Check {
    process: Child,
    verdicts: NamedTempFile,
    progress: NamedTempFile,
}

impl Check {
    /// Returns once the workload runs. Unless the arguments say otherwise, it runs until [`finish`](Self::finish).
    #[track_caller]
    pub fn start(dev: &Dev, arguments: &[&str]) -> Check {
        let [verdicts, progress] = [(); 2].map(|()| NamedTempFile::new().expect("a temporary file"));
        let mut command = dev.command(&[&["check", "--json"], arguments].concat());
        if !arguments.contains(&"--seconds") {
            command.args(["--seconds", "600"]);
        }
        let handle = |file: &NamedTempFile| file.reopen().expect("a second handle");
        command.stdin(Stdio::null()).stdout(handle(&verdicts)).stderr(handle(&progress));
        let mut check = Check { process: command.spawn().expect("orrery starts"), verdicts, progress };
        wait_for("the check to begin", || {
            let has_ended = check.process.try_wait().expect("the check is a child").is_some();
            let has_begun = check.progress().contains("checking");
            assert!(has_begun || !has_ended, "the check did not begin: {}", check.progress());
            has_begun.then_some(())
        });
        check
    }

    /// What it has said on standard error, such as the faults that it has injected.
    pub fn progress(&self) -> String {
        fs::read_to_string(self.progress.path()).unwrap_or_default()
    }

    /// Ends the workload, as Ctrl-C does.
    pub fn interrupt(&self) {
        kill(Pid::from_raw(self.process.id().cast_signed()), Signal::SIGINT).expect("the check has not been reaped");
    }

    /// Waits for its summary, whatever the verdicts.
    #[track_caller]
    pub fn summary(&mut self) -> Value {
        let status = self.process.wait().expect("the check is a child");
        let summary = serde_json::from_slice::<Value>(&fs::read(self.verdicts.path()).unwrap_or_default());
        let summary = summary.unwrap_or_else(|_| panic!("the check ended with {status}\n{}", self.progress()));
        assert_eq!(status.code(), Some(i32::from(summary["passed"] != true)), "{summary:#}");
        summary
    }

    /// Waits for its summary, and asserts that every promise, and every model that is promised, was judged and kept.
    #[track_caller]
    pub fn passes(mut self) -> Value {
        let summary = self.summary();
        let verdicts = summary["verdicts"].as_array().expect("a summary has verdicts");
        let models = summary["models"].as_array().expect("a summary has models");
        let promised = verdicts.iter().chain(models.iter().filter(|model| model["promised"] == true));
        let others: Value = promised.filter(|verdict| verdict["verdict"] != "kept").cloned().collect();
        assert!(others[0].is_null(), "{}{others:#}", self.progress());
        summary
    }

    /// [`interrupt`](Self::interrupt), and then [`passes`](Self::passes).
    #[track_caller]
    pub fn finish(self) -> Value {
        self.interrupt();
        self.passes()
    }
}

impl Drop for Check {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
