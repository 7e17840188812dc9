//! The built-in functions. Given an argument of the wrong type, a function is undefined.

mod arrays;
mod dates;
mod definition;
mod matching;
mod math;
mod rewriting;
mod spatial;
mod strings;
mod types;
pub mod vector;

pub use self::definition::{Body, Context, Function};
pub use self::matching::like;

pub fn named(name: &str) -> Option<&'static Function> {
    // The .NET SDK's LINQ provider writes this name.
    let name = if name == "_TRY_ARRAY_CONTAINS" { "ARRAY_CONTAINS" } else { name };
    let tables = [
        types::ALL,
        strings::ALL,
        arrays::ALL,
        math::ALL,
        dates::ALL,
        matching::ALL,
        rewriting::ALL,
        spatial::ALL,
        vector::ALL,
    ];
    tables.into_iter().flatten().find(|function| function.name == name)
}
