//! How the patterns of LIKE and regular expressions are compiled, paid for and remembered.

mod matcher;
mod wide_classes;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use orrery_model::Error;

pub use self::matcher::Matcher;
use crate::Result;
use crate::budget::Budget;
use crate::value::Value;

/// A pattern is tried within each size in turn, and each attempt costs the steps beside its size.
const SIZES: [(usize, u64); 2] = [(64 << 10, 5000), (2 << 20, 500_000)];
const PAID_MAX: usize = 256;
const RECENT_MAX: usize = 16;

/// A computed property is evaluated anew for every write, which cannot wait for its pattern to compile.
static RECENT: Mutex<VecDeque<(Pattern, Attempt)>> = Mutex::new(VecDeque::new());

#[derive(Clone, PartialEq)]
pub enum Pattern {
    Like(Arc<str>, Option<char>),
    Regex(Arc<str>, String),
}

/// The furthest attempt to compile a pattern, which did not fit any smaller size.
#[derive(Clone)]
struct Attempt {
    bytes_max: usize,
    wide_class_steps: u64,
    outcome: std::result::Result<Arc<Matcher>, regex::Error>,
}

/// The patterns that a run has paid for. What it pays does not depend on what other runs have compiled.
#[derive(Default)]
pub struct Patterns(Vec<(Pattern, Option<Arc<Matcher>>)>);

/// One element of a LIKE pattern.
#[derive(PartialEq)]
pub enum Piece {
    Literal(char),
    /// What a regular expression would write for a wildcard or a set.
    Wild(String),
}

/// `None` when the ESCAPE clause is there and is not one character.
pub fn escape_character(escape: Option<&Value>) -> Option<Option<char>> {
    escape.map_or(Some(None), |escape| escape.as_str()?.parse().ok().map(Some))
}

impl Patterns {
    /// `None` makes the match undefined.
    pub fn matcher(&mut self, budget: &mut Budget, pattern: Pattern) -> Result<Option<Arc<Matcher>>> {
        if let Some((_, matcher)) = self.0.iter().find(|(own, _)| *own == pattern) {
            return Ok(matcher.clone());
        }
        let (Pattern::Like(written, _) | Pattern::Regex(written, _)) = &pattern;
        budget.spend(50 * written.len() as u64)?;
        let matcher = pattern.source().map_or(Ok(None), |source| compile(budget, &pattern, &source))?;
        self.0.truncate(PAID_MAX - 1);
        self.0.push((pattern, matcher.clone()));
        Ok(matcher)
    }
}

impl Pattern {
    /// In the syntax of the `regex` crate. `None` makes the match undefined.
    fn source(&self) -> Option<String> {
        match self {
            Pattern::Regex(_, modifiers) if !modifiers.chars().all(|modifier| "imsx".contains(modifier)) => None,
            Pattern::Regex(written, modifiers) => {
                let flags: String = "imsx".chars().filter(|flag| modifiers.contains(*flag)).collect();
                Some(if flags.is_empty() { translated(written) } else { format!("(?{flags}){}", translated(written)) })
            }
            Pattern::Like(written, escape) => {
                let pieces = pieces(written, *escape)?.into_iter().map(|piece| match piece {
                    Piece::Literal(character) => quoted(character),
                    Piece::Wild(wild) => wild,
                });
                Some(format!("(?s)^{}$", pieces.collect::<String>()))
            }
        }
    }
}

/// Each attempt is paid for first, so that a run that cannot afford it compiles nothing.
fn compile(budget: &mut Budget, pattern: &Pattern, source: &str) -> Result<Option<Arc<Matcher>>> {
    let recalled = recent().iter().find(|(own, _)| own == pattern).map(|(_, attempt)| attempt.clone());
    let wide_class_steps = recalled.as_ref().map_or_else(|| wide_classes::steps(source), |last| last.wide_class_steps);
    for (bytes_max, steps) in SIZES {
        budget.spend(steps)?;
        budget.spend(wide_class_steps)?;
        let outcome = match &recalled {
            Some(last) if last.bytes_max > bytes_max => continue,
            Some(last) if last.bytes_max == bytes_max => last.outcome.clone(),
            _ => {
                let outcome = Matcher::new(source, bytes_max).map(Arc::new);
                remember(pattern, Attempt { bytes_max, wide_class_steps, outcome: outcome.clone() });
                outcome
            }
        };
        match outcome {
            Ok(matcher) => return Ok(Some(matcher)),
            Err(regex::Error::Syntax(_)) if matches!(pattern, Pattern::Like(..)) => return Ok(None),
            Err(regex::Error::Syntax(report)) => {
                let cause = report.rsplit("error: ").next().unwrap_or_default();
                return Err(Error::bad_request(format!("A regular expression cannot be used: {cause}.")));
            }
            Err(_) => {}
        }
    }
    Err(Error::bad_request("A regular expression, or a pattern of LIKE, is too large to compile."))
}

fn recent() -> MutexGuard<'static, VecDeque<(Pattern, Attempt)>> {
    RECENT.lock().unwrap_or_else(PoisonError::into_inner)
}

fn remember(pattern: &Pattern, attempt: Attempt) {
    let mut recent = recent();
    recent.retain(|(own, _)| own != pattern);
    recent.truncate(RECENT_MAX - 1);
    recent.push_front((pattern.clone(), attempt));
}

/// Gives the classes of words and digits their ASCII meaning. The Unicode ones are a thousand times as large.
fn translated(source: &str) -> String {
    let (mut characters, mut written) = (source.chars(), String::new());
    while let Some(character) = characters.next() {
        match (character == '\\').then(|| characters.next()).flatten() {
            Some('w') => written.push_str("[0-9A-Za-z_]"),
            Some('W') => written.push_str("[^0-9A-Za-z_]"),
            Some('d') => written.push_str("[0-9]"),
            Some('D') => written.push_str("[^0-9]"),
            Some('b') => written.push_str(r"(?-u:\b)"),
            Some('Z') => written.push_str(r"\n?\z"),
            escaped => written.extend([character].into_iter().chain(escaped)),
        }
    }
    written
}

fn quoted(character: char) -> String {
    format!("\\x{{{:x}}}", u32::from(character))
}

/// `None` for a pattern that ends inside a set or after the escape character.
pub fn pieces(pattern: &str, escape: Option<char>) -> Option<Vec<Piece>> {
    let (mut characters, mut pieces) = (pattern.chars(), Vec::new());
    while let Some(character) = characters.next() {
        pieces.push(match character {
            _ if Some(character) == escape => Piece::Literal(characters.next()?),
            '%' => Piece::Wild(".*".into()),
            '_' => Piece::Wild(".".into()),
            '[' => {
                let (members, rest) = characters.as_str().split_once(']')?;
                characters = rest.chars();
                Piece::Wild(set(members))
            }
            _ => Piece::Literal(character),
        });
    }
    Some(pieces)
}

fn set(members: &str) -> String {
    let negated = members.strip_prefix('^').filter(|rest| !rest.is_empty());
    let members: Vec<char> = negated.unwrap_or(members).chars().collect();
    let is_range = |at: usize| members[at] == '-' && at > 0 && at + 1 < members.len();
    let written = (0..members.len()).map(|at| if is_range(at) { "-".into() } else { quoted(members[at]) });
    format!("[{}{}]", if negated.is_some() { "^" } else { "" }, written.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_pattern_takes_one_place_and_costs_the_same_when_it_is_recalled() {
        let pattern = Pattern::Regex(r"\pL{8}".into(), "i".into());
        let cost = || {
            let mut budget = Budget::default();
            assert!(Patterns::default().matcher(&mut budget, pattern.clone()).unwrap().is_some());
            budget.spent()
        };
        let (compiled, recalled) = (cost(), cost());
        assert!(compiled > SIZES[1].1 && recalled == compiled, "{compiled} and {recalled}");
        assert_eq!(recent().iter().filter(|(own, _)| *own == pattern).count(), 1);
    }
}
