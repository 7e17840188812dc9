//! Computed properties: expressions in a container's definition that queries read as if items held them.

use orrery_model::Error;
use orrery_model::schema::{ComputedProperty, ContainerSettings};

use super::{Binder, Parameters};
use crate::Result;
use crate::bound::{Expr, Input};
use crate::functions::Body;
use crate::syntax::{self, Kind, Selection};

/// Refuses a container whose computed properties could not be evaluated.
pub fn check_definition(settings: &ContainerSettings) -> Result<()> {
    settings.computed_properties.iter().try_for_each(|property| bind_computed(property).map(drop))
}

/// The expression depends on the item alone, so an index can hold its value. It sees no other computed property.
pub fn bind_computed(property: &ComputedProperty) -> Result<Expr> {
    bind(&property.query).map_err(|error| {
        let name = &property.name;
        Error::bad_request(format!("One of the specified inputs is invalid: the computed property {name:?}. {error}"))
    })
}

fn bind(text: &str) -> Result<Expr> {
    let query = syntax::parse(text)?;
    let (parameters, settings) = (Parameters::new(), ContainerSettings::default());
    let select = Binder::new(text, &parameters, &settings, None).query(&query)?;
    let is_plain = select.input == Input::Items && select.steps.is_empty() && !select.is_blocking();
    let (Selection::Value(written), true, None) = (&query.selection, is_plain, &query.filter) else {
        return Err(Error::bad_request("Its query must have the form SELECT VALUE expression FROM c."));
    };
    let is_barred = |expr: &Expr| match expr {
        Expr::Call(function, _) => {
            matches!(function.body, Body::Clock(_) | Body::Random) || function.name.starts_with("ST_")
        }
        _ => matches!(expr, Expr::Subquery(..) | Expr::Udf(..)),
    };
    if select.projection.any(&is_barred) || holds_parameter(written) {
        return Err(Error::bad_request(
            "It cannot use parameters, subqueries, user-defined or spatial functions, the time or RAND.",
        ));
    }
    Ok(select.projection)
}

fn holds_parameter(expr: &syntax::Expr) -> bool {
    matches!(expr.kind, Kind::Parameter(_)) || expr.args.iter().any(holds_parameter)
}
