//! VectorDistance, which is always exact.

use super::definition::Body::Linear;
use super::definition::{Function, function};
use crate::value::Value;

pub const NAME: &str = "VECTORDISTANCE";

/// Once bound, it has three arguments: the two vectors and the name of the measure.
pub static ALL: &[Function] = &[function(NAME, 2, 4, Linear(distance))];

#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    Cosine,
    DotProduct,
    Euclidean,
}

impl Measure {
    pub fn named(name: &str) -> Option<Measure> {
        let all = [("cosine", Measure::Cosine), ("dotproduct", Measure::DotProduct), ("euclidean", Measure::Euclidean)];
        all.into_iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, measure)| measure)
    }

    pub fn is_higher_nearer(self) -> bool {
        self != Measure::Euclidean
    }
}

fn distance(args: &[Value]) -> Option<Value> {
    let (left, right) = (args[0].as_array()?, args[1].as_array()?);
    let (mut product, mut left_square, mut right_square, mut apart) = (0.0, 0.0, 0.0, 0.0);
    for (left, right) in left.iter().zip(right) {
        let (left, right) = (left.as_f64()?, right.as_f64()?);
        product += left * right;
        left_square += left * left;
        right_square += right * right;
        apart += (left - right) * (left - right);
    }
    let distance = match Measure::named(args.get(2)?.as_str()?)? {
        Measure::Cosine => product / (f64::sqrt(left_square) * f64::sqrt(right_square)),
        Measure::DotProduct => product,
        Measure::Euclidean => f64::sqrt(apart),
    };
    (left.len() == right.len() && distance.is_finite()).then(|| distance.into())
}
