//! A query as it was written: its tokens, its tree, and the text of a tree.

mod lexer;
mod parser;
mod print;
mod tree;

pub use parser::{parse, parse_condition};
pub use tree::*;
