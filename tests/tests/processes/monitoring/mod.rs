//! The chart's alerts and dashboards, with Prometheus's own tools.

mod alerts;
mod dashboards;
mod prometheus;
