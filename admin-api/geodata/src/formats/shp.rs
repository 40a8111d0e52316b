//! ESRI shapefiles.

use std::io::Cursor;

use anyhow::{Context, Result, ensure};
use mcx_geofence::{Bounds, Geometry, Point, Position};
use serde_json::Map;
use shapefile::{PolygonRing, Shape, ShapeReader, record::traits::HasXY};

use super::dbf;
use crate::{
    feature::{Feature, Layer, NO_GEOMETRY, combined},
    hints::Hints,
    limits,
    report::{Report, mention},
    text,
};

/// The length of the header of a `.shp` or `.shx` file.
const HEADER: usize = 100;

/// Each ring is compared with each other one here, so more are left to the repair, which has an index.
const MOST_RINGS_BY_WINDING: usize = 2000;

/// `sibling` gives the file with the same name and another ending.
pub(super) fn read(
    shp: &[u8],
    mut sibling: impl FnMut(&str) -> Result<Option<Vec<u8>>>,
    hints: &Hints,
    report: &mut Report,
) -> Result<Layer> {
    mention(&mut report.file.format, "shapefile");
    let geometries = geometries(shp, sibling("shx")?.as_deref()).context("the .shp file cannot be read")?;
    let mut sibling_text = |ending: &str| -> Result<Option<String>> {
        // Only ASCII matters in these, so any encoding will do.
        let decode = |bytes: Vec<u8>| text::decode(&bytes, Some("latin1"), &mut Report::default());
        let text = sibling(ending)?.map(decode).transpose().with_context(|| format!("the .{ending} file"))?;
        Ok(text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty()))
    };
    let (label, crs) = (hints.encoding.clone().or(sibling_text("cpg")?), sibling_text("prj")?);
    if let Some(given) = &hints.encoding {
        text::Charset::named(given)?;
    }
    if crs.is_none() && hints.crs.is_none() {
        report
            .warnings
            .add("coordinate systems", "the shapefile has no .prj file, so it is taken to be in WGS 84");
    }
    let records = match sibling("dbf")? {
        Some(dbf) => dbf::read(&dbf, label.as_deref(), report)?,
        None => {
            report
                .warnings
                .add("properties", "the shapefile has no .dbf file, so its features have no properties");
            vec![Some(Map::new()); geometries.len()]
        }
    };
    let (shapes, rows) = (geometries.len(), records.len());
    ensure!(shapes == rows, "the .shp file has {shapes} shapes, but the .dbf file {rows} records");
    let kept = geometries
        .into_iter()
        .zip(records)
        .filter_map(|(geometry, record)| Some(Feature { properties: record?, geometry }));
    let features: Vec<Feature> = kept.collect();
    if features.len() < rows {
        report.warnings.add(
            "properties",
            format!("{} of {rows} rows are marked as deleted, and are left out", rows - features.len()),
        );
    }
    Ok(Layer { features, crs })
}

/// An editor leaves a shape's old version where it is, and points the index at the new one.
fn geometries(shp: &[u8], shx: Option<&[u8]>) -> Result<Vec<Result<Geometry, String>>> {
    let Some(shx) = shx else {
        return collect(ShapeReader::new(Cursor::new(shp))?.iter_shapes());
    };
    // Both are counted in words of 16 bits, and the length leaves out the record's own header.
    let word_at =
        |bytes: &[u8], at: usize| Some(2 * u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
    let length_of = |entry: &[u8]| word_at(shp, word_at(entry, 0)? + 4);
    let entries = shx.get(HEADER..).unwrap_or_default().chunks_exact(8);
    ensure!(entries.filter_map(length_of).sum::<usize>() <= shp.len(), "its index names more than it holds");
    let mut reader = ShapeReader::with_shx(Cursor::new(shp), Cursor::new(shx))?;
    collect((0..).map_while(|number| reader.read_nth_shape(number)))
}

fn collect(
    shapes: impl Iterator<Item = Result<Shape, shapefile::Error>>,
) -> Result<Vec<Result<Geometry, String>>> {
    let mut found = Vec::new();
    for shape in shapes {
        found.push(geometry(&shape?));
        limits::check_features(found.len())?;
    }
    Ok(found)
}

fn positions(points: &[impl HasXY]) -> Vec<Position> {
    points.iter().map(|point| vec![point.x(), point.y()]).collect()
}

fn lines(parts: &[Vec<impl HasXY>]) -> Result<Geometry, String> {
    combined(parts.iter().map(|part| Geometry::LineString { coordinates: positions(part) }).collect())
}

/// Rings come in any order, and only their winding tells holes. Where that makes no sense, all rings are given as
/// one polygon, whose repair sorts them by what contains what, and says so.
fn polygons<P: HasXY>(rings: &[PolygonRing<P>]) -> Result<Geometry, String> {
    let polygon = |coordinates| Geometry::Polygon { coordinates };
    match by_winding(rings) {
        Some(polygons) => combined(
            polygons
                .into_iter()
                .map(|rings| polygon(rings.into_iter().map(|ring| ring.points).collect()))
                .collect(),
        ),
        None => Ok(polygon(rings.iter().map(|ring| positions(ring.points())).collect())),
    }
}

/// A hole belongs to the smallest outer ring around it. `None` if there is none, or if a polygon covers another.
fn by_winding<P: HasXY>(rings: &[PolygonRing<P>]) -> Option<Vec<Vec<Ring>>> {
    if rings.len() > MOST_RINGS_BY_WINDING {
        return None;
    }
    let (outer, inner): (Vec<_>, Vec<_>) =
        rings.iter().partition(|ring| matches!(ring, PolygonRing::Outer(_)));
    let mut polygons: Vec<Vec<Ring>> = outer.into_iter().map(|ring| vec![Ring::new(ring.points())]).collect();
    for hole in inner.into_iter().map(|ring| Ring::new(ring.points())) {
        let around = polygons.iter_mut().filter(|rings| hole.lies_within(&rings[0]));
        around.min_by(|a, b| a[0].size.total_cmp(&b[0].size))?.push(hole);
    }
    let covers = |polygon: &[Ring], ring: &Ring| {
        ring.lies_within(&polygon[0]) && !polygon[1..].iter().any(|hole| ring.lies_within(hole))
    };
    let is_any_covered = polygons.iter().any(|one| polygons.iter().any(|other| covers(other, &one[0])));
    (!is_any_covered).then_some(polygons)
}

/// In the file's own plane, which need not be degrees.
struct Ring {
    points: Vec<Position>,
    bounds: Bounds,
    /// Twice its area.
    size: f64,
}

impl Ring {
    fn new(points: &[impl HasXY]) -> Self {
        let corners: Vec<Point> = points.iter().map(|point| Point::new(point.x(), point.y())).collect();
        let size = points
            .windows(2)
            .map(|edge| edge[0].x() * edge[1].y() - edge[1].x() * edge[0].y())
            .sum::<f64>()
            .abs();
        Self { points: positions(points), bounds: Bounds::of(&corners), size }
    }

    /// A hole may touch its outer ring, so it is judged by the middles of a few edges.
    fn lies_within(&self, outer: &Self) -> bool {
        let middles = || {
            let edges = self.points.windows(2).step_by(self.points.len() / 5 + 1);
            edges.map(|edge| Point::new(edge[0][0].midpoint(edge[1][0]), edge[0][1].midpoint(edge[1][1])))
        };
        self.size < outer.size
            && 2 * middles().filter(|middle| outer.encloses(*middle)).count() > middles().count()
    }

    fn encloses(&self, point: Point) -> bool {
        let (x, y) = (point.longitude, point.latitude);
        let crosses = |a: &Position, b: &Position| {
            (a[1] > y) != (b[1] > y) && x < a[0] + (b[0] - a[0]) * (y - a[1]) / (b[1] - a[1])
        };
        self.bounds.contains(point)
            && self.points.windows(2).filter(|edge| crosses(&edge[0], &edge[1])).count() % 2 == 1
    }
}

fn geometry(shape: &Shape) -> Result<Geometry, String> {
    let point = |x, y| Ok(Geometry::Point { coordinates: vec![x, y] });
    let points = |coordinates| Ok(Geometry::MultiPoint { coordinates });
    match shape {
        Shape::NullShape => Err(NO_GEOMETRY.into()),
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
