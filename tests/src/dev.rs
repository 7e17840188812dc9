//! A running `orrery dev`, seen only through its command line, its output and its ports.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::tools::orrery_at;
use crate::turn::Turn;
use crate::{Ports, orrery, succeed, wait_for};

/// How much of each log a failing test prints.
const LOG_LINES: usize = 30;

#[must_use]
pub struct Builder {
    yaml: String,
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
    /// In place of the binary under test.
    program: Option<PathBuf>,
}

impl Builder {
    pub fn arg(mut self, argument: &str) -> Builder {
        self.arguments.push(argument.to_owned());
        self
    }

    /// The nodes inherit it.
    pub fn env(mut self, name: &str, value: &str) -> Builder {
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    /// `dev` starts each node from whatever that file is at the time.
    pub fn program(self, program: &Path) -> Builder {
        Builder { program: Some(program.to_owned()), ..self }
    }

    /// Returns once `dev` has said that it is ready.
    #[track_caller]
    pub fn start(self) -> Dev {
        let one_node = self.yaml.matches("locationName").count() == 1
            && ["\"nodesPerRegion\":1,", "\"nodesPerRegion\":1}"].iter().any(|one| self.yaml.contains(one));
        let turn = (!self.yaml.is_empty() && !one_node).then(Turn::take);
        let folder = tempfile::Builder::new().prefix("orrery-test-").tempdir().expect("a temporary folder");
        let mut dev = Dev { process: None, settings: self, folder, ports: Ports::reserve(), _turn: turn };
        dev.write_manifest(&dev.settings.yaml);
        dev.restart();
        dev
    }
}

/// One of `regions[].nodes[]` in `orrery status --json`.
#[derive(Clone, Debug)]
pub struct Node {
    pub name: String,
    /// `None` while it is down.
    pub pid: Option<i32>,
    pub metrics: String,
    /// Its own gateway, which the region's port is a proxy for.
    pub endpoint: String,
}

/// Stops when it is dropped.
pub struct Dev {
    process: Option<Child>,
    settings: Builder,
    folder: TempDir,
    ports: Ports,
    _turn: Option<Turn>,
}

impl Dev {
    /// With an empty text, `dev` is given no file.
    pub fn builder(yaml: &str) -> Builder {
        Builder { yaml: yaml.to_owned(), arguments: Vec::new(), variables: Vec::new(), program: None }
    }

    #[track_caller]
    pub fn start(yaml: &str) -> Dev {
        Dev::builder(yaml).start()
    }

    #[track_caller]
    pub fn pid(&self) -> i32 {
        self.process.as_ref().expect("dev is running").id().cast_signed()
    }

    /// The port of the first region.
    pub fn port(&self) -> u16 {
        self.ports.first()
    }

    /// Of the region at this place in the file.
    pub fn endpoint(&self, region: usize) -> String {
        format!("http://127.0.0.1:{}/", usize::from(self.port()) + region)
    }

    pub fn https_endpoint(&self, region: usize) -> String {
        self.endpoint(region).replacen("http", "https", 1)
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn ca_file(&self) -> PathBuf {
        self.data().join("tls/ca.crt")
    }

    pub fn manifest_file(&self) -> PathBuf {
        self.folder.path().join("account.yaml")
    }

    fn output_file(&self) -> PathBuf {
        self.folder.path().join("dev.out")
    }

    /// What `dev` has printed since it last started, on both streams.
    pub fn output(&self) -> String {
        fs::read_to_string(self.output_file()).unwrap_or_default()
    }

    /// `orrery` with these arguments, aimed at this account.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = self.settings.program.as_deref().map_or_else(orrery, orrery_at);
        command.args(arguments).args(["--port", &self.port().to_string()]);
        command
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        serde_json::from_str(&succeed(&mut self.command(&["status", "--json"]))).expect("status is JSON")
    }

    #[track_caller]
    pub fn hub(&self) -> String {
        text(&self.status()["hub"])
    }

    #[track_caller]
    pub fn nodes(&self, region: &str) -> Vec<Node> {
        let status = self.status();
        let found = list(&status["regions"]).iter().find(|entry| entry["name"] == region);
        list(&found.unwrap_or_else(|| panic!("no region {region} in {status}"))["nodes"]).iter().map(node).collect()
    }

    /// Also finds the witness.
    #[track_caller]
    pub fn node(&self, name: &str) -> Node {
        node(&self.node_status(name))
    }

    #[track_caller]
    fn node_status(&self, name: &str) -> Value {
        let status = self.status();
        let nodes = list(&status["regions"]).iter().flat_map(|region| list(&region["nodes"]));
        let found = nodes.chain([&status["witness"]]).find(|entry| entry["name"] == name);
        found.unwrap_or_else(|| panic!("no node {name} in {status}")).clone()
    }

    /// Runs `orrery fault` with these arguments.
    #[track_caller]
    pub fn fault(&self, arguments: &[&str]) {
        succeed(&mut self.command(&[&["fault"], arguments].concat()));
    }

    /// Signals a node, or its drainer as `NODE/drainer`, behind the back of `dev`.
    #[track_caller]
    pub fn signal(&self, name: &str, signal: Signal) {
        let pid = match name.strip_suffix("/drainer") {
            Some(node) => pid(&self.node_status(node)["drainerPid"]),
            None => self.node(name).pid,
        };
        kill(Pid::from_raw(pid.unwrap_or_else(|| panic!("{name} is down"))), signal).expect("the process exists");
    }

    /// Replaces the file in one step, and does not wait for `dev` to notice.
    pub fn write_manifest(&self, yaml: &str) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, yaml).and_then(|()| fs::rename(&draft, self.manifest_file())).expect("a writable folder");
    }

    /// Replaces the file, and returns once the catalog has accepted the change. Carrying it out may take longer.
    #[track_caller]
    pub fn edit(&self, yaml: &str) {
        let seen = self.output().len();
        self.write_manifest(yaml);
        wait_for("the edit to be applied", || {
            let news = self.output().split_off(seen);
            assert!(!news.contains("error:"), "the edit was refused: {news}");
            news.lines().any(|line| line.starts_with("applied")).then_some(())
        });
    }

    /// Until the account is as its file describes it, with every node up and in step.
    #[track_caller]
    pub fn wait_until_settled(&self) {
        wait_for("the account to settle", || (self.status()["settled"] == true).then_some(()));
    }

    /// Sends `dev` a signal and waits for it to end.
    #[track_caller]
    pub fn end_with(&mut self, signal: Signal) -> ExitStatus {
        let process = self.process.as_mut().expect("dev is running");
        kill(Pid::from_raw(process.id().cast_signed()), signal).expect("dev has not been reaped");
        let status = wait_for("dev to end", || process.try_wait().expect("dev is a child"));
        self.process = None;
        status
    }

    #[track_caller]
    pub fn stop(&mut self) {
        let status = self.end_with(Signal::SIGTERM);
        assert!(status.success(), "dev ended with {status}");
    }

    /// SIGKILL, which takes the nodes with it.
    #[track_caller]
    pub fn kill(&mut self) {
        self.end_with(Signal::SIGKILL);
    }

    /// Starts `dev` again on the same ports, file and data, and stops it first if it runs.
    #[track_caller]
    pub fn restart(&mut self) {
        self.launch();
        self.wait_for_line("ready");
    }

    /// The same, without waiting for it to be ready.
    #[track_caller]
    pub fn launch(&mut self) {
        if self.process.is_some() {
            self.stop();
        }
        let output = File::create(self.output_file()).expect("a writable folder");
        let mut command = self.command(&["dev"]);
        command.arg("--data").arg(self.data()).args(&self.settings.arguments).envs(self.settings.variables.clone());
        if !self.settings.yaml.is_empty() {
            command.arg("-f").arg(self.manifest_file());
        }
        command.stdin(Stdio::null()).stderr(output.try_clone().expect("a second handle")).stdout(output);
        self.process = Some(command.spawn().expect("orrery starts"));
    }

    /// Until `dev` has printed a line that starts so.
    #[track_caller]
    pub fn wait_for_line(&mut self, start: &str) {
        wait_for(&format!("dev to say {start:?}"), || {
            let ended = self.process.as_mut().and_then(|process| process.try_wait().expect("dev is a child"));
            assert!(ended.is_none(), "dev ended with {ended:?}");
            self.output().lines().any(|line| line.starts_with(start)).then_some(())
        });
    }

    fn print_logs(&self) {
        let mut logs: Vec<_> =
            fs::read_dir(self.data().join("logs")).into_iter().flatten().flatten().map(|log| log.path()).collect();
        logs.sort();
        logs.iter().chain([&self.output_file()]).for_each(|log| print_tail(log));
        if let Ok(status) = self.command(&["status"]).output() {
            eprintln!("---- orrery status\n{}", String::from_utf8_lossy(&status.stdout));
        }
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print_logs();
            if std::env::var_os("ORRERY_TEST_KEEP").is_some() {
                self.folder.disable_cleanup(true);
                eprintln!("---- kept {}", self.folder.path().display());
            }
        }
        // SIGTERM, so that the nodes have gone before their folder does.
        if let Some(mut process) = self.process.take()
            && let Ok(None) = process.try_wait()
        {
            let _ = kill(Pid::from_raw(process.id().cast_signed()), Signal::SIGTERM);
            let _ = process.wait();
        }
    }
}

fn print_tail(file: &Path) {
    let log = String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned();
    let lines: Vec<_> = log.lines().collect();
    eprintln!("---- {}\n{}", file.display(), lines[lines.len().saturating_sub(LOG_LINES)..].join("\n"));
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

fn pid(value: &Value) -> Option<i32> {
    value.as_i64().and_then(|pid| pid.try_into().ok())
}

fn node(entry: &Value) -> Node {
    Node {
        name: text(&entry["name"]),
        pid: pid(&entry["pid"]),
        metrics: text(&entry["metrics"]),
        endpoint: text(&entry["endpoint"]),
    }
}
