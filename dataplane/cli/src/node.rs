//! `orrery node`: one process of the data plane, as a pod or `orrery dev` runs it.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use orrery_command::StopSignals;
use orrery_gateway::Gateway;
use orrery_node::{Config, Server, Tuning};
use orrery_rest::server::{HANDOVER_VARIABLE, Handover};

use crate::logging;
use crate::terminal::TERMINAL;

const MEMORY_BYTES_MIN: u64 = 32 << 20;
/// More lanes would only wait for each other at the journal and the memtable.
const LANES_MAX: usize = 16;
/// Longer than any call takes, so only a slow client is cut off.
const FINISH_TIMEOUT: Duration = Duration::from_secs(15);

const AFTER_HELP: &str = "\
A node starts empty, and waits for the operator or `orrery dev` to make it part of an account.
Once it listens it prints its addresses as one line of JSON. Its log goes to standard error, filtered by ORRERY_LOG.

Example:
  orrery node --name shop-west-europe-0 --data /data --tls /etc/orrery/tls --keys /etc/orrery/keys \\
    --peer-listen 0.0.0.0:7000 --gateway-listen 0.0.0.0:8081 --metrics-listen 0.0.0.0:9090";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The node's name in its account, as its pod is named
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: String,
    /// The folder for the node's data, made if it is missing
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// For other nodes and the admin API, under mutual TLS
    #[arg(long, value_name = "IP:PORT")]
    peer_listen: SocketAddr,
    /// Where other nodes can reach that port, if not at the address that this node calls them from
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// For SDKs, over HTTP and HTTPS. A witness has none
    #[arg(long, value_name = "IP:PORT", requires = "keys")]
    gateway_listen: Option<SocketAddr>,
    /// For /metrics, /healthz and /readyz
    #[arg(long, value_name = "IP:PORT")]
    metrics_listen: SocketAddr,
    /// A folder with ca.crt, tls.crt and tls.key, reloaded when they change
    #[arg(long, value_name = "DIR")]
    tls: PathBuf,
    /// A folder with another tls.crt and tls.key, for the gateway alone
    #[arg(long, value_name = "DIR")]
    gateway_tls: Option<PathBuf>,
    /// A folder with primaryKey, secondaryKey and optionally their Readonly twins, reloaded when they change
    #[arg(long, value_name = "DIR")]
    keys: Option<PathBuf>,
    /// The memory that caches and queues are sized for
    #[arg(long, value_name = "SIZE", default_value = "512Mi", value_parser = parse_memory)]
    memory: usize,
    /// Refuse writes while less than this is free [default: an eighth of the volume, at most 1Gi]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    disk_reserve: Option<u64>,
    /// Set a store that cannot be opened aside, and be refilled. Only for a witness, or a region that has other nodes
    #[arg(long)]
    rebuild_when_corrupt: bool,
    /// How long to go on serving after SIGTERM, until load balancers have dropped the node
    #[arg(long, value_name = "MS", default_value_t = 0)]
    shutdown_delay_ms: u32,
    /// Log every data-plane request
    #[arg(long, env = "ORRERY_AUDIT_LOG", value_parser = clap::builder::BoolishValueParser::new())]
    audit_log: bool,
    /// How the log is written
    #[arg(long, value_enum, value_name = "FORMAT", default_value_t)]
    log_format: logging::Format,
    /// The file through which `orrery dev` injects faults
    #[arg(long, value_name = "FILE", hide = true)]
    dev_control: Option<PathBuf>,
    /// The socket on which `orrery dev` hands over its clients' connections
    #[arg(long, value_name = "FILE", hide = true, env = HANDOVER_VARIABLE)]
    handover: Option<PathBuf>,
    #[command(flatten)]
    limits: Limits,
}

/// For tests and benchmarks. They are in the environment too, which reaches the nodes of `orrery dev`.
#[derive(clap::Args)]
struct Limits {
    #[arg(long, hide = true, env = "ORRERY_NETWORK_THREADS")]
    network_threads: Option<NonZeroUsize>,
    /// [default: one for each core]
    #[arg(long, hide = true, env = "ORRERY_LANES")]
    lanes: Option<NonZeroUsize>,
    #[arg(long, hide = true, env = "ORRERY_CALLS_MAX", default_value_t = 1024)]
    calls_max: usize,
    #[arg(long, hide = true, env = "ORRERY_RAFT_LOG_ENTRIES_MAX")]
    raft_log_entries_max: Option<u64>,
    #[arg(long, hide = true, env = "ORRERY_CONFIRMED_LOG_ENTRIES_MAX")]
    confirmed_log_entries_max: Option<u64>,
}

impl Args {
    fn config(&self) -> Config {
        let limits = &self.limits;
        let mut tuning =
            Tuning { lanes: limits.lanes.map_or(cores().min(LANES_MAX), usize::from), ..Tuning::default() };
        tuning.raft_log_entries_max = limits.raft_log_entries_max.unwrap_or(tuning.raft_log_entries_max);
        tuning.confirmed_log_entries_max = limits.confirmed_log_entries_max.unwrap_or(tuning.confirmed_log_entries_max);
        Config {
            name: self.name.clone(),
            data: self.data.clone(),
            peer_listen: self.peer_listen,
            advertise: self.advertise.clone(),
            metrics_listen: self.metrics_listen,
            tls: self.tls.clone(),
            gateway_tls: self.gateway_tls.clone(),
            keys: self.keys.clone(),
            dev_control: self.dev_control.clone(),
            memory_bytes: self.memory,
            calls_max: limits.calls_max,
            disk_reserve_bytes: self.disk_reserve,
            rebuild_when_corrupt: self.rebuild_when_corrupt,
            tuning,
        }
    }
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Returns only if the node could not start its threads.
pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    logging::init_with_audit(args.log_format, args.audit_log);
    let threads = args.limits.network_threads.map_or(cores(), usize::from);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("network")
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(serve(args)).inspect_err(|error| TERMINAL.complain(format_args!("{error:#}")));
    // After a failure or a second signal the store is still open, and an ordinary exit would destroy RocksDB's globals
    // under its threads. Nor does this wait for a name lookup that hangs.
    signal_hook::low_level::exit(outcome.is_err().into())
}

async fn serve(args: Args) -> anyhow::Result<()> {
    let mut signals = StopSignals::new()?;
    let gateway = args.gateway_listen.map(|address| orrery_node::bind(address, "--gateway-listen")).transpose()?;
    let (gateway_listener, gateway_address) = gateway.unzip();
    let mut server = Server::start(args.config())?;
    let options =
        orrery_rest::Options { memory_bytes: args.memory, advertise_request_host: args.dev_control.is_some() };
    let core = Arc::new(Gateway::new(server.handle()));
    // Without it, `dev` forwards the requests.
    let bind = |socket| Handover::bind(socket, std::fs::read_to_string(args.tls.join("ca.crt"))?);
    let handover = args.handover.as_deref().and_then(|socket| bind(socket).ok());
    let gateway = gateway_listener.map(|listener| orrery_rest::spawn(listener, handover, core, options));

    let (peer, metrics) = (server.peer_address(), server.metrics_address());
    TERMINAL.say(serde_json::json!({"peer": peer, "gateway": gateway_address, "metrics": metrics}));
    tracing::info!(node = args.name, version = env!("CARGO_PKG_VERSION"), %peer, %metrics, "started");

    tokio::select! {
        error = server.failure() => return Err(error.into()),
        () = signals.next() => tracing::info!("stopping"),
    }
    let finishing = async {
        server.retire(Duration::from_millis(args.shutdown_delay_ms.into())).await;
        if let Some(gateway) = gateway
            && tokio::time::timeout(FINISH_TIMEOUT, gateway).await.is_err()
        {
            tracing::warn!("some requests had not finished");
        }
        server.stop().await;
    };
    tokio::select! {
        () = finishing => tracing::info!("stopped"),
        () = signals.next() => tracing::warn!("stopped at once, on a second signal"),
    }
    Ok(())
}

/// Bytes, in the units of Kubernetes.
fn parse_size(text: &str) -> Result<u64, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let scale = match unit {
        "" => Some(1),
        "k" => Some(1_000),
        "M" => Some(1_000_000),
        "G" => Some(1_000_000_000),
        "Ki" => Some(1 << 10),
        "Mi" => Some(1 << 20),
        "Gi" => Some(1 << 30),
        _ => None,
    };
    let bytes = digits.parse::<u64>().ok().zip(scale).and_then(|(count, scale)| count.checked_mul(scale));
    bytes.ok_or_else(|| "expected a whole number of bytes, or a size such as 512Mi or 2Gi".into())
}

fn parse_memory(text: &str) -> Result<usize, String> {
    let bytes = Some(parse_size(text)?).filter(|bytes| *bytes >= MEMORY_BYTES_MIN);
    let bytes = bytes.ok_or_else(|| format!("a node needs at least {}Mi", MEMORY_BYTES_MIN >> 20))?;
    usize::try_from(bytes).map_err(|_| "this machine cannot address that much".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_written_as_in_kubernetes() {
        assert_eq!(parse_size("512Mi"), Ok(512 << 20));
        assert_eq!(parse_size("2G"), Ok(2_000_000_000));
        assert_eq!(parse_size("0"), Ok(0));
        for bad in ["", "Mi", "1.5Gi", "-1", "12 Mi", "5mb", "99999999999999Gi"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
        assert_eq!(parse_memory("512"), Err("a node needs at least 32Mi".into()));
    }
}
