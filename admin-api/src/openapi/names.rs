//! Refers by name to schemas that utoipa writes in place, so that a generated client has one type for
//! each thing, and can follow the recursion of a geometry.

use serde_json::{Value, json};

use super::bodies::reference;

pub fn assign(schemas: &mut Value) {
    let names: Vec<String> = schemas.as_object().into_iter().flat_map(|all| all.keys().cloned()).collect();
    for (page, item) in names.iter().filter_map(|name| Some((name, name.strip_prefix("Page_")?))) {
        schemas[page]["properties"]["items"]["items"] = reference(item);
    }
    let (mut choices, mut mapping) = (Vec::new(), json!({}));
    for choice in schemas["Geometry"]["oneOf"].as_array().cloned().unwrap_or_default() {
        let kind = choice["properties"]["type"]["enum"][0].as_str().unwrap_or_default().to_owned();
        mapping[&kind] = reference(&kind)["$ref"].take();
        choices.push(reference(&kind));
        schemas[kind] = choice;
    }
    schemas["Geometry"]["oneOf"] = choices.into();
    schemas["Geometry"]["discriminator"] = json!({"propertyName": "type", "mapping": mapping});
}
