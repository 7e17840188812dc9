//! LIKE and REGEXMATCH. Both run on an automaton, so no pattern takes exponential time.

use std::sync::Arc;

use orrery_model::Error;
use regex::{Regex, RegexBuilder};

use super::Body::Metered;
use super::{Function, function, optional};
use crate::Result;
use crate::eval::Runtime;
use crate::value::Value;

const COMPILED_BYTES_MAX: usize = 4 << 20;
const COMPILE_STEPS: u64 = 5000;
const KEPT_MAX: usize = 16;

pub static ALL: &[Function] = &[function("REGEXMATCH", 2, 3, Metered(regex_match))];

#[derive(Clone, PartialEq)]
enum Pattern {
    Like(Arc<str>, Option<char>),
    Regex(Arc<str>, String),
}

/// The patterns compiled lately. `None` marks one that is malformed.
#[derive(Default)]
pub struct Patterns(Vec<(Pattern, Option<Regex>)>);

/// One element of a LIKE pattern.
#[derive(PartialEq)]
pub enum Piece {
    Literal(char),
    /// What a regular expression would write for a wildcard or a set.
    Wild(String),
}

pub fn like(runtime: &mut Runtime<'_>, args: &[Value]) -> Result<Value> {
    match (args, escape_character(args.get(2))) {
        ([Value::String(text), Value::String(pattern), ..], Some(escape)) => {
            matches(runtime, text, Pattern::Like(pattern.clone(), escape))
        }
        _ => Ok(Value::Undefined),
    }
}

/// `None` when the ESCAPE clause is there and is not one character.
pub fn escape_character(escape: Option<&Value>) -> Option<Option<char>> {
    escape.map_or(Some(None), |escape| escape.as_str()?.parse().ok().map(Some))
}

fn regex_match(runtime: &mut Runtime<'_>, args: &[Value]) -> Result<Value> {
    match (args, optional(args, 2, "", Value::as_str)) {
        ([Value::String(text), Value::String(pattern), ..], Some(modifiers)) => {
            matches(runtime, text, Pattern::Regex(pattern.clone(), modifiers.into()))
        }
        _ => Ok(Value::Undefined),
    }
}

fn matches(runtime: &mut Runtime<'_>, text: &str, pattern: Pattern) -> Result<Value> {
    let (Pattern::Like(source, _) | Pattern::Regex(source, _)) = &pattern;
    let source_bytes = source.len();
    runtime.spend_on_writing((text.len() + 16) * (1 + source_bytes / 64))?;
    let at = match runtime.patterns.0.iter().position(|(own, _)| *own == pattern) {
        Some(at) => at,
        None => {
            runtime.spend(COMPILE_STEPS + 50 * source_bytes as u64)?;
            let compiled = compile(&pattern)?;
            runtime.patterns.0.truncate(KEPT_MAX - 1);
            runtime.patterns.0.push((pattern, compiled));
            runtime.patterns.0.len() - 1
        }
    };
    Ok(runtime.patterns.0[at].1.as_ref().map(|regex| regex.is_match(text)).into())
}

fn compile(pattern: &Pattern) -> Result<Option<Regex>> {
    let source = match pattern {
        Pattern::Regex(source, modifiers) if modifiers.chars().all(|modifier| "imsx".contains(modifier)) => {
            let flags: String = "imsx".chars().filter(|flag| modifiers.contains(*flag)).collect();
            if flags.is_empty() { source.to_string() } else { format!("(?{flags}){source}") }
        }
        Pattern::Regex(..) => return Ok(None),
        Pattern::Like(source, escape) => {
            let Some(pieces) = pieces(source, *escape) else { return Ok(None) };
            let written = pieces.into_iter().map(|piece| match piece {
                Piece::Literal(character) => quoted(character),
                Piece::Wild(wild) => wild,
            });
            format!("(?s)^{}$", written.collect::<String>())
        }
    };
    match RegexBuilder::new(&source).size_limit(COMPILED_BYTES_MAX).build() {
        Ok(regex) => Ok(Some(regex)),
        Err(regex::Error::Syntax(why)) if why.contains("not supported") => {
            Err(Error::bad_request("Not supported: look-around and backreferences in REGEXMATCH."))
        }
        Err(regex::Error::Syntax(_)) => Ok(None),
        Err(_) => Err(Error::bad_request("A pattern of LIKE or REGEXMATCH is too large to compile.")),
    }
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
