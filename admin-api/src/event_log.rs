//! The durable log of events, which the nodes and the API write, read as CloudEvents 1.0.

use chrono::{DateTime, Utc};
use mcx_model::{AreaKind, Id, MAX_BUNDLED_EVENTS};
use mcx_wire::Service;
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
    /// `mcx.` and a type that docs/events.md lists, such as `alert.raised` or `alert.refused`. Every reader gets
    /// `mcx.log.interrupted`: events may be missing, so read the present state again.
    r#type: String,
    time: DateTime<Utc>,
    /// The id of the user, or of the resource that changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<String>,
    /// Its position in the log, padded so that it sorts as text.
    sequence: String,
    datacontenttype: String,
    #[schema(value_type = EventData)]
    data: Value,
}

/// Each type has the fields that apply to it.
#[derive(ToSchema)]
#[expect(dead_code, reason = "it only describes what the nodes and the API have stored")]
struct EventData {
    service: Option<Service>,
    /// Whom it happened to. For what is done to an alert, its originator.
    user: Option<Id>,
    /// The client's public identity.
    address: Option<String>,
    /// The alias that the user held, or that the event is about.
    functional_alias: Option<Id>,
    group: Option<Id>,
    alert: Option<Id>,
    area: Option<Id>,
    area_kind: Option<AreaKind>,
    /// The user's last fix, or the alert's.
    latitude: Option<f64>,
    longitude: Option<f64>,
    line: Option<Id>,
    km: Option<f64>,
    /// Whether `line` and `km` are an estimate.
    estimated: Option<bool>,
    /// The caller of this API that did it, and the user who did.
    actor: Option<String>,
    by: Option<Id>,
    /// A note, the new criteria, the added user, or the incident that it was merged into.
    text: Option<String>,
    /// The SIP status of a refusal or a failure.
    status: Option<u16>,
    reason: Option<String>,
    /// How many events of this type were left out before it, because there were too many.
    suppressed: Option<u32>,
    /// The seconds from when the client was due to hear an alert.
    latency_s: Option<f64>,
    /// These are of a change to the provisioning.
    resource: Option<String>,
    id: Option<Id>,
    action: Option<String>,
    created: Option<u32>,
    updated: Option<u32>,
    deleted: Option<u32>,
    /// The position behind which events are missing.
    after: Option<i64>,
}

pub const TYPES: &[&str] = &[
    "mcx.alert.raised",
    "mcx.alert.refused",
    "mcx.alert.delivered",
    "mcx.alert.undelivered",
    "mcx.alert.cancelled",
    "mcx.alert.acknowledged",
    "mcx.alert.charge_taken",
    "mcx.alert.noted",
    "mcx.alert.criteria_changed",
    "mcx.alert.recipient_added",
    "mcx.alert.merged",
    "mcx.area.entered",
    "mcx.area.left",
    "mcx.affiliation.added",
    "mcx.affiliation.removed",
    "mcx.alias.activated",
    "mcx.alias.deactivated",
    "mcx.alias.refused",
    "mcx.client.silent",
    "mcx.client.fixes_ignored",
    "mcx.self_test.failed",
    "mcx.configuration.changed",
    "mcx.log.interrupted",
];

/// Which events a reader wants.
#[derive(Debug, Clone, Default)]
pub struct Wanted {
    /// The starts of their types; any, if there are none.
    pub types: Vec<String>,
    pub user: Option<Id>,
    pub alert: Option<Id>,
    pub since: Option<String>,
    pub until: Option<String>,
    /// The reader sees only the users of these.
    pub organizations: Option<Vec<String>>,
}

/// At most `limit` events between two positions, which are left out.
async fn between(
    database: &impl ConnectionTrait,
    [low, high]: [i64; 2],
    wanted: &Wanted,
    order: &str,
    limit: usize,
) -> Result<Vec<CloudEvent>> {
    // The first conditions spare it from unpacking the bundles that hold nothing wanted.
    let unpacked = format!(
        "SELECT stored.position AS stored_at, stored.type, event.* FROM events stored, LATERAL (
            SELECT position, id::text, time, data WHERE bundle IS NULL
            UNION ALL SELECT position - bundled + number, item->>0, (item->1->>'time')::timestamptz, item->1->'data'
                FROM jsonb_array_elements(bundle::jsonb) WITH ORDINALITY AS bundled_events (item, number)) event
        WHERE stored.position > $1 AND stored.position < {end} AND ($4 IS NULL OR stored.time >= $4::timestamptz - interval '1 s')
            AND ($5 IS NULL OR stored.time <= $5::timestamptz + interval '1 s')
            AND (type = 'log.interrupted' OR ((cardinality($3) = 0 OR 'mcx.' || type ^@ ANY($3))
                AND ($6 IS NULL OR strpos(coalesce(bundle::text, stored.data->>'user'), $6) > 0)
                AND ($7 IS NULL OR strpos(coalesce(bundle::text, stored.data->>'alert'), $7) > 0)))",
        end = high.saturating_add(MAX_BUNDLED_EVENTS as i64)
    );
    let query = format!(
        "SELECT json_build_object('specversion', '1.0', 'id', id, 'source', '/mcx', 'type', 'mcx.' || type, 'time', time,
            'subject', coalesce(data->>'id', data->>'user'), 'sequence', lpad(position::text, 20, '0'), 'datacontenttype', 'application/json', 'data', data)
        FROM ({unpacked}) events WHERE position > $1 AND position < $2 AND ($4 IS NULL OR time > $4::timestamptz) AND ($5 IS NULL OR time <= $5::timestamptz)
            AND (type = 'log.interrupted' OR (($6 IS NULL OR data->>'user' = $6) AND ($7 IS NULL OR data->>'alert' = $7)
                AND ($8 IS NULL OR CASE type WHEN 'configuration.changed' THEN coalesce(data->>'resource', 'lines') IN ('lines', 'areas')
                    ELSE EXISTS (SELECT FROM users u WHERE u.id = (data->>'user') COLLATE \"C\" AND $8 ? organization)
                        AND NOT EXISTS (SELECT FROM areas a JOIN users u ON u.id = (a.follow->>'user') COLLATE \"C\"
                            WHERE a.id = (data->>'area') COLLATE \"C\" AND NOT coalesce($8 ? organization, false)) END)))
        ORDER BY stored_at {order}, position {order} LIMIT {limit}"
    );
    let Wanted { types, user, alert, since, until, organizations } = wanted.clone();
    let text = |id: Option<Id>| id.map(|id| id.to_string()).into();
    let values = [
        low.into(),
        high.into(),
        types.into(),
        since.into(),
        until.into(),
        text(user),
        text(alert),
        organizations.map(Value::from).into(),
    ];
    rows(database, sql(query, values)).await
}

/// At most `limit` events before `position`, the newest first.
pub async fn before(
    database: &impl ConnectionTrait,
    position: i64,
    wanted: &Wanted,
    limit: usize,
) -> Result<Vec<CloudEvent>> {
    between(database, [0, position], wanted, "DESC", limit).await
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
        let query = "SELECT json_build_object('first', (SELECT position - coalesce(bundled - 1, 0) FROM events ORDER BY position LIMIT 1), 'last', (SELECT max(position) FROM events),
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

/// At most `limit` events after `position`. An interruption of the log is among them whatever is wanted.
pub async fn after(
    database: &impl ConnectionTrait,
    position: i64,
    wanted: &Wanted,
    limit: usize,
) -> Result<Portion> {
    let extent = Extent::read(database).await?;
    let mut events = Vec::from_iter(extent.interruption(position));
    let (start, end) = (events.first().map_or(position, CloudEvent::position), extent.last.unwrap_or(0));
    if start < end {
        events.append(&mut between(database, [start, i64::MAX], wanted, "ASC", limit - events.len()).await?);
    }
    let last = events.last().map_or(start, CloudEvent::position);
    Ok(Portion { reached: if events.len() == limit { last } else { last.max(end) }, events })
}
