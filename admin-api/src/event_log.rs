//! The durable log of events, which the nodes and the API write, read as CloudEvents 1.0.

use chrono::{DateTime, Utc};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use crate::{
    database::{random, row, rows, sql},
    error::Result,
};

/// Something that happened (CloudEvents 1.0).
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"specversion": "1.0", "id": "064bf1a2c3d4e5f601234567", "source": "/mcx", "type": "mcx.alert.raised",
    "time": "2026-03-01T08:15:00Z", "subject": "ann", "sequence": "00000000000000000042", "datacontenttype": "application/json",
    "data": {"service": "mcptt", "user": "ann", "group": "yard", "alert": "064bf1a2c3d4e5f601234566"}})))]
pub struct CloudEvent {
    specversion: String,
    pub id: String,
    source: String,
    /// `mcx.` and one of `alert.raised`, `alert.delivered`, `alert.cancelled`, `area.entered`, `area.left`,
    /// `affiliation.added`, `affiliation.removed`, `alias.activated`, `alias.deactivated`, `configuration.changed`.
    r#type: String,
    time: DateTime<Utc>,
    /// The id of the user, or of the resource that changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<String>,
    /// Its position in the log, padded so that it sorts as text.
    sequence: String,
    datacontenttype: String,
    #[schema(value_type = Object)]
    data: Value,
}

impl CloudEvent {
    pub fn position(&self) -> i64 {
        self.sequence.parse().unwrap_or_default()
    }
}

/// Adds an event. It must be the transaction's last statement: see the table.
pub async fn append(transaction: &impl ConnectionTrait, kind: &str, data: Value) -> Result<()> {
    let values = [hex::encode(random::<12>()).into(), kind.into(), data.into()];
    transaction
        .execute_raw(sql("INSERT INTO events (id, type, time, data) VALUES ($1, $2, now(), $3)", values))
        .await?;
    Ok(())
}

/// The events after `position` whose type starts with one of `types`, or any if there are none.
pub async fn after(
    database: &impl ConnectionTrait,
    position: i64,
    types: &[String],
    limit: i64,
) -> Result<Vec<CloudEvent>> {
    let query = "SELECT json_build_object('specversion', '1.0', 'id', id, 'source', '/mcx', 'type', 'mcx.' || type, 'time', time,
            'subject', coalesce(data->>'id', data->>'user'), 'sequence', lpad(position::text, 20, '0'), 'datacontenttype', 'application/json', 'data', data)
        FROM events WHERE position > $1 AND (cardinality($2) = 0 OR 'mcx.' || type ^@ ANY($2)) ORDER BY position LIMIT $3";
    rows(database, sql(query, [position.into(), types.to_vec().into(), limit.into()])).await
}

pub async fn last_position(database: &impl ConnectionTrait) -> Result<i64> {
    Ok(row(database, sql("SELECT to_json(coalesce(max(position), 0)) FROM events", []))
        .await?
        .unwrap_or_default())
}

/// The next events for a follower, and the position that it has reached once it has them. That may be
/// further on, past events of other types.
pub async fn next_events(
    database: &impl ConnectionTrait,
    position: i64,
    types: &[String],
) -> Result<(Vec<CloudEvent>, i64)> {
    const BATCH: usize = 500;
    let end = last_position(database).await?;
    let events =
        if end > position { after(database, position, types, BATCH as i64).await? } else { Vec::new() };
    let last = events.last().map_or(position, CloudEvent::position);
    let reached = if events.len() == BATCH { last } else { last.max(end) };
    Ok((events, reached))
}
