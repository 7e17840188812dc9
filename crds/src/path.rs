//! The place of a field in a resource.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Field(String),
    Index(usize),
}

/// Displayed as Kubernetes does: `spec.locations[1].locationName`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FieldPath(pub(crate) Vec<Step>);

impl FieldPath {
    pub(crate) fn field(&self, name: &str) -> FieldPath {
        FieldPath([self.0.as_slice(), &[Step::Field(name.into())]].concat())
    }

    pub(crate) fn index(&self, index: usize) -> FieldPath {
        FieldPath([self.0.as_slice(), &[Step::Index(index)]].concat())
    }

    pub(crate) fn join(&self, rest: &FieldPath) -> FieldPath {
        FieldPath([self.0.as_slice(), &rest.0].concat())
    }

    /// Reads the displayed form of a path through the schema's own fields, whose names are plain words.
    pub(crate) fn parse(text: &str) -> FieldPath {
        let step = |part: &str| part.parse().map_or_else(|_| Step::Field(part.into()), Step::Index);
        FieldPath(text.split(['.', '[', ']']).filter(|part| !part.is_empty()).map(step).collect())
    }
}

impl fmt::Display for FieldPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, step) in self.0.iter().enumerate() {
            match step {
                Step::Field(name) => write!(f, "{}{}", if position == 0 { "" } else { "." }, name.escape_debug())?,
                Step::Index(index) => write!(f, "[{index}]")?,
            }
        }
        Ok(())
    }
}
