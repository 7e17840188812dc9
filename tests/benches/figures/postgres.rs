//! A PostgreSQL server of our own, and as much of its protocol as plain queries need.

use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use orrery_tests::{Ports, succeed, wait_for};
use tempfile::TempDir;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const PROTOCOL_VERSION: u32 = 3 << 16;

pub struct Postgres {
    server: Child,
    ports: Ports,
    _folder: TempDir,
}

impl Postgres {
    /// Its cache is as large as that of an Orrery node.
    pub fn start() -> Postgres {
        let (ports, folder) = (Ports::reserve(), tempfile::tempdir().unwrap());
        let is_root = folder.path().metadata().unwrap().uid() == 0;
        if is_root {
            std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let program = |name: &str| {
            let mut command = Command::new(programs().join(name));
            command.current_dir(folder.path()).args(["-D", "data"]);
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };
        succeed(program("initdb").args(["--auth=trust", "--username=bench", "--no-locale", "--encoding=UTF8"]));
        let settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "shared_buffers=128MB"];
        let mut command = program("postgres");
        command.args(["-p", &ports.first().to_string()]).args(settings.map(|setting| format!("--{setting}")));
        let server = command.stderr(File::create(folder.path().join("log")).unwrap()).spawn().unwrap();
        Postgres { server, ports, _folder: folder }
    }

    pub fn connect(&self) -> Connection {
        wait_for("PostgreSQL", || {
            let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.ports.first())).ok()?;
            stream.set_nodelay(true).unwrap();
            let mut connection = Connection(BufReader::new(stream));
            let greeting = [&PROTOCOL_VERSION.to_be_bytes()[..], b"user\0bench\0database\0postgres\0\0"].concat();
            connection.exchange(b"", &greeting).ok().map(|_| connection)
        })
    }
}

impl Drop for Postgres {
    /// This signal ends the server's own children too.
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.server.id() as i32), Signal::SIGQUIT);
        let _ = self.server.wait();
    }
}

fn programs() -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let newest = versions.map(|version| version.path().join("bin")).max();
    newest.expect("PostgreSQL is installed: `scripts/setup benchmark-peers` does that")
}

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    /// The one column of each row.
    pub fn query(&mut self, sql: &str) -> Vec<Vec<u8>> {
        self.exchange(b"Q", &[sql.as_bytes(), b"\0"].concat()).unwrap()
    }

    fn exchange(&mut self, kind: &[u8], body: &[u8]) -> std::io::Result<Vec<Vec<u8>>> {
        self.0.get_mut().write_all(&[kind, &(body.len() as u32 + 4).to_be_bytes(), body].concat())?;
        let mut rows = Vec::new();
        loop {
            let mut head = [0; 5];
            self.0.read_exact(&mut head)?;
            let [kind, length @ ..] = head;
            let mut message = vec![0; u32::from_be_bytes(length) as usize - 4];
            self.0.read_exact(&mut message)?;
            match kind {
                // A row starts with its count of columns and the length of the first.
                b'D' => rows.push(message.split_off(6)),
                b'E' => return Err(std::io::Error::other(String::from_utf8_lossy(&message).replace('\0', " "))),
                b'Z' => return Ok(rows),
                _ => {}
            }
        }
    }
}
