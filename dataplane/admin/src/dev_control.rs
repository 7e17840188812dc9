//! The file through which `orrery dev` steers its nodes. A node that was not given one cannot have faults injected.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::files;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DevControl {
    /// By node. These come before the catalog's, which may date from an earlier run on other ports.
    pub addresses: BTreeMap<String, String>,
    pub faults: Vec<LinkFault>,
}

/// What happens to messages from any node of `from` to any node of `to`. It does not touch the way back.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LinkFault {
    pub from: BTreeSet<String>,
    pub to: BTreeSet<String>,
    pub cut: bool,
    pub delay_micros: u64,
}

impl DevControl {
    pub fn read(path: &Path) -> io::Result<DevControl> {
        Ok(serde_json::from_slice(&fs::read(path)?)?)
    }

    pub fn write(&self, path: &Path) -> io::Result<()> {
        files::replace(path, &serde_json::to_vec_pretty(self)?, files::PUBLIC)
    }

    /// Cuts two groups of nodes apart, both ways.
    pub fn cut(&mut self, one: &[String], other: &[String]) {
        self.change_both_ways(one, other, |fault| fault.cut = true);
    }

    /// Sets the round-trip time that is added between two groups of nodes.
    pub fn delay(&mut self, one: &[String], other: &[String], round_trip: Duration) {
        let micros = u64::try_from(round_trip.as_micros() / 2).unwrap_or(u64::MAX);
        self.change_both_ways(one, other, |fault| fault.delay_micros = micros);
    }

    pub fn is_cut(&self, from: &str, to: &str) -> bool {
        self.faults_of(from, to).any(|fault| fault.cut)
    }

    pub fn one_way_delay(&self, from: &str, to: &str) -> Duration {
        Duration::from_micros(self.faults_of(from, to).map(|fault| fault.delay_micros).max().unwrap_or(0))
    }

    fn faults_of(&self, from: &str, to: &str) -> impl Iterator<Item = &LinkFault> {
        self.faults.iter().filter(move |fault| fault.from.contains(from) && fault.to.contains(to))
    }

    fn change_both_ways(&mut self, one: &[String], other: &[String], change: impl Fn(&mut LinkFault)) {
        for (from, to) in [(one, other), (other, one)] {
            let (from, to) = (from.iter().cloned().collect(), to.iter().cloned().collect());
            let known = self.faults.iter().position(|fault| fault.from == from && fault.to == to);
            let index = known.unwrap_or_else(|| {
                self.faults.push(LinkFault { from, to, ..LinkFault::default() });
                self.faults.len() - 1
            });
            change(&mut self.faults[index]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn faults_apply_both_ways_and_only_between_their_groups() {
        let (east, west) = (["e0".to_string(), "e1".to_string()], ["w0".to_string()]);
        let mut control = DevControl::default();
        control.delay(&east, &west, Duration::from_millis(400));
        control.cut(&east, &west);
        control.delay(&west, &east, Duration::from_millis(101));

        assert!(control.is_cut("e1", "w0") && control.is_cut("w0", "e0"));
        assert!(!control.is_cut("e0", "e1") && !control.is_cut("e0", "witness"));
        assert_eq!(control.one_way_delay("e0", "w0"), Duration::from_micros(50_500));
        assert_eq!(control.one_way_delay("e0", "e1"), Duration::ZERO);
    }
}
