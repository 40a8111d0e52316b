//! Reads the files that operators have: GIS exports, recorded rides and spreadsheets.
//!
//! A format is told by its content, never by its name. Where a file is ambiguous, it is refused with
//! the reason and the remedy.
#![forbid(unsafe_code)]

mod archive;
mod crs;
mod geojson;
mod kml;
pub mod sheet;
mod shp;
pub mod text;
pub mod trace;
mod wkt;

use anyhow::{Result, bail};
use mcx_geofence::Geometry;
use serde_json::{Map, Value};

use crate::crs::Crs;

#[derive(Debug, Clone, PartialEq)]
pub struct Feature {
    /// The feature's own id, where it has one, is the property `id`.
    pub properties: Map<String, Value>,
    /// In WGS 84 degrees, or why it is unusable.
    pub geometry: Result<Geometry, String>,
}

impl Feature {
    /// A property as text, whatever the case of its name.
    pub fn property(&self, name: &str) -> Option<String> {
        let alike = || {
            self.properties.iter().find(|(found, _)| sheet::column_name(found) == sheet::column_name(name))
        };
        match self.properties.get(name).or_else(|| alike().map(|(_, value)| value))? {
            Value::String(text) => Some(text.trim().to_owned()).filter(|text| !text.is_empty()),
            Value::Null => None,
            other => Some(other.to_string()),
        }
    }
}

/// What a file does not say about itself.
#[derive(Debug, Clone, Default)]
pub struct Hints {
    /// Such as `windows-1252`, for text that is not Unicode.
    pub encoding: Option<String>,
    /// Such as `EPSG:2154`. It overrides what the file names.
    pub crs: Option<String>,
}

/// Features in the coordinates of the system that their file names, if it names one.
struct Layer {
    features: Vec<Feature>,
    crs: Option<String>,
}

/// The features of GeoJSON, KML, KMZ, a zipped shapefile, or CSV with WKT.
pub fn read_features(bytes: &[u8], hints: &Hints) -> Result<Vec<Feature>> {
    let layers =
        if bytes.starts_with(b"PK") { archive::read(bytes, hints)? } else { vec![read_text(bytes, hints)?] };
    let mut all = Vec::new();
    for Layer { mut features, crs } in layers {
        match hints.crs.as_ref().or(crs.as_ref()) {
            Some(name) => {
                let crs = Crs::named(name)?;
                crs.check_plausible(&mut features)?;
                crs.convert(&mut features);
            }
            None => crs::check_degrees(&mut features)?,
        }
        all.append(&mut features);
    }
    if all.is_empty() { bail!("the file has no features") } else { Ok(all) }
}

fn read_text(bytes: &[u8], hints: &Hints) -> Result<Layer> {
    if bytes.starts_with(&[0, 0, 0x27, 0x0a]) {
        bail!("this is a bare .shp file; zip it together with its .dbf and .prj");
    }
    let text = text::decode(bytes, hints.encoding.as_deref())?;
    match text.trim_start().chars().next() {
        None => bail!("the file is empty"),
        Some('{' | '[') => geojson::read(&text),
        Some('<') => kml::read(&text),
        Some(_) => wkt::read(&text),
    }
}
