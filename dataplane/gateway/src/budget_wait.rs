//! Decides what becomes of a read that has run into a request-unit budget.
//!
//! A page may take several calls to partitions, and each spends. If a later call's 429 went to the client, its retry
//! would start over and spend again on the earlier ones, so pages that overdraw a budget could starve each other. So a
//! page waits for a while. After that a query that has paid for real work goes on without waiting, and ends its page as
//! soon as it can. Its debt holds back the requests that come after it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use orrery_model::Error;
use orrery_model::error::substatus;

/// Both count from the first refusal on. The SDKs give up on a request after a minute.
const WAITING_BEFORE_CREDIT: Duration = Duration::from_secs(4);
const WAITING_MAX: Duration = Duration::from_secs(30);
/// In hundredths of a request unit. Less than this is no loss to repeat.
const CREDITWORTHY_CHARGE: u64 = 10_000;

#[derive(Default)]
pub struct BudgetWait {
    calls: AtomicUsize,
    paid: AtomicU64,
    first_refused: OnceLock<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Retry {
    After(Duration),
    OnCredit,
}

impl BudgetWait {
    pub fn count_call(&self) {
        self.calls.fetch_add(1, Ordering::Relaxed);
    }

    pub fn count_charge(&self, charge: u64) {
        self.paid.fetch_add(charge, Ordering::Relaxed);
    }

    /// `None` passes the error on, as for a request's only call, which has spent nothing.
    pub fn retry(&self, error: &Error, can_borrow: bool, now: Instant) -> Option<Retry> {
        let is_overdrawn = (error.status, error.substatus) == (429, substatus::REQUEST_UNITS_EXCEEDED);
        let pause = error.retry_after_ms.filter(|_| is_overdrawn && self.calls.load(Ordering::Relaxed) > 1)?;
        let pause = Duration::from_millis(pause.into());
        let waited = now.saturating_duration_since(*self.first_refused.get_or_init(|| now));
        if can_borrow && waited < WAITING_BEFORE_CREDIT {
            Some(Retry::After(pause.min(WAITING_BEFORE_CREDIT - waited)))
        } else if can_borrow && self.paid.load(Ordering::Relaxed) >= CREDITWORTHY_CHARGE {
            Some(Retry::OnCredit)
        } else {
            (waited + pause <= WAITING_MAX).then_some(Retry::After(pause))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn overdrawn(seconds: u32) -> Error {
        Error::throttled(substatus::REQUEST_UNITS_EXCEEDED, seconds * 1000, "")
    }

    #[test]
    fn only_a_budget_is_waited_for_only_among_several_calls_and_not_for_ever() {
        let (wait, start) = (BudgetWait::default(), Instant::now());
        wait.count_call();
        assert_eq!(wait.retry(&overdrawn(1), true, start), None);
        wait.count_call();
        assert_eq!(wait.retry(&Error::throttled(substatus::OVERLOADED, 1000, ""), true, start), None);
        let pauses = [0, 29, 30].map(|seconds| wait.retry(&overdrawn(1), true, start + SECOND * seconds));
        assert_eq!(pauses, [Some(Retry::After(SECOND)), Some(Retry::After(SECOND)), None]);
    }

    #[test]
    fn a_query_that_has_paid_is_never_refused() {
        let (wait, start) = (BudgetWait::default(), Instant::now());
        (0..2).for_each(|_| wait.count_call());
        wait.count_charge(CREDITWORTHY_CHARGE);
        assert_eq!(wait.retry(&overdrawn(600), true, start), Some(Retry::After(WAITING_BEFORE_CREDIT)));
        assert_eq!(wait.retry(&overdrawn(600), true, start + WAITING_BEFORE_CREDIT), Some(Retry::OnCredit));
        assert_eq!(wait.retry(&overdrawn(600), false, start + WAITING_BEFORE_CREDIT), None);
    }
}
