//! Tries every order of a few operations. It shares nothing with the checker, so it can judge a counterexample.

use std::time::Duration;

use orrery_history::{Action, Change, History, ITEMS, Item, Operation, Outcome, Value};

/// Whether the first operation, which was answered, must come before the second, which started later.
pub type Precedes = fn(&Operation, &Operation) -> bool;

/// Each item's value, and when its write began.
type State = [(Option<Value>, Duration); ITEMS];

struct Search<'a> {
    precedes: Precedes,
    /// The writes of the logical partition that are not being ordered. Each explains whatever it could.
    others: Vec<&'a Operation>,
}

pub fn is_write(operation: &Operation) -> bool {
    !operation.changes().is_empty() && matches!(operation.outcome, Outcome::Applied | Outcome::Unknown)
}

/// `chosen` are indexes of operations of one logical partition, ascending.
pub fn has_legal_order(history: &History, chosen: &[usize], precedes: Precedes) -> bool {
    let (own, others): (Vec<_>, Vec<_>) =
        history.operations.iter().enumerate().partition(|(at, _)| chosen.contains(at));
    let own: Vec<&Operation> = own.into_iter().map(|(_, operation)| operation).collect();
    let is_rival = |other: &&Operation| is_write(other) && own.iter().any(|own| own.key == other.key);
    let others = others.into_iter().map(|(_, other)| other).filter(is_rival).collect();
    Search { precedes, others }.completes(State::default(), &own)
}

impl Search<'_> {
    fn completes(&self, state: State, left: &[&Operation]) -> bool {
        let is_open = |operation: &Operation| operation.outcome == Outcome::Unknown;
        let may_come_next = |(position, next): (usize, &&Operation)| {
            let is_due = !left[..position].iter().any(|earlier| !is_open(earlier) && (self.precedes)(earlier, next));
            let mut after = state;
            for change in next.changes().iter().filter(|_| is_write(next)) {
                after[change.item()] = (change.value(), next.start);
            }
            is_due
                && self.explains(state, next)
                && self.completes(after, &[&left[..position], &left[position + 1..]].concat())
        };
        left.iter().all(|operation| is_open(operation)) || left.iter().enumerate().any(may_come_next)
    }

    fn explains(&self, state: State, operation: &Operation) -> bool {
        let end = if operation.outcome == Outcome::Unknown { Duration::MAX } else { operation.end };
        let finds = |item: Item, fits: &dyn Fn(Option<Value>) -> bool| {
            let mut changes = self.others.iter().filter(|other| other.start <= end).flat_map(|other| other.changes());
            fits(state[item].0) && state[item].1 <= end
                || changes.any(|other| other.item() == item && fits(other.value()))
        };
        let succeeds = |change: &Change| match (*change, change.expected()) {
            (Change::Upsert { .. }, _) => true,
            (Change::Create { item, .. }, _) => finds(item, &|held| held.is_none()),
            (_, expected) => finds(change.item(), &|held| held.is_some() && (expected.is_none() || held == expected)),
        };
        match (&operation.action, &operation.outcome) {
            (Action::Read(item), Outcome::Saw(seen)) => finds(*item, &|held| held == seen[*item]),
            (_, Outcome::Saw(seen)) => (0..ITEMS).all(|item| finds(item, &|held| held == seen[item])),
            (Action::Write(changes), &Outcome::Rejected { index, status }) => {
                let fails = |held: Option<Value>| match status {
                    404 => held.is_none(),
                    409 => held.is_some(),
                    _ => held != changes[index].expected(),
                };
                changes[..index].iter().all(succeeds) && finds(changes[index].item(), &fails)
            }
            _ => operation.changes().iter().all(succeeds),
        }
    }
}
