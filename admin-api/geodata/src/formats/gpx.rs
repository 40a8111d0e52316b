//! GPX 1.0 and 1.1, which is always in WGS 84.

use anyhow::Result;
use mcx_geofence::{Geometry, Position};
use mcx_wire::xml::Element;
use serde_json::Map;

use crate::{
    feature::{Feature, Layer, combined},
    hints::Hints,
    limits, number,
    report::Report,
};

/// The layers as GDAL names them, and the elements of their features.
const LAYERS: [(&str, &str); 3] = [("tracks", "trk"), ("routes", "rte"), ("waypoints", "wpt")];

/// Tracks and routes are lines. Waypoints beside them are read only when asked for.
pub(super) fn read(root: Element<'_>, hints: &Hints, report: &mut Report) -> Result<Layer> {
    let mut layers: Vec<_> =
        LAYERS.into_iter().filter(|(_, element)| root.child(element).is_some()).collect();
    if hints.layer.is_some() {
        let names: Vec<&str> = layers.iter().map(|(name, _)| *name).collect();
        layers = vec![layers[hints.choose_layer("layer", &names)?]];
    } else if layers.len() > 1 && layers.pop_if(|(name, _)| *name == "waypoints").is_some() {
        report
            .warnings
            .add("layers", "its waypoints are left out; set the option layer to waypoints to read them");
    }
    report.file.layers.extend(layers.iter().map(|(name, _)| (*name).to_owned()));
    limits::check_features(root.children().count())?;
    if root.all("trkseg").any(|segment| segment.all("trkpt").count() == 1) {
        report.warnings.add("positions", "segments of a track that have a single fix are left out");
    }
    let elements = root.children().filter(|child| layers.iter().any(|(_, element)| *element == child.name()));
    Ok(Layer { features: elements.map(feature).collect(), crs: None })
}

fn feature(element: Element<'_>) -> Feature {
    let own = |name: &str| Some((name.to_owned(), element.child(name)?.text().into()));
    let properties: Map<_, _> =
        ["name", "desc", "cmt", "type", "number"].into_iter().filter_map(own).collect();
    let line = |path: Element<'_>, point: &str| {
        Ok(Geometry::LineString { coordinates: path.all(point).map(position).collect::<Result<_, _>>()? })
    };
    let geometry = match element.name() {
        "wpt" => position(element).map(|coordinates| Geometry::Point { coordinates }),
        "rte" => line(element, "rtept"),
        _ => {
            // A logger starts a segment whenever it has found its position again, even for one fix.
            let segments = element.all("trkseg").filter(|segment| segment.all("trkpt").nth(1).is_some());
            segments.map(|segment| line(segment, "trkpt")).collect::<Result<_, String>>().and_then(combined)
        }
    };
    Feature { properties, geometry }
}

pub(crate) fn position(point: Element<'_>) -> Result<Position, String> {
    ["lon", "lat"].into_iter().map(|name| number::small(&point.attribute(name).unwrap_or_default())).collect()
}
