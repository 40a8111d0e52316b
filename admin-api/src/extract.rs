//! Reads requests strictly, with errors that name the field.

use std::ops::RangeInclusive;

use axum::{
    body::Bytes,
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use mcx_model::Invalid;
use mcx_wire::location::Fix;
use serde::de::DeserializeOwned;
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    error::{Problem, Result},
    schema::unknown_null,
};

/// Reads a JSON object. A field that is unknown is refused by name, and null counts as absent.
pub fn strictly<T: DeserializeOwned + ToSchema>(mut value: Value) -> Result<T> {
    if !value.is_object() {
        return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "a JSON object is expected"));
    }
    check_nulls::<T>(&value)?;
    drop_nulls(&mut value);
    make_whole(&mut value);
    let mut unknown = None;
    let mut note =
        |path: serde_ignored::Path<'_>| unknown = unknown.take().or(Some(path.to_string().replace(".?", "")));
    let result = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(value, &mut note));
    if let Some(field) = unknown {
        return Err(unknown_field(field).into());
    }
    result.map_err(|error| {
        let (path, reason) = (error.path().to_string(), error.inner().to_string());
        match reason.strip_prefix("missing field `").and_then(|name| name.strip_suffix('`')) {
            Some(name) => {
                Invalid::new(format!("{path}.{name}").trim_start_matches('.'), "is required").into()
            }
            None => Invalid::new(path, reason).into(),
        }
    })
}

pub fn check_range(
    field: &str,
    value: Option<impl Into<f64>>,
    range: RangeInclusive<f64>,
) -> Result<(), Invalid> {
    match value.map(Into::into) {
        Some(value) if !range.contains(&value) => {
            Err(Invalid::new(field, format!("must be {} to {}", range.start(), range.end())))
        }
        _ => Ok(()),
    }
}

/// Checks the fields of a position that a request gives.
pub fn check_fix(fix: &Fix) -> Result<(), Invalid> {
    check_range("latitude", Some(fix.latitude), -90.0..=90.0)?;
    check_range("longitude", Some(fix.longitude), -180.0..=180.0)?;
    check_range("accuracy_m", fix.accuracy_m, 0.0..=2_000_000.0)?;
    check_range("speed_kmh", fix.speed_kmh, 0.0..=65_535.0)?;
    check_range("heading_deg", fix.heading_deg, 0.0..=360.0)
}

fn unknown_field(field: String) -> Invalid {
    Invalid::new(field, "there is no such field")
}

/// Refuses a misspelt field that is set to null, which would otherwise be dropped without a word.
pub fn check_nulls<T: ToSchema>(value: &Value) -> Result<(), Invalid> {
    unknown_null::<T>(value).map(unknown_field).map_or(Ok(()), Err)
}

/// In JSON Schema 5.0 is an integer, and some languages write every number so.
fn make_whole(value: &mut Value) {
    match value.as_f64() {
        Some(number) if number.fract() == 0.0 && number.abs() < 1e15 => *value = (number as i64).into(),
        _ => value.as_object_mut().into_iter().flat_map(|members| members.values_mut()).for_each(make_whole),
    }
}

pub fn drop_nulls(value: &mut Value) {
    if let Value::Object(members) = value {
        members.retain(|_, member| !member.is_null());
        members.values_mut().for_each(drop_nulls);
    }
}

/// A JSON body, whatever its `Content-Type`, since `curl -d` sends another.
pub struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + ToSchema> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        strictly(RawBody::from_request(request, state).await?.0).map(Self)
    }
}

/// A JSON body with its nulls.
pub struct RawBody(pub Value);

impl<S: Send + Sync> FromRequest<S> for RawBody {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self> {
        let bytes = Bytes::from_request(request, state)
            .await
            .map_err(|rejection| Problem::new(rejection.status(), rejection.body_text()))?;
        let json = serde_json::from_slice(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes));
        json.map(Self).map_err(|error| {
            Problem::new(StatusCode::BAD_REQUEST, format!("the body is not valid JSON: {error}"))
        })
    }
}

/// Path parameters. A bad one is a 400 that says what an id looks like.
pub struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Self(path.0))
            .map_err(|rejection| Problem::about(StatusCode::BAD_REQUEST, "id", rejection.body_text()))
    }
}

/// The variant of an enum that JSON calls `name`, for the command line.
pub fn by_name<T: DeserializeOwned>(name: &str) -> serde_json::Result<T> {
    serde_json::from_value(name.into())
}
