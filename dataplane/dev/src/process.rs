//! A child process with its log, and the ports that are kept for it.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use orrery_command::credentials::KEY_VARIABLE;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::supervised::SUPERVISOR_VARIABLE;

const LOG_BYTES_MAX: u64 = 64 << 20;
const PROBE_TIMEOUT: Duration = Duration::from_millis(500);

/// Killed and reaped when it is dropped.
pub struct Process {
    pid: Pid,
    paused: bool,
    /// Once it has been reaped its pid may be another's, and is never signalled.
    end: Option<End>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Exited(i32),
    Signalled(Signal),
}

impl std::fmt::Display for End {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            End::Exited(code) => write!(f, "exited with status {code}"),
            End::Signalled(signal) => write!(f, "was ended by {signal}"),
        }
    }
}

impl Process {
    /// Must be called on the main thread: see [`crate::supervised`].
    pub fn spawn(mut command: Command, log: &Path) -> io::Result<Process> {
        let log = OpenOptions::new().append(true).create(true).open(log)?;
        command.env(SUPERVISOR_VARIABLE, std::process::id().to_string()).env_remove(KEY_VARIABLE);
        // In a group of its own, so that Ctrl-C reaches only `dev`.
        command.stdout(log.try_clone()?).stderr(log).process_group(0);
        Ok(Process { pid: Pid::from_raw(command.spawn()?.id().cast_signed()), paused: false, end: None })
    }

    pub fn pid(&self) -> u32 {
        self.pid.as_raw().cast_unsigned()
    }

    pub fn is_paused(&self) -> bool {
        self.paused
    }

    /// Takes in what the kernel has to tell: a parent hears of SIGSTOP and SIGCONT too, and needs no probe for them.
    pub fn poll(&mut self) -> Option<End> {
        let flags = WaitPidFlag::WNOHANG | WaitPidFlag::WUNTRACED | WaitPidFlag::WCONTINUED;
        while self.end.is_none() {
            match waitpid(self.pid, Some(flags)) {
                Ok(WaitStatus::Stopped(..)) => self.paused = true,
                Ok(WaitStatus::Continued(_)) => self.paused = false,
                Ok(WaitStatus::Exited(_, code)) => self.end = Some(End::Exited(code)),
                Ok(WaitStatus::Signaled(_, signal, _)) => self.end = Some(End::Signalled(signal)),
                _ => break,
            }
        }
        self.end
    }

    pub fn signal(&self, signal: Signal) {
        if self.end.is_none() {
            let _ = kill(self.pid, signal);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.end.is_none() {
            self.signal(Signal::SIGKILL);
            while waitpid(self.pid, None) == Err(nix::Error::EINTR) {}
        }
    }
}

/// The readiness probe, as the kubelet would make it.
pub async fn says_ready(metrics: SocketAddr) -> bool {
    let probe = async {
        let mut stream = TcpStream::connect(metrics).await?;
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        let mut status_line = [0; b"HTTP/1.0 200".len()];
        stream.read_exact(&mut status_line).await?;
        io::Result::Ok(status_line.ends_with(b" 200"))
    };
    matches!(tokio::time::timeout(PROBE_TIMEOUT, probe).await, Ok(Ok(true)))
}

/// The last line of a log, which is where a node says why it gave up.
pub fn last_words(log: &Path) -> String {
    let mut tail = Vec::new();
    if let Ok(mut file) = File::open(log) {
        let _ = file.seek(SeekFrom::End(-4096));
        let _ = file.read_to_end(&mut tail);
    }
    let tail = String::from_utf8_lossy(&tail);
    let line = tail.lines().rev().find(|line| !line.trim().is_empty() && !line.starts_with("note: "));
    line.unwrap_or("it logged nothing").trim_start_matches("error: ").to_owned()
}

/// Moves the contents of a long log to `NAME.old`. Its writer appends, and so carries on at the start.
pub fn rotate(log: &Path) -> io::Result<()> {
    if log.metadata()?.len() > LOG_BYTES_MAX {
        fs::copy(log, log.with_added_extension("old"))?;
        File::create(log)?;
    }
    Ok(())
}

/// A loopback port that stays a node's own while it is down, so that its addresses never change.
///
/// The socket is bound but does not listen. The kernel then gives the port to nobody who asks for just any, and refuses
/// connections to it, but lets the node bind it by number. BSD allows that only when the two addresses differ.
pub struct KeptPort {
    pub address: SocketAddr,
    _socket: TcpSocket,
}

impl KeptPort {
    pub fn new() -> io::Result<KeptPort> {
        let socket = TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::UNSPECIFIED, 0).into())?;
        socket.set_reuseaddr(true)?;
        Ok(KeptPort { address: (Ipv4Addr::LOCALHOST, socket.local_addr()?.port()).into(), _socket: socket })
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_kept_port_refuses_connections_until_its_node_listens_and_again_after() {
        let kept = KeptPort::new().unwrap();
        for _ in 0..2 {
            assert_eq!(TcpStream::connect(kept.address).unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
            let _node = TcpListener::bind(kept.address).unwrap();
            TcpStream::connect(kept.address).unwrap();
        }
    }
}
