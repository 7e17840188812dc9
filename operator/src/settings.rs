//! The operator's command line.

use std::net::SocketAddr;

/// Runs Orrery accounts on Kubernetes
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "orrery-operator", version, after_help = "Example:\n  orrery-operator --image localhost/orrery:dev")]
pub struct Settings {
    /// The image of new accounts that name none
    #[arg(long)]
    pub image: String,
    /// The only namespace to watch [default: all]
    #[arg(long, value_name = "NAME")]
    pub watch_namespace: Option<String>,
    /// This cluster's name in accounts that span clusters
    #[arg(long, value_name = "NAME")]
    pub cluster_name: Option<String>,
    /// The DNS suffix of Services
    #[arg(long, value_name = "DOMAIN", default_value = "cluster.local")]
    pub cluster_domain: String,
    /// How long generated certificates last. They are renewed after two thirds of it
    #[arg(long, value_name = "DAYS", default_value_t = 365, value_parser = clap::value_parser!(u32).range(1..=825))]
    pub certificate_days: u32,
    /// The Lease, in the operator's own namespace, by which its replicas elect a leader
    #[arg(long, value_name = "NAME", default_value = "orrery-operator")]
    pub lease: String,
    /// This replica's name in the Lease and in events
    #[arg(long, value_name = "NAME", env = "POD_NAME")]
    pub identity: String,
    /// For /metrics and /healthz
    #[arg(long, value_name = "IP:PORT", default_value = "0.0.0.0:9090")]
    pub metrics_listen: SocketAddr,
}
