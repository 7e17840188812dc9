//! PostgreSQL servers of our own, and as much of the protocol as the benchmarks need.

use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use orrery_tests::{Ports, succeed, wait_for};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::items::{item, key};
use crate::measure::{block_on, each};
use crate::processor::Processes;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const STANDBYS: usize = 3;
const PROTOCOL_VERSION: u32 = 3 << 16;

pub struct Postgres {
    /// The primary comes first.
    servers: Vec<Child>,
    ports: Ports,
    folder: TempDir,
}

impl Postgres {
    /// Its cache is as large as that of an Orrery node.
    pub fn start() -> Postgres {
        let mut postgres =
            Postgres { servers: Vec::new(), ports: Ports::reserve(), folder: tempfile::tempdir().unwrap() };
        if is_root() {
            std::os::unix::fs::chown(postgres.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let mut initdb = postgres.program("initdb");
        succeed(initdb.args(["--auth=trust", "--username=bench", "--no-locale", "--encoding=UTF8"]));
        postgres.start_server();
        postgres
    }

    /// Like Orrery's, a commit then waits until three of four servers have it on disk.
    #[must_use]
    pub fn with_standbys(mut self) -> Postgres {
        let mut primary = self.connect();
        for _ in 0..STANDBYS {
            let (mut copy, port) = (self.program("pg_basebackup"), self.ports.first().to_string());
            succeed(copy.args(["-h", "127.0.0.1", "-p", &port, "-U", "bench", "--checkpoint=fast", "-R"]));
            self.start_server();
        }
        primary.query("ALTER SYSTEM SET synchronous_standby_names = 'ANY 2 (*)'");
        primary.query("SELECT pg_reload_conf()");
        let quorum = "SELECT pid FROM pg_stat_replication WHERE sync_state = 'quorum' AND state = 'streaming'";
        wait_for("the standbys", || (primary.query(quorum).len() == STANDBYS).then_some(()));
        self
    }

    /// For the data of the next server.
    fn program(&self, name: &str) -> Command {
        let mut command = Command::new(programs().join(name));
        command.current_dir(self.folder.path()).args(["-D", &format!("data{}", self.servers.len())]);
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    fn start_server(&mut self) {
        let settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "shared_buffers=128MB"];
        let (mut command, port) = (self.program("postgres"), self.ports.first() + self.servers.len() as u16);
        command.args(["-p", &port.to_string()]).args(settings.map(|setting| format!("--{setting}")));
        let log = File::create(self.folder.path().join(format!("{port}.log"))).unwrap();
        self.servers.push(command.stderr(log).spawn().unwrap());
    }

    pub fn processes(&self) -> Processes {
        Processes::under(self.servers.iter().map(|server| server.id().cast_signed()))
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
        for server in &mut self.servers {
            let _ = kill(Pid::from_raw(server.id().cast_signed()), Signal::SIGQUIT);
            let _ = server.wait();
        }
    }
}

fn is_root() -> bool {
    Path::new("/proc/self").metadata().unwrap().uid() == 0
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
        self.0.get_mut().write_all(&message(kind, body))?;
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

fn message(kind: &[u8], body: &[u8]) -> Vec<u8> {
    [kind, &(body.len() as u32 + 4).to_be_bytes(), body].concat()
}

/// A table of the benchmarks' items, with a connection and a prepared upsert for each client.
pub struct Table(Vec<tokio::sync::Mutex<tokio::io::BufReader<tokio::net::TcpStream>>>);

impl Table {
    pub fn filled(postgres: &Postgres, items: u64, clients: u64) -> Table {
        postgres.connect().query("CREATE TABLE items (pk text, id text, body jsonb, PRIMARY KEY (pk, id))");
        let connect = |_| {
            let mut connection = postgres.connect();
            connection.query(
                "PREPARE u (text, text, jsonb) AS INSERT INTO items VALUES ($1, $2, $3) \
                 ON CONFLICT (pk, id) DO UPDATE SET body = excluded.body RETURNING body",
            );
            let stream = connection.0.into_inner();
            stream.set_nonblocking(true).unwrap();
            tokio::io::BufReader::new(block_on(async { tokio::net::TcpStream::from_std(stream) }).unwrap()).into()
        };
        let table = Table((0..clients).map(connect).collect());
        block_on(each(items, clients, async |number| table.upsert(number, number).await));
        postgres.connect().query("CHECKPOINT");
        table
    }

    pub async fn upsert(&self, client: u64, number: u64) {
        // The unnamed portal, the statement, and three parameters as text.
        let mut binding = b"\0u\0\0\0\0\x03".to_vec();
        for parameter in [key(number), number.to_string(), item(number)] {
            binding.extend((parameter.len() as u32).to_be_bytes().into_iter().chain(parameter.into_bytes()));
        }
        binding.extend([0, 0]);
        let mut stream = self.0[client as usize % self.0.len()].lock().await;
        stream
            .write_all(&[message(b"B", &binding), message(b"E", &[0; 5]), message(b"S", b"")].concat())
            .await
            .unwrap();
        let mut rows = 0;
        loop {
            let kind = stream.read_u8().await.unwrap();
            let mut body = vec![0; stream.read_u32().await.unwrap() as usize - 4];
            stream.read_exact(&mut body).await.unwrap();
            match kind {
                b'D' => rows += 1,
                b'E' => panic!("PostgreSQL has refused an upsert: {}", String::from_utf8_lossy(&body)),
                b'Z' => return assert_eq!(rows, 1),
                _ => {}
            }
        }
    }
}
