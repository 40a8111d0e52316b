//! Reads the JSON schemas that request types declare.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, Mutex, PoisonError},
};

use serde_json::{Value, json};
use utoipa::ToSchema;

pub fn name_of(schema: &Value) -> Option<&str> {
    schema["$ref"].as_str()?.rsplit('/').next()
}

/// What a schema stands for, past references and past the choice of null.
pub fn resolve<'a>(schema: &'a Value, schemas: &'a Value) -> &'a Value {
    match (name_of(schema), schema["oneOf"].as_array().map(Vec::as_slice)) {
        (Some(name), _) => resolve(&schemas[name], schemas),
        (_, Some([value, null])) if null["type"] == "null" => resolve(value, schemas),
        _ => schema,
    }
}

/// The schema of `T` and those that it refers to, by name.
fn schemas_of<T: ToSchema>() -> Arc<Value> {
    static KNOWN: LazyLock<Mutex<HashMap<String, Arc<Value>>>> = LazyLock::new(Mutex::default);
    let collect = || {
        let mut all = vec![(T::name().into_owned(), T::schema())];
        T::schemas(&mut all);
        Arc::new(all.into_iter().map(|(name, schema)| (name, json!(schema))).collect())
    };
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    known.entry(T::name().into_owned()).or_insert_with(collect).clone()
}

/// The path of a null in `value` that is no field of `T`.
pub fn unknown_null<T: ToSchema>(value: &Value) -> Option<String> {
    let schemas = schemas_of::<T>();
    find_unknown_null(value, &schemas[&*T::name()], &schemas)
}

fn find_unknown_null(value: &Value, schema: &Value, schemas: &Value) -> Option<String> {
    let properties = resolve(schema, schemas)["properties"].as_object()?;
    value.as_object()?.iter().find_map(|(name, member)| match properties.get(name) {
        Some(property) => find_unknown_null(member, property, schemas).map(|path| format!("{name}.{path}")),
        None => member.is_null().then(|| name.clone()),
    })
}
