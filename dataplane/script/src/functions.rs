//! Functions from JSON to JSON that cannot reach a container: user-defined functions and the drainer's `merge`.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use crate::ScriptError;
use crate::sandbox::Sandbox;

const DRIVER: &str = include_str!("js/functions.js");

/// A sandbox for many calls. It starts with the first, and its time limit runs from then for all of them together.
pub struct Functions {
    time_limit: Duration,
    started: RefCell<Option<Started>>,
}

struct Started {
    sandbox: Sandbox,
    compiled: BTreeSet<String>,
}

impl Functions {
    pub fn new(time_limit: Duration) -> Functions {
        Functions { time_limit, started: RefCell::new(None) }
    }

    /// Calls the function that `source` declares as `name`, or else the one that it starts with. A name's source is
    /// compiled once. Arguments and result are JSON, with `None` for undefined.
    pub fn call(&self, name: &str, source: &str, arguments: &[Option<String>]) -> Result<Option<String>, ScriptError> {
        let mut started = self.started.borrow_mut();
        let Started { sandbox, compiled } = match &mut *started {
            Some(started) => started,
            empty => {
                let sandbox = Sandbox::start(DRIVER, source, self.time_limit)?;
                empty.insert(Started { sandbox, compiled: BTreeSet::new() })
            }
        };
        if !compiled.contains(name) {
            sandbox.request("define", vec![Some(name.into()), Some(source.into())])?;
            compiled.insert(name.into());
        }
        sandbox.request("call", std::iter::once(Some(name.into())).chain(arguments.iter().cloned()).collect())
    }
}
