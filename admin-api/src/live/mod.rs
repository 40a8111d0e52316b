//! What the nodes have recorded: clients, positions, affiliations, aliases, areas and alerts.

pub mod alerts;
pub mod followed;

use axum::{
    Json,
    extract::{Query, State},
    http::StatusCode,
};
use chrono::{DateTime, Utc};
use mcx_geofence::Stay;
use mcx_model::{AreaKind, Id, User};
use mcx_wire::{Service, Uri, location::Fix};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    app::App,
    database::{row, sql},
    error::{Problem, Result},
    extract::Path,
    listing::{BY_GROUP, BY_SERVICE, BY_USER, Filter, ListQuery, Listing, Page, listing},
    provisioning::store,
};

/// Declares the route of a plain list.
macro_rules! list {
    ($(#[$doc:meta])* $function:ident, $path:literal, $tag:literal, $item:ident, $name:ident = $listing:expr) => {
        $crate::listing::listing!($name = $listing);

        $(#[$doc])*
        #[utoipa::path(get, path = $path, tag = $tag, params($name), responses((status = 200, description = "A page.", body = Page<$item>)))]
        async fn $function(State(app): State<App>, query: ListQuery) -> Result<Json<Page<$item>>> {
            $name::LIST.page(&app.database, &query).await.map(Json)
        }
    };
}

pub(crate) use list;

pub const ROW: &str = "to_json(t)";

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

/// A client that a node has heard from.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "address": "sip:ann@ims.example", "node": "node0",
    "client_ids": ["urn:uuid:5d0c3a52-7b1e-4c0a-9f41-2e6a8b7d1c90"], "is_configured": true})))]
struct Client {
    user: Id,
    service: Service,
    /// Its public user identity.
    address: Uri,
    /// The node that takes its reports.
    node: String,
    /// Those authorised at this address; none where it is bound by provisioning alone.
    client_ids: Vec<String>,
    /// It has acknowledged a reporting configuration.
    is_configured: bool,
}

list! {
    /// List clients
    ///
    /// One whose service authorisation has ended is left out.
    list_clients, "/clients", "live", Client, Clients = Listing {
        from: "SELECT id, \"user\", service, address, node, configured IS NOT NULL AS is_configured, client_ids
            FROM clients c, LATERAL (SELECT coalesce(array_agg(client_id), '{}') AS client_ids FROM bindings b
                WHERE b.id > c.\"user\" || '/' AND b.id < c.\"user\" || '0' AND b.service = c.service AND b.address = c.address) bound
            WHERE authorised IS NOT TRUE OR cardinality(client_ids) > 0",
        item: ROW,
        filters: &[BY_USER, BY_SERVICE, Filter::new("node", "Only this node's.", "t.node = $")],
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "group": "yard", "client_id": "urn:uuid:5d0c3a52-7b1e-4c0a-9f41-2e6a8b7d1c90",
    "address": "sip:ann@ims.example", "status": "affiliated", "since": "2026-03-01T08:15:00Z"})))]
struct Affiliation {
    user: Id,
    service: Service,
    group: Id,
    client_id: String,
    address: Uri,
    /// `affiliated`; or `affiliating` or `deaffiliating` while another server's answer is awaited.
    status: String,
    since: DateTime<Utc>,
}

list! {
    /// List affiliations
    list_affiliations, "/affiliations", "live", Affiliation, Affiliations = Listing { from: "SELECT * FROM affiliations", item: ROW, filters: &[BY_USER, BY_GROUP, BY_SERVICE] }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "functional_alias": "driver-4711", "client_id": "cab-1", "since": "2026-03-01T08:15:00Z"})))]
struct Activation {
    user: Id,
    service: Service,
    functional_alias: Id,
    client_id: String,
    since: DateTime<Utc>,
}

list! {
    /// List active functional aliases
    list_activations, "/activations", "live", Activation, Activations = Listing {
        from: "SELECT * FROM activations",
        item: ROW,
        filters: &[BY_USER, BY_SERVICE, Filter::new("functional_alias", "Only this alias's.", "t.functional_alias = $")],
    }
}

/// A client in an area.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "address": "sip:ann@ims.example", "area": "km-12", "kind": "emergency-alert",
    "group": "yard", "stay": {"state": "inside"}, "acknowledged": true})))]
struct Occupant {
    user: Id,
    service: Service,
    address: Uri,
    area: Id,
    kind: AreaKind,
    group: Option<Id>,
    stay: Stay,
    /// The client has answered the entry notice with 200.
    acknowledged: bool,
}

list! {
    /// List who is in which area
    list_occupants, "/occupants", "live", Occupant, Occupants = Listing {
        from: "SELECT s.id || ' ' || v.area AS id, \"user\", service, address, kind, \"group\", acknowledged, v.area, v.stay
            FROM area_states s, jsonb_to_recordset(visits) AS v (area text, stay jsonb)",
        item: ROW,
        filters: &[BY_USER, BY_GROUP, BY_SERVICE, Filter::new("area", "Only this area's.", "t.area = $")],
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "node0", "is_alive": true, "seen_at": "2026-03-01T08:15:00Z"})))]
struct Node {
    id: Id,
    /// It has been heard in the last 5 s, and has not signed off.
    is_alive: bool,
    seen_at: DateTime<Utc>,
}

list! {
    /// List the Kamailio nodes of the last week
    list_nodes, "/nodes", "live", Node, Nodes = Listing {
        from: "SELECT id, seen_at, id IN (SELECT id FROM live_nodes) AS is_alive FROM nodes",
        item: ROW,
        filters: &[Filter::new("is_alive", "Only those that are, or are not.", "t.is_alive = $::boolean").of(&["true", "false"])],
    }
}

pub fn router() -> OpenApiRouter<App> {
    alerts::router()
        .merge(followed::router())
        .routes(routes!(get_location))
        .routes(routes!(list_track))
        .routes(routes!(list_positions))
        .routes(routes!(list_clients))
        .routes(routes!(list_affiliations))
        .routes(routes!(list_activations))
        .routes(routes!(list_occupants))
        .routes(routes!(list_nodes))
}
