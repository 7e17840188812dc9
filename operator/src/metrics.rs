//! The operator's own metrics, and the port that serves them and its probe.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use prometheus::core::Collector;
use prometheus::{HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::api::Kind;

const CONNECTIONS_MAX: usize = 64;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    passes: IntCounterVec,
    errors: IntCounterVec,
    durations: HistogramVec,
    pub pod_replacements: IntCounter,
    pub leader: IntGauge,
}

impl Metrics {
    pub fn new() -> Metrics {
        let registry = Registry::new();
        let by_kind = |name, help| register(&registry, IntCounterVec::new(Opts::new(name, help), &["kind"]));
        let durations = HistogramOpts::new("orrery_operator_reconcile_duration_seconds", "The time that a pass took.");
        let replacements = IntCounter::new("orrery_operator_pod_replacements_total", "Pods deleted to be made anew.");
        let metrics = Metrics {
            passes: by_kind("orrery_operator_reconciles_total", "Passes over a resource."),
            errors: by_kind("orrery_operator_reconcile_errors_total", "Passes that ended in an error."),
            durations: register(&registry, HistogramVec::new(durations, &["kind"])),
            pod_replacements: register(&registry, replacements),
            leader: register(&registry, IntGauge::new("orrery_operator_leader", "1 on the replica that leads.")),
            registry,
        };
        // A counter that starts at 1 shows no increase.
        for kind in [Kind::ACCOUNT, Kind::CONTAINER] {
            metrics.passes.with_label_values(&[kind.name]);
            metrics.errors.with_label_values(&[kind.name]);
        }
        metrics
    }

    pub fn record_pass(&self, kind: Kind, elapsed: Duration, succeeded: bool) {
        self.passes.with_label_values(&[kind.name]).inc();
        self.errors.with_label_values(&[kind.name]).inc_by((!succeeded).into());
        self.durations.with_label_values(&[kind.name]).observe(elapsed.as_secs_f64());
    }

    fn answer(&self, path: &str) -> Response<Full<Bytes>> {
        let (status, text) = match path {
            "/metrics" => {
                (StatusCode::OK, TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default())
            }
            "/healthz" => (StatusCode::OK, "ok\n".into()),
            _ => (StatusCode::NOT_FOUND, "this port serves /metrics and /healthz\n".into()),
        };
        let response = Response::builder().status(status).header(header::CONTENT_TYPE, prometheus::TEXT_FORMAT);
        response.body(text.into()).expect("the header is well formed")
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<C>) -> C {
    let metric = metric.expect("the metric's name is well formed");
    registry.register(Box::new(metric.clone())).expect("each metric is registered once");
    metric
}

pub async fn serve(listener: TcpListener, metrics: Metrics) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let metrics = metrics.clone();
        tokio::spawn(async move {
            let answer =
                |request: Request<_>| std::future::ready(Ok::<_, Infallible>(metrics.answer(request.uri().path())));
            let connection =
                http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service_fn(answer));
            let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
            drop(slot);
        });
    }
}
