//! A row as a JSON object, which is how the procedures read it.
//!
//! Postgres's `row_to_json` gives the same, but is the slowest part of loading a whole table.

use std::error::Error;

use mcx_wire::time_text::TimeText;
use serde::Serialize;
use tokio_postgres::{
    Row,
    types::{FromSql, Type},
};

/// The text of a `jsonb` value.
struct Json<'a>(&'a str);

impl<'a> FromSql<'a> for Json<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn Error + Sync + Send>> {
        let text = raw.strip_prefix(&[1]).ok_or("the version of jsonb is unknown")?;
        Ok(Self(std::str::from_utf8(text)?))
    }

    fn accepts(kind: &Type) -> bool {
        *kind == Type::JSONB
    }
}

/// Replaces what `json` holds. A column is left out if it is NULL, an infinite time, or of a type that
/// only a later schema has; and so is the id, unless that is wanted.
pub fn write_json(row: &Row, with_id: bool, json: &mut Vec<u8>) {
    json.clear();
    json.push(b'{');
    let is_read = |name: &str| (with_id || name != "id") && !name.ends_with("_key");
    for (at, column) in row.columns().iter().enumerate().filter(|(_, column)| is_read(column.name())) {
        let start = json.len();
        if start > 1 {
            json.push(b',');
        }
        json.push(b'"');
        json.extend(column.name().as_bytes());
        json.extend(b"\":");
        if write_value(row, at, json).is_none() {
            json.truncate(start);
        }
    }
    json.push(b'}');
}

fn write_value(row: &Row, at: usize, json: &mut Vec<u8>) -> Option<()> {
    match *row.columns()[at].type_() {
        Type::TEXT => write_text(value(row, at)?, json),
        Type::TIMESTAMPTZ => serde_json::to_writer(json, &TimeText(value(row, at)?)).ok(),
        Type::BOOL => write_as::<bool>(row, at, json),
        Type::INT4 => write_as::<i32>(row, at, json),
        Type::INT8 => write_as::<i64>(row, at, json),
        Type::FLOAT8 => write_as::<f64>(row, at, json),
        Type::JSONB => value(row, at).map(|Json(text)| json.extend(text.as_bytes())),
        _ => None,
    }
}

fn write_text(text: &str, json: &mut Vec<u8>) -> Option<()> {
    // With no early exit, the compiler can test many bytes at once.
    if text.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'"') | (byte == b'\\')) {
        return serde_json::to_writer(json, text).ok();
    }
    json.push(b'"');
    json.extend(text.as_bytes());
    json.push(b'"');
    Some(())
}

fn write_as<'r, T: FromSql<'r> + Serialize>(row: &'r Row, at: usize, json: &mut Vec<u8>) -> Option<()> {
    serde_json::to_writer(json, &value::<T>(row, at)?).ok()
}

fn value<'r, T: FromSql<'r>>(row: &'r Row, at: usize) -> Option<T> {
    row.try_get::<_, Option<T>>(at).ok()?
}
