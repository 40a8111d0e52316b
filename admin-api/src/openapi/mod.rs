//! The OpenAPI document: what the handlers declare, and what the layers add to each of them.

mod bodies;
mod names;

use axum::http::Method;
use serde_json::{Map, Value, json};
use utoipa::OpenApi;

use crate::{
    error::{self, Problem},
    layers::{BASE, idempotency},
    resources,
    role::Role,
    schema::name_of,
};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "mcx",
        description = "Provisions and watches mcx, the MCPTT, MCData and MCVideo server for emergency alerts, geofences, affiliation \
            and functional aliases.\n\nMake the first token with `mcx-admin token create`. The caller chooses each `{id}`. Unknown \
            fields and parameters are refused by name. Every answer has an `X-Request-Id`, which is the request's own if it had one.",
        license(name = "GPL-2.0-or-later")
    ),
    components(schemas(Problem))
)]
struct Base;

pub fn document() -> Value {
    let mut document = json!(Base::openapi().nest(BASE, resources::router().into_openapi()));
    document["components"]["securitySchemes"] = json!({"bearer": {"type": "http", "scheme": "bearer"}});
    document["security"] = json!([{"bearer": []}]);
    bodies::describe(&mut document);
    names::assign(&mut document["components"]["schemas"]);
    let schemas = document["components"]["schemas"].clone();
    for (path, operations) in document["paths"].as_object_mut().into_iter().flatten() {
        let has_entity_tag = !operations["patch"].is_null();
        for (method, operation) in operations.as_object_mut().into_iter().flatten() {
            let method: Method = method.to_uppercase().parse().unwrap_or_default();
            complete(operation, &method, path.trim_start_matches(BASE), has_entity_tag);
            add_examples(operation, path.trim_start_matches(BASE), &schemas);
        }
    }
    document["components"]["responses"] = ERRORS
        .iter()
        .map(|&(status, name, description)| (name.to_owned(), error_response(status, description)))
        .collect();
    document
}

const ERRORS: [(u16, &str, &str); 10] = [
    (400, "BadRequest", "A parameter or the body cannot be read."),
    (401, "Unauthorized", "The token is missing, unknown, revoked or expired."),
    (403, "Forbidden", "The caller's role does not allow this."),
    (404, "NotFound", "The path names something that does not exist."),
    (409, "Conflict", "It is in use, its URI is taken, or the present state does not allow it."),
    (412, "PreconditionFailed", "It is not as `If-Match` or `If-None-Match` expects."),
    (413, "TooLarge", "The body is over this operation's size limit."),
    (422, "Invalid", "A field's value cannot be accepted; `field` names it."),
    (429, "TooManyRequests", "The caller is over its rate limit; see `Retry-After`."),
    (503, "Unavailable", "The database or the nodes cannot be reached, or the time limit has passed."),
];

fn error_response(status: u16, description: &str) -> Value {
    let example = Problem::new(status.try_into().unwrap_or_default(), description);
    json!({"description": description, "content": {error::MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}, "example": example}}})
}

/// Adds the role, the headers and the errors that follow from the operation's method and path.
fn complete(operation: &mut Value, method: &Method, path: &str, has_entity_tag: bool) {
    let (writes, has_body, is_idempotent) =
        (!method.is_safe(), !operation["requestBody"].is_null(), idempotency::applies(method, path));
    let text = operation["description"].as_str().unwrap_or_default();
    operation["description"] =
        format!("{text}\n\nNeeds the role `{}`.", Role::needed(method, path).name()).trim_start().into();
    for (status, name, _) in ERRORS {
        let applies = match status {
            404 => path.contains('{'),
            409 => writes,
            412 => writes && has_entity_tag,
            413 | 422 => has_body || is_idempotent,
            _ => true,
        };
        if applies {
            operation["responses"][status.to_string()] =
                json!({"$ref": format!("#/components/responses/{name}")});
        }
    }
    if has_entity_tag && !writes {
        operation["responses"]["304"] = json!({"description": "It still has the `ETag` in `If-None-Match`."});
    }
    for status in ["200", "201"] {
        if has_entity_tag && let Some(response) = operation["responses"].get_mut(status) {
            response["headers"]["ETag"] =
                json!({"description": "For `If-Match`.", "required": true, "schema": {"type": "string"}});
        }
    }
    let headers = [
        (has_entity_tag && writes, "If-Match", "Only if it still has this `ETag`."),
        (
            has_entity_tag && matches!(*method, Method::GET | Method::PUT),
            "If-None-Match",
            "Only if it does not have this `ETag`; `*` for only if it does not exist.",
        ),
        (
            is_idempotent,
            idempotency::HEADER,
            "For a day, a repeat with this key gets the first answer and does nothing.",
        ),
    ];
    let mut parameters = operation["parameters"].as_array().cloned().unwrap_or_default();
    for (_, name, description) in headers.into_iter().filter(|(applies, ..)| *applies) {
        let schema = match name {
            idempotency::HEADER => json!({"type": "string", "minLength": 1, "maxLength": 255}),
            _ => json!({"type": "string"}),
        };
        parameters.push(json!({"name": name, "in": "header", "description": description, "schema": schema}));
    }
    operation["parameters"] = parameters.into();
}

/// The id that the examples of bodies use for each kind of thing.
const EXAMPLE_IDS: [(&str, &str); 10] = [
    ("/alert-rules/", "emergency"),
    ("/users/", "ann"),
    ("/groups/", "yard"),
    ("/functional-aliases/", "driver-4711"),
    ("/areas/", "km-12"),
    ("/lines/", "valley-line"),
    ("/location-profiles/", "default"),
    ("/alerts/", "064bf1a2c3d4e5f601234567"),
    ("/tokens/", "oss"),
    ("/webhooks/", "oss"),
];

fn add_examples(operation: &mut Value, path: &str, schemas: &Value) {
    for parameter in operation["parameters"].as_array_mut().into_iter().flatten() {
        if parameter["in"] == "path" {
            let path = if parameter["name"] == "user" { "/users/" } else { path };
            parameter["example"] =
                EXAMPLE_IDS.iter().find(|(root, _)| path.starts_with(root)).map(|(_, id)| *id).into();
        }
    }
    let mut contents = Vec::new();
    for (name, part) in operation.as_object_mut().into_iter().flatten() {
        match &**name {
            "requestBody" => contents.extend(part.get_mut("content")),
            "responses" => contents.extend(
                part.as_object_mut()
                    .into_iter()
                    .flat_map(Map::values_mut)
                    .filter_map(|response| response.get_mut("content")),
            ),
            _ => {}
        }
    }
    for content in contents.into_iter().filter_map(Value::as_object_mut).flat_map(Map::values_mut) {
        if content.get("example").is_none()
            && let Some(found) = example(&content["schema"], schemas)
        {
            content["example"] = found;
        }
    }
}

/// An example of a schema, put together from those of its parts.
fn example(schema: &Value, schemas: &Value) -> Option<Value> {
    if let Some(own) = schema["examples"].get(0).or(schema.get("example")) {
        return Some(own.clone());
    }
    if let Some(name) = name_of(schema) {
        return example(&schemas[name], schemas);
    }
    if let Some(parts) = schema["allOf"].as_array() {
        let members = parts.iter().filter_map(|part| example(part, schemas)?.as_object().cloned());
        return Some(members.flatten().collect::<Map<_, _>>().into());
    }
    match schema["properties"].as_object() {
        Some(properties) => Some(
            properties
                .iter()
                .map(|(name, part)| (name.clone(), example(part, schemas).unwrap_or_default()))
                .collect(),
        ),
        None => Some(json!([example(schema.get("items")?, schemas)?])),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    #[test]
    fn the_committed_document_is_current() {
        let committed: Value = serde_json::from_str(include_str!("../../../openapi/openapi.json")).unwrap();
        assert!(
            committed == super::document(),
            "run: cargo run --bin mcx-admin -- openapi > openapi/openapi.json"
        );
    }

    #[test]
    fn every_operation_has_examples_and_errors() {
        let document = super::document();
        for operation in document["paths"]
            .as_object()
            .unwrap()
            .values()
            .flat_map(|path| path.as_object().unwrap().values())
        {
            let parts =
                operation["responses"].as_object().unwrap().values().chain([&operation["requestBody"]]);
            for content in
                parts.filter_map(|part| part["content"].as_object()).flat_map(|contents| contents.values())
            {
                assert!(!content["example"].is_null(), "{} lacks an example", operation["operationId"]);
            }
            for parameter in operation["parameters"].as_array().unwrap() {
                assert!(parameter["in"] != "path" || parameter["example"].is_string(), "{parameter}");
            }
            assert!(operation["responses"]["401"].is_object() && operation["summary"].is_string());
        }
    }
}
