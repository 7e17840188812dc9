//! The two resources of `orrery.dev/v1alpha1`, for the operator and `orrery dev` alike.
//!
//! The Rust types give the schema, and [`rules`] gives the CEL that stands in the CRDs. [`validate`] evaluates that
//! very schema and CEL, so what a laptop accepts and what an API server accepts cannot drift apart.

#![expect(clippy::duplicated_attributes, reason = "it takes two printer columns of one type for a repetition")]

mod account;
mod container;
pub mod manifest;
pub mod names;
mod path;
mod problem;
pub mod reference;
pub mod rules;
mod shape;
mod status;
mod validation;

pub use account::*;
pub use container::*;
pub use path::FieldPath;
pub use problem::{Invalid, Problem};
pub use status::*;
pub use validation::{Kind, definition, validate};

pub const GROUP: &str = "orrery.dev";
pub const API_VERSION: &str = "orrery.dev/v1alpha1";
