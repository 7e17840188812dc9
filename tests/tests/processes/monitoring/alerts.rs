//! The alert rules, their tests and their runbook.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use orrery_tests::{repository, succeed};

const RULES: &str = "charts/orrery/monitoring/rules.yaml";
const CASES: &str = "tests/monitoring/alerts.yaml";

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

#[test]
fn alerts_fire_and_stay_quiet_when_they_should() {
    succeed(Command::new("promtool").args(["check", "rules", "--lint-fatal", RULES]).current_dir(repository()));
    succeed(Command::new("promtool").args(["test", "rules", CASES]).current_dir(repository()));
}

#[test]
fn every_alert_has_both_cases_and_an_entry_in_the_runbook() {
    let (rules, cases, runbook) = (read(RULES), read(CASES), read("docs/runbook.md"));
    let alerts: Vec<_> = rules.split("- alert: ").skip(1).map(|rule| rule.split_once('\n').unwrap()).collect();
    assert_eq!(alerts.len(), runbook.matches("\n### Orrery").count());
    for (name, rule) in alerts {
        let case = cases.split("- interval:").find(|case| case.contains(&format!("alertname: {name}\n")));
        assert!(case.is_some_and(|case| case.contains("\"loud\"") && case.contains("\"quiet\"")), "{name}");
        assert!(rule.contains(&format!("runbook_url: docs/runbook.md#{}\n", name.to_lowercase())), "{name}");
        let entry = runbook.split("\n### ").find(|entry| entry.starts_with(&format!("{name}\n")));
        let is_whole =
            |entry: &str| ["**Symptom.**", "**Confirm.**", "**Fix.**"].iter().all(|part| entry.contains(part));
        assert!(entry.is_some_and(is_whole), "{name}");
    }
}

#[test]
fn the_charts_default_thresholds_are_those_of_the_plain_file() {
    let (rules, values) = (read(RULES), read("charts/orrery/values.yaml"));
    let as_value = |(before, name): (&str, &str)| format!("{name}: {}", before.rsplit(' ').next().unwrap());
    let in_rules: BTreeSet<_> = rules.lines().filter_map(|line| line.split_once(" # ")).map(as_value).collect();
    let block = values.split_once("    thresholds:\n").unwrap().1.lines();
    assert_eq!(in_rules, block.map_while(|line| line.strip_prefix("      ").map(String::from)).collect());
}

#[test]
fn alerts_and_the_runbook_name_only_metrics_that_exist() {
    let (reference, text) = (read("docs/metrics.md"), read(RULES) + &read("docs/runbook.md"));
    for word in text.split(|c: char| !c.is_ascii_lowercase() && c != '_').filter(|word| word.starts_with("orrery_")) {
        let name = ["_bucket", "_sum"].iter().find_map(|suffix| word.strip_suffix(suffix)).unwrap_or(word);
        assert!(reference.contains(&format!("| `{name}` |")), "{name} is not in the reference");
    }
}
