//! KML 2.2, which is always in WGS 84, and Google's `gx:Track`.

use mcx_geofence::{Geometry, Position};
use mcx_wire::xml::Element;
use serde_json::{Map, Value};

use crate::{
    feature::{Feature, Layer, combined},
    limits,
    report::{Report, quoted},
};

pub(super) fn read(root: Element<'_>, report: &mut Report) -> anyhow::Result<Layer> {
    limits::check_features(root.all("Placemark").count())?;
    let has_only_commas = |list: Element<'_>| {
        list.text().split_whitespace().next().is_some_and(|tuple| tuple.split(',').count() > 5)
    };
    if root.all("coordinates").any(has_only_commas) {
        report.warnings.add(
            "positions",
            "some positions have only commas between them, and are grouped so as to give the shortest path",
        );
    }
    if root.find("NetworkLink").is_some() {
        report.warnings.add("layers", "the file links to other files, which are not read");
    }
    Ok(Layer { features: root.all("Placemark").map(placemark).collect(), crs: None })
}

fn placemark(placemark: Element<'_>) -> Feature {
    let text = |element: Option<Element<'_>>| element.map(|element| Value::from(element.text()));
    let times: Vec<Value> =
        placemark.all("Track").flat_map(|track| track.all("when")).map(|when| when.text().into()).collect();
    let own = [
        ("id", placemark.attribute("id").map(Value::from)),
        ("name", text(placemark.child("name"))),
        ("description", text(placemark.child("description"))),
        ("time", text(placemark.child("TimeStamp").and_then(|stamp| stamp.child("when")))),
        ("coordTimes", (!times.is_empty()).then(|| times.into())),
    ];
    let mut properties: Map<_, _> =
        own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
    for data in placemark.all("SimpleData").chain(placemark.all("Data")) {
        properties.extend(
            data.attribute("name")
                .map(|name| (name.into_owned(), data.child("value").unwrap_or(data).text().into())),
        );
    }
    Feature { properties, geometry: geometries(placemark).map(without_label).and_then(combined) }
}

/// Google Earth shows a polygon's name only at a point that comes with it.
fn without_label(mut parts: Vec<Geometry>) -> Vec<Geometry> {
    if parts.iter().any(|part| matches!(part, Geometry::Polygon { .. })) {
        parts.retain(|part| !matches!(part, Geometry::Point { .. }));
    }
    parts
}

fn geometries(parent: Element<'_>) -> Result<Vec<Geometry>, String> {
    let mut found = Vec::new();
    for element in parent.children() {
        match element.name() {
            "MultiGeometry" | "MultiTrack" => found.extend(geometries(element)?),
            "Point" => found.push(Geometry::Point { coordinates: position(&tuples(element), ',')? }),
            "LineString" => found.push(Geometry::LineString { coordinates: positions(element)? }),
            "LinearRing" => found.push(Geometry::Polygon { coordinates: vec![positions(element)?] }),
            "Polygon" => {
                let boundaries = element.all("outerBoundaryIs").chain(element.all("innerBoundaryIs"));
                let rings = boundaries.flat_map(|boundary| boundary.all("LinearRing")).map(positions);
                found.push(Geometry::Polygon { coordinates: rings.collect::<Result<_, _>>()? });
            }
            "Track" => {
                let fixes = element.all("coord").map(|coord| position(coord.text(), ' '));
                found.push(Geometry::LineString { coordinates: fixes.collect::<Result<_, _>>()? });
            }
            _ => {}
        }
    }
    Ok(found)
}

/// Tuples are set apart by white space, which some writers also put after a comma.
fn tuples(element: Element<'_>) -> String {
    let text = element.child("coordinates").map_or("", Element::text);
    text.trim_end_matches(',').split(',').map(str::trim).collect::<Vec<_>>().join(",")
}

fn numbers(tuple: &str, separator: char) -> Option<Vec<f64>> {
    tuple
        .split(separator)
        .filter(|number| separator == ',' || !number.is_empty())
        .map(|number| number.parse().ok())
        .collect()
}

fn position(tuple: &str, separator: char) -> Result<Position, String> {
    match numbers(tuple, separator).as_deref() {
        Some(&[longitude, latitude] | &[longitude, latitude, _]) => Ok(vec![longitude, latitude]),
        _ => Err(format!("{} is not longitude,latitude", quoted(tuple))),
    }
}

fn positions(element: Element<'_>) -> Result<Vec<Position>, String> {
    let text = tuples(element);
    let run_together =
        numbers(&text, ',').filter(|numbers| numbers.len() > 3).and_then(|numbers| regroup(&numbers));
    run_together.map_or_else(|| text.split_whitespace().map(|tuple| position(tuple, ',')).collect(), Ok)
}

/// Some writers put commas between the tuples too. Read with the wrong size, the path leaps about.
fn regroup(numbers: &[f64]) -> Option<Vec<Position>> {
    let length = |size: &usize| -> f64 {
        let steps = numbers.chunks(*size).zip(numbers.chunks(*size).skip(1));
        steps.map(|(from, to)| (to[0] - from[0]).hypot(to[1] - from[1])).sum()
    };
    let sizes = [3, 2].into_iter().filter(|size| numbers.len().is_multiple_of(*size));
    let size = sizes.min_by(|a, b| length(a).total_cmp(&length(b)))?;
    Some(numbers.chunks(size).map(|tuple| tuple[..2].to_vec()).collect())
}
