//! Counts of answered requests, kept for each container and once more for those that name none.

use std::time::Duration;

use hyper::StatusCode;
use orrery_model::error::substatus;
use orrery_model::{ConsistencyLevel, ContainerId};
use prometheus::IntCounterVec;
use prometheus::core::Collector;

use super::definitions::{REQUESTS, THROTTLED};
use super::page::Page;

/// A request that the gateway has answered.
#[derive(Clone, Copy, Debug)]
pub struct RequestSample {
    pub container: Option<ContainerId>,
    pub operation: &'static str,
    pub level: Option<ConsistencyLevel>,
    pub status: u16,
    pub substatus: u32,
    /// In hundredths of a request unit.
    pub charge: u64,
    pub elapsed: Duration,
}

pub struct RequestCounts {
    answered: IntCounterVec,
    throttled: IntCounterVec,
}

impl RequestCounts {
    const CAUSES: [&str; 3] = ["request_units", "replication_behind", "overload"];

    pub fn new() -> RequestCounts {
        let throttled = THROTTLED.counter();
        Self::CAUSES.iter().for_each(|cause| throttled.with_label_values(&[cause]).reset());
        RequestCounts { answered: REQUESTS.counter(), throttled }
    }

    pub fn record(&self, sample: &RequestSample, level: &str) {
        let status = StatusCode::from_u16(sample.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        self.answered.with_label_values(&[sample.operation, status.as_str(), level]).inc();
        if status == StatusCode::TOO_MANY_REQUESTS {
            let [request_units, replication_behind, overload] = Self::CAUSES;
            let cause = match sample.substatus {
                substatus::REQUEST_UNITS_EXCEEDED => request_units,
                substatus::REPLICATION_BEHIND => replication_behind,
                _ => overload,
            };
            self.throttled.with_label_values(&[cause]).inc();
        }
    }

    pub fn write(&self, page: &mut Page, scope: &[(&str, &str)]) {
        page.extend(scope, self.answered.collect());
        page.extend(scope, self.throttled.collect());
    }
}
