//! ESRI shapefiles.

use std::io::Cursor;

use anyhow::{Context, Result, ensure};
use mcx_geofence::{Geometry, Position};
use serde_json::{Map, Value};
use shapefile::{
    PolygonRing, Shape, ShapeReader,
    dbase::{self, FieldValue},
    record::traits::HasXY,
};

use crate::{Feature, Hints, Layer, kml::combined, text};

/// `sibling` gives the file with the same name and another ending.
pub(crate) fn read<'a>(
    shp: &[u8],
    sibling: impl Fn(&str) -> Option<&'a [u8]>,
    hints: &Hints,
) -> Result<Layer> {
    let shapes =
        ShapeReader::new(Cursor::new(shp)).and_then(ShapeReader::read).context("the .shp file is damaged")?;
    let label = hints
        .encoding
        .clone()
        .or_else(|| sibling("cpg").map(|cpg| String::from_utf8_lossy(cpg).into_owned()));
    let records = match sibling("dbf") {
        Some(dbf) => attributes(dbf, label.as_deref())?,
        None => vec![Map::new(); shapes.len()],
    };
    ensure!(
        records.len() == shapes.len(),
        "the .shp file has {} shapes, but the .dbf file {} records",
        shapes.len(),
        records.len()
    );
    let features = shapes
        .iter()
        .zip(records)
        .map(|(shape, properties)| Feature { properties, geometry: geometry(shape) })
        .collect();
    let crs = sibling("prj")
        .map(|prj| String::from_utf8_lossy(prj).trim_start_matches('\u{feff}').trim().to_owned());
    Ok(Layer { features, crs: crs.filter(|crs| !crs.is_empty()) })
}

fn attributes(dbf: &[u8], label: Option<&str>) -> Result<Vec<Map<String, Value>>> {
    // Without a .cpg file, text is UTF-8 if it can be, and else in the format's default of Latin-1.
    let read = |encoding| {
        let builder = dbase::ReaderBuilder::new().with_encoding(dbase::encoding::EncodingRs::from(encoding));
        let records = builder
            .build(Cursor::new(dbf))
            .and_then(|mut reader| reader.read())
            .context("the .dbf file is damaged")?;
        anyhow::Ok(
            records
                .into_iter()
                .map(|record| record.into_iter().map(|(name, field)| (name, value(field))).collect())
                .collect::<Vec<Map<_, _>>>(),
        )
    };
    match label {
        Some(label) => read(text::named(label)?),
        None => {
            let is_clean = |records: &Vec<Map<String, Value>>| {
                !records
                    .iter()
                    .flat_map(Map::values)
                    .filter_map(Value::as_str)
                    .any(|text| text.contains('\u{fffd}'))
            };
            read(encoding_rs::UTF_8).ok().filter(is_clean).map_or_else(|| read(encoding_rs::WINDOWS_1252), Ok)
        }
    }
}

fn value(field: FieldValue) -> Value {
    match field {
        FieldValue::Character(text) => text.into(),
        FieldValue::Numeric(number) => number.map(|number| number.to_string()).into(),
        FieldValue::Float(number) => number.map(|number| number.to_string()).into(),
        FieldValue::Double(number) => number.to_string().into(),
        FieldValue::Integer(number) => number.into(),
        _ => Value::Null,
    }
}

fn positions(points: &[impl HasXY]) -> Vec<Position> {
    points.iter().map(|point| vec![point.x(), point.y()]).collect()
}

fn lines(parts: &[Vec<impl HasXY>]) -> Result<Geometry, String> {
    combined(parts.iter().map(|part| Geometry::LineString { coordinates: positions(part) }).collect())
}

/// Rings come in any order, and only their winding tells holes. A hole belongs to the smallest outer
/// ring around it, and one with none around it was wound the wrong way.
fn polygons<P: HasXY>(rings: &[PolygonRing<P>]) -> Result<Geometry, String> {
    let (outer, inner): (Vec<_>, Vec<_>) =
        rings.iter().partition(|ring| matches!(ring, PolygonRing::Outer(_)));
    let mut polygons: Vec<Vec<Vec<Position>>> =
        outer.into_iter().map(|ring| vec![positions(ring.points())]).collect();
    for hole in inner.into_iter().map(|ring| positions(ring.points())) {
        // A hole may touch its outer ring, so one vertex is not enough to go by.
        let samples = || hole.iter().step_by(hole.len() / 5 + 1);
        let around = polygons.iter_mut().filter(|rings| {
            2 * samples().filter(|point| encloses(&rings[0], point)).count() > samples().count()
        });
        match around.min_by(|a, b| area(&a[0]).total_cmp(&area(&b[0]))) {
            Some(rings) => rings.push(hole),
            None => polygons.push(vec![hole]),
        }
    }
    combined(polygons.into_iter().map(|coordinates| Geometry::Polygon { coordinates }).collect())
}

/// In the file's own plane, which need not be degrees.
fn encloses(ring: &[Position], point: &Position) -> bool {
    let crosses = |a: &Position, b: &Position| {
        (a[1] > point[1]) != (b[1] > point[1])
            && point[0] < a[0] + (b[0] - a[0]) * (point[1] - a[1]) / (b[1] - a[1])
    };
    ring.windows(2).filter(|edge| crosses(&edge[0], &edge[1])).count() % 2 == 1
}

fn area(ring: &[Position]) -> f64 {
    ring.windows(2).map(|edge| edge[0][0] * edge[1][1] - edge[1][0] * edge[0][1]).sum::<f64>().abs()
}

fn geometry(shape: &Shape) -> Result<Geometry, String> {
    let point = |x, y| Ok(Geometry::Point { coordinates: vec![x, y] });
    let points = |coordinates| Ok(Geometry::MultiPoint { coordinates });
    match shape {
        Shape::NullShape => Err("it has no geometry".into()),
        Shape::Multipatch(_) => Err("it is a 3D multipatch".into()),
        Shape::Point(at) => point(at.x, at.y),
        Shape::PointM(at) => point(at.x, at.y),
        Shape::PointZ(at) => point(at.x, at.y),
        Shape::Multipoint(shape) => points(positions(shape.points())),
        Shape::MultipointM(shape) => points(positions(shape.points())),
        Shape::MultipointZ(shape) => points(positions(shape.points())),
        Shape::Polyline(shape) => lines(shape.parts()),
        Shape::PolylineM(shape) => lines(shape.parts()),
        Shape::PolylineZ(shape) => lines(shape.parts()),
        Shape::Polygon(shape) => polygons(shape.rings()),
        Shape::PolygonM(shape) => polygons(shape.rings()),
        Shape::PolygonZ(shape) => polygons(shape.rings()),
    }
}
