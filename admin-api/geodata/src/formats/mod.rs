//! A reader for each format, and the choice between them.

mod dbf;
mod wkb;
mod wkt;

mod geojson;
mod gpkg;
pub(crate) mod gpx;
mod kml;
mod shp;
pub(crate) mod table;

pub(crate) mod archive;

use anyhow::{Context, Result, bail};
use mcx_wire::xml::Document;

use crate::{
    detect::{self, Container, Syntax},
    feature::{Layer, swap_axes},
    hints::{Axes, Hints, Renaming},
    limits,
    report::{Report, mention, quoted},
    sheet::{Sheet, is_workbook},
    text,
    unzip::Zip,
};

pub(crate) fn read(bytes: &[u8], hints: &Hints, report: &mut Report) -> Result<Vec<Layer>> {
    if detect::container(bytes) != Container::Zip {
        return Ok(vec![read_plain(bytes, hints, report)?]);
    }
    let mut zip = Zip::open(bytes)?;
    if is_workbook(&mut zip) {
        return Ok(vec![table::read(hints, report, |header, report| {
            Sheet::read(bytes, hints, header, report)
        })?]);
    }
    let (names, hints) = archive::choose(&mut zip, hints, report)?;
    let mut layers: Vec<Layer> = Vec::new();
    for name in names {
        let content = zip.read(&name)?.unwrap_or_default();
        let layer = match name.strip_suffix(".shp") {
            Some(stem) => shp::read(&content, |ending| zip.read(&format!("{stem}.{ending}")), &hints, report)
                .and_then(|layer| as_hinted(layer, &hints)),
            None => read_plain(&content, &hints, report),
        };
        layers.push(layer.with_context(|| format!("in {}", name.escape_debug()))?);
        report.file.layers.push(name);
        limits::check_features(layers.iter().map(|layer| layer.features.len()).sum())?;
    }
    report.file.format += " in a zip";
    Ok(layers)
}

/// A file that is not a zip.
fn read_plain(bytes: &[u8], hints: &Hints, report: &mut Report) -> Result<Layer> {
    if detect::container(bytes) == Container::Sqlite {
        return as_hinted(gpkg::read(bytes, hints, report)?, hints);
    }
    let text = text::decode(bytes, hints.encoding.as_deref(), report)?;
    let (format, layer) = match detect::syntax(&text)? {
        Syntax::Json => ("GeoJSON", geojson::read(&text)?),
        Syntax::Xml
            if text
                .trim_start()
                .get(..14)
                .is_some_and(|start| start.eq_ignore_ascii_case("<!doctype html")) =>
        {
            return Err(detect::foreign_xml("html"));
        }
        Syntax::Xml => {
            let document = Document::parse(text.as_bytes())?;
            match document.root().name() {
                "kml" | "Document" | "Folder" => ("KML", kml::read(document.root(), report)?),
                "gpx" => ("GPX", gpx::read(document.root(), hints, report)?),
                other => return Err(detect::foreign_xml(other)),
            }
        }
        Syntax::Table => {
            refuse_layer("CSV", hints)?;
            return table::read(hints, report, |header, report| {
                Sheet::from_csv(&text, hints, header, report)
            });
        }
    };
    if format != "GPX" {
        refuse_layer(format, hints)?;
    }
    mention(&mut report.file.format, format);
    as_hinted(layer, hints)
}

/// Taking the whole file would take more than was asked for.
fn refuse_layer(format: &str, hints: &Hints) -> Result<()> {
    match &hints.layer {
        Some(layer) => bail!("there is no layer {}: {format} is read whole", quoted(layer)),
        None => Ok(()),
    }
}

/// Renames the properties and swaps the axes, where that is asked for. A table does both as it is read.
fn as_hinted(mut layer: Layer, hints: &Hints) -> Result<Layer> {
    if hints.axes == Some(Axes::LatLon) {
        layer.features.iter_mut().flat_map(|feature| &mut feature.geometry).for_each(swap_axes);
    }
    let renaming = Renaming::of(hints)?;
    if renaming.is_empty() {
        return Ok(layer);
    }
    let names: std::collections::BTreeSet<_> =
        layer.features.iter().flat_map(|feature| feature.properties.keys()).collect();
    renaming.check(&Vec::from_iter(names))?;
    for feature in &mut layer.features {
        let renamed = std::mem::take(&mut feature.properties)
            .into_iter()
            .map(|(name, value)| (renaming.apply(&name).unwrap_or(name), value));
        feature.properties = renamed.filter(|(name, _)| !name.is_empty()).collect();
    }
    Ok(layer)
}
