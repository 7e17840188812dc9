//! A policy's included and excluded paths as a tree, in which the most precise rule wins.

use std::collections::BTreeMap;

use orrery_model::path;
use orrery_model::schema::IndexingPolicy;

use crate::need::{Path, Segment};

#[derive(Debug, Default, PartialEq)]
pub struct Rule {
    /// What `/?` says of the value here.
    value: Option<bool>,
    /// What `/*` says of the value here and of all below it.
    subtree: Option<bool>,
    members: BTreeMap<String, Rule>,
    elements: Option<Box<Rule>>,
}

/// A place in an item, as the rules see it.
#[derive(Clone, Copy)]
pub struct Place<'r> {
    rule: Option<&'r Rule>,
    is_subtree_included: bool,
}

impl Rule {
    pub fn of(policy: &IndexingPolicy) -> Rule {
        let mut root = Rule { subtree: Some(true), ..Rule::default() };
        // Nobody filters by these, and each would add a row to every write.
        for name in ["_rid", "_self", "_etag", "_attachments"] {
            root.members.entry(name.into()).or_default().value = Some(false);
        }
        policy.included_paths.iter().for_each(|pattern| root.add(pattern, true));
        policy.excluded_paths.iter().for_each(|pattern| root.add(pattern, false));
        for name in ["id", "_ts"] {
            root.members.entry(name.into()).or_default().value = Some(true);
        }
        root
    }

    fn add(&mut self, pattern: &str, is_included: bool) {
        let names: Vec<&str> = path::segments(pattern).collect();
        // No item nests this deep, and dropping a deeper tree could overflow the stack.
        let Some((last, names)) = names.split_last().filter(|_| names.len() <= 2 * orrery_model::json::DEPTH_MAX)
        else {
            return;
        };
        let rule = names.iter().fold(self, |rule, name| match *name {
            "[]" => &mut **rule.elements.get_or_insert_default(),
            name => rule.members.entry(name.into()).or_default(),
        });
        *(if *last == "?" { &mut rule.value } else { &mut rule.subtree }) = Some(is_included);
    }

    pub fn root(&self) -> Place<'_> {
        Place { rule: None, is_subtree_included: true }.enter(Some(self))
    }

    pub fn includes(&self, path: &Path) -> bool {
        let place = path.0.iter().fold(self.root(), |place, segment| match segment {
            Segment::Name(name) | Segment::Computed(name) => place.member(name),
            Segment::Element(_) => place.element(),
        });
        place.is_included()
    }
}

impl<'r> Place<'r> {
    fn enter(self, rule: Option<&'r Rule>) -> Place<'r> {
        Place { rule, is_subtree_included: rule.and_then(|rule| rule.subtree).unwrap_or(self.is_subtree_included) }
    }

    pub fn member(self, name: &str) -> Place<'r> {
        self.enter(self.rule.and_then(|rule| rule.members.get(name)))
    }

    pub fn element(self) -> Place<'r> {
        self.enter(self.rule.and_then(|rule| rule.elements.as_deref()))
    }

    pub fn is_included(self) -> bool {
        self.rule.and_then(|rule| rule.value).unwrap_or(self.is_subtree_included)
    }

    /// Whether nothing here or below is included.
    pub fn is_barren(self) -> bool {
        !self.is_included()
            && !self.is_subtree_included
            && self.rule.is_none_or(|rule| rule.members.is_empty() && rule.elements.is_none())
    }
}
