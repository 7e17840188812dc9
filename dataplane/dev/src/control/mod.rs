//! How `status`, `fault`, `recover` and `check` talk to a running `dev`: a line of JSON each way, over a Unix socket.
//!
//! The socket is named after the first region's port, in a folder that only its user can enter. So no web page, no
//! other host and no other user can reach it, wherever the regions listen, and a pod has nothing of the kind.

mod report;

use std::fs::DirBuilder;
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use orrery_command::Failure;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;

pub use report::{ContainerReport, CopyReport, NodeReport, ProcessState, RecoveryReport, RegionReport, Report};

pub const DEFAULT_PORT: u16 = 8081;
const MESSAGE_BYTES_MAX: u64 = 4 << 20;
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(120);

/// Regions and nodes are named as the user typed them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Fault {
    /// Without `other`, from all other regions and the witness.
    Cut {
        region: String,
        other: Option<String>,
    },
    /// Replaces an earlier delay between the two.
    Delay {
        region: String,
        other: String,
        round_trip_ms: u32,
    },
    /// Kills a region's nodes, or one node.
    Stop {
        target: String,
    },
    Start {
        target: String,
    },
    /// Undoes every fault.
    Heal,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Answered with a [`Report`].
    Report,
    /// Answered with a sentence, once the fault is in force.
    Inject(Fault),
    /// Answered with a [`RecoveryReport`], or with why the account does not allow one.
    Recover { confirm: Option<String> },
}

impl Request {
    /// How long `dev` works on it. The client waits twice as long.
    pub fn timeout(&self) -> Duration {
        if matches!(self, Request::Recover { .. }) { RECOVERY_TIMEOUT } else { REQUEST_TIMEOUT }
    }
}

/// The error is a sentence for the user.
pub(crate) type Answer<T> = Result<T, String>;

/// Which `dev` a command is for.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    /// The port that it was started with.
    pub port: u16,
}

impl Target {
    pub async fn report(&self) -> anyhow::Result<Report> {
        self.ask(&Request::Report).await
    }

    /// Returns what was done, as a sentence.
    pub async fn inject(&self, fault: Fault) -> anyhow::Result<String> {
        self.ask(&Request::Inject(fault)).await
    }

    pub async fn recover(&self, confirm: Option<String>) -> anyhow::Result<RecoveryReport> {
        self.ask::<Result<_, String>>(&Request::Recover { confirm }).await?.map_err(anyhow::Error::msg)
    }

    async fn ask<T: DeserializeOwned>(&self, request: &Request) -> anyhow::Result<T> {
        let socket = socket_path(self.port)?;
        let mut stream = match UnixStream::connect(&socket).await {
            Ok(stream) => stream,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) => {
                bail!(Failure::NotRunning(self.describe_absence(&socket)))
            }
            Err(error) => return Err(error).with_context(|| format!("cannot connect to {}", socket.display())),
        };
        let exchange = async {
            send(&mut stream, request).await?;
            receive::<Answer<T>>(&mut stream).await
        };
        let answer =
            tokio::time::timeout(2 * request.timeout(), exchange).await.unwrap_or_else(|late| Err(late.into()));
        let answer = answer.with_context(|| format!("`orrery dev` on port {} did not answer", self.port))?;
        answer.map_err(|refusal| anyhow!(Failure::Invalid(refusal)))
    }

    fn describe_absence(&self, socket: &Path) -> String {
        let sockets = socket.parent().and_then(|folder| folder.read_dir().ok()).into_iter().flatten().flatten();
        let mut running: Vec<u16> = sockets
            .map(|entry| entry.path())
            .filter(|path| std::os::unix::net::UnixStream::connect(path).is_ok())
            .filter_map(|path| path.file_stem()?.to_str()?.parse().ok())
            .collect();
        running.sort_unstable();
        let advice = match running.as_slice() {
            [] => "start one, or name its port with --port".to_owned(),
            ports => format!("try --port {}", ports.iter().map(u16::to_string).collect::<Vec<_>>().join(" or ")),
        };
        format!("no `orrery dev` of yours was started on port {}: {advice}", self.port)
    }
}

/// Always under `/tmp`: `TMPDIR` may differ between two terminals, and a socket's path must be short.
pub(crate) fn socket_path(port: u16) -> anyhow::Result<PathBuf> {
    Ok(private_folder(Path::new("/tmp"))?.join(format!("{port}.sock")))
}

/// This user's own folder in a shared one, created if need be.
pub(crate) fn private_folder(shared: &Path) -> anyhow::Result<PathBuf> {
    let user = UnixStream::pair()?.0.peer_cred()?.uid();
    let folder = shared.join(format!("orrery-{user}"));
    let name = folder.display();
    let created = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
    created.with_context(|| format!("cannot create {name}: make {} writable", shared.display()))?;
    let found = folder.symlink_metadata()?;
    let private = found.is_dir() && found.uid() == user && found.mode() & 0o077 == 0;
    ensure!(private, "{name} is open to other users: remove it, and it will be created again");
    Ok(folder)
}

pub(crate) async fn send(stream: &mut UnixStream, message: &impl Serialize) -> anyhow::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(stream.write_all(&line).await?)
}

pub(crate) async fn receive<T: DeserializeOwned>(stream: &mut UnixStream) -> anyhow::Result<T> {
    let mut line = Vec::new();
    BufReader::new(stream.take(MESSAGE_BYTES_MAX)).read_until(b'\n', &mut line).await?;
    ensure!(!line.is_empty(), "the connection was closed");
    serde_json::from_slice(&line).context("the message is from another version of orrery")
}

#[cfg(test)]
mod tests {
    use std::fs::{Permissions, set_permissions};
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[tokio::test]
    async fn a_folder_that_others_can_enter_is_refused() {
        let shared = tempfile::tempdir().unwrap();
        let folder = private_folder(shared.path()).unwrap();
        assert_eq!(folder.metadata().unwrap().mode() & 0o777, 0o700);
        assert_eq!(private_folder(shared.path()).unwrap(), folder);

        set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
        assert!(private_folder(shared.path()).unwrap_err().to_string().contains("open to other users"));
    }
}
