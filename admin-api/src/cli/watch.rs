//! The commands that show how things stand, for people.

use anyhow::Result;
use serde_json::{Value, json};

use super::api::Api;

/// Users' text must not be able to steer the terminal.
fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// A column for each of these fields.
pub fn table(items: &[Value], fields: &[&str], if_none: &str) -> String {
    if items.is_empty() {
        return format!("{if_none}\n");
    }
    let mut rows: Vec<Vec<String>> = vec![fields.iter().map(|field| field.to_uppercase()).collect()];
    rows.extend(items.iter().map(|item| fields.iter().map(|field| cell(&item[field])).collect()));
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..fields.len()).map(width).collect();
    let line = |row: &Vec<String>| {
        let padded: String =
            row.iter().zip(&widths).map(|(text, width)| format!("{text:width$}  ")).collect();
        format!("{}\n", padded.trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn alerts(alerts: &[Value]) -> String {
    let fields = [
        "id",
        "state",
        "raised_at",
        "originator",
        "group",
        "line",
        "km",
        "delivered",
        "missed",
        "acknowledged_by",
    ];
    table(alerts, &fields, "No alerts.")
}

pub fn readiness(readiness: &Value) -> String {
    let items = readiness["items"].as_array().map_or(&[][..], Vec::as_slice);
    table(items, &["severity", "check", "detail"], "Nothing was found that would fail in an emergency.")
}

pub async fn read_status(api: &Api) -> Result<Value> {
    let caller = api.get("/me").await?;
    // It is closed to a caller that is confined to organizations.
    let readiness =
        if caller["organizations"].is_null() { api.get("/readiness").await? } else { Value::Null };
    Ok(
        json!({"nodes": api.all("/nodes", "").await?, "alerts": api.all("/alerts", "").await?, "readiness": readiness}),
    )
}

pub fn status(status: &Value) -> String {
    let list = |name: &str| status[name].as_array().map_or(&[][..], Vec::as_slice);
    let mut parts =
        vec![table(list("nodes"), &["id", "is_alive", "seen_at"], "No nodes."), alerts(list("alerts"))];
    parts.extend((!status["readiness"].is_null()).then(|| readiness(&status["readiness"])));
    parts.join("\n")
}
