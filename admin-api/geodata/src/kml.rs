//! KML 2.2, which is always in WGS 84.

use anyhow::{Result, ensure};
use mcx_geofence::{Geometry, Position};
use mcx_wire::xml::{Document, Element};
use serde_json::Map;

use crate::{Feature, Layer};

pub(crate) fn read(text: &str) -> Result<Layer> {
    let document = Document::parse(text.as_bytes())?;
    let root = document.root();
    ensure!(
        matches!(root.name(), "kml" | "Document" | "Folder"),
        "this XML is not KML: its root is <{}>",
        root.name()
    );
    Ok(Layer { features: root.all("Placemark").map(placemark).collect(), crs: None })
}

fn placemark(placemark: Element<'_>) -> Feature {
    let own =
        [("id", placemark.attribute("id")), ("name", placemark.child("name").map(|name| name.text().into()))];
    let mut properties: Map<_, _> =
        own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?.into()))).collect();
    for data in placemark.all("SimpleData").chain(placemark.all("Data")) {
        properties.extend(
            data.attribute("name")
                .map(|name| (name.into_owned(), data.child("value").unwrap_or(data).text().into())),
        );
    }
    Feature { properties, geometry: geometries(placemark).and_then(combined) }
}

fn geometries(parent: Element<'_>) -> Result<Vec<Geometry>, String> {
    let mut found = Vec::new();
    for element in parent.children() {
        match element.name() {
            "MultiGeometry" => found.extend(geometries(element)?),
            "Point" => {
                found.push(Geometry::Point { coordinates: positions(element)?.pop().unwrap_or_default() })
            }
            "LineString" => found.push(Geometry::LineString { coordinates: positions(element)? }),
            "LinearRing" => found.push(Geometry::Polygon { coordinates: vec![ring(element)?] }),
            "Polygon" => {
                let boundaries = element.all("outerBoundaryIs").chain(element.all("innerBoundaryIs"));
                let rings = boundaries.flat_map(|boundary| boundary.all("LinearRing")).map(ring);
                found.push(Geometry::Polygon { coordinates: rings.collect::<Result<_, _>>()? });
            }
            _ => {}
        }
    }
    Ok(found)
}

/// One geometry of the simplest type that holds them all. A point beside polygons is only their label.
pub(crate) fn combined(mut parts: Vec<Geometry>) -> Result<Geometry, String> {
    if parts.iter().any(|part| matches!(part, Geometry::Polygon { .. })) {
        parts.retain(|part| !matches!(part, Geometry::Point { .. }));
    }
    let (mut polygons, mut lines) = (Vec::new(), Vec::new());
    for part in &parts {
        match part {
            Geometry::Polygon { coordinates } => polygons.push(coordinates.clone()),
            Geometry::LineString { coordinates } => lines.push(coordinates.clone()),
            _ => {}
        }
    }
    match parts.len() {
        0 | 1 => parts.pop().ok_or_else(|| "it has no geometry".to_owned()),
        count if count == polygons.len() => Ok(Geometry::MultiPolygon { coordinates: polygons }),
        count if count == lines.len() => Ok(Geometry::MultiLineString { coordinates: lines }),
        _ => Ok(Geometry::GeometryCollection { geometries: parts }),
    }
}

/// Google Earth draws a ring that is not closed, so files have them.
fn ring(element: Element<'_>) -> Result<Vec<Position>, String> {
    let mut ring = positions(element)?;
    if ring.first() != ring.last() {
        ring.push(ring[0].clone());
    }
    Ok(ring)
}

fn positions(element: Element<'_>) -> Result<Vec<Position>, String> {
    let text = element.child("coordinates").map_or("", Element::text);
    // Tuples are set apart by white space, which some writers also put after a comma.
    let tight = text.split(',').map(str::trim).collect::<Vec<_>>().join(",");
    let position = |tuple: &str| {
        let numbers: Result<Vec<f64>, _> = tuple.split(',').map(str::parse).collect();
        let position = numbers
            .ok()
            .filter(|numbers| matches!(numbers.len(), 2 | 3))
            .map(|numbers| numbers[..2].to_vec());
        position.ok_or_else(|| {
            format!("{:?} is not longitude,latitude", tuple.chars().take(60).collect::<String>())
        })
    };
    tight.split_whitespace().map(position).collect()
}
