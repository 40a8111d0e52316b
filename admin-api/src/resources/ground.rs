//! Positions from the ground, such as from train detection. They are stored, and the nodes apply them.

use std::collections::BTreeMap;

use axum::{Extension, Json, extract::State, http::StatusCode};
use chrono::{DateTime, TimeDelta, Utc};
use mcx_geofence::is_usable;
use mcx_model::{Id, Invalid, User};
use mcx_rail::Network;
use mcx_wire::location::Fix;
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use crate::{
    access::Actor,
    database::{LOCALLY, row, rows, sql},
    error::{Problem, Result},
    extract::{Body, Path, check_fix},
    provisioning::store,
    state::App,
};

const MOST_IN_BULK: usize = 10_000;
const OLDEST: TimeDelta = TimeDelta::minutes(10);
const NOT_BOUND: &str = "the user has no public_id and no authorised client";

/// Which way a train is going on its line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Towards {
    HigherKm,
    LowerKm,
}

/// Give either `line` and `km`, or `latitude` and `longitude`.
#[derive(Debug, Deserialize, ToSchema)]
#[schema(examples(json!({"latitude": 50.8885, "longitude": 4.4823, "speed_kmh": 120, "heading_deg": 85})))]
pub struct GroundPosition {
    /// Required in bulk. Elsewhere it may repeat the path.
    user: Option<Id>,
    line: Option<Id>,
    km: Option<f64>,
    /// With `line` only, in place of `heading_deg`.
    towards: Option<Towards>,
    #[schema(minimum = -90, maximum = 90)]
    latitude: Option<f64>,
    #[schema(minimum = -180, maximum = 180)]
    longitude: Option<f64>,
    #[schema(minimum = 0, maximum = 2000000)]
    accuracy_m: Option<f32>,
    #[schema(minimum = 0, maximum = 65535)]
    speed_kmh: Option<f32>,
    #[schema(minimum = 0, maximum = 360)]
    heading_deg: Option<f32>,
    /// When the train was there: at most 10 minutes ago, and by default now. Whatever is known of a later time goes before it.
    time: Option<DateTime<Utc>>,
}

/// A position that is ready to be stored.
#[derive(Serialize)]
struct Resolved {
    fix: Fix,
    time: Option<DateTime<Utc>>,
}

impl GroundPosition {
    fn resolve(&self, network: &Network) -> Result<Resolved, Invalid> {
        let Self { accuracy_m, speed_kmh, heading_deg, time, .. } = *self;
        let mut fix = Fix { accuracy_m, speed_kmh, heading_deg, ..Fix::default() };
        if self.towards.is_some() && (self.line.is_none() || heading_deg.is_some()) {
            return Err(Invalid::new("towards", "needs line and km, and cannot go with heading_deg"));
        }
        match (&self.line, self.km, self.latitude, self.longitude) {
            (Some(id), Some(km), None, None) => {
                let line =
                    network.line(id).ok_or_else(|| Invalid::new("line", format!("there is no line {id}")))?;
                let (point, rising_deg) =
                    line.locate(km).map_err(|why| Invalid::new("km", format!("line {id} {why}")))?;
                let turn = |towards| if towards == Towards::HigherKm { 0.0 } else { 180.0 };
                let course =
                    self.towards.map(|towards| (rising_deg + turn(towards)).rem_euclid(360.0) as f32);
                (fix.latitude, fix.longitude, fix.heading_deg) =
                    (point.latitude, point.longitude, course.or(heading_deg));
            }
            (None, None, Some(latitude), Some(longitude)) => {
                (fix.latitude, fix.longitude) = (latitude, longitude)
            }
            _ => return Err(Invalid::new("line", "give either line and km, or latitude and longitude")),
        }
        check_fix(&fix)?;
        if !is_usable(&fix) {
            return Err(Invalid::new("latitude", "0,0 is what a receiver says that has no position"));
        }
        if time.is_some_and(|time| time < Utc::now() - OLDEST) {
            return Err(Invalid::new("time", "must be at most 10 minutes ago"));
        }
        // A time that is ahead counts as now.
        Ok(Resolved { fix, time: time.filter(|time| *time < Utc::now()) })
    }
}

/// Stores those whose user has a client, and gives those users.
async fn store(database: &impl ConnectionTrait, positions: &BTreeMap<Id, Resolved>) -> Result<Vec<Id>> {
    if row(database, sql("SELECT to_json(EXISTS (SELECT FROM live_nodes))", [])).await? != Some(true) {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "no Kamailio node is running"));
    }
    let query = format!(
        "WITH given AS (SELECT u.id, p.value->'fix' AS fix, least((p.value->>'time')::timestamptz, now()) AS received_at
                FROM jsonb_each($1) p JOIN users u ON u.id = p.key COLLATE \"C\"
                WHERE (u.public_id IS NOT NULL OR EXISTS (SELECT FROM bindings b WHERE b.id > u.id || '/' AND b.id < u.id || '0')) AND {LOCALLY}),
            stored AS (INSERT INTO ground_positions AS g SELECT * FROM given ORDER BY id
                ON CONFLICT (id) DO UPDATE SET fix = excluded.fix, received_at = excluded.received_at
                WHERE g.received_at <= excluded.received_at OR g.received_at > now() + interval '5 seconds')
        SELECT to_json(id) FROM given ORDER BY id"
    );
    rows(database, sql(query, [json!(positions).into()])).await
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({"latitude": 50.8885, "longitude": 4.4823})))]
pub struct Placed {
    latitude: f64,
    longitude: f64,
}

/// Give a user's position from the ground
///
/// It counts as a fix of each of the user's clients, in every service, and is in force on every node within a second.
#[utoipa::path(put, path = "/users/{id}/location", tag = "actions", params(("id" = Id, Path)), request_body = GroundPosition,
    responses((status = 200, description = "It is stored.", body = Placed)))]
pub async fn put_location(
    State(app): State<App>,
    Path(id): Path<Id>,
    Body(position): Body<GroundPosition>,
) -> Result<Json<Placed>> {
    store::require::<User>(&app.database, &id).await?;
    if position.user.as_ref().is_some_and(|user| *user != id) {
        return Err(Invalid::new("user", "differs from the one in the path").into());
    }
    let resolved = position.resolve(&*app.railway.network(&app.database).await?)?;
    let Fix { latitude, longitude, .. } = resolved.fix;
    if store(&app.database, &[(id, resolved)].into()).await?.is_empty() {
        return Err(Problem::new(StatusCode::CONFLICT, NOT_BOUND));
    }
    Ok(Json(Placed { latitude, longitude }))
}

#[derive(Debug, Deserialize, ToSchema)]
#[schema(examples(json!({"items": [{"user": "ann", "line": "valley-line", "km": 7.5, "speed_kmh": 120, "towards": "higher-km"}]})))]
pub struct GroundPositions {
    #[schema(max_items = 10000)]
    items: Vec<GroundPosition>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({"accepted": 1, "skipped": [{"item": 2, "reason": "km: line valley-line runs from km 0 to km 13.000"}]})))]
pub struct PlacedInBulk {
    accepted: usize,
    skipped: Vec<SkippedPosition>,
}

#[derive(Debug, Serialize, ToSchema)]
struct SkippedPosition {
    /// Its number in the list, from 1.
    item: usize,
    reason: String,
}

/// Give many positions from the ground
///
/// One that is well formed but cannot be used is listed with its reason, and holds up no other. Of several for one user, the latest counts.
#[utoipa::path(post, path = "/positions", tag = "actions", request_body = GroundPositions,
    responses((status = 200, description = "What is stored, and what is not.", body = PlacedInBulk)))]
pub async fn post_positions(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Body(GroundPositions { items }): Body<GroundPositions>,
) -> Result<Json<PlacedInBulk>> {
    if items.len() > MOST_IN_BULK {
        return Err(Invalid::new("items", format!("must be at most {MOST_IN_BULK}")).into());
    }
    let (mut latest, mut usable, mut skipped) = (BTreeMap::<Id, Resolved>::new(), Vec::new(), Vec::new());
    let network = app.railway.network(&app.database).await?;
    for (item, position) in (1..).zip(&items) {
        let user = position.user.as_ref().ok_or_else(|| Invalid::new("user", "is required"));
        match user.and_then(|user| Ok((user, position.resolve(&network)?))) {
            Ok((user, resolved)) => {
                let moment = |resolved: &Resolved| resolved.time.unwrap_or(DateTime::<Utc>::MAX_UTC);
                if latest.get(user).is_none_or(|held| moment(held) <= moment(&resolved)) {
                    latest.insert(user.clone(), resolved);
                }
                usable.push((item, user));
            }
            Err(why) => skipped.push(SkippedPosition { item, reason: why.to_string() }),
        }
    }
    drop(network);
    let hidden = actor.hidden_among(&app.database, latest.keys()).await?;
    latest.retain(|user, _| !hidden.contains(user));
    let stored = store(&app.database, &latest).await?;
    for (item, user) in usable.into_iter().filter(|(_, user)| stored.binary_search(user).is_err()) {
        skipped
            .push(SkippedPosition { item, reason: format!("user: there is no user {user}, or {NOT_BOUND}") });
    }
    skipped.sort_by_key(|skipped| skipped.item);
    Ok(Json(PlacedInBulk { accepted: items.len() - skipped.len(), skipped }))
}
