//! One `orrery node` process, with the folders that a pod would mount.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;
use std::time::SystemTime;

use nix::sys::signal::kill;
use nix::unistd::Pid;
use orrery_admin::pki::{Authority, LEAF_LIFETIME};
use orrery_admin::{AdminClient, AdminError, Credentials};
use orrery_client::{BlockingClient, Client, Request};
use orrery_model::signing::AccountKey;
use orrery_tests::{KEY, Signal, orrery, wait_for};
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

pub const SECONDARY_KEY: &str = "c2Vjb25kYXJ5";

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub fn authority() -> Authority {
    Authority::generate("shop", SystemTime::now()).unwrap()
}

pub fn node_credentials(authority: &Authority) -> Credentials {
    authority.issue_node(&["127.0.0.1".into()], SystemTime::now(), LEAF_LIFETIME).unwrap()
}

pub fn admin_credentials(authority: &Authority) -> Credentials {
    authority.issue_admin(SystemTime::now(), LEAF_LIFETIME).unwrap()
}

pub fn client(url: &str, key: &str) -> Client {
    Client::new(url, AccountKey::from_base64(key).unwrap()).unwrap()
}

pub struct Pod {
    pub name: String,
    pub peer: String,
    /// Beside those that every pod has.
    pub arguments: Vec<String>,
    /// Gives the node a volume of this size, such as `64m`, that lasts as long as its process.
    pub volume: Option<&'static str>,
    folder: TempDir,
    process: Option<Child>,
    addresses: Value,
}

impl Pod {
    pub fn new(name: &str, peer_port: u16, authority: &Authority) -> Pod {
        let folder = tempfile::Builder::new().prefix("orrery-test-").tempdir().unwrap();
        let (name, peer) = (name.into(), format!("127.0.0.1:{peer_port}"));
        let pod =
            Pod { name, peer, arguments: Vec::new(), volume: None, folder, process: None, addresses: Value::Null };
        node_credentials(authority).write(&pod.path("tls")).unwrap();
        ["keys", "data"].iter().for_each(|name| fs::create_dir(pod.path(name)).unwrap());
        pod.write("keys/primaryKey", KEY);
        pod.write("keys/secondaryKey", SECONDARY_KEY);
        pod
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The data folder as the running node sees it, which differs when it has a volume of its own.
    pub fn mounted_data(&self) -> PathBuf {
        Path::new(&format!("/proc/{}/root", self.pid())).join(self.path("data").strip_prefix("/").unwrap())
    }

    /// In one step, as the kubelet does.
    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path("draft"), text).and_then(|()| fs::rename(self.path("draft"), self.path(name))).unwrap();
    }

    pub fn command(&self) -> Command {
        let mut command = orrery();
        if let Some(size) = self.volume {
            let binary = command.get_program().to_owned();
            command = Command::new("unshare");
            let mount_and_run = r#"mount -t tmpfs -o "size=$0" volume data && exec "$@""#;
            command.args(["--map-root-user", "--mount", "sh", "-c", mount_and_run, size]).arg(binary);
        }
        command.current_dir(self.folder.path()).stdin(Stdio::null());
        command.args(["node", "--name", &self.name, "--peer-listen", &self.peer]);
        command.args(["--data", "data", "--tls", "tls", "--keys", "keys"]);
        command.args(["--gateway-listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]).args(&self.arguments);
        command
    }

    /// Returns once the node listens.
    pub fn start(&mut self) {
        assert!(self.try_start(), "{} did not start", self.name);
    }

    /// Says whether the node listens, or has ended instead.
    pub fn try_start(&mut self) -> bool {
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let process = self.process.insert(self.command().stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        serde_json::from_str(&line).map(|addresses| self.addresses = addresses).is_ok()
    }

    /// Kills the node that long after it was started, whatever it is doing then.
    pub fn start_and_kill(&mut self, after: std::time::Duration) {
        self.process = Some(self.command().stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        std::thread::sleep(after);
        self.kill();
    }

    /// Runs a node that must not start, and gives the one line that it says.
    #[track_caller]
    pub fn refusal(&self) -> String {
        let mut process = self.command().stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let status = wait_for("the node to give up", || process.try_wait().unwrap());
        let said = String::from_utf8(process.wait_with_output().unwrap().stderr).unwrap();
        assert_eq!((status.code(), said.lines().count()), (Some(1), 1), "{said}");
        said
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        let status = wait_for("the node to end", || self.process.as_mut().unwrap().try_wait().unwrap());
        self.process = None;
        status
    }

    pub fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// `peer`, `gateway` or `metrics`.
    pub fn address(&self, port: &str) -> &str {
        self.addresses[port].as_str().unwrap()
    }

    pub fn url(&self, port: &str) -> String {
        format!("http://{}/", self.address(port))
    }

    pub fn client(&self) -> BlockingClient {
        client(&self.url("gateway"), KEY).blocking()
    }

    pub fn admin<T>(
        &self,
        credentials: &Credentials,
        call: impl AsyncFnOnce(&AdminClient) -> Result<T, AdminError>,
    ) -> Result<T, AdminError> {
        RUNTIME.block_on(async { call(&AdminClient::new(&self.peer, credentials)?).await })
    }

    /// The status and the text of a page of the metrics port.
    pub fn probe(&self, path: &str) -> (u16, String) {
        let response = RUNTIME.block_on(client(&self.url("metrics"), KEY).send(&Request::get(path))).unwrap();
        (response.status, String::from_utf8_lossy(&response.body).into_owned())
    }

    /// The sum of the series whose name and labels start with `prefix`.
    pub fn metric(&self, prefix: &str) -> f64 {
        let (_, page) = self.probe("/metrics");
        let series = page.lines().filter(|line| line.starts_with(prefix));
        series.map(|line| line.rsplit_once(' ').unwrap().1.parse::<f64>().unwrap()).sum()
    }
}

impl Drop for Pod {
    fn drop(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("---- {}\n{}", self.name, lines[lines.len().saturating_sub(30)..].join("\n"));
        }
    }
}
