//! Where the subcommands' lines go.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};

use orrery_command::{Line, Output};

pub const TERMINAL: Output = Output(print);

/// Unlike `println!` it does not panic when the reader has gone, as after `| head`.
fn print(line: Line, text: &dyn Display) {
    let _ = match line {
        Line::Result => writeln!(stdout(), "{text}"),
        Line::Progress => writeln!(stderr(), "{text}"),
        Line::Warning => writeln!(stderr(), "warning: {text}"),
        Line::Error => writeln!(stderr(), "error: {text}"),
    };
}

/// A name that an SDK chose must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().collect() } else { String::from(c) }).collect()
}
