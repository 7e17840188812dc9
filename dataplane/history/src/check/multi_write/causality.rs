//! Causal consistency with multi-region writes, where a write that loses a conflict gives way to the one that beat it.

use super::{Basis, Case, minimize};
use crate::check::context::Context;
use crate::check::events::MISSES_A_CAUSE;
use crate::history::Resolution;
use crate::report::{Counterexample, Verdict};

pub fn check_causality(context: &Context<'_>, resolution: Resolution, operations: &[usize], verdict: &mut Verdict) {
    let judge = |part: &[bool]| Case::new(context, resolution, Basis::Causality, operations, part).find_missed_cause();
    if let Some(found) = judge(&vec![true; operations.len()]) {
        verdict.refute(|| minimize(context, operations, &found, judge));
    }
}

impl Case<'_> {
    fn find_missed_cause(&self) -> Option<Counterexample> {
        let reads: Vec<_> = self.reads().filter(|(_, read)| self.is_in_session(read)).collect();
        reads.iter().enumerate().find_map(|(position, &(index, read))| {
            let earlier = reads[..position].iter().filter(|(_, earlier)| self.binds(earlier, read));
            let mut known = self.own_writes(index);
            known.extend(earlier.map(|(_, earlier)| *earlier).chain([read]).flat_map(|read| self.shown(read)));
            known.sort_unstable();
            known.dedup();
            let evidence = self.find_in(index, &known, Some(&self.by_session))?;
            Some(self.counterexample(MISSES_A_CAUSE, &evidence, &[index]))
        })
    }
}
