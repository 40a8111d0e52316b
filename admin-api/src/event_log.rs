//! The durable log of events, which the nodes and the API write, read as CloudEvents 1.0.

use chrono::{DateTime, Utc};
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::{
    database::{random, row, rows, sql},
    error::{Problem, Result},
};

/// How many events a stream or a webhook is given at a time.
pub const PORTION: usize = 500;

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
    /// Or `mcx.log.interrupted`, which every reader gets: events may be missing, so read the present state again.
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

    /// For one reader, which had reached `after` and goes on from `position`. It is not stored.
    fn interruption(reason: &str, after: i64, position: i64) -> Self {
        Self {
            specversion: "1.0".into(),
            id: format!("interrupted-{after}-{position}"),
            source: "/mcx".into(),
            r#type: "mcx.log.interrupted".into(),
            time: Utc::now(),
            subject: None,
            sequence: format!("{position:020}"),
            datacontenttype: "application/json".into(),
            data: json!({"reason": reason, "after": after}),
        }
    }
}

/// Commits, with an event as the transaction's last row.
///
/// All writers of events take turns, from their insert to their commit. So the two go to Postgres as one
/// message, and this process cannot freeze in between and stop the nodes.
pub async fn commit_with(transaction: DatabaseTransaction, kind: &str, data: Value) -> Result<()> {
    let event = json!({"id": hex::encode(random::<12>()), "type": kind, "data": data});
    transaction
        .execute_raw(sql("SELECT set_config('mcx.event', $1, true)", [event.to_string().into()]))
        .await?;
    let insert_and_commit = "SET CONSTRAINTS ALL IMMEDIATE;
        INSERT INTO events (id, type, time, data) SELECT id, type, now(), data
            FROM jsonb_to_record(current_setting('mcx.event')::jsonb) AS event (id text, type text, data jsonb);
        COMMIT AND CHAIN";
    transaction.execute_unprepared(insert_and_commit).await?;
    // What is left is the empty transaction that keeps the driver in step.
    let _ = transaction.commit().await;
    Ok(())
}

/// The first and the last position in the log, unless it is empty, and the last that was ever given out.
#[derive(Deserialize)]
struct Extent {
    first: Option<i64>,
    last: Option<i64>,
    given: i64,
}

impl Extent {
    async fn read(database: &impl ConnectionTrait) -> Result<Self> {
        let query = "SELECT json_build_object('first', (SELECT min(position) FROM events), 'last', (SELECT max(position) FROM events),
            'given', coalesce(pg_sequence_last_value('events_position_seq'), 0))";
        row(database, sql(query, [])).await?.ok_or_else(|| Problem::internal("the log has no extent"))
    }

    /// What to tell a reader that has reached `position`, if the log does not go on from there.
    fn interruption(&self, position: i64) -> Option<CloudEvent> {
        if position > self.last.unwrap_or(self.given) {
            return Some(CloudEvent::interruption("beyond-the-end", position, self.last.unwrap_or(0)));
        }
        let before_first = self.first? - 1;
        (0 < position && position < before_first)
            .then(|| CloudEvent::interruption("expired", position, before_first))
    }
}

pub async fn last_position(database: &impl ConnectionTrait) -> Result<i64> {
    Ok(Extent::read(database).await?.last.unwrap_or(0))
}

/// Some events for a reader, and the position that it has reached once it has them. That may be further
/// on, past events of other types.
pub struct Portion {
    pub events: Vec<CloudEvent>,
    pub reached: i64,
}

/// At most `limit` events after `position` whose type starts with one of `types`, or any if there are none.
/// An interruption of the log is among them whatever the types.
pub async fn after(
    database: &impl ConnectionTrait,
    position: i64,
    types: &[String],
    limit: usize,
) -> Result<Portion> {
    let extent = Extent::read(database).await?;
    let mut events = Vec::from_iter(extent.interruption(position));
    let (start, end) = (events.first().map_or(position, CloudEvent::position), extent.last.unwrap_or(0));
    if start < end {
        let query = "SELECT json_build_object('specversion', '1.0', 'id', id, 'source', '/mcx', 'type', 'mcx.' || type, 'time', time,
                'subject', coalesce(data->>'id', data->>'user'), 'sequence', lpad(position::text, 20, '0'), 'datacontenttype', 'application/json', 'data', data)
            FROM events WHERE position > $1 AND (cardinality($2) = 0 OR 'mcx.' || type ^@ ANY($2) OR type = 'log.interrupted')
            ORDER BY position LIMIT $3";
        let room = (limit - events.len()) as i64;
        events.append(
            &mut rows(database, sql(query, [start.into(), types.to_vec().into(), room.into()])).await?,
        );
    }
    let last = events.last().map_or(start, CloudEvent::position);
    Ok(Portion { reached: if events.len() == limit { last } else { last.max(end) }, events })
}
