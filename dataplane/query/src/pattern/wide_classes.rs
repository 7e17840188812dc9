//! What ignoring case adds to compiling a regular expression.
//!
//! The compiler looks up the other cases of every character in a class. For a class as wide as `[\s\S]` that takes
//! milliseconds, which neither the length of the pattern nor its compiled size shows.

use std::convert::Infallible;

use regex_syntax::ast::{self, Ast, ClassSetBinaryOp, ClassSetItem, Flag, Flags, Visitor};

const WIDE_CLASS_STEPS: u64 = 50_000;
const NARROW_CHARACTERS_MAX: u32 = 4096;

/// Nothing for a malformed pattern, which is refused before any class is looked at.
pub fn steps(source: &str) -> u64 {
    let Ok(tree) = ast::parse::Parser::new().parse(source) else { return 0 };
    let Ok(passes) = ast::visit(&tree, Passes::default());
    passes * WIDE_CLASS_STEPS
}

/// Counts the passes over wide classes. A wide part makes one of each class that it lies in.
#[derive(Default)]
struct Passes {
    ignores_case: bool,
    depth: u64,
    count: u64,
}

impl Passes {
    fn note(&mut self, flags: Option<&Flags>) {
        self.ignores_case |= flags.is_some_and(|flags| flags.flag_state(Flag::CaseInsensitive) == Some(true));
    }

    fn add_wide_part(&mut self) {
        self.count += if self.ignores_case { 1 + self.depth } else { 0 };
    }
}

impl Visitor for Passes {
    type Output = u64;
    type Err = Infallible;

    fn finish(self) -> Result<u64, Infallible> {
        Ok(self.count)
    }

    fn visit_pre(&mut self, tree: &Ast) -> Result<(), Infallible> {
        match tree {
            Ast::Flags(set) => self.note(Some(&set.flags)),
            Ast::Group(group) => self.note(group.flags()),
            Ast::ClassUnicode(_) => self.add_wide_part(),
            _ => {}
        }
        Ok(())
    }

    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), Infallible> {
        let is_wide = match item {
            ClassSetItem::Range(range) => u32::from(range.end.c) - u32::from(range.start.c) > NARROW_CHARACTERS_MAX,
            ClassSetItem::Unicode(_) => true,
            ClassSetItem::Ascii(class) => class.negated,
            ClassSetItem::Perl(class) => class.negated,
            ClassSetItem::Bracketed(class) => class.negated,
            _ => false,
        };
        if is_wide {
            self.add_wide_part();
        }
        self.depth += u64::from(matches!(item, ClassSetItem::Bracketed(_)));
        Ok(())
    }

    fn visit_class_set_item_post(&mut self, item: &ClassSetItem) -> Result<(), Infallible> {
        self.depth -= u64::from(matches!(item, ClassSetItem::Bracketed(_)));
        Ok(())
    }

    fn visit_class_set_binary_op_pre(&mut self, _: &ClassSetBinaryOp) -> Result<(), Infallible> {
        self.depth += 1;
        Ok(())
    }

    fn visit_class_set_binary_op_post(&mut self, _: &ClassSetBinaryOp) -> Result<(), Infallible> {
        self.depth -= 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_wide_classes_cost_and_only_where_case_is_ignored() {
        let passes = |source| steps(source) / WIDE_CLASS_STEPS;
        assert_eq!([r"[\s\S]\pL", r"(?i)[a-zа-я][^/]\S.", r"(?i)[\S"].map(passes), [0; 3]);
        assert_eq!([r"(?i)[\s\S]", r"(?i:\pL)", r"(?i)[a[^b]]", r"(?i)[ -\x{10ffff}]"].map(passes), [1; 4]);
        assert_eq!([r"(?i)[a[b[\S]]]", r"(?i)[\S--a][\S]"].map(passes), [3; 2]);
    }
}
