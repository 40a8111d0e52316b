//! Features in the rows of a table: a column of well-known text, or two of coordinates.

use anyhow::{Context, Result, bail};
use mcx_geofence::{Geometry, Point};

use super::wkt::{self, Parsed};
use crate::{
    feature::{Feature, Layer, NO_GEOMETRY, swap_axes},
    hints::{Axes, Hints},
    limits,
    names::column_name,
    number::{self, NumberError},
    report::{Report, listed, quoted},
    sheet::{Header, Row, Sheet, find_column},
};

pub(crate) const LATITUDE: &[&str] =
    &["latitude", "lat", "lat_deg", "gps_lat", "gps_latitude", "position_lat"];
pub(crate) const LONGITUDE: &[&str] =
    &["longitude", "lon", "lng", "long", "lon_deg", "gps_lon", "gps_longitude", "position_long"];
const EASTING: &[&str] = &["x", "easting"];
const NORTHING: &[&str] = &["y", "northing"];
const GEOMETRY: &[&str] = &["geometry", "wkt", "geom", "the_geom", "shape", "area"];
/// What databases and data frames write for no value.
const NULLS: &[&str] = &["null", "none", "na", "n/a", "nan", "\\n", "_", "#n/a", "<null>"];

/// `open` reads the sheet, given how its header is found.
pub(super) fn read(
    hints: &Hints,
    report: &mut Report,
    open: impl FnOnce(&Header<'_>, &mut Report) -> Result<Sheet>,
) -> Result<Layer> {
    let header = Header {
        expected: "a column of WKT below it, or the columns latitude and longitude,",
        find: &find_header,
    };
    let sheet = open(&header, report)?;
    limits::check_features(sheet.rows.len())?;
    match geometry_column(&sheet, hints, report)? {
        Some(column) => of_wkt(&sheet, column, hints, report),
        None => of_coordinates(&sheet, hints, report),
    }
}

fn coordinate_columns(names: &[String]) -> Option<(usize, usize)> {
    let pair = |x, y| find_column(names, x).zip(find_column(names, y));
    pair(LONGITUDE, LATITUDE).or_else(|| pair(EASTING, NORTHING))
}

/// The header is above the first row with WKT. So may be a title, and rows whose geometry is missing.
fn find_header(top: &[Vec<String>], rows: &[Row]) -> Option<usize> {
    let first_wkt =
        rows.iter().enumerate().find_map(|(at, row)| Some((at, row.texts().position(wkt::is_wkt)?)));
    let Some((first, column)) = first_wkt else {
        return top.iter().position(|names| coordinate_columns(names).is_some());
    };
    let is_candidate =
        |at: &usize| rows[*at].get(column).is_some_and(|text| !NULLS.contains(&&*column_name(text)));
    let likelihood = |at: &usize| {
        let names = &top[*at];
        let known = names
            .iter()
            .filter(|name| GEOMETRY.contains(&name.as_str()) || ["id", "name"].contains(&name.as_str()));
        (known.count(), names.iter().filter(|name| name.starts_with(char::is_alphabetic)).count())
    };
    // Of equals, `max_by_key` gives the last, which is here the topmost.
    (0..first.min(top.len())).rev().filter(is_candidate).max_by_key(likelihood)
}

/// Of several columns with WKT, that of polygons beats that of lines, which beats that of points.
fn geometry_column(sheet: &Sheet, hints: &Hints, report: &mut Report) -> Result<Option<usize>> {
    let mut dimensions = vec![None; sheet.columns.len()];
    for row in &sheet.rows {
        for (highest, text) in dimensions.iter_mut().zip(row.texts()) {
            *highest = wkt::dimension(text).max(*highest);
        }
    }
    let found: Vec<usize> = (0..dimensions.len())
        .filter(|&at| dimensions[at].is_some() && !sheet.columns[at].is_empty())
        .collect();
    let names = listed(found.iter().map(|&at| &sheet.columns[at]));
    if let Some(wanted) = &hints.geometry_column {
        let chosen = found.into_iter().find(|&at| sheet.columns[at] == column_name(wanted));
        return chosen.map(Some).with_context(|| {
            format!("there is no column {} with WKT; those with WKT are: {names}", quoted(wanted))
        });
    }
    let chosen = found
        .iter()
        .copied()
        .rev()
        .max_by_key(|&at| (dimensions[at], GEOMETRY.contains(&&*sheet.columns[at])));
    if let Some(chosen) = chosen.filter(|_| found.len() > 1) {
        let chosen = quoted(&sheet.columns[chosen]);
        report.warnings.add(
            "columns",
            format!("the columns {names} hold WKT, and {chosen} is used; the option geometry_column chooses"),
        );
    }
    Ok(chosen)
}

fn feature(sheet: &Sheet, row: &Row, geometry: Result<Geometry, String>) -> Feature {
    let named = sheet.columns.iter().zip(row.texts()).enumerate().filter(|(_, (name, _))| !name.is_empty());
    let plain = named.filter(|(_, (_, text))| !wkt::is_wkt(text) && !["NULL", "\\N"].contains(text));
    Feature {
        properties: plain.filter_map(|(at, (name, _))| Some((name.clone(), row.value(at)?))).collect(),
        geometry,
    }
}

fn of_wkt(sheet: &Sheet, column: usize, hints: &Hints, report: &mut Report) -> Result<Layer> {
    let (mut crs, mut features, mut is_circle) = (None, Vec::new(), Vec::new());
    for row in &sheet.rows {
        let cell = row.get(column).filter(|cell| !NULLS.iter().any(|null| cell.eq_ignore_ascii_case(null)));
        let (srid, cell) = wkt::split_srid(cell.unwrap_or_default());
        if srid.is_some_and(|srid| *crs.get_or_insert(srid) != srid) {
            bail!(sheet.fault(row, column, "the rows are in more than one coordinate system"));
        }
        let (geometry, radius) = match wkt::parse(cell) {
            Ok(Parsed::Geometry(geometry)) => (Ok(geometry), None),
            Ok(Parsed::Circle { centre, radius_m }) => (Ok(Geometry::point(centre)), Some(radius_m)),
            Err(why) => (Err(sheet.fault(row, column, why).to_string()), None),
        };
        let mut feature = feature(sheet, row, geometry);
        feature.properties.extend(radius.map(|radius| ("radius".to_owned(), number::to_value(radius))));
        features.push(feature);
        is_circle.push(radius.is_some());
    }
    let (mut circles, mut others) = (Vec::new(), Vec::new());
    for (feature, is_circle) in features.iter_mut().zip(is_circle) {
        if is_circle { &mut circles } else { &mut others }.extend(feature.geometry.as_mut());
    }
    if hints.axes.unwrap_or_else(|| axes_beside_circles(sheet, column, &circles, &others, report))
        == Axes::LatLon
    {
        others.into_iter().for_each(swap_axes);
    }
    Ok(Layer { features, crs: crs.map(str::to_owned) })
}

/// Traccar, whose form `CIRCLE` is, puts the latitude first in its other shapes too.
fn axes_beside_circles(
    sheet: &Sheet,
    column: usize,
    circles: &[&mut Geometry],
    others: &[&mut Geometry],
    report: &mut Report,
) -> Axes {
    let corner = |shapes: &[&mut Geometry]| {
        shapes.iter().find_map(|shape| shape.extent()).map(|extent| Point::new(extent.west, extent.south))
    };
    let is_traccars =
        sheet.columns[column] == "area" && sheet.column(&["attributes", "calendarid"]).is_some();
    let (axes, why) = match (corner(circles), corner(others)) {
        (Some(circle), Some(other)) => {
            let apart = |x: f64, y: f64| (x - circle.longitude).hypot(y - circle.latitude);
            let is_swapped = apart(other.latitude, other.longitude) <= apart(other.longitude, other.latitude);
            (if is_swapped { Axes::LatLon } else { Axes::LonLat }, "which puts them nearer to the circles")
        }
        (None, Some(_)) if is_traccars => (Axes::LatLon, "since the columns are Traccar's"),
        _ => return Axes::LonLat,
    };
    let first = if axes == Axes::LatLon { "latitude" } else { "longitude" };
    report.warnings.add(
        "axes",
        format!("lines and polygons are read with the {first} first, {why}; the option axes chooses"),
    );
    axes
}

fn of_coordinates(sheet: &Sheet, hints: &Hints, report: &mut Report) -> Result<Layer> {
    let (x, y) =
        coordinate_columns(&sheet.columns).context("no column holds WKT, a latitude or a longitude")?;
    let is_in_degrees = sheet.column(LATITUDE) == Some(y);
    // In some national grids, x is the northing.
    let (x, y) = if !is_in_degrees && hints.axes == Some(Axes::LatLon) { (y, x) } else { (x, y) };
    let mut features = Vec::new();
    for row in &sheet.rows {
        let mut coordinate = |column: usize| -> Result<Result<f64, String>> {
            let number = match row.value(column) {
                None => Err(NumberError::Invalid(NO_GEOMETRY.into())),
                Some(_) if is_in_degrees => {
                    number::small(row.get(column).unwrap_or_default()).map_err(NumberError::Invalid)
                }
                Some(value) => sheet.numbers.read(&value, &mut report.warnings),
            };
            match number {
                Err(NumberError::Ambiguous(why)) => Err(sheet.fault(row, column, why)),
                number => Ok(number.map_err(|why| sheet.fault(row, column, why).to_string())),
            }
        };
        let position: Result<Vec<f64>, String> = [coordinate(x)?, coordinate(y)?].into_iter().collect();
        features.push(feature(sheet, row, position.map(|coordinates| Geometry::Point { coordinates })));
    }
    Ok(Layer { features, crs: None })
}
