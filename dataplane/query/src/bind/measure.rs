//! Which measure a call of VectorDistance uses.

use orrery_model::path;
use orrery_model::schema::ContainerSettings;

use crate::bound::{Expr, ITEM};
use crate::functions::Function;
use crate::functions::vector::{Measure, NAME};
use crate::value::Value;

/// The measure that the call's options name, or else the one in the container's policy for its path, or else cosine.
pub fn choose<'a>(args: &'a [Expr], settings: &'a ContainerSettings) -> Result<String, &'static str> {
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
pub fn of_call(expr: &Expr) -> Option<Measure> {
    let Expr::Call(Function { name: NAME, .. }, args) = expr else { return None };
    Measure::named(args.get(2)?.constant()?.as_str()?)
}
