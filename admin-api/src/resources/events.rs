//! The log of events, as a list and as a stream that can be resumed.

use std::{
    collections::VecDeque,
    convert::Infallible,
    time::{Duration, Instant},
};

use axum::{
    Extension, Json,
    extract::{Query, State},
    http::{HeaderMap, StatusCode},
    response::sse::{self, KeepAlive, Sse},
};
use futures_util::{Stream, stream};
use mcx_model::Id;
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    access::{self, Actor},
    error::{Problem, Result},
    event_log::{CloudEvent, PORTION, Portion, TYPES, Wanted, after, before, last_position},
    listing::{self, Page},
    state::{App, MAX_STREAMS},
};

const POLL: Duration = Duration::from_millis(100);
/// How often a stream's token is checked again, and a comment is sent to keep it open.
const RECHECK: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    Oldest,
    Newest,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Selection {
    /// Start after this `sequence`; 0 is the start of the log.
    #[param(minimum = 0)]
    cursor: Option<i64>,
    /// Only types that start with one of these, set apart by commas, such as `mcx.alert`. One that starts no type is refused.
    #[param(example = "mcx.alert")]
    r#type: Option<String>,
    /// Only those about this user.
    user: Option<Id>,
    /// Only those about this alert.
    alert: Option<Id>,
    /// Only those after this time (RFC 3339).
    #[param(format = DateTime)]
    since: Option<String>,
    /// Only those up to this time (RFC 3339).
    #[param(format = DateTime)]
    until: Option<String>,
    /// With `newest`, a page starts before `cursor`. A stream has the oldest first, whatever this says.
    #[param(inline)]
    order: Option<Order>,
    /// The most events in a page; a stream has no limit.
    #[param(minimum = 1, maximum = 10000)]
    limit: Option<u16>,
}

impl Selection {
    fn wanted(&self, actor: Actor) -> Result<Wanted> {
        let known = |given: &str| {
            let mut forms = [given.to_owned(), format!("mcx.{given}")].into_iter();
            let why = || format!("no type starts with {given:?}; the types are {}", TYPES.join(", "));
            let found = forms.find(|start| TYPES.iter().any(|known| known.starts_with(start)));
            found.ok_or_else(|| Problem::about(StatusCode::BAD_REQUEST, "type", why()))
        };
        let time = |name: &str, text: &Option<String>| {
            let unreadable = || {
                Problem::about(StatusCode::BAD_REQUEST, name, "must be a time such as 2026-03-01T08:15:00Z")
            };
            text.as_deref().map(|text| listing::time(text).ok_or_else(unreadable)).transpose()
        };
        Ok(Wanted {
            types: self.r#type.iter().flat_map(|types| types.split(',')).map(known).collect::<Result<_>>()?,
            user: self.user.clone(),
            alert: self.alert.clone(),
            since: time("since", &self.since)?,
            until: time("until", &self.until)?,
            organizations: actor.organizations,
        })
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
/// Oldest first unless `order` says otherwise, for as long as the nodes' `history_days` keeps them.
#[utoipa::path(get, path = "/events", tag = "events", params(Selection), responses((status = 200, description = "A page.", body = Page<CloudEvent>)))]
async fn list_events(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Query(selection): Query<Selection>,
) -> Result<Json<Page<CloudEvent>>> {
    let (limit, cursor, wanted) = (selection.limit()?, selection.cursor()?, selection.wanted(actor)?);
    let mut items = match selection.order {
        Some(Order::Newest) => before(&app.database, cursor.unwrap_or(i64::MAX), &wanted, limit + 1).await?,
        _ => after(&app.database, cursor.unwrap_or(0), &wanted, limit + 1).await?.events,
    };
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
    Extension(actor): Extension<Actor>,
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
        wanted: selection.wanted(actor)?,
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
    wanted: Wanted,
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
                self.wanted.organizations =
                    access::authenticate(&self.app, &self.headers).await?.organizations;
                self.checked = Instant::now();
            }
            let Portion { events, reached } =
                after(&self.app.database, self.position, &self.wanted, PORTION).await?;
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

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_events)).routes(routes!(stream_events))
}
