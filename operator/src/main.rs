//! The Kubernetes operator: turns `CosmosAccount` and `Container` resources into pods and catalog entries.
//!
//! [`objects`] builds what should exist, in pure functions; [`account`] and [`container`] make it so. The operator only
//! hands the desired state to an account's catalog, which decides on failover and placement by itself, so nothing that
//! serves requests depends on this process.

mod account;
mod api;
mod conditions;
mod container;
mod context;
mod controllers;
mod error;
mod leader;
mod metrics;
mod objects;
mod settings;

use std::sync::Arc;

use anyhow::Context as _;
use clap::Parser;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

use crate::api::Namespace;
use crate::context::Context;
use crate::leader::Election;
use crate::settings::Settings;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let settings = Settings::parse();
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).with_env_var("ORRERY_LOG");
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_env_filter(filter.from_env_lossy());
    log.json().flatten_event(true).with_span_list(false).init();

    let client = kube::Client::try_default().await.context("cannot find a cluster: run in a pod, or set KUBECONFIG")?;
    let listener = TcpListener::bind(settings.metrics_listen).await;
    let listener =
        listener.with_context(|| format!("cannot listen on --metrics-listen {}", settings.metrics_listen))?;
    let home = Namespace::new(client.clone(), client.default_namespace());
    let mut election = Election::new(home, &settings.lease, &settings.identity);
    let context = Arc::new(Context::new(client, settings));
    tokio::spawn(metrics::serve(listener, context.metrics.clone()));

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let lead = async {
        election.win().await;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "leading");
        context.metrics.leader.set(1);
        tokio::select! {
            () = election.hold() => anyhow::anyhow!("could not renew the lease, so another replica may lead"),
            () = controllers::run(context.clone()) => anyhow::anyhow!("the watches ended"),
        }
    };
    // Every pass can be cut short at any point, so there is nothing to wait for.
    tokio::select! {
        error = lead => return Err(error),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    election.resign().await;
    Ok(())
}
