//! Accounts for every write that an account with multi-region writes acknowledged.

use std::time::Duration;

use super::{Case, Version};
use crate::check::context::deadline;
use crate::history::{Change, Key, Operation, Resolution};
use crate::report::{Counterexample, Promise, Report, describe_snapshot};

impl Case<'_> {
    /// Whether `next` can have taken the place of `version`, or kept it out.
    fn may_displace(&self, version: Version, next: Version) -> bool {
        let (write, other) = (self.operation(version.write), self.operation(next.write));
        let may_have_seen_it = deadline(other) >= write.start
            && match next.change {
                Change::Create { .. } => version.change.value().is_none(),
                change => change.expected().is_none_or(|expected| Some(expected) == version.change.value()),
            };
        let Some(value) = version.change.value() else { return true };
        let may_have_beaten_it = (!self.records_losers() || self.context.is_in_conflicts_feed(value))
            && match (self.resolution, next.change.value()) {
                (Resolution::LatestWins { clock_skew, .. }, Some(_)) => {
                    deadline(other).saturating_add(clock_skew) >= write.start
                }
                (Resolution::HighestWins { .. }, Some(rival)) => rival.rank() >= value.rank(),
                _ => true,
            };
        may_have_seen_it || may_have_beaten_it
    }

    /// Every acknowledged write is in the final state or the conflicts feed, or a chain of writes leads from it to
    /// the final state, each of which may have superseded or beaten the one before.
    pub(super) fn check_accounting(&self, key: Key, report: &mut Report) {
        let Some(state) = self.context.final_state(key) else { return };
        let ending = || format!("in the end {key} holds {}", describe_snapshot(&state));
        let is_owed =
            |write: &Operation| !self.context.never_returned(write.region) && !self.was_stranded(write, Duration::MAX);
        let owed: Vec<usize> =
            self.acknowledged().filter(|(_, write)| is_owed(write)).map(|(write, _)| write).collect();
        if let Some(evidence) = self.find_obsolete(state.into_iter().enumerate(), Duration::MAX, &owed, None) {
            let counterexample =
                || self.counterexample("a write's effect is missing", &evidence, &[]).with_line(ending());
            report.refute(Promise::Durability, counterexample);
        }
        for (versions, held) in self.versions.iter().zip(state) {
            let (mut accounted, mut open): (Vec<Version>, Vec<Version>) =
                versions.iter().partition(|version| version.change.value() == held);
            let holder = accounted.first().filter(|_| held.is_some()).map(|version| self.writes[version.write].0);
            while let Some(next) = accounted.pop() {
                accounted.extend(open.extract_if(.., |version| self.may_displace(*version, next)));
            }
            let is_lost = |version: &&Version| {
                version.change.value().is_some() && owed.contains(&version.write) && !self.is_listed(&version.change)
            };
            if let Some(lost) = open.iter().rfind(is_lost) {
                let summary = "a write is not applied, superseded, beaten under the policy or in the conflicts feed";
                let involved = holder.into_iter().chain([self.writes[lost.write].0]);
                let counterexample =
                    || Counterexample::new(self.context.history, summary.into(), involved).with_line(ending());
                report.refute(Promise::Durability, counterexample);
            }
        }
    }
}
