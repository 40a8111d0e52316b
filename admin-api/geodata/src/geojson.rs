//! GeoJSON (RFC 7946), and the `crs` member of its 2008 form.

use anyhow::{Context, Result, bail};
use serde_json::{Map, Value};

use crate::{Feature, Layer};

pub(crate) fn read(text: &str) -> Result<Layer> {
    let mut root: Value = serde_json::from_str(text).context("the file is not valid JSON")?;
    let mut crs = crs_name(&root)?;
    let items = match (root["type"].as_str(), root["features"].is_array()) {
        (Some("FeatureCollection"), true) => {
            std::mem::take(root["features"].as_array_mut().context("features is no array")?)
        }
        (Some("FeatureCollection"), false) => bail!("the FeatureCollection has no array of features"),
        (Some("Topology"), _) => bail!("this is TopoJSON; convert it to GeoJSON"),
        (Some(kind), true) => bail!("it has features, but its type is {kind:?}, not \"FeatureCollection\""),
        (Some(_), false) => vec![root],
        (None, _) => match root {
            Value::Array(items) if items.iter().all(|item| item["type"].is_string()) => items,
            _ => bail!("this JSON is not GeoJSON: it has no \"type\""),
        },
    };
    for named in items
        .iter()
        .flat_map(|item| [item, &item["geometry"]])
        .filter_map(|object| crs_name(object).transpose())
    {
        let named = named?;
        if *crs.get_or_insert_with(|| named.clone()) != named {
            bail!("the features are in more than one coordinate system");
        }
    }
    Ok(Layer { features: items.into_iter().map(feature).collect(), crs })
}

fn crs_name(object: &Value) -> Result<Option<String>> {
    let (crs, properties) = (&object["crs"], &object["crs"]["properties"]);
    Ok(match (crs.as_str().or(properties["name"].as_str()), &properties["code"]) {
        _ if crs.is_null() => None,
        (Some(name), _) => Some(name.to_owned()),
        (None, Value::Number(code)) => Some(format!("EPSG:{code}")),
        _ => bail!("the file's \"crs\" names no coordinate system"),
    })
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
        Value::Null => Err("it has no geometry".to_owned()),
        item => serde_json::from_value(item).map_err(|error| format!("its geometry is not GeoJSON: {error}")),
    };
    Feature { properties, geometry }
}
