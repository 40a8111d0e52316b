//! Where clients are, and have been.

use axum::{Json, extract::Query, extract::State, http::StatusCode};
use chrono::{DateTime, Utc};
use mcx_geofence::{Geometry, Point};
use mcx_model::{
    Id, Order, User,
    positions::{Key, Stored},
};
use mcx_rail::{KilometrePoint, Match, Network, Observation, Train};
use mcx_wire::{Service, Uri, location::Fix};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use super::ground;
use crate::{
    database::{row, rows, sql},
    error::{Problem, Result},
    extract::{Body, Path},
    listing::{BY_SERVICE, BY_USER, Filter, ListQuery, Listing, Page, ROW, listing, required_time},
    orders,
    provisioning::store,
    state::App,
};

/// A moving train whose fix is older than this is shown where it is estimated to be.
const FRESH_S: f64 = 5.0;
const WAY_AHEAD_S: f64 = 60.0;
/// The most clients that a query is told to pick by their keys.
const MAX_KEYS: usize = 100_000;

/// A client's position. Speed and heading are as reported, or else derived.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "address": "sip:ann@ims.example", "latitude": 50.8986, "longitude": 4.4844,
    "speed_kmh": 120.0, "heading_deg": 90.0, "received_at": "2026-03-01T08:15:00Z"})))]
pub struct Position {
    /// Absent for a past position.
    #[serde(skip_serializing)]
    #[schema(ignore)]
    key: Option<Key>,
    pub user: Id,
    pub service: Service,
    /// The client's public user identity.
    pub address: Uri,
    latitude: f64,
    longitude: f64,
    accuracy_m: Option<f32>,
    speed_kmh: Option<f32>,
    heading_deg: Option<f32>,
    /// When the client says that the fix was taken.
    time: Option<DateTime<Utc>>,
    pub received_at: DateTime<Utc>,
    /// The railway line that the client is on, if it is on one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Id>)]
    line: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    km: Option<f64>,
    /// Whether `line` and `km` are an estimate, for a moving train whose last fix is 5 s to 10 minutes old.
    /// All other fields are always those of that fix.
    #[serde(skip_serializing_if = "Option::is_none")]
    estimated: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none", skip_deserializing)]
    estimate: Option<Estimate>,
}

/// Where a train is if it has kept its speed. Beyond a junction, it is one of the places where it may be.
#[derive(Debug, Serialize, ToSchema)]
struct Estimate {
    latitude: f64,
    longitude: f64,
    /// How far along the track that may be out at a steady speed. A train that brakes is further back.
    uncertainty_m: f64,
}

impl Position {
    pub fn fix(&self) -> Fix {
        let &Self { latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, .. } = self;
        Fix { latitude, longitude, altitude_m: None, accuracy_m, speed_kmh, heading_deg, time }
    }

    /// Takes a newer position than its row's from the batches, with which `app` must have caught up.
    pub fn bring_up_to_date(&mut self, app: &App) {
        let Some(key) = self.key else { return };
        let Stored { fix, received } =
            app.position_batches.or_row(key, Stored { fix: self.fix(), received: self.received_at });
        (self.latitude, self.longitude, self.accuracy_m) = (fix.latitude, fix.longitude, fix.accuracy_m);
        (self.speed_kmh, self.heading_deg, self.time, self.received_at) =
            (fix.speed_kmh, fix.heading_deg, fix.time, received);
    }

    fn matched(&self, network: &Network) -> Option<Match> {
        Match::after(None, network, Observation::stored(self.fix(), self.received_at))
    }

    /// Adds its line and kilometre point: at the time of its fix, or else at `now`.
    fn put_on_line(&mut self, network: &Network, now: Option<DateTime<Utc>>) {
        let matched = self.matched(network);
        let Some(train) = matched.as_ref().and_then(|matched| Train::new(network, matched)) else { return };
        let estimate = now.and_then(|now| train.estimate(now, FRESH_S));
        let place = estimate.as_ref().map_or_else(|| train.place(), |estimate| estimate.places[0].clone());
        (self.line, self.km, self.estimated) =
            (Some(place.line.to_string()), Some(place.km), Some(estimate.is_some()));
        let Point { latitude, longitude } = place.point;
        self.estimate =
            estimate.map(|estimate| Estimate { latitude, longitude, uncertainty_m: estimate.uncertainty_m });
    }
}

/// Where a train most probably is at `now`, if it is being carried on from that fix.
pub fn estimated_place(
    network: &Network,
    fix: Fix,
    received: DateTime<Utc>,
    now: DateTime<Utc>,
) -> Option<KilometrePoint> {
    let matched = Match::after(None, network, Observation::stored(fix, received))?;
    Train::new(network, &matched)?.estimate(now, FRESH_S)?.places.into_iter().next()
}

async fn put_on_lines(
    app: &App,
    mut page: Page<Position>,
    now: Option<DateTime<Utc>>,
) -> Result<Json<Page<Position>>> {
    let network = app.railway.network(&app.database).await?;
    page.items.iter_mut().for_each(|position| position.put_on_line(&network, now));
    Ok(Json(page))
}

pub async fn last_position(
    app: &App,
    database: &impl ConnectionTrait,
    user: &Id,
    service: Option<Service>,
) -> Result<Option<Position>> {
    app.position_batches.catch_up(database).await?;
    let query = "SELECT to_json(t) FROM positions t WHERE \"user\" = $1 AND ($2 = '' OR service = $2)";
    let values = [user.to_string().into(), service.map_or("", |service| service.names().name).into()];
    let mut positions: Vec<Position> = rows(database, sql(query, values)).await?;
    positions.iter_mut().for_each(|position| position.bring_up_to_date(app));
    Ok(positions.into_iter().max_by_key(|position| position.received_at))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct InService {
    /// By default the latest in any service.
    service: Option<Service>,
}

/// Read a user's last position
///
/// It is at most 2 s behind the last report.
#[utoipa::path(get, path = "/users/{id}/location", tag = "live", params(("id" = Id, Path), InService),
    responses((status = 200, description = "The position.", body = Position)))]
async fn get_location(
    State(app): State<App>,
    Path(id): Path<Id>,
    Query(query): Query<InService>,
) -> Result<Json<Position>> {
    let mut position = known_position(&app, &id, query.service).await?;
    position.put_on_line(&*app.railway.network(&app.database).await?, Some(Utc::now()));
    Ok(Json(position))
}

async fn known_position(app: &App, user: &Id, service: Option<Service>) -> Result<Position> {
    store::require::<User>(&app.database, user).await?;
    let none = || Problem::new(StatusCode::NOT_FOUND, format!("user {user} has reported no position"));
    last_position(app, &app.database, user, service).await?.ok_or_else(none)
}

#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"geometry": {"type": "MultiLineString", "coordinates": [[[4.4844, 50.8986], [4.5128, 50.8986]]]}})))]
struct WayAhead {
    /// A `MultiLineString`. It is empty for a client that stands, or is on no track.
    geometry: Geometry,
}

/// Read a train's way ahead
///
/// All the track that it can get to, from its last fix until a minute from now.
#[utoipa::path(get, path = "/users/{id}/way-ahead", tag = "live", params(("id" = Id, Path), InService),
    responses((status = 200, description = "The ways.", body = WayAhead)))]
async fn get_way_ahead(
    State(app): State<App>,
    Path(id): Path<Id>,
    Query(query): Query<InService>,
) -> Result<Json<WayAhead>> {
    let position = known_position(&app, &id, query.service).await?;
    let network = app.railway.network(&app.database).await?;
    let matched = position.matched(&network);
    let train = matched.as_ref().and_then(|matched| Train::new(&network, matched));
    let ways = train.map(|train| train.way_ahead(Utc::now(), WAY_AHEAD_S)).unwrap_or_default();
    let positions =
        |way: Vec<Point>| way.into_iter().map(|point| vec![point.longitude, point.latitude]).collect();
    Ok(Json(WayAhead {
        geometry: Geometry::MultiLineString { coordinates: ways.into_iter().map(positions).collect() },
    }))
}

const SINCE: Filter =
    Filter::new("since", "Only those received after this time (RFC 3339).", "t.received_at > $::timestamptz");

listing!(Track = Listing {
    from: "SELECT \"user\", service, address, latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, received_at,
        (to_char(received_at AT TIME ZONE 'UTC', 'YYYYMMDDHH24MISSUS') || id) COLLATE \"C\" AS id FROM position_history",
    item: ROW,
    filters: &[BY_SERVICE, SINCE],
});

/// List a user's past positions
///
/// Oldest first. Empty unless the nodes have `position_history_hours` set.
#[utoipa::path(get, path = "/users/{id}/track", tag = "live", params(("id" = Id, Path), Track),
    responses((status = 200, description = "A page.", body = Page<Position>)))]
async fn list_track(
    State(app): State<App>,
    Path(id): Path<Id>,
    query: ListQuery,
) -> Result<Json<Page<Position>>> {
    store::require::<User>(&app.database, &id).await?;
    put_on_lines(
        &app,
        Track::LIST.page_where(&app.database, &query, Some((BY_USER.condition, &id))).await?,
        None,
    )
    .await
}

listing!(
    Positions =
        Listing { from: "SELECT * FROM positions", item: ROW, filters: &[BY_USER, BY_SERVICE, SINCE] }
);

/// List the last position of every client
#[utoipa::path(get, path = "/positions", tag = "live", params(Positions), responses((status = 200, description = "A page.", body = Page<Position>)))]
async fn list_positions(State(app): State<App>, mut query: ListQuery) -> Result<Json<Page<Position>>> {
    let since = take_since(&app, &mut query).await?;
    app.position_batches.catch_up(&app.database).await?;
    let recent = since.and_then(|since| {
        let keys = app.position_batches.keys_where(|stored| stored.received > since);
        // With more, most rows pass anyway, and the others are left out below.
        (keys.len() <= MAX_KEYS).then(|| format!("{}|{}", since.to_rfc3339(), serde_json::json!(keys)))
    });
    // A list takes one value for its scope, so the time and the keys come as `time|[key,key]`.
    let is_recent = "t.received_at > (SELECT split_part($, '|', 1)::timestamptz)
        OR t.key IN (SELECT unnest(translate(split_part($, '|', 2), '[]', '{}')::bigint[]))";
    let scope = recent.as_deref().map(|value| (is_recent, value));
    let mut page: Page<Position> = Positions::LIST.page_where(&app.database, &query, scope).await?;
    page.items.iter_mut().for_each(|position| position.bring_up_to_date(&app));
    page.items.retain(|position| since.is_none_or(|since| position.received_at > since));
    put_on_lines(&app, page, Some(Utc::now())).await
}

/// The filter `since`, as Postgres reads it.
async fn take_since(app: &App, query: &mut ListQuery) -> Result<Option<DateTime<Utc>>> {
    let mut since = None;
    for value in query.take(SINCE.name) {
        let within_range = "SELECT to_json(least(greatest($1::timestamptz, 'epoch'), '9999-01-01'))";
        since = since
            .max(row(&app.database, sql(within_range, [required_time(SINCE.name, &value)?.into()])).await?);
    }
    Ok(since)
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"service": "mcptt"})))]
struct OnService {
    #[serde(default = "orders::default_service")]
    service: Service,
}

/// Ask a user's clients for their position
///
/// Their reports show in the user's location.
#[utoipa::path(post, path = "/users/{id}/request-location", tag = "actions", params(("id" = Id, Path)), request_body = OnService,
    responses((status = 204, description = "The request is on its way.")))]
async fn request_location(
    State(app): State<App>,
    Path(user): Path<Id>,
    Body(OnService { service }): Body<OnService>,
) -> Result<StatusCode> {
    store::require::<User>(&app.database, &user).await?;
    orders::carry_out(&app.database, &Order::RequestLocation { service, user }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(get_location, ground::put_location))
        .routes(routes!(get_way_ahead))
        .routes(routes!(list_track))
        .routes(routes!(list_positions, ground::post_positions))
        .routes(routes!(request_location))
}
