//! What Orrery is compared with: four members of etcd, and a server that does nothing but answer.

use std::convert::Infallible;
use std::fs::File;
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::Full;
use hyper::http::uri::PathAndQuery;
use hyper_util::rt::TokioIo;
use orrery_tests::{DEADLINE, Ports, succeed, wait_for};
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};

use crate::items::{is_item, item};
use crate::measure::{block_on, each};
use crate::processor::Processes;

const MEMBERS: u16 = 4;

/// Killed when it is dropped.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A pair in an answer to `Range`.
#[derive(prost::Message)]
struct KeyValue {
    #[prost(bytes = "bytes", tag = "5")]
    value: Bytes,
}

/// A `PutRequest` or, without a value, a linearizable `RangeRequest` for one key.
#[derive(prost::Message)]
struct Question {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

/// A `RangeResponse` or, without pairs, a `PutResponse`.
#[derive(prost::Message)]
struct Answer {
    #[prost(message, repeated, tag = "2")]
    pairs: Vec<KeyValue>,
}

pub struct Etcd {
    /// With its version.
    pub name: String,
    pub processes: Processes,
    channels: Vec<Channel>,
    _members: Vec<Process>,
    _folder: TempDir,
    _ports: Ports,
}

impl Etcd {
    pub fn debian() -> Etcd {
        Etcd::start(Path::new("etcd"))
    }

    pub fn current() -> Etcd {
        let home = || std::env::home_dir().unwrap().join(".cache");
        Etcd::start(&std::env::var_os("XDG_CACHE_HOME").map_or_else(home, PathBuf::from).join("orrery/etcd/etcd"))
    }

    #[must_use]
    pub fn filled(self, items: u64) -> Etcd {
        block_on(each(items, 256, async |number| self.put(number, number).await));
        self
    }

    /// With etcd's defaults, which sync the log and leave the peers' traffic in the clear.
    fn start(program: &Path) -> Etcd {
        let (ports, folder) = (Ports::reserve(), tempfile::tempdir().unwrap());
        let url = |offset: u16| format!("http://127.0.0.1:{}", ports.first() + offset);
        let cluster: Vec<_> = (0..MEMBERS).map(|member| format!("m{member}={}", url(MEMBERS + member))).collect();
        let start = |member: u16| {
            let (name, clients, peers) = (format!("m{member}"), url(member), url(MEMBERS + member));
            let log = File::create(folder.path().join(format!("{name}.log"))).unwrap();
            let mut command = Command::new(program);
            command.current_dir(folder.path()).args(["--name", &name, "--initial-cluster", &cluster.join(",")]);
            command.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
            command.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
            command.args(["--quota-backend-bytes", &(8_u64 << 30).to_string()]).stderr(log);
            Process(command.spawn().expect("etcd is installed: `scripts/setup benchmark-peers` does that"))
        };
        let members: Vec<_> = (0..MEMBERS).map(start).collect();
        let processes = Processes::under(members.iter().map(|member| member.0.id().cast_signed()));
        let version = succeed(Command::new(program).arg("--version"));
        let name = format!("etcd {}", version.split_whitespace().nth(2).unwrap());
        let connect = |member| Endpoint::from_shared(url(member)).unwrap().timeout(DEADLINE).connect_lazy();
        let channels = block_on(async { (0..MEMBERS).map(connect).collect() });
        let etcd = Etcd { name, processes, channels, _members: members, _folder: folder, _ports: ports };
        let began = Instant::now();
        for member in 0..MEMBERS {
            while let Err(status) = block_on(etcd.call(member.into(), "/etcdserverpb.KV/Range", 0, String::new())) {
                assert!(began.elapsed() < DEADLINE, "etcd does not start: {status}");
                std::thread::sleep(Duration::from_millis(100));
            }
        }
        etcd
    }

    pub async fn put(&self, client: u64, number: u64) {
        self.call(client, "/etcdserverpb.KV/Put", number, item(number)).await.unwrap();
    }

    pub async fn get(&self, client: u64, number: u64) {
        let answer = self.call(client, "/etcdserverpb.KV/Range", number, String::new()).await.unwrap();
        assert!(is_item(&answer.pairs[0].value, number));
    }

    async fn call(&self, client: u64, path: &'static str, number: u64, value: String) -> tonic::Result<Answer> {
        let mut grpc = tonic::client::Grpc::new(self.channels[client as usize % self.channels.len()].clone());
        grpc.ready().await.map_err(|error| tonic::Status::unavailable(error.to_string()))?;
        let question = tonic::Request::new(Question { key: number.to_string(), value });
        let answer = grpc.unary(question, PathAndQuery::from_static(path), tonic_prost::ProstCodec::default()).await?;
        Ok(answer.into_inner())
    }
}

/// A process that answers every request with item 0.
pub struct Bare {
    pub processes: Processes,
    _process: Process,
    ports: Ports,
}

impl Bare {
    pub fn start() -> Bare {
        let (ports, mut command) = (Ports::reserve(), Command::new(std::env::current_exe().unwrap()));
        let process = Process(command.args(["--serve-bare", &ports.first().to_string()]).spawn().unwrap());
        wait_for("the bare server", || TcpStream::connect((Ipv4Addr::LOCALHOST, ports.first())).ok());
        Bare { processes: Processes::under([process.0.id().cast_signed()]), _process: process, ports }
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}/", self.ports.first())
    }
}

pub fn serve_bare(port: u16) -> ! {
    let body = Bytes::from(item(0));
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.unwrap();
        loop {
            let (stream, body) = (listener.accept().await.unwrap().0, body.clone());
            stream.set_nodelay(true).unwrap();
            let answer =
                move |_| std::future::ready(Ok::<_, Infallible>(hyper::Response::new(Full::new(body.clone()))));
            let service = hyper::service::service_fn(answer);
            tokio::spawn(hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    })
}
