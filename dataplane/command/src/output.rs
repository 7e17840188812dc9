//! How a command tells its user what happens while it runs. The binary decides where each line goes.

use std::fmt::Display;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Line {
    /// What the command has done or found.
    Result,
    /// For a command whose results a script may read, and which must not be mixed with anything else.
    Progress,
    Warning,
    /// The command may still go on.
    Error,
}

#[derive(Clone, Copy)]
pub struct Output(pub fn(Line, &dyn Display));

impl Output {
    pub fn say(self, text: impl Display) {
        self.0(Line::Result, &text);
    }

    pub fn progress(self, text: impl Display) {
        self.0(Line::Progress, &text);
    }

    pub fn warn(self, text: impl Display) {
        self.0(Line::Warning, &text);
    }

    pub fn complain(self, text: impl Display) {
        self.0(Line::Error, &text);
    }
}
