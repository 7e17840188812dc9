//! The cuts and delays in force. They are kept by region, so that they also bind nodes that are added later.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use orrery_admin::DevControl;

/// Two regions, the lesser name first.
type Pair = [String; 2];

#[derive(Debug, Default)]
pub struct LinkFaults {
    isolated: BTreeSet<String>,
    cut: BTreeSet<Pair>,
    round_trip_ms: BTreeMap<Pair, u32>,
}

fn pair(one: &str, other: &str) -> Pair {
    [one.min(other).to_owned(), one.max(other).to_owned()]
}

impl LinkFaults {
    pub fn isolate(&mut self, region: &str) {
        self.isolated.insert(region.to_owned());
    }

    pub fn cut(&mut self, one: &str, other: &str) {
        self.cut.insert(pair(one, other));
    }

    pub fn delay(&mut self, one: &str, other: &str, round_trip_ms: u32) {
        self.round_trip_ms.insert(pair(one, other), round_trip_ms);
        self.round_trip_ms.retain(|_, ms| *ms > 0);
    }

    pub fn forget(&mut self, region: &str) {
        self.isolated.remove(region);
        self.cut.retain(|pair| pair.iter().all(|name| name != region));
        self.round_trip_ms.retain(|pair, _| pair.iter().all(|name| name != region));
    }

    pub fn describe(&self) -> Vec<String> {
        let isolated = self.isolated.iter().map(|region| format!("{region} is cut off"));
        let cut = self.cut.iter().map(|[one, other]| format!("{one} and {other} are cut apart"));
        let delayed = |([one, other], ms): (&Pair, _)| format!("{one} and {other} are {ms} ms apart, there and back");
        isolated.chain(cut).chain(self.round_trip_ms.iter().map(delayed)).collect()
    }

    /// `nodes` gives each node's region. The witness has none.
    pub fn impose(&self, nodes: &BTreeMap<String, Option<String>>, control: &mut DevControl) {
        let side = |region: &str, inside: bool| -> Vec<String> {
            let on_side = nodes.iter().filter(|(_, home)| (home.as_deref() == Some(region)) == inside);
            on_side.map(|(name, _)| name.clone()).collect()
        };
        for region in &self.isolated {
            control.cut(&side(region, true), &side(region, false));
        }
        for [one, other] in &self.cut {
            control.cut(&side(one, true), &side(other, true));
        }
        for ([one, other], ms) in &self.round_trip_ms {
            control.delay(&side(one, true), &side(other, true), Duration::from_millis((*ms).into()));
        }
    }
}

/// Finds a region as Azure does: `westeurope` and `west-europe` are both `West Europe`.
pub fn find_region<'a>(typed: &str, regions: &'a [String]) -> Option<&'a String> {
    let plain = |name: &str| name.to_lowercase().replace([' ', '-'], "");
    let exact = regions.iter().find(|region| *region == typed);
    exact.or_else(|| regions.iter().find(|region| plain(region) == plain(typed)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn imposed(faults: &LinkFaults) -> DevControl {
        let nodes = [("a0", Some("A")), ("a1", Some("A")), ("b0", Some("B")), ("c0", Some("C")), ("witness", None)];
        let mut control = DevControl::default();
        faults.impose(&nodes.map(|(name, region)| (name.to_owned(), region.map(str::to_owned))).into(), &mut control);
        control
    }

    #[test]
    fn an_isolated_region_reaches_only_itself() {
        let mut faults = LinkFaults::default();
        faults.isolate("A");
        let control = imposed(&faults);
        for other in ["b0", "c0", "witness"] {
            assert!(control.is_cut("a0", other) && control.is_cut(other, "a1"), "{other}");
        }
        assert!(!control.is_cut("a0", "a1") && !control.is_cut("b0", "witness"));
    }

    #[test]
    fn two_regions_that_are_cut_apart_still_reach_the_others() {
        let mut faults = LinkFaults::default();
        faults.cut("B", "A");
        let control = imposed(&faults);
        assert!(control.is_cut("a1", "b0") && control.is_cut("b0", "a0"));
        assert!(!control.is_cut("a0", "c0") && !control.is_cut("b0", "witness"));
    }

    #[test]
    fn a_delay_replaces_the_one_before_in_either_order() {
        let mut faults = LinkFaults::default();
        faults.delay("A", "B", 500);
        faults.delay("B", "A", 100);
        assert_eq!(imposed(&faults).one_way_delay("a0", "b0"), Duration::from_millis(50));
        faults.delay("A", "B", 0);
        assert_eq!(faults.describe(), [""; 0]);
    }
}
