//! Makes the schemas of request bodies say what [`crate::extract`] does: unknown fields are refused,
//! null counts as absent, and a merge patch may leave out anything.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};

use crate::schema::{name_of, resolve};

/// GeoJSON allows foreign members (RFC 7946 §6.1).
const OPEN: &str = "Geometry";

pub fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

/// Adds the names of the schemas that `part` refers to, directly or not.
fn reach(part: &Value, schemas: &Value, names: &mut BTreeSet<String>) {
    match (name_of(part), part) {
        (Some(name), _) if names.insert(name.to_owned()) => reach(&schemas[name], schemas, names),
        (None, Value::Object(members)) => members.values().for_each(|member| reach(member, schemas, names)),
        (None, Value::Array(items)) => items.iter().for_each(|item| reach(item, schemas, names)),
        _ => {}
    }
}

fn allow_null(schema: &mut Value) {
    let nothing = json!({"type": "null"});
    match &schema["type"] {
        Value::String(kind) => schema["type"] = json!([kind, "null"]),
        Value::Array(_) => {}
        _ if schema["oneOf"].as_array().is_some_and(|choices| choices.contains(&nothing)) => {}
        _ => *schema = json!({"oneOf": [schema, nothing]}),
    }
}

fn close(schema: &mut Value) {
    let required = schema["required"].as_array().cloned().unwrap_or_default();
    if let Some(properties) = schema.get_mut("properties").and_then(Value::as_object_mut) {
        let optional = properties.iter_mut().filter(|(name, _)| !required.contains(&json!(name)));
        optional.for_each(|(_, property)| allow_null(property));
        schema["additionalProperties"] = false.into();
    }
    schema.get_mut("oneOf").and_then(Value::as_array_mut).into_iter().flatten().for_each(close);
}

fn patch(schema: &Value, schemas: &Value) -> Value {
    let resolved = resolve(schema, schemas);
    let Some(properties) = resolved["properties"].as_object() else {
        // A patch may turn one of several shapes into another, so only the result can be judged.
        return if resolved["oneOf"].is_array() { json!({"type": "object"}) } else { schema.clone() };
    };
    let mut properties: Map<_, _> =
        properties.iter().map(|(name, property)| (name.clone(), patch(property, schemas))).collect();
    properties.values_mut().for_each(allow_null);
    json!({"type": "object", "properties": properties, "additionalProperties": false})
}

pub fn describe(document: &mut Value) {
    let (mut schemas, mut names) = (document["components"]["schemas"].take(), BTreeSet::new());
    let mut resources = Vec::new();
    for operations in document["paths"].as_object_mut().into_iter().flat_map(Map::values_mut) {
        for operation in operations.as_object().into_iter().flat_map(Map::values) {
            reach(&operation["requestBody"], &schemas, &mut names);
        }
        let whole = name_of(&operations["put"]["requestBody"]["content"]["application/json"]["schema"]);
        if let Some(name) = whole.filter(|_| operations["patch"].is_object()).map(str::to_owned) {
            operations["patch"]["requestBody"]["content"]["application/merge-patch+json"]["schema"] =
                reference(&format!("{name}Patch"));
            resources.push(name);
        }
    }
    schemas["Services"]["minItems"] = 1.into();
    let sections =
        schemas["Configuration"]["properties"].as_object_mut().into_iter().flat_map(Map::values_mut);
    sections.for_each(|section| section["propertyNames"] = reference("Id"));
    names.iter().filter(|name| *name != OPEN).for_each(|name| close(&mut schemas[name]));
    for name in resources {
        schemas[&name]["properties"]["id"] = json!({"type": "string", "readOnly": true,
            "description": "What `GET` gives may be sent back, so the id in the path may be repeated here."});
        let mut partial = patch(&schemas[&name], &schemas);
        partial["properties"]["id"] = schemas[&name]["properties"]["id"].clone();
        partial["examples"] = schemas[&name]["examples"].clone();
        schemas[format!("{name}Patch")] = partial;
    }
    document["components"]["schemas"] = schemas;
}
