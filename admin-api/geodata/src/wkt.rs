//! CSV with a column of well-known text.

use anyhow::{Context, Result, bail};
use mcx_geofence::{Geometry, Position};
use wkt::{
    Wkt,
    types::{Coord, LineString, Polygon},
};

use crate::{
    Feature, Layer,
    sheet::{Row, Sheet},
};

/// The parser recurses on collections.
const MAX_COLLECTIONS: usize = 16;

fn is_wkt(cell: &str) -> bool {
    let start = cell.chars().take(24).collect::<String>().to_uppercase();
    let kinds = ["SRID=", "POINT", "LINESTRING", "POLYGON", "MULTI", "GEOMETRYCOLLECTION"];
    kinds.iter().any(|kind| start.starts_with(kind)) && (cell.contains('(') || cell.ends_with("EMPTY"))
}

fn geometry_column(columns: &[String], rows: &[Row]) -> Option<usize> {
    (0..columns.len()).find(|&column| {
        !is_wkt(&columns[column])
            && !columns[column].is_empty()
            && rows.iter().any(|row| row.get(column).is_some_and(is_wkt))
    })
}

pub(crate) fn read(text: &str) -> Result<Layer> {
    // A title has fewer cells than the rows of data have; the header comes right before those.
    let is_header =
        |names: &[String], below: &[Row]| geometry_column(names, &below[..below.len().min(1)]).is_some();
    let sheet = Sheet::read(text, "a column of WKT below it", is_header)
        .context("the file is not GeoJSON, KML, a zip or CSV with WKT")?;
    let column = geometry_column(&sheet.columns, &sheet.rows).context("no column holds WKT")?;
    let (mut crs, mut features) = (None, Vec::new());
    for row in &sheet.rows {
        let mut cell = row.get(column).unwrap_or_default();
        if let Some((srid, rest)) =
            cell.split_once(';').filter(|(srid, _)| srid.to_uppercase().starts_with("SRID="))
        {
            if *crs.get_or_insert(srid) != srid {
                bail!(sheet.fault(row, column, "the rows are in more than one coordinate system"));
            }
            cell = rest;
        }
        let others = sheet.columns.iter().enumerate().filter(|(at, _)| *at != column);
        let properties = others.filter_map(|(at, name)| Some((name.clone(), row.get(at)?.into()))).collect();
        features.push(Feature {
            properties,
            geometry: parse(cell).map_err(|why| sheet.fault(row, column, why).to_string()),
        });
    }
    Ok(Layer { features, crs: crs.map(str::to_owned) })
}

fn parse(cell: &str) -> Result<Geometry, String> {
    match cell {
        "" => Err("it has no geometry".into()),
        _ if cell.to_uppercase().matches("COLLECTION").count() > MAX_COLLECTIONS => {
            Err(format!("it has more than {MAX_COLLECTIONS} collections"))
        }
        _ if cell.matches('(').count() != cell.matches(')').count() => {
            Err("the WKT is cut short; spreadsheets keep 32,767 characters of a cell".into())
        }
        _ => cell.parse().map(|wkt| convert(&wkt)).map_err(|why| format!("it is not valid WKT: {why}")),
    }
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
