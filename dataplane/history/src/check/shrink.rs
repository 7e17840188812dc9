//! Reduces a set of operations that proves a violation to one from which none can be removed.
//!
//! To remove an operation is to forget all that is known of it. A read then says nothing. A write may have happened or
//! not, so it explains any answer that it could have caused, and nothing follows from such an answer. What remains is
//! therefore a proof for the whole history, and one that a person can follow without the rest.

use crate::report::SHORT_EVIDENCE;

const SUSPECTS_MAX: usize = 4096;
const ATTEMPTS_MAX: usize = 8;

/// `proves` must hold of `all`.
///
/// A minimal proof can still be long: to show that an absence is stale, every delete must be pinned down. So the
/// `suspects`, small sets that are likely to be proofs, come first. Failing those, a long proof is set aside to look
/// for a shorter one among the rest.
pub fn shrink(
    all: &[bool],
    suspects: impl IntoIterator<Item = Vec<usize>>,
    proves: impl Fn(&[bool]) -> bool,
) -> Vec<bool> {
    let as_set = |members: Vec<usize>| (0..all.len()).map(|index| all[index] && members.contains(&index)).collect();
    if let Some(suspect) = suspects.into_iter().take(SUSPECTS_MAX).map(as_set).find(|set: &Vec<bool>| proves(set)) {
        return prune(suspect, &proves);
    }
    let (mut shortest, mut unused) = (all.to_vec(), all.to_vec());
    for _ in 0..ATTEMPTS_MAX {
        let found = prune(unused.clone(), &proves);
        members(&found).for_each(|index| unused[index] = false);
        if members(&found).count() < members(&shortest).count() {
            shortest = found;
        }
        if members(&shortest).count() <= SHORT_EVIDENCE || !proves(&unused) {
            break;
        }
    }
    shortest
}

pub fn members(set: &[bool]) -> impl DoubleEndedIterator<Item = usize> + Clone {
    (0..set.len()).filter(|index| set[*index])
}

/// Removes ever shorter runs, and then single members until a whole pass has removed none.
fn prune(mut set: Vec<bool>, proves: impl Fn(&[bool]) -> bool) -> Vec<bool> {
    let mut run = members(&set).count();
    loop {
        run = run.div_ceil(2).max(1);
        let left: Vec<usize> = members(&set).collect();
        // From the end, so that what remains is the earliest evidence.
        for removed in left.rchunks(run) {
            removed.iter().for_each(|index| set[*index] = false);
            if !proves(&set) {
                removed.iter().for_each(|index| set[*index] = true);
            }
        }
        if run == 1 && members(&set).count() == left.len() {
            return set;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn shrunk(causes: &[Range<usize>], suspects: Vec<Vec<usize>>) -> Vec<usize> {
        let proves = |set: &[bool]| causes.iter().any(|cause| cause.clone().all(|event| set[event]));
        members(&shrink(&[true; 100], suspects, proves)).collect()
    }

    #[test]
    fn short_evidence_is_preferred_to_earlier_evidence_that_is_long() {
        assert_eq!(shrunk(&[0..12, 20..29, 70..72, 90..92], vec![]), [70, 71]);
        assert_eq!(shrunk(&[0..12, 20..26, 40..50], vec![]), Vec::from_iter(20..26));
    }

    #[test]
    fn a_suspect_is_taken_only_if_it_is_a_proof_and_then_pruned() {
        assert_eq!(shrunk(&[0..12, 11..13], vec![vec![3, 4], vec![11, 12, 50]]), [11, 12]);
    }

    #[test]
    fn a_member_that_only_a_later_removal_makes_needless_is_removed() {
        // 2 is needed only while 0 is there, and is tried first.
        let found = shrink(&[true; 3], [], |set| set[1] && (set[2] || !set[0]));
        assert_eq!(found, [false, true, false]);
    }
}
