//! The audit log.

use std::time::Duration;

use axum::{Json, extract::State, http::Method};
use chrono::{DateTime, Utc};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    changes::Changes,
    database::{LOCALLY, row, sql},
    error::Result,
    listing::{Filter, Listing, ORDER, Page, ROW, list},
    state::App,
};

/// The routes that show where somebody is.
const WITH_POSITIONS: [&str; 12] = [
    "/users/{id}/location",
    "/users/{id}/track",
    "/users/{id}/way-ahead",
    "/positions",
    "/occupants",
    "/followed",
    "/alerts",
    "/alerts/{id}",
    "/alerts/{id}/missed",
    "/alerts/{id}/report",
    "/events",
    "/events/stream",
];

/// Whether an operation goes into the audit log: every write, and every read of positions.
pub fn is_kept_for(method: &Method, path: &str) -> bool {
    !method.is_safe() || WITH_POSITIONS.contains(&path)
}

/// Opens an entry, and gives its number.
pub async fn open(
    database: &impl ConnectionTrait,
    actor: &str,
    method: &str,
    path: &str,
    request_id: &str,
) -> Result<i64> {
    let insert = format!(
        "INSERT INTO audit_log (actor, method, path, request_id) SELECT $1, $2, left($3, 2048), $4 WHERE {LOCALLY} RETURNING to_json(id)"
    );
    Ok(row(database, sql(insert, [actor, method, path, request_id].map(Into::into)))
        .await?
        .unwrap_or_default())
}

pub async fn close(database: &impl ConnectionTrait, entry: i64, status: u16, changes: &Changes) {
    let changes = Some(changes.take()).filter(|changes| status < 300 && !changes.is_empty()).map(Value::from);
    // Losing the status in a crash is no loss of the entry, so this commit need not be waited for.
    let update = "UPDATE audit_log SET status = $2, changes = $3 WHERE id = $1 AND set_config('synchronous_commit', 'off', true) IS NOT NULL";
    if let Err(error) =
        database.execute_raw(sql(update, [entry.into(), i32::from(status).into(), changes.into()])).await
    {
        tracing::warn!("audit entry {entry} has no status: {error}");
    }
}

/// Deletes old entries for as long as it runs. With them go the idempotency keys of more than a day ago, and
/// what was kept for alerts that the nodes have deleted.
pub async fn prune(app: App) {
    let statement = "WITH keys AS (DELETE FROM idempotency_keys WHERE created_at < now() - interval '1 day'),
        amendments AS (DELETE FROM alert_amendments m WHERE NOT EXISTS (SELECT FROM alerts a WHERE coalesce(a.first_alert, a.id) = m.id)),
        merges AS (DELETE FROM alert_merges m WHERE NOT EXISTS (SELECT FROM alerts a WHERE coalesce(a.first_alert, a.id) = m.id)),
        versions AS (DELETE FROM area_versions v WHERE NOT EXISTS (SELECT FROM alert_areas k WHERE k.digest = v.digest))
        DELETE FROM audit_log WHERE time < now() - $1 * interval '1 day'";
    loop {
        if let Err(error) =
            app.database.execute_raw(sql(statement, [f64::from(app.settings.audit_days).into()])).await
        {
            tracing::warn!("cannot delete old audit entries: {error}");
        }
        tokio::time::sleep(Duration::from_secs(3600)).await;
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"time": "2026-03-01T08:15:00Z", "actor": "token:oss", "method": "PUT", "path": "/api/v1/users/ann", "status": 201,
    "request_id": "6f1d2c3b4a596877"})))]
struct AuditEntry {
    time: DateTime<Utc>,
    actor: String,
    /// An HTTP method, or `CLI`.
    method: String,
    path: String,
    /// Null where the API stopped before it had answered.
    status: Option<u16>,
    request_id: String,
    /// Of a change to the provisioning, the first 1,000 resources.
    changes: Option<Vec<AuditedChange>>,
}

/// The fields that differ. A value of over 4 KiB is given by its digest.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
struct AuditedChange {
    resource: String,
    /// Null if it was created.
    #[schema(value_type = Option<Object>)]
    old: Value,
    /// Null if it was deleted.
    #[schema(value_type = Option<Object>)]
    new: Value,
}

list! {
    /// List the audit log
    ///
    /// Oldest first: every write and every read of positions, refused ones too.
    list_audit, "/audit", "access", AuditEntry, Audit = Listing {
        from: "SELECT lpad(id::text, 20, '0') COLLATE \"C\" AS id, time, actor, method, path, status, request_id, changes FROM audit_log",
        item: ROW,
        filters: &[
            Filter::new("actor", "Only this caller's.", "t.actor = $"),
            Filter::new("path", "Only paths that start with this.", "starts_with(t.path, $)"),
            Filter::new("request_id", "Only this request.", "t.request_id = $"),
            Filter::new("since", "Only those after this time (RFC 3339).", "t.time > $::timestamptz"),
            ORDER,
        ],
    }
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_audit))
}
