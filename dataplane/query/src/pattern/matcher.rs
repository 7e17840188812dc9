//! A compiled pattern, whose searches are paid for before they run.
//!
//! It runs on an automaton, so a search takes no longer than the bytes that it reads times the automaton's states.

use regex::{CaptureLocations, Regex, RegexBuilder};
use regex_automata::Input;
use regex_automata::hybrid::dfa::{Cache, DFA};

use crate::Result;
use crate::budget::Budget;

const SEARCH_CACHE_BYTES: usize = 128 << 10;
/// Each byte that a search reads costs as much again for this many states. Seldom are all of them in use at once.
const STATES_PER_RATE: usize = 32;
/// What starting a search costs, as if it read this many bytes.
const START_BYTES: usize = 16;

pub struct Matcher {
    regex: Regex,
    /// The same automaton, in a form that can be stepped through.
    stepped: DFA,
}

impl Matcher {
    pub fn new(source: &str, bytes_max: usize) -> std::result::Result<Matcher, regex::Error> {
        let regex = RegexBuilder::new(source).size_limit(bytes_max).dfa_size_limit(SEARCH_CACHE_BYTES).build()?;
        let config = DFA::config().cache_capacity(SEARCH_CACHE_BYTES).skip_cache_capacity_check(true);
        let stepped = DFA::builder().configure(config.unicode_word_boundary(true)).build(source);
        Ok(Matcher { regex, stepped: stepped.map_err(|_| regex::Error::CompiledTooBig(bytes_max))? })
    }

    /// The whole match counts as one.
    pub fn group_count(&self) -> usize {
        self.regex.captures_len()
    }

    pub fn is_match(&self, budget: &mut Budget, text: &str) -> Result<bool> {
        self.pay(budget, text.len(), 0)?;
        Ok(self.regex.is_match(text))
    }

    /// Visits the first `count_max` matches with their groups. As in Perl, an empty match may follow a longer one.
    pub fn each_match(
        &self,
        budget: &mut Budget,
        text: &str,
        count_max: usize,
        mut visit: impl FnMut(&mut Budget, &CaptureLocations) -> Result<()>,
    ) -> Result<()> {
        let (mut groups, mut cache, mut from) = (self.regex.capture_locations(), None, 0);
        for number in 0..count_max {
            // The first search pays for the whole text, and a later one for what it will read. Most stop just beyond
            // their match, but with a pattern such as `.*x|a` every one reads to the end.
            let reach = match number {
                0 => text.len(),
                _ => self.reach(cache.get_or_insert_with(|| self.stepped.create_cache()), text, from),
            };
            self.pay(budget, reach - from, self.group_count())?;
            let Some(found) = self.regex.captures_read_at(&mut groups, text, from) else { break };
            visit(budget, &groups)?;
            from = match text[found.end()..].chars().next() {
                _ if !found.is_empty() => found.end(),
                Some(next) => found.end() + next.len_utf8(),
                None => break,
            };
        }
        Ok(())
    }

    /// How far a search from `from` reads before it is sure of its match.
    fn reach(&self, cache: &mut Cache, text: &str, from: usize) -> usize {
        let mut state = self.stepped.start_state_forward(cache, &Input::new(text).range(from..)).ok();
        for (at, byte) in text.bytes().enumerate().skip(from) {
            match state.filter(|state| !state.is_quit()) {
                Some(now) if now.is_dead() => return at,
                Some(now) => state = self.stepped.next_state(cache, now, byte).ok(),
                None => break,
            }
        }
        text.len()
    }

    /// A state that is in use carries a copy of the groups.
    fn pay(&self, budget: &mut Budget, bytes: usize, groups: usize) -> Result<()> {
        let states = self.stepped.get_nfa().states().len() * (1 + groups / 8);
        budget.spend_on_writing((bytes + START_BYTES).saturating_mul(1 + states / STATES_PER_RATE))
    }
}
