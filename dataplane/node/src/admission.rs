//! The bound on clients' calls in flight. Past it a call is refused at once, so that no queue behind it grows.
//!
//! The last quarter of it is kept for containers that have little in flight, so that one cannot lock the others out.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use orrery_model::error::substatus;
use orrery_model::request::{Drained, ItemOperation};
use orrery_model::{ContainerId, Error, Operation, batch};
use orrery_replication::Call;

const RETRY_AFTER_MS: u32 = 20;
/// What is set aside for an answer that is a page of rows.
const PAGE_BYTES: usize = 64 << 10;
/// A body that is written is also held as an item, a log entry, messages to the other replicas and a batch for the
/// disk.
const COPIES_OF_A_WRITE: usize = 4;

/// Containers whose ids are this far apart are counted together.
const SHARES: usize = 61;

#[derive(Default)]
struct Load {
    calls: AtomicUsize,
    bytes: AtomicUsize,
}

pub struct Admission {
    total: Load,
    shares: [Load; SHARES],
    calls_max: usize,
    bytes_max: usize,
}

/// A call's share. It travels with the call until the reply, so a client that hangs up frees nothing early.
pub struct Ticket {
    admission: Arc<Admission>,
    share: usize,
    bytes: usize,
}

impl Ticket {
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        for load in [&self.admission.total, &self.admission.shares[self.share]] {
            load.calls.fetch_sub(1, Ordering::Relaxed);
            load.bytes.fetch_sub(self.bytes, Ordering::Relaxed);
        }
    }
}

impl Admission {
    pub fn new(calls_max: usize, bytes_max: usize) -> Arc<Admission> {
        Arc::new(Admission {
            total: Load::default(),
            shares: std::array::from_fn(|_| Load::default()),
            calls_max,
            bytes_max,
        })
    }

    /// The bytes may pass their bound by one call, so that small calls cannot keep a large one out.
    pub fn admit(self: &Arc<Self>, container: Option<ContainerId>, bytes: usize) -> Result<Ticket, Error> {
        let share = container.map_or(0, |id| (id.0 % SHARES as u64) as usize);
        let add =
            |load: &Load| (load.calls.fetch_add(1, Ordering::Relaxed), load.bytes.fetch_add(bytes, Ordering::Relaxed));
        let (total, own, ticket) =
            (add(&self.total), add(&self.shares[share]), Ticket { admission: self.clone(), share, bytes });
        let fits = |total: usize, own: usize, most: usize| total < most - most / 4 || (total < most && own <= most / 8);
        if fits(total.0, own.0, self.calls_max) && fits(total.1, own.1, self.bytes_max) {
            return Ok(ticket);
        }
        Err(Error::throttled(substatus::OVERLOADED, RETRY_AFTER_MS, "This node has too many requests in flight."))
    }

    pub fn calls_in_flight(&self) -> usize {
        self.total.calls.load(Ordering::Relaxed)
    }
}

/// Roughly the memory that a call holds while it is in flight.
pub fn weight(call: &Call) -> usize {
    let Call::Item(request) = call else { return PAGE_BYTES };
    let written = |body: &[u8]| COPIES_OF_A_WRITE * body.len();
    match &request.operation {
        Operation::Item { operation, .. } | Operation::ItemByRid { operation, .. } => match operation {
            ItemOperation::Create { body }
            | ItemOperation::Upsert { body, .. }
            | ItemOperation::Replace { body, .. }
            | ItemOperation::Patch { body, .. } => written(body),
            ItemOperation::Read { .. } | ItemOperation::Delete { .. } => 0,
        },
        Operation::Batch { body } | Operation::DrainConflict { outcome: Drained::Store(body), .. } => written(body),
        Operation::Procedure { arguments: input, .. } | Operation::Query { request: input } => input.len() + PAGE_BYTES,
        Operation::List(_) | Operation::ChangeFeed { .. } | Operation::ListConflicts(_) => PAGE_BYTES,
        _ => 0,
    }
}

/// Whether the operation may store more than it removes.
pub fn needs_room(operation: &Operation) -> bool {
    match operation {
        Operation::Item { operation, .. } | Operation::ItemByRid { operation, .. } => {
            !matches!(operation, ItemOperation::Read { .. } | ItemOperation::Delete { .. })
        }
        Operation::Batch { body } => batch::may_store(body),
        Operation::Procedure { .. } => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_past_the_bound_are_throttled_until_one_ends() {
        let admission = Admission::new(2, 100);
        let (first, _second) = (admission.admit(None, 0).unwrap(), admission.admit(None, 0).unwrap());
        let refusal = admission.admit(None, 0).err().unwrap();
        assert_eq!((refusal.status, refusal.substatus, refusal.retry_after_ms), (429, 3201, Some(RETRY_AFTER_MS)));
        assert_eq!(admission.calls_in_flight(), 2);
        drop(first);
        assert!(admission.admit(None, 0).is_ok());
    }

    #[test]
    fn one_container_cannot_take_all_the_room() {
        for (calls_max, bytes_max) in [(64, usize::MAX), (usize::MAX, 64)] {
            let admission = Admission::new(calls_max, bytes_max);
            let fill =
                |container| Vec::from_iter((0..).map_while(|_| admission.admit(Some(ContainerId(container)), 1).ok()));
            assert_eq!([1, 2, 3, 4].map(fill).map(|tickets| tickets.len()), [48, 9, 7, 0]);
        }
    }

    #[test]
    fn a_batch_needs_room_unless_it_only_reads_and_deletes() {
        let of = |last: &str| format!(r#"[{{"operationType":"Read"}},{{"operationType":"{last}"}}]"#).into();
        assert!(!needs_room(&Operation::Batch { body: of("delete") }));
        assert!(needs_room(&Operation::Batch { body: of("Upsert") }));
    }

    #[test]
    fn a_call_larger_than_the_bound_gets_in_but_nothing_after_it() {
        let admission = Admission::new(10, 100);
        let (_small, large) = (admission.admit(None, 74).unwrap(), admission.admit(None, 5000).unwrap());
        assert!(admission.admit(None, 1).is_err());
        drop(large);
        assert!(admission.admit(None, 1).is_ok());
    }
}
