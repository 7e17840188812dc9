//! The thread that follows what changes outside the process: files, free space, and damage.
//!
//! It polls, because Kubernetes swaps a mounted Secret behind symbolic links, where a watch on the file sees nothing.

use std::time::{Duration, Instant};

use crate::repair::StoreRepair;
use crate::space::SpaceMonitor;
use crate::state::Phase;
use crate::{NodeError, NodeHandle, reload};

const INTERVAL: Duration = Duration::from_millis(250);
const SPACE_INTERVAL_MIN: Duration = Duration::from_millis(10);
const ROUNDS_BETWEEN_SECRETS: u64 = 4;

pub fn spawn(node: NodeHandle) -> Result<(), NodeError> {
    let mut space = SpaceMonitor::default();
    space.check(&node);
    let thread = std::thread::Builder::new().name("watcher".into());
    thread.spawn(move || watch(&node, space)).map(drop).map_err(NodeError::Thread)
}

fn watch(node: &NodeHandle, mut space: SpaceMonitor) {
    let (mut control_problem, mut secrets_problem) = (None, None);
    let mut repair = StoreRepair::default();
    for round in (1..).take_while(|_| node.state().phase() < Phase::Stopped) {
        let end = Instant::now() + INTERVAL;
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            std::thread::sleep(space.check(node).max(SPACE_INTERVAL_MIN).min(left));
        }
        warn_once(&mut control_problem, reload::control(node));
        if round % ROUNDS_BETWEEN_SECRETS == 0 {
            warn_once(&mut secrets_problem, reload::secrets(node));
            repair.check(node);
        }
    }
}

fn warn_once(last: &mut Option<String>, outcome: Result<(), NodeError>) {
    let problem = outcome.err().map(|error| error.to_string());
    if let Some(problem) = problem.as_ref().filter(|_| problem != *last) {
        tracing::warn!("{problem}; what was read before stays in force");
    }
    *last = problem;
}
