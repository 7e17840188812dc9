//! Cuts a query's text into tokens.

use orrery_model::{Error, json};

use super::tree::Offset;
use crate::Result;
use crate::limits::{TEXT_BYTES_MAX, TOKENS_MAX};
use crate::value::{Number, Value};

#[derive(Clone, Debug)]
pub struct Token<'a> {
    pub class: Class,
    pub text: &'a str,
    pub at: Offset,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Class {
    /// A name or a keyword.
    Word,
    Parameter,
    Literal(Value),
    Symbol,
    End,
}

/// Longer symbols come before their prefixes.
const SYMBOLS: [&str; 32] = [
    ".", ",", "(", ")", "=", "*", ">>>", "<<", ">>", "<=", ">=", "<>", "!=", "||", "??", "[", "]", "{", "}", ":", "?",
    "<", ">", "+", "-", "/", "%", "&", "|", "^", "~", ";",
];

/// The last token is always [`Class::End`].
pub fn tokens(text: &str) -> Result<Vec<Token<'_>>> {
    if text.len() > TEXT_BYTES_MAX {
        let length = text.len();
        return Err(Error::bad_request(format!("The query has {length} bytes, and the limit is {TEXT_BYTES_MAX}.")));
    }
    let (mut lexer, mut tokens) = (Lexer { text, at: 0 }, Vec::with_capacity(32));
    loop {
        lexer.skip_blanks()?;
        let start = lexer.at;
        let class = lexer.token()?;
        let is_last = class == Class::End;
        tokens.push(Token { class, text: &text[start..lexer.at], at: Offset(start) });
        if is_last {
            return Ok(tokens);
        }
        if tokens.len() > TOKENS_MAX {
            return Err(Error::bad_request(format!("The query is too long: it has more than {TOKENS_MAX} tokens.")));
        }
    }
}

struct Lexer<'a> {
    text: &'a str,
    at: usize,
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '$')
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a str {
        &self.text[self.at..]
    }

    fn error(&self, at: usize, message: impl std::fmt::Display) -> Error {
        Offset(at).error(self.text, "Syntax error", message)
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let rest = self.rest();
        let taken = &rest[..rest.find(|character| !belongs(character)).unwrap_or(rest.len())];
        self.at += taken.len();
        taken
    }

    fn take(&mut self, prefix: &str) -> bool {
        let found = self.rest().starts_with(prefix);
        self.at += if found { prefix.len() } else { 0 };
        found
    }

    fn next_character(&mut self) -> Option<char> {
        self.rest().chars().next().inspect(|character| self.at += character.len_utf8())
    }

    fn skip_blanks(&mut self) -> Result<()> {
        loop {
            self.take_while(|character| character.is_whitespace() || character == '\u{FEFF}');
            let start = self.at;
            if self.take("--") {
                self.take_while(|character| !matches!(character, '\n' | '\r'));
            } else if self.take("/*") {
                let length =
                    self.rest().find("*/").ok_or_else(|| self.error(start, "expected */ to end this comment"))?;
                self.at += length + 2;
            } else {
                return Ok(());
            }
        }
    }

    fn token(&mut self) -> Result<Class> {
        let start = self.at;
        let mut ahead = self.rest().chars();
        match (ahead.next(), ahead.next()) {
            (None, _) => Ok(Class::End),
            (Some('0'..='9'), _) | (Some('.'), Some('0'..='9')) => self.number(),
            (Some(quote @ ('"' | '\'')), _) => self.string(quote),
            (Some('@'), _) => {
                self.at += 1;
                if self.take_while(is_in_word).is_empty() {
                    return Err(self.error(start, "expected a parameter's name after @"));
                }
                Ok(Class::Parameter)
            }
            (Some(first), _) if is_in_word(first) => {
                self.take_while(is_in_word);
                Ok(Class::Word)
            }
            _ if SYMBOLS.iter().any(|symbol| self.take(symbol)) => Ok(Class::Symbol),
            (Some(other), _) => {
                Err(self.error(start, format_args!("expected a name, value or operator, found {other:?}")))
            }
        }
    }

    fn number(&mut self) -> Result<Class> {
        let start = self.at;
        let number = if self.take("0x") || self.take("0X") {
            u64::from_str_radix(self.take_while(|digit| digit.is_ascii_hexdigit()), 16).ok().map(Number::from)
        } else {
            self.take_while(|digit| digit.is_ascii_digit());
            if self.take(".") {
                self.take_while(|digit| digit.is_ascii_digit());
            }
            if self.take("e") || self.take("E") {
                let _signed = self.take("+") || self.take("-");
                self.take_while(|digit| digit.is_ascii_digit());
            }
            let digits = &self.text[start..self.at];
            let double = || json::number(digits).filter(|_| !json::is_disputed(digits)).map(Number::Float);
            digits.parse::<i64>().ok().map(Number::from).or_else(double)
        };
        match number {
            Some(number) if !self.rest().starts_with(is_in_word) => Ok(Class::Literal(Value::Number(number))),
            _ => Err(self.error(start, "expected a number that a double can hold, followed by a space or an operator")),
        }
    }

    fn string(&mut self, quote: char) -> Result<Class> {
        let (start, mut string) = (self.at, String::new());
        self.at += 1;
        loop {
            string.push_str(self.take_while(|character| character != quote && character != '\\'));
            let escape = self.at;
            match self.next_character() {
                None => return Err(self.error(start, format_args!("expected {quote} to end this string"))),
                Some('\\') => string.push(self.escaped().ok_or_else(|| {
                    self.error(escape, r#"expected one of \' \" \\ \/ \b \f \n \r \t, or \u and a character's code"#)
                })?),
                Some(_) => return Ok(Class::Literal(string.into())),
            }
        }
    }

    fn escaped(&mut self) -> Option<char> {
        Some(match self.next_character()? {
            same @ ('\'' | '"' | '\\' | '/') => same,
            'b' => '\u{8}',
            'f' => '\u{C}',
            'n' => '\n',
            'r' => '\r',
            't' => '\t',
            'u' => {
                let first = self.code_unit()?;
                let second =
                    if (0xD800..0xDC00).contains(&first) && self.take("\\u") { self.code_unit() } else { None };
                char::decode_utf16([first].into_iter().chain(second)).next()?.ok()?
            }
            _ => return None,
        })
    }

    fn code_unit(&mut self) -> Option<u16> {
        let digits = self.rest().get(..4).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()))?;
        self.at += 4;
        u16::from_str_radix(digits, 16).ok()
    }
}
