//! VectorDistance, which is always exact.

use orrery_model::path;
use orrery_model::schema::ContainerSettings;

use super::Body::Linear;
use super::{Function, function};
use crate::bound::{Expr, ITEM};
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
    fn named(name: &str) -> Option<Measure> {
        let all = [("cosine", Measure::Cosine), ("dotproduct", Measure::DotProduct), ("euclidean", Measure::Euclidean)];
        all.into_iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, measure)| measure)
    }

    pub fn is_higher_nearer(self) -> bool {
        self != Measure::Euclidean
    }
}

/// The measure that the call's options name, or else the one in the container's policy for its path, or else cosine.
pub fn choose_measure<'a>(args: &'a [Expr], settings: &'a ContainerSettings) -> Result<String, &'static str> {
    let options = args.get(3).map(|options| options.constant().filter(|options| options.as_object().is_some()));
    let named = match options {
        Some(None) => return Err("the options of VectorDistance must be a constant object"),
        options => options.flatten().and_then(|options| options.member("distanceFunction")),
    };
    let is_argument = |at: &str| {
        let read = path::segments(at).fold(Expr::Variable(ITEM), |base, name| Expr::Member(base.into(), name.into()));
        args[..2].contains(&read)
    };
    let policy = settings.vector_embeddings.iter().find(|embedding| is_argument(&embedding.path));
    let name = named.map_or(Some(policy.map_or("cosine", |policy| &policy.distance_function)), Value::as_str);
    let name = name.filter(|name| Measure::named(name).is_some());
    name.map(str::to_owned).ok_or("distanceFunction must be cosine, dotproduct or euclidean")
}

/// `None` for any other expression than a call of VectorDistance.
pub fn measure_of(expr: &Expr) -> Option<Measure> {
    let Expr::Call(Function { name: NAME, .. }, args) = expr else { return None };
    Measure::named(args.get(2)?.constant()?.as_str()?)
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
