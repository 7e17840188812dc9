//! Functions of GeoJSON shapes, on the globe or on a plane as the container says.
//!
//! On the globe an edge is an arc of a great circle. To relate two shapes, their edges are cut into pieces short enough
//! to be taken as straight in longitude and latitude. Distances and areas are measured on the WGS 84 ellipsoid.

use std::panic::{AssertUnwindSafe, catch_unwind};

use geo::{
    Area, BoundingRect, Closest, Contains, Coord, CoordsIter, Densify, Distance, Euclidean, Geodesic, GeodesicArea,
    Geometry, Haversine, HaversineClosestPoint, Intersects, LineString, LinesIter, MultiLineString, MultiPoint,
    MultiPolygon, Orient, Point, Polygon, Relate, Translate, Validation,
};
use orrery_model::Error;

use super::definition::Body::Metered;
use super::definition::{Context, Function, function};
use crate::value::Value;
use crate::{Result, json};

/// A piece of this length strays from its arc by some tens of metres at middle latitudes.
const PIECE_METRES: f64 = 50_000.0;
const VERTEX_STEPS: u64 = 20;

pub static ALL: &[Function] = &[
    function("ST_AREA", 1, 1, Metered(|context, args| guarded(|| area(context, args)))),
    function("ST_DISTANCE", 2, 2, Metered(|context, args| guarded(|| distance(context, args)))),
    function("ST_INTERSECTS", 2, 2, Metered(|context, args| guarded(|| intersects(context, args)))),
    function("ST_WITHIN", 2, 2, Metered(|context, args| guarded(|| within(context, args)))),
    function("ST_ISVALID", 1, 1, Metered(|context, args| guarded(|| is_valid(context, args)))),
    function("ST_ISVALIDDETAILED", 1, 1, Metered(|context, args| guarded(|| detailed_verdict(context, args)))),
];

/// The geometry library asserts things that rounding can make false of nearly degenerate shapes, and a panic would end
/// the node.
fn guarded(work: impl FnOnce() -> Result<Value>) -> Result<Value> {
    let failed = |_| Err(Error::bad_request("A spatial function could not be worked out: a shape is degenerate."));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(failed)
}

/// A shape, or why it is invalid.
type Read<T> = std::result::Result<T, &'static str>;

#[derive(Clone, Copy)]
struct Reader {
    is_planar: bool,
}

impl Reader {
    fn shape(self, value: &Value) -> Read<Geometry> {
        if let Some(parsed) = value.as_str().and_then(|text| json::parse(text.as_bytes()).ok()).filter(Value::is_nested)
        {
            return self.shape(&parsed);
        }
        let coordinates = value.member("coordinates").ok_or("A shape must have coordinates.")?;
        Ok(match value.member("type").and_then(Value::as_str) {
            Some("Point") => Point(self.position(coordinates)?).into(),
            Some("MultiPoint") => MultiPoint::from(self.list(coordinates, Self::position)?).into(),
            Some("LineString") => self.line(coordinates)?.into(),
            Some("MultiLineString") => MultiLineString(self.list(coordinates, Self::line)?).into(),
            Some("Polygon") => self.polygon(coordinates)?.into(),
            Some("MultiPolygon") => MultiPolygon(self.list(coordinates, Self::polygon)?).into(),
            _ => return Err("The type must be Point, LineString or Polygon, or the Multi form of one."),
        })
    }

    fn list<T>(self, value: &Value, element: fn(Reader, &Value) -> Read<T>) -> Read<Vec<T>> {
        let elements = value.as_array().filter(|elements| !elements.is_empty());
        elements
            .ok_or("Coordinates must be an array that is not empty.")?
            .iter()
            .map(|own| element(self, own))
            .collect()
    }

    fn position(self, value: &Value) -> Read<Coord> {
        let axis = |at: usize| value.as_array()?.get(at)?.as_f64().filter(|number| number.abs() < 1e100);
        let (x, y) = axis(0).zip(axis(1)).ok_or("A position must be an array of at least two numbers.")?;
        match self.is_planar {
            false if y.abs() > 90.0 => Err("Latitude values must be between -90 and 90 degrees."),
            false if x.abs() > 180.0 => Err("Longitude values must be between -180 and 180 degrees."),
            _ => Ok(Coord { x, y }),
        }
    }

    fn line(self, value: &Value) -> Read<LineString> {
        let positions = self.list(value, Self::position)?;
        if positions.len() < 2 { Err("A line must have at least two positions.") } else { Ok(LineString(positions)) }
    }

    fn polygon(self, value: &Value) -> Read<Polygon> {
        let mut rings = self.list(value, Self::line)?;
        if rings.iter().any(|ring| ring.0.len() < 4 || !ring.is_closed()) {
            return Err("Each ring of a polygon must have at least four positions, and end where it starts.");
        }
        Ok(Polygon::new(rings.remove(0), rings))
    }
}

fn read(context: &mut Context, value: &Value) -> Result<Read<Geometry>> {
    let shape = Reader { is_planar: context.is_planar }.shape(value);
    context.budget.spend(shape.as_ref().map_or(0, vertices) * VERTEX_STEPS).map(|()| shape)
}

fn vertices(shape: &Geometry) -> u64 {
    shape.coords_count() as u64
}

/// The shape in coordinates in which its edges are straight.
fn flattened(context: &mut Context, shape: Geometry) -> Result<Geometry> {
    if context.is_planar {
        return Ok(shape);
    }
    let mut line = |line: &LineString| {
        let metres: f64 = line.lines_iter().map(|edge| Haversine.distance(edge.start_point(), edge.end_point())).sum();
        context.budget.spend((metres / PIECE_METRES) as u64 * VERTEX_STEPS)?;
        let mut pieces = Haversine.densify(line, PIECE_METRES);
        // Longitudes run on past 180, so that an edge across the antimeridian stays short.
        for at in 1..pieces.0.len() {
            pieces.0[at].x += turns(pieces.0[at - 1].x - pieces.0[at].x);
        }
        Ok(pieces)
    };
    let mut polygon = |polygon: &Polygon| -> Result<Polygon> {
        Ok(Polygon::new(line(polygon.exterior())?, polygon.interiors().iter().map(&mut line).collect::<Result<_>>()?))
    };
    Ok(match shape {
        Geometry::Polygon(own) => polygon(&own)?.into(),
        Geometry::MultiPolygon(own) => MultiPolygon(own.iter().map(polygon).collect::<Result<_>>()?).into(),
        Geometry::LineString(own) => line(&own)?.into(),
        Geometry::MultiLineString(own) => MultiLineString(own.iter().map(line).collect::<Result<_>>()?).into(),
        points => points,
    })
}

/// The whole turns in a difference of longitude, in degrees.
fn turns(degrees: f64) -> f64 {
    if degrees.abs() > 180.0 { (degrees / 360.0).round() * 360.0 } else { 0.0 }
}

/// Both arguments, flattened and on the same side of the antimeridian.
fn pair(context: &mut Context, args: &[Value]) -> Result<Option<(Geometry, Geometry)>> {
    let (Ok(first), Ok(second)) = (read(context, &args[0])?, read(context, &args[1])?) else { return Ok(None) };
    let (mut first, second) = (flattened(context, first)?, flattened(context, second)?);
    context.budget.spend(vertices(&first) * vertices(&second) / 4)?;
    if let (Some(own), Some(other), false) = (first.bounding_rect(), second.bounding_rect(), context.is_planar) {
        first.translate_mut(turns(other.center().x - own.center().x), 0.0);
    }
    Ok(Some((first, second)))
}

fn is_simple(context: &mut Context, shape: &Geometry) -> Result<bool> {
    context.budget.spend(vertices(shape).pow(2) / 4).map(|()| shape.is_valid())
}

fn intersects(context: &mut Context, args: &[Value]) -> Result<Value> {
    Ok(pair(context, args)?.map(|(first, second)| first.intersects(&second)).into())
}

fn within(context: &mut Context, args: &[Value]) -> Result<Value> {
    Ok(match pair(context, args)? {
        Some((Geometry::Point(point), outer)) => outer.contains(&point).into(),
        // Relating shapes has no meaning, and may not end well, when one crosses itself.
        Some((inner, outer)) if is_simple(context, &inner)? && is_simple(context, &outer)? => {
            inner.relate(&outer).is_within().into()
        }
        _ => Value::Undefined,
    })
}

fn distance(context: &mut Context, args: &[Value]) -> Result<Value> {
    let Some((first, second)) = pair(context, args)? else { return Ok(Value::Undefined) };
    if context.is_planar {
        return Ok(Euclidean.distance(&first, &second).into());
    }
    if first.intersects(&second) {
        return Ok(0.0.into());
    }
    context.budget.spend(vertices(&first) * vertices(&second) * VERTEX_STEPS)?;
    // Between shapes that do not meet, the shortest way starts at a vertex of one.
    let from_vertices = |from: &Geometry, to: &Geometry| {
        let metres = from.coords_iter().map(Point).filter_map(|vertex| match to.haversine_closest_point(&vertex) {
            Closest::Intersection(_) => Some(0.0),
            Closest::SinglePoint(nearest) => Some(Geodesic.distance(vertex, nearest)),
            Closest::Indeterminate => None,
        });
        metres.fold(f64::INFINITY, f64::min)
    };
    let metres = from_vertices(&first, &second).min(from_vertices(&second, &first));
    Ok(metres.is_finite().then_some(metres).into())
}

fn area(context: &mut Context, args: &[Value]) -> Result<Value> {
    let polygons = match read(context, &args[0])? {
        Ok(Geometry::Polygon(polygon)) => MultiPolygon(vec![polygon]),
        Ok(Geometry::MultiPolygon(polygons)) => polygons,
        Ok(_) => return Ok(0.0.into()),
        Err(_) => return Ok(Value::Undefined),
    };
    let on_globe = |polygon: &Polygon| polygon.orient(geo::orient::Direction::Default).geodesic_area_signed().abs();
    Ok(if context.is_planar { polygons.unsigned_area() } else { polygons.iter().map(on_globe).sum() }.into())
}

/// `None` for a value that is not even an object.
fn verdict(context: &mut Context, value: &Value) -> Result<Option<Read<()>>> {
    if value.as_object().is_none() {
        return Ok(None);
    }
    Ok(Some(match read(context, value)? {
        Ok(shape) => {
            let shape = flattened(context, shape)?;
            is_simple(context, &shape)?
                .then_some(())
                .ok_or("The shape crosses itself, or has too few distinct positions.")
        }
        Err(why) => Err(why),
    }))
}

fn is_valid(context: &mut Context, args: &[Value]) -> Result<Value> {
    Ok(verdict(context, &args[0])?.map(|why| why.is_ok()).into())
}

fn detailed_verdict(context: &mut Context, args: &[Value]) -> Result<Value> {
    let details =
        |why: Read<()>| Value::object([("valid".into(), why.is_ok().into()), ("reason".into(), why.err().into())]);
    Ok(verdict(context, &args[0])?.map(details).into())
}
