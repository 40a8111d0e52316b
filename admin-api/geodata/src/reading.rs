//! The one path that a GIS file takes: read, convert, repair, report.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use mcx_geofence::{Geometry, Point, Shape};

use crate::{
    crs,
    feature::{Feature, Layer, combined},
    formats,
    hints::Hints,
    number::Numbers,
    report::Report,
};

const MOST_PROPERTIES: usize = 100;

#[derive(Debug)]
pub struct Reading {
    pub features: Vec<Feature>,
    /// Reads the numbers among their properties.
    pub numbers: Numbers,
    pub report: Report,
}

/// The features of a file in any of the formats in docs/files.md.
pub fn read(bytes: &[u8], hints: &Hints) -> Result<Reading> {
    let mut report = Report::default();
    let mut features = Vec::new();
    for Layer { features: mut more, crs } in formats::read(bytes, hints, &mut report)? {
        crs::to_wgs84(&mut more, hints.crs.as_deref().or(crs.as_deref()), &mut report)?;
        features.append(&mut more);
    }
    ensure!(!features.is_empty(), "the file has no features");
    for (index, feature) in features.iter_mut().enumerate() {
        for note in repair(feature) {
            report.warnings.add("rings", format!("{}: {note}", feature.title(index)));
        }
    }
    let properties = || features.iter().flat_map(|feature| &feature.properties);
    let texts = properties().filter_map(|(name, value)| Some((name.as_str(), value.as_str()?)));
    let numbers = Numbers::settle(hints.decimal, texts);
    let names: BTreeSet<&String> = properties().map(|(name, _)| name).collect();
    report.file.properties = names.into_iter().take(MOST_PROPERTIES).cloned().collect();
    report.file.count = features.len();
    Ok(Reading { features, numbers, report })
}

/// Says what it has changed or found wrong.
fn repair(feature: &mut Feature) -> Vec<String> {
    let has_width = feature.value("buffer_m").is_some();
    let Ok(geometry) = &mut feature.geometry else { return Vec::new() };
    let mut notes = Vec::new();
    if geometry.close_rings() {
        notes.push("a ring was not closed, so its ends were joined".to_owned());
    }
    notes.extend(geometry.repair_rings());
    if !has_width && drop_label_points(geometry) {
        notes.push("a point within its polygon was taken for a label, and left out".to_owned());
    }
    notes
}

/// A point within a polygon that it comes with only marks where the label goes. Says whether there was one.
fn drop_label_points(geometry: &mut Geometry) -> bool {
    let Geometry::GeometryCollection { geometries } = geometry else { return false };
    let surfaces = geometries.iter().filter(|part| !part.needs_buffer()).cloned().collect();
    let Ok(inside) = Shape::new(&Geometry::GeometryCollection { geometries: surfaces }, 0.0) else {
        return false;
    };
    let is_label = |part: &Geometry| match part {
        Geometry::Point { coordinates } => {
            matches!(coordinates[..], [x, y, ..] if inside.contains(Point::new(x, y)))
        }
        _ => false,
    };
    let has_label = geometries.iter().any(is_label);
    if has_label {
        geometries.retain(|part| !is_label(part));
        if let Ok(rest) = combined(std::mem::take(geometries)) {
            *geometry = rest;
        }
    }
    has_label
}
