//! A verdict for each promise and consistency model, and how it is shown to a person.

use std::collections::BTreeMap;
use std::fmt;

use crate::history::{Action, History, Item, Operation, Outcome, Snapshot, Value, item_id};

/// A stale read takes this many operations at most: the read, the write that it shows, the write that it misses, and
/// a read that saw the latter. No shorter counterexample is looked for once there is one of this length.
pub(crate) const SHORT_EVIDENCE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Promise {
    /// Answers are well formed, and show only values of writes that had begun and were not refused.
    Integrity,
    /// Each acknowledged write is applied, superseded, beaten under the conflict policy, or in the conflicts feed.
    Durability,
    Convergence,
    ConsistentPrefix,
    BatchAtomicity,
    ReadYourWrites,
    MonotonicReads,
    MonotonicWrites,
    WritesFollowReads,
    /// A read at BoundedStaleness shows every write that its own region has acknowledged.
    NewestInRegion,
    StalenessWrites,
    StalenessAge,
    /// At BoundedStaleness, K and T also bound what a failover strands.
    StrandedBound,
    /// From any region at Strong, and in the write region at BoundedStaleness.
    Linearizability,
    ChangeFeedOrder,
    ChangeFeedCompleteness,
}

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Promise::Integrity => "no refused or invented write is seen",
            Promise::Durability => "no acknowledged write is lost",
            Promise::Convergence => "replicas converge",
            Promise::ConsistentPrefix => "consistent prefix",
            Promise::BatchAtomicity => "batches are atomic",
            Promise::ReadYourWrites => "read your writes",
            Promise::MonotonicReads => "monotonic reads",
            Promise::MonotonicWrites => "monotonic writes",
            Promise::WritesFollowReads => "writes follow reads",
            Promise::NewestInRegion => "the newest data in a region",
            Promise::StalenessWrites => "at most K writes behind",
            Promise::StalenessAge => "at most T seconds behind",
            Promise::StrandedBound => "at most K writes and T seconds stranded",
            Promise::Linearizability => "linearizability",
            Promise::ChangeFeedOrder => "the change feed keeps order",
            Promise::ChangeFeedCompleteness => "the change feed misses nothing",
        })
    }
}

/// What a logical partition may be as a whole, with each request as a transaction. Each implies those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ConsistencyModel {
    /// An answer reflects every write that leads to it through sessions' orders and through what their reads showed.
    Causal,
    /// One order of all operations explains every answer, and respects each session's order.
    Sequential,
    /// That order respects real time too.
    StrictSerializable,
}

impl ConsistencyModel {
    pub const ALL: [Self; 3] = [Self::Causal, Self::Sequential, Self::StrictSerializable];
}

impl fmt::Display for ConsistencyModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Causal => "causal consistency",
            Self::Sequential => "sequential consistency",
            Self::StrictSerializable => "strict serializability",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counterexample {
    pub summary: String,
    /// Indexes into [`History::operations`], ascending. Without any one of them the rest would prove nothing. Where
    /// the summary counts writes against K, they only mark where the count begins and ends.
    pub operations: Vec<usize>,
    /// Those operations for a person to read, and then any facts of the final state that matter.
    pub lines: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Kept,
    /// Nothing was found, but part of the history could not be judged, for this reason.
    Undecided(String),
    Broken(Counterexample),
}

impl Verdict {
    pub fn counterexample(&self) -> Option<&Counterexample> {
        match self {
            Verdict::Broken(counterexample) => Some(counterexample),
            Verdict::Kept | Verdict::Undecided(_) => None,
        }
    }

    /// One word for it, which depends on whether its subject was promised.
    pub fn name(&self, promised: bool) -> &'static str {
        match (self, promised) {
            (Verdict::Undecided(_), _) => "undecided",
            (Verdict::Kept, true) => "kept",
            (Verdict::Kept, false) => "unrefuted",
            (Verdict::Broken(_), true) => "broken",
            (Verdict::Broken(_), false) => "refuted",
        }
    }

    /// Whether no further counterexample would change it.
    pub(crate) fn is_final(&self) -> bool {
        self.counterexample().is_some_and(|found| found.operations.len() <= SHORT_EVIDENCE)
    }

    /// Keeps the first counterexample that is short, or else the shortest.
    pub(crate) fn refute(&mut self, counterexample: impl FnOnce() -> Counterexample) {
        if !self.is_final() {
            let new = counterexample();
            if self.counterexample().is_none_or(|old| new.operations.len() < old.operations.len()) {
                *self = Verdict::Broken(new);
            }
        }
    }

    pub(crate) fn doubt(&mut self, reason: String) {
        if *self == Verdict::Kept {
            *self = Verdict::Undecided(reason);
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ModelVerdict {
    /// Whether the account's level gives the model. If not, a counterexample is no fault.
    pub promised: bool,
    pub verdict: Verdict,
}

/// Holds only the promises and models that the history put to the test.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    pub verdicts: BTreeMap<Promise, Verdict>,
    pub models: BTreeMap<ConsistencyModel, ModelVerdict>,
}

impl Report {
    /// Whether no promise, and no model that is promised, is known to be broken.
    pub fn passed(&self) -> bool {
        let is_broken = |model: &ModelVerdict| model.promised && model.verdict.counterexample().is_some();
        self.broken().next().is_none() && !self.models.values().any(is_broken)
    }

    pub fn broken(&self) -> impl Iterator<Item = Promise> {
        self.verdicts.keys().copied().filter(|promise| self.is_broken(*promise))
    }

    pub fn is_broken(&self, promise: Promise) -> bool {
        self.counterexample(promise).is_some()
    }

    pub fn counterexample(&self, promise: Promise) -> Option<&Counterexample> {
        self.verdicts.get(&promise)?.counterexample()
    }

    pub(crate) fn tested(&mut self, promise: Promise) -> &mut Verdict {
        self.verdicts.entry(promise).or_insert(Verdict::Kept)
    }

    /// Leaves a broken promise as it is.
    pub fn undecided(&mut self, promise: Promise, reason: String) {
        self.tested(promise).doubt(reason);
    }

    pub(crate) fn refute(&mut self, promise: Promise, counterexample: impl FnOnce() -> Counterexample) {
        self.tested(promise).refute(counterexample);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.verdicts.iter().try_for_each(|(promise, verdict)| write_verdict(f, promise, true, verdict))?;
        if !self.models.is_empty() {
            writeln!(f, "\nwithin a logical partition:")?;
        }
        self.models.iter().try_for_each(|(model, own)| write_verdict(f, model, own.promised, &own.verdict))
    }
}

fn write_verdict(f: &mut fmt::Formatter<'_>, of: impl fmt::Display, promised: bool, verdict: &Verdict) -> fmt::Result {
    let name = if promised && verdict.counterexample().is_some() { "BROKEN" } else { verdict.name(promised) };
    write!(f, "{name:<11}{of}{}", if promised { "" } else { " (not promised)" })?;
    match verdict {
        Verdict::Kept => writeln!(f),
        Verdict::Undecided(reason) => writeln!(f, ": {reason}"),
        Verdict::Broken(counterexample) => {
            writeln!(f, ": {}", counterexample.summary)?;
            counterexample.lines.iter().try_for_each(|line| writeln!(f, "             {line}"))
        }
    }
}

impl Counterexample {
    pub(crate) fn new(history: &History, summary: String, operations: impl IntoIterator<Item = usize>) -> Self {
        let mut operations: Vec<usize> = operations.into_iter().collect();
        operations.sort_unstable();
        operations.dedup();
        let lines = operations.iter().map(|index| history.describe(&history.operations[*index])).collect();
        Counterexample { summary, operations, lines }
    }

    #[must_use]
    pub(crate) fn with_line(mut self, line: String) -> Self {
        self.lines.push(line);
        self
    }
}

pub(crate) fn describe_item(item: Item, value: Option<Value>) -> String {
    value.map_or_else(|| format!("no {}", item_id(item)), |value| format!("{}={value}", item_id(item)))
}

pub(crate) fn describe_snapshot(snapshot: &Snapshot) -> String {
    join(snapshot.iter().enumerate().map(|(item, value)| describe_item(item, *value)))
}

fn join(parts: impl Iterator<Item = String>) -> String {
    parts.collect::<Vec<_>>().join(", ")
}

impl History {
    /// One line: when, who, where, what was asked and what was answered.
    pub fn describe(&self, operation: &Operation) -> String {
        let Operation { session, key, level, .. } = operation;
        let asked = match &operation.action {
            Action::Read(item) => format!("read {} at {level}", item_id(*item)),
            Action::ReadAll(None) => format!("read all at {level}"),
            Action::ReadAll(Some(query)) => format!("query `{query}` at {level}"),
            Action::Write(changes) if changes.len() == 1 => changes[0].to_string(),
            Action::Write(changes) => format!("batch [{}]", join(changes.iter().map(ToString::to_string))),
            Action::Feed { all_versions: true } => "read the feed of all versions".to_owned(),
            Action::Feed { all_versions: false } => "read the feed of latest versions".to_owned(),
        };
        let answer = match (&operation.outcome, &operation.action) {
            (Outcome::Saw(snapshot), Action::Read(item)) => describe_item(*item, snapshot[*item]),
            (Outcome::Saw(snapshot), _) => describe_snapshot(snapshot),
            (Outcome::Applied, _) => "done".to_owned(),
            (Outcome::Rejected { index, status }, Action::Write(changes)) if changes.len() > 1 => {
                format!("{status} for {}", item_id(changes[*index].item()))
            }
            (Outcome::Rejected { status, .. } | Outcome::Refused(status), _) => status.to_string(),
            (Outcome::Changes(changes), _) => join(changes.iter().map(|(item, value)| describe_item(*item, *value))),
            (Outcome::CaughtUp, _) => "nothing new".to_owned(),
            (Outcome::Unknown, _) => "unknown".to_owned(),
            (Outcome::Malformed(fault), _) => fault.clone(),
        };
        let (start, end) = (operation.start.as_secs_f64(), operation.end.as_secs_f64());
        let region = self.regions.get(operation.region).map_or("an unnamed region", String::as_str);
        format!("{start:.6}..{end:.6} s  session {session} in {region}, {key}: {asked} -> {answer}")
    }
}
