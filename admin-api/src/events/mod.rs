//! The durable log of events, as CloudEvents 1.0: a list, a resumable stream, and webhooks.

mod dispatch;
mod webhooks;

use std::{
    collections::VecDeque,
    convert::Infallible,
    time::{Duration, Instant},
};

use axum::{
    Json,
    extract::{Query, State},
    http::{HeaderMap, StatusCode},
    response::sse::{self, KeepAlive, Sse},
};
use chrono::{DateTime, Utc};
use futures_util::{Stream, stream};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

pub use self::dispatch::deliver_webhooks;
use crate::{
    access,
    app::App,
    database::{random, row, rows, sql},
    error::{Problem, Result},
    listing::{Page, comparable},
};

const POLL: Duration = Duration::from_millis(100);
/// How often a stream's token is checked again, and a comment is sent to keep it open.
const RECHECK: Duration = Duration::from_secs(5);
pub const MAX_STREAMS: usize = 100;

/// Something that happened (CloudEvents 1.0).
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"specversion": "1.0", "id": "064bf1a2c3d4e5f601234567", "source": "/mcx", "type": "mcx.alert.raised",
    "time": "2026-03-01T08:15:00Z", "subject": "ann", "sequence": "00000000000000000042", "datacontenttype": "application/json",
    "data": {"service": "mcptt", "user": "ann", "group": "yard", "alert": "064bf1a2c3d4e5f601234566"}})))]
pub struct CloudEvent {
    specversion: String,
    id: String,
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
    fn position(&self) -> i64 {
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
async fn after(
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

async fn last_position(database: &impl ConnectionTrait) -> Result<i64> {
    Ok(row(database, sql("SELECT to_json(coalesce(max(position), 0)) FROM events", []))
        .await?
        .unwrap_or_default())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Selection {
    /// Start after this `sequence`; 0 is the start of the log.
    #[param(minimum = 0)]
    cursor: Option<i64>,
    /// Only types that start with one of these, set apart by commas, such as `mcx.alert`.
    r#type: Option<String>,
    /// The most events in a page; a stream has no limit.
    #[param(minimum = 1, maximum = 10000)]
    limit: Option<u16>,
}

impl Selection {
    fn types(&self) -> Vec<String> {
        self.r#type.iter().flat_map(|types| types.split(',')).map(comparable).collect()
    }

    fn cursor(&self) -> Result<Option<i64>> {
        match self.cursor {
            Some(..0) => Err(Problem::about(StatusCode::BAD_REQUEST, "cursor", "must be 0 or more")),
            cursor => Ok(cursor),
        }
    }

    fn limit(&self) -> Result<usize> {
        let limit = Some(self.limit.unwrap_or(100).into()).filter(|limit| (1..=10_000).contains(limit));
        limit.ok_or_else(|| Problem::about(StatusCode::BAD_REQUEST, "limit", "must be 1 to 10000"))
    }
}

/// List events
///
/// Oldest first, for as long as the nodes' `history_days` keeps them.
#[utoipa::path(get, path = "/events", tag = "events", params(Selection), responses((status = 200, description = "A page.", body = Page<CloudEvent>)))]
async fn list_events(
    State(app): State<App>,
    Query(selection): Query<Selection>,
) -> Result<Json<Page<CloudEvent>>> {
    let limit = selection.limit()?;
    let mut items =
        after(&app.database, selection.cursor()?.unwrap_or(0), &selection.types(), limit as i64 + 1).await?;
    let next = (items.len() > limit).then(|| items[limit - 1].position().to_string());
    items.truncate(limit);
    Ok(Json(Page { items, next }))
}

/// Follow events
///
/// Server-sent events, each with its position as `id` and a CloudEvent as `data`. The stream starts
/// after `Last-Event-ID`, or else after `cursor`, or else now. It ends when its token does, or
/// as `Prefer` asks, for tools such as Swagger UI that show an answer only once it is complete.
#[utoipa::path(get, path = "/events/stream", tag = "events", params(Selection, ("Last-Event-ID" = Option<String>, Header, nullable = false, pattern = "^[+-]?0*[0-9]{1,18}$"),
    ("Prefer" = Option<String>, Header, nullable = false, example = "wait=2",
        description = "With `wait=N` (RFC 7240), the stream ends once N seconds have passed and it has caught up.")),
    responses((status = 200, description = "The stream.", content_type = "text/event-stream",
        example = "id: 42\ndata: {\"specversion\":\"1.0\",\"type\":\"mcx.alert.raised\"}\n\n")))]
async fn stream_events(
    State(app): State<App>,
    Query(selection): Query<Selection>,
    headers: HeaderMap,
) -> Result<Sse<impl Stream<Item = Result<sse::Event, Infallible>>>> {
    let resumed = headers.get("Last-Event-ID").map(|id| id.to_str().ok().and_then(|id| id.parse().ok()));
    let resumed = resumed
        .map(|id| {
            id.ok_or_else(|| {
                Problem::about(StatusCode::BAD_REQUEST, "Last-Event-ID", "is not an id from this stream")
            })
        })
        .transpose()?;
    selection.limit()?;
    let too_many = |_| Problem::new(StatusCode::TOO_MANY_REQUESTS, format!("{MAX_STREAMS} streams are open"));
    let permit = app.streams.clone().try_acquire_owned().map_err(too_many)?;
    let position = match resumed.or(selection.cursor()?) {
        Some(position) => position,
        None => last_position(&app.database).await?,
    };
    // The first frame gives a client that has seen no event yet an id to resume from.
    let waiting = VecDeque::from([sse::Event::default().id(position.to_string()).comment("connected")]);
    let follower = Follower {
        app,
        headers: headers.clone(),
        types: selection.types(),
        position,
        waiting,
        checked: Instant::now(),
        end: preferred_end(&headers),
        _permit: permit,
    };
    let events =
        stream::unfold(follower, async |mut follower| Some((Ok(follower.next().await.ok()??), follower)));
    Ok(Sse::new(events).keep_alive(KeepAlive::new().interval(RECHECK)))
}

fn preferred_end(headers: &HeaderMap) -> Option<Instant> {
    let mut preferences = headers.get("Prefer")?.to_str().ok()?.split(',');
    let seconds = preferences.find_map(|preference| preference.trim().strip_prefix("wait=")?.parse().ok())?;
    Instant::now().checked_add(Duration::from_secs(seconds))
}

struct Follower {
    app: App,
    headers: HeaderMap,
    types: Vec<String>,
    position: i64,
    waiting: VecDeque<sse::Event>,
    checked: Instant,
    end: Option<Instant>,
    _permit: tokio::sync::OwnedSemaphorePermit,
}

impl Follower {
    /// Any error ends the stream, and the client resumes.
    async fn next(&mut self) -> Result<Option<sse::Event>> {
        loop {
            if let Some(event) = self.waiting.pop_front() {
                return Ok(Some(event));
            }
            if self.checked.elapsed() > RECHECK {
                access::authenticate(&self.app, &self.headers).await?;
                self.checked = Instant::now();
            }
            let (events, reached) = next_events(&self.app.database, self.position, &self.types).await?;
            if reached == self.position {
                if self.end.is_some_and(|end| end <= Instant::now()) {
                    return Ok(None);
                }
                tokio::time::sleep(POLL).await;
            }
            self.position = reached;
            for event in events {
                self.waiting.push_back(
                    sse::Event::default()
                        .id(event.position().to_string())
                        .data(serde_json::to_string(&event)?),
                );
            }
        }
    }
}

/// The next events for a follower, and the position that it has reached once it has them. That may be
/// further on, past events of other types.
async fn next_events(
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

pub fn router() -> OpenApiRouter<App> {
    webhooks::router().routes(routes!(list_events)).routes(routes!(stream_events))
}
