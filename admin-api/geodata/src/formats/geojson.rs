//! GeoJSON (RFC 7946), sequences of it (RFC 8142), and the `crs` member of its 2008 form.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value, value::RawValue};

use crate::{
    feature::{Feature, Layer, NO_GEOMETRY},
    limits,
};

const NOT_JSON: &str = "the file is not valid JSON";

/// Features are parsed one by one, since a tree of the whole file takes ten times its size.
pub(super) fn read(text: &str) -> Result<Layer> {
    let mut layer = Layer { features: Vec::new(), crs: None };
    for part in text.split('\x1e') {
        for root in serde_json::Deserializer::from_str(part).into_iter::<&RawValue>() {
            for item in items(root.context(NOT_JSON)?, &mut layer)? {
                let item: Value = serde_json::from_str(item.get()).context(NOT_JSON)?;
                for object in [&item, &item["geometry"]] {
                    note_crs(&object["crs"], &mut layer)?;
                }
                layer.features.push(feature(item));
                limits::check_features(layer.features.len())?;
            }
        }
    }
    Ok(layer)
}

/// The features or geometries in `root`.
fn items<'a>(root: &'a RawValue, layer: &mut Layer) -> Result<Vec<&'a RawValue>> {
    const NO_TYPE: &str = "this JSON is not GeoJSON: it has no \"type\"";
    let members =
        |object: &'a RawValue| serde_json::from_str::<BTreeMap<String, &RawValue>>(object.get()).ok();
    let array = |array: &'a RawValue| serde_json::from_str::<Vec<&RawValue>>(array.get()).ok();
    let Some(object) = members(root) else {
        let has_type = |item: &&'a RawValue| members(item).is_some_and(|item| item.contains_key("type"));
        return array(root).filter(|items| items.iter().all(has_type)).context(NO_TYPE);
    };
    let member = |name: &str| object.get(name).and_then(|raw| serde_json::from_str::<Value>(raw.get()).ok());
    note_crs(&member("crs").unwrap_or_default(), layer)?;
    let (kind, features) =
        (member("type").unwrap_or_default(), object.get("features").and_then(|raw| array(raw)));
    match (kind.as_str(), features) {
        (Some("FeatureCollection"), Some(features)) => Ok(features),
        (Some("FeatureCollection"), None) => bail!("the FeatureCollection has no array of features"),
        (Some("Topology"), _) => bail!("this is TopoJSON; convert it to GeoJSON"),
        (Some(kind), Some(_)) => {
            bail!("it has features, but its type is {kind:?}, not \"FeatureCollection\"")
        }
        (Some(_), None) => Ok(vec![root]),
        (None, Some(_)) if object.contains_key("geometryType") => {
            bail!("this is Esri JSON; ask the service for f=geojson")
        }
        (None, _) => bail!(NO_TYPE),
    }
}

fn note_crs(crs: &Value, layer: &mut Layer) -> Result<()> {
    let properties = &crs["properties"];
    let named = match (crs.as_str().or(properties["name"].as_str()), &properties["code"]) {
        _ if crs.is_null() => return Ok(()),
        (Some(name), _) => name.to_owned(),
        (None, Value::Number(code)) => format!("EPSG:{code}"),
        _ => bail!("the file's \"crs\" names no coordinate system"),
    };
    if *layer.crs.get_or_insert_with(|| named.clone()) != named {
        bail!("the features are in more than one coordinate system");
    }
    Ok(())
}

fn feature(mut item: Value) -> Feature {
    let mut properties = Map::new();
    if item["type"] == "Feature" {
        if let Value::Object(given) = item["properties"].take() {
            properties = given;
        }
        if !item["id"].is_null() {
            properties.entry("id").or_insert(item["id"].take());
        }
        item = item["geometry"].take();
    }
    let geometry = match item {
        Value::Null => Err(NO_GEOMETRY.to_owned()),
        item => serde_json::from_value(item).map_err(|error| format!("its geometry is not GeoJSON: {error}")),
    };
    Feature { properties, geometry }
}
