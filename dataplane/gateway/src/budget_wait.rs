//! Decides whether a read that has run into a request-unit budget waits for it.
//!
//! A page may take several calls to partitions, and each spends. If a later call's 429 went to the client, its retry
//! would start over and spend again on the earlier ones, so a page that overdraws a budget could never be had.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use orrery_model::Error;
use orrery_model::error::substatus;

/// From the first refusal on. The SDKs give up on a request after a minute.
const WAITING_MAX: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct BudgetWait {
    calls: AtomicUsize,
    first_refused: OnceLock<Instant>,
}

impl BudgetWait {
    pub fn count_call(&self) {
        self.calls.fetch_add(1, Ordering::Relaxed);
    }

    /// How long to wait before asking again. `None` passes the error on, as for a request's only call, which has spent
    /// nothing.
    pub fn pause(&self, error: &Error, now: Instant) -> Option<Duration> {
        let is_overdrawn = (error.status, error.substatus) == (429, substatus::REQUEST_UNITS_EXCEEDED);
        let pause = error.retry_after_ms.filter(|_| is_overdrawn && self.calls.load(Ordering::Relaxed) > 1)?;
        let waited = now.saturating_duration_since(*self.first_refused.get_or_init(|| now));
        Some(Duration::from_millis(pause.into())).filter(|pause| waited + *pause <= WAITING_MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_budget_is_waited_for_only_among_several_calls_and_not_for_ever() {
        let (wait, start, second) = (BudgetWait::default(), Instant::now(), Duration::from_secs(1));
        let overdrawn = Error::throttled(substatus::REQUEST_UNITS_EXCEEDED, 1000, "");
        wait.count_call();
        assert_eq!(wait.pause(&overdrawn, start), None);
        wait.count_call();
        assert_eq!(wait.pause(&Error::throttled(substatus::OVERLOADED, 1000, ""), start), None);
        let pauses = [0, 29, 30].map(|seconds| wait.pause(&overdrawn, start + second * seconds));
        assert_eq!(pauses, [Some(second), Some(second), None]);
    }
}
