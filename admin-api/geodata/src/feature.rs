//! What every reader of a GIS format gives.

use mcx_geofence::Geometry;
use serde_json::{Map, Value};

use crate::names::column_name;

pub(crate) const NO_GEOMETRY: &str = "it has no geometry";

#[derive(Debug, Clone, PartialEq)]
pub struct Feature {
    /// The feature's own id, where it has one, is the property `id`. The radius of a circle is `radius`.
    pub properties: Map<String, Value>,
    /// In WGS 84 degrees, or why it is unusable.
    pub geometry: Result<Geometry, String>,
}

impl Feature {
    /// A property that is not empty, whatever the case of its name.
    pub fn value(&self, name: &str) -> Option<&Value> {
        let alike = || {
            let wanted = column_name(name);
            self.properties.iter().find(|(found, _)| column_name(found) == wanted).map(|(_, value)| value)
        };
        let is_empty =
            |value: &Value| value.is_null() || value.as_str().is_some_and(|text| text.trim().is_empty());
        self.properties.get(name).or_else(alike).filter(|value| !is_empty(value))
    }

    /// The same as text.
    pub fn property(&self, name: &str) -> Option<String> {
        self.value(name)
            .map(|value| value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned()))
    }

    /// How a message names it. `index` is its place in the file, from 0.
    pub fn title(&self, index: usize) -> String {
        let name = self.property("name").or_else(|| self.property("id"));
        format!(
            "feature {}{}",
            index + 1,
            name.map(|name| format!(" {}", crate::report::quoted(&name))).unwrap_or_default()
        )
    }
}

/// Features in the coordinates of the system that their file names, if it names one.
pub(crate) struct Layer {
    pub(crate) features: Vec<Feature>,
    pub(crate) crs: Option<String>,
}

/// One geometry of the simplest type that holds them all.
pub(crate) fn combined(mut parts: Vec<Geometry>) -> Result<Geometry, String> {
    if parts.len() < 2 {
        return parts.pop().ok_or_else(|| NO_GEOMETRY.to_owned());
    }
    let first = std::mem::discriminant(&parts[0]);
    let is_simple =
        matches!(parts[0], Geometry::Point { .. } | Geometry::LineString { .. } | Geometry::Polygon { .. });
    if !is_simple || parts.iter().any(|part| std::mem::discriminant(part) != first) {
        return Ok(Geometry::GeometryCollection { geometries: parts });
    }
    let (mut points, mut lines, mut polygons) = (Vec::new(), Vec::new(), Vec::new());
    for part in parts {
        match part {
            Geometry::Point { coordinates } => points.push(coordinates),
            Geometry::LineString { coordinates } => lines.push(coordinates),
            Geometry::Polygon { coordinates } => polygons.push(coordinates),
            _ => {}
        }
    }
    Ok(match (points.is_empty(), lines.is_empty()) {
        (false, _) => Geometry::MultiPoint { coordinates: points },
        (_, false) => Geometry::MultiLineString { coordinates: lines },
        _ => Geometry::MultiPolygon { coordinates: polygons },
    })
}

/// Turns latitude and longitude round.
pub(crate) fn swap_axes(geometry: &mut Geometry) {
    geometry.each_position(&mut |position| {
        if let [first, second, ..] = &mut position[..] {
            std::mem::swap(first, second);
        }
    });
}
