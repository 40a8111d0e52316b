//! Geometry as well-known text, with PostGIS's `SRID=` and Traccar's `CIRCLE`.

use mcx_geofence::{Geometry, Point, Position};
use wkt::{
    Wkt,
    types::{Coord, LineString, Polygon},
};

use crate::feature::NO_GEOMETRY;

pub(super) const CURVED: &str = "it has arcs; have the GIS turn them into straight segments";
/// The parser recurses on collections.
const MAX_COLLECTIONS: usize = 16;
/// Each with the dimension of what it stands for.
const KINDS: [(&str, u8); 13] = [
    ("POINT", 0),
    ("MULTIPOINT", 0),
    ("LINESTRING", 1),
    ("MULTILINESTRING", 1),
    ("POLYGON", 2),
    ("MULTIPOLYGON", 2),
    ("GEOMETRYCOLLECTION", 2),
    ("CIRCLE", 2),
    ("CIRCULARSTRING", 1),
    ("COMPOUNDCURVE", 1),
    ("MULTICURVE", 1),
    ("CURVEPOLYGON", 2),
    ("MULTISURFACE", 2),
];

pub(super) enum Parsed {
    Geometry(Geometry),
    Circle { centre: Point, radius_m: f64 },
}

fn strip_word<'a>(text: &'a str, word: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(word.len())?;
    start.eq_ignore_ascii_case(word).then(|| rest.trim_start())
}

pub(super) fn split_srid(cell: &str) -> (Option<&str>, &str) {
    match strip_word(cell, "SRID=").and(cell.split_once(';')) {
        Some((srid, rest)) => (Some(srid), rest.trim_start()),
        None => (None, cell),
    }
}

/// 0 for points, 1 for lines and 2 for surfaces. `None` for other text, such as the name "Point Lookout (north)".
pub(super) fn dimension(cell: &str) -> Option<u8> {
    let (_, cell) = split_srid(cell);
    let (rest, dimension) =
        KINDS.iter().find_map(|(kind, dimension)| Some((strip_word(cell, kind)?, *dimension)))?;
    let rest = rest.trim_start_matches(['Z', 'M', 'z', 'm', ' ']);
    let starts_well = |within: &str| {
        within.starts_with(|c: char| !c.is_alphabetic()) || dimension > 0 && within.contains('(')
    };
    (rest.eq_ignore_ascii_case("EMPTY") || rest.strip_prefix('(').is_some_and(starts_well))
        .then_some(dimension)
}

pub(super) fn is_wkt(cell: &str) -> bool {
    dimension(cell).is_some()
}

pub(super) fn parse(cell: &str) -> Result<Parsed, String> {
    let upper = cell.to_uppercase();
    match cell {
        "" => Err(NO_GEOMETRY.into()),
        _ if upper.matches("COLLECTION").count() > MAX_COLLECTIONS => {
            Err(format!("it has more than {MAX_COLLECTIONS} collections"))
        }
        _ if cell.matches('(').count() != cell.matches(')').count() => {
            Err("the WKT is cut short; spreadsheets keep 32,767 characters of a cell".into())
        }
        _ if has_text_after(cell) => Err(
            "there is more after the end of its WKT; several shapes need a MULTI… or a GEOMETRYCOLLECTION"
                .into(),
        ),
        _ if ["CURVE", "CIRCULAR", "SURFACE"].iter().any(|word| upper.contains(word)) => Err(CURVED.into()),
        _ if upper.starts_with("CIRCLE") => {
            circle(cell).ok_or_else(|| "it is not CIRCLE (latitude longitude, metres)".into())
        }
        _ => cell
            .parse()
            .map(|wkt| Parsed::Geometry(convert(&wkt)))
            .map_err(|why| format!("it is not valid WKT: {why}")),
    }
}

/// The parser stops at the bracket that closes the first one.
fn has_text_after(cell: &str) -> bool {
    let mut depth = 0;
    let is_end = |byte: u8| {
        depth += i64::from(byte == b'(') - i64::from(byte == b')');
        byte == b')' && depth == 0
    };
    cell.bytes().position(is_end).is_some_and(|end| !cell[end + 1..].trim_matches([' ', ';']).is_empty())
}

fn circle(cell: &str) -> Option<Parsed> {
    let (centre, radius) =
        strip_word(cell, "CIRCLE")?.strip_prefix('(')?.strip_suffix(')')?.split_once(',')?;
    let (latitude, longitude) = centre.trim().split_once(char::is_whitespace)?;
    let [latitude, longitude, radius_m] =
        [latitude, longitude, radius].map(|number| number.trim().parse().ok());
    Some(Parsed::Circle { centre: Point::new(longitude?, latitude?), radius_m: radius_m? })
}

fn convert(wkt: &Wkt<f64>) -> Geometry {
    let position = |coord: &Coord<f64>| -> Position { vec![coord.x, coord.y] };
    let line = |line: &LineString<f64>| line.coords().iter().map(position).collect();
    let rings = |polygon: &Polygon<f64>| polygon.rings().iter().map(line).collect();
    match wkt {
        Wkt::Point(point) => Geometry::Point { coordinates: point.coord().map(position).unwrap_or_default() },
        Wkt::MultiPoint(points) => Geometry::MultiPoint {
            coordinates: points.points().iter().filter_map(|point| point.coord()).map(position).collect(),
        },
        Wkt::LineString(one) => Geometry::LineString { coordinates: line(one) },
        Wkt::MultiLineString(lines) => {
            Geometry::MultiLineString { coordinates: lines.line_strings().iter().map(line).collect() }
        }
        Wkt::Polygon(polygon) => Geometry::Polygon { coordinates: rings(polygon) },
        Wkt::MultiPolygon(polygons) => {
            Geometry::MultiPolygon { coordinates: polygons.polygons().iter().map(rings).collect() }
        }
        Wkt::GeometryCollection(parts) => {
            Geometry::GeometryCollection { geometries: parts.geometries().iter().map(convert).collect() }
        }
    }
}
