//! Where clients are, and have been.

use axum::{Json, extract::Query, extract::State, http::StatusCode};
use chrono::{DateTime, Utc};
use mcx_model::{Id, Order, User};
use mcx_wire::{Service, Uri, location::Fix};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use utoipa::IntoParams;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    database::{row, sql},
    error::{Problem, Result},
    extract::{Body, Path},
    listing::{BY_SERVICE, BY_USER, Filter, ListQuery, Listing, Page, ROW, list, listing},
    orders,
    provisioning::store,
    state::App,
};

/// A client's position. Speed and heading are as reported, or else derived.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "address": "sip:ann@ims.example", "latitude": 50.8986, "longitude": 4.4844,
    "speed_kmh": 120.0, "heading_deg": 90.0, "received_at": "2026-03-01T08:15:00Z"})))]
pub struct Position {
    user: Id,
    pub service: Service,
    /// The client's public user identity.
    address: Uri,
    latitude: f64,
    longitude: f64,
    accuracy_m: Option<f32>,
    speed_kmh: Option<f32>,
    heading_deg: Option<f32>,
    /// When the client says that the fix was taken.
    time: Option<DateTime<Utc>>,
    received_at: DateTime<Utc>,
}

impl Position {
    pub fn fix(&self) -> Fix {
        let &Self { latitude, longitude, accuracy_m, speed_kmh, heading_deg, time, .. } = self;
        Fix { latitude, longitude, altitude_m: None, accuracy_m, speed_kmh, heading_deg, time }
    }
}

pub async fn last_position(
    database: &impl ConnectionTrait,
    user: &Id,
    service: Option<Service>,
) -> Result<Option<Position>> {
    let query = "SELECT to_json(t) FROM positions t WHERE \"user\" = $1 AND ($2 = '' OR service = $2) ORDER BY received_at DESC LIMIT 1";
    row(
        database,
        sql(query, [user.to_string().into(), service.map_or("", |service| service.names().name).into()]),
    )
    .await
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
    store::require::<User>(&app.database, &id).await?;
    let position = last_position(&app.database, &id, query.service).await?;
    position
        .map(Json)
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, format!("user {id} has reported no position")))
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
    Track::LIST.page_where(&app.database, &query, Some((BY_USER.condition, &id))).await.map(Json)
}

list! {
    /// List the last position of every client
    list_positions, "/positions", "live", Position, Positions = Listing { from: "SELECT * FROM positions", item: ROW, filters: &[BY_USER, BY_SERVICE, SINCE] }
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
        .routes(routes!(get_location))
        .routes(routes!(list_track))
        .routes(routes!(list_positions))
        .routes(routes!(request_location))
}
