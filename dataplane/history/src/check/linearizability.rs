//! The exhaustive search for a linearization of one logical partition, by Porcupine.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicU32, Ordering};

use porcupine_rs::{CheckResult, Model, Operation};

use super::order::Event;
use crate::history::{ITEMS, Snapshot};

/// The search is exponential at worst. Steps bound it, rather than time, so that a seed always gives one verdict.
const STEPS_MAX: u32 = 500_000;

#[derive(Clone)]
struct LogicalPartition<'a>(PhantomData<&'a ()>);

#[derive(Clone, Debug)]
struct Step<'a> {
    event: &'a Event,
    taken: &'a AtomicU32,
}

impl<'a> Model for LogicalPartition<'a> {
    type State = Snapshot;
    type Op = Step<'a>;
    type Metadata = ();

    fn init() -> Snapshot {
        [None; ITEMS]
    }

    fn step(state: &Snapshot, Step { event, taken }: &Step<'a>) -> (bool, Snapshot) {
        if taken.fetch_add(1, Ordering::Relaxed) >= STEPS_MAX {
            return (false, *state);
        }
        if event.sees.iter().zip(state).all(|(condition, held)| condition.admits(*held)) {
            (true, std::array::from_fn(|item| event.writes[item].unwrap_or(state[item])))
        } else {
            // A write of unknown outcome may have been rejected. It may also come last, which is as good as never.
            (!event.certain, *state)
        }
    }
}

pub fn search<'a>(events: impl Iterator<Item = &'a Event>) -> CheckResult {
    let taken = AtomicU32::new(0);
    // Doubled, so that a call and a return at the same instant overlap.
    let time = |nanoseconds: u64| (nanoseconds.min(u64::MAX / 4) * 2).cast_signed();
    let operation = |event: &'a Event| Operation::<LogicalPartition<'_>> {
        client_id: None,
        call_time: time(event.start),
        return_time: time(event.end) + 1,
        op: Step { event, taken: &taken },
        metadata: None,
    };
    if porcupine_rs::check_operations(&events.map(operation).collect::<Vec<_>>()) {
        CheckResult::Ok
    } else if taken.load(Ordering::Relaxed) > STEPS_MAX {
        CheckResult::Unknown
    } else {
        CheckResult::Illegal
    }
}
