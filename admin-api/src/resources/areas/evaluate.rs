//! Which areas a position is in, and why not the others.

use axum::{Extension, Json, extract::State};
use chrono::{DateTime, Datelike, Utc};
use mcx_geofence::{Miss, Stay};
use mcx_model::{AreaKind, Id, Invalid, User};
use mcx_procedures::{Probe, Verdict};
use mcx_wire::{
    Service, Uri,
    location::{CellId, Fix},
};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    access::Actor,
    database::{begin_snapshot, row, rows, sql},
    error::Result,
    extract::{Body, check_fix, check_range},
    provisioning::store,
    resources::positions::{self, Position},
    state::App,
};

const OWN: &str = "id > $1 || '/' AND id < $1 || '0'";

/// The rows that a verdict on the user `$1` can depend on.
const RELEVANT: [(&str, &str); 12] = [
    ("users", "id = $1"),
    ("groups", "id IN (SELECT \"group\" FROM areas)"),
    ("group_members", "\"user\" = $1"),
    ("functional_aliases", "id IN (SELECT owner FROM functional_alias_users WHERE \"user\" = $1)"),
    ("functional_alias_users", "\"user\" = $1"),
    (
        "activations",
        "\"user\" = $1 OR \"user\" IN (SELECT \"user\" FROM anchors)
         OR functional_alias IN (SELECT follow->>'functional_alias' FROM areas)",
    ),
    ("anchors", "true"),
    ("lines", "true"),
    ("areas", "true"),
    ("alerts", "ended_at IS NULL"),
    ("group_states", "true"),
    ("area_states", OWN),
];

#[derive(Debug, Deserialize, ToSchema)]
#[schema(examples(json!({"latitude": 50.8986, "longitude": 4.4844, "speed_kmh": 120, "heading_deg": 90})))]
pub struct Question {
    /// Without a position, the user's last one is judged, and the exit margins of areas that they are in count.
    #[schema(minimum = -90, maximum = 90)]
    latitude: Option<f64>,
    #[schema(minimum = -180, maximum = 180)]
    longitude: Option<f64>,
    /// The error that the fix states.
    #[schema(minimum = 0, maximum = 2000000)]
    accuracy_m: Option<f32>,
    #[schema(minimum = 0, maximum = 65535)]
    speed_kmh: Option<f32>,
    #[schema(minimum = 0, maximum = 360)]
    heading_deg: Option<f32>,
    /// For areas that are made of cells. It may stand in for a position.
    serving_cell: Option<CellId>,
    /// Brings in their memberships, active aliases and outstanding alerts.
    user: Option<Id>,
    /// By default that of the user's last position, or `mcptt`.
    service: Option<Service>,
    /// Aliases to count as active.
    #[serde(default)]
    functional_aliases: Vec<Uri>,
    in_emergency: Option<bool>,
    /// For validity windows; by default now.
    time: Option<DateTime<Utc>>,
    /// The most areas in `others`; 100 by default.
    #[schema(format = Int64, maximum = 4294967295u32)]
    limit: Option<u32>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({
    "matches": [{"area": "km-12", "kind": "emergency-alert", "group": "yard", "distance_m": 0, "stay": {"state": "inside"}, "failed": []}],
    "others": [{"area": "depot", "kind": "group", "group": "yard", "distance_m": 0, "failed": ["speed_kmh"]}], "areas": 2
})))]
pub struct Evaluation {
    matches: Vec<Finding>,
    /// The nearest areas that do not match.
    others: Vec<Finding>,
    /// How many areas were judged.
    areas: usize,
    /// The railway line that the position is on, if it is on one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Id>)]
    line: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    km: Option<f64>,
    /// Whether those two are an estimate, for a user's train that has gone silent.
    #[serde(skip_serializing_if = "Option::is_none")]
    estimated: Option<bool>,
}

#[derive(Debug, Serialize, ToSchema)]
struct Finding {
    area: Id,
    kind: AreaKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<Id>,
    /// How far outside the area the position is: 0 inside, and left out beyond 50 km.
    #[serde(skip_serializing_if = "Option::is_none")]
    distance_m: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stay: Option<Stay>,
    /// Every reason why it does not match.
    failed: Vec<Miss>,
}

impl From<Verdict> for Finding {
    fn from(Verdict { area, kind, group, distance_m, outcome }: Verdict) -> Self {
        Self {
            area,
            kind,
            group,
            distance_m,
            stay: outcome.as_ref().ok().copied(),
            failed: outcome.err().unwrap_or_default(),
        }
    }
}

impl Question {
    /// The fix that it gives, if any, on top of the user's last.
    fn fix(&self, last: Option<Fix>) -> Result<Option<Fix>, Invalid> {
        let place = match (self.latitude, self.longitude) {
            (Some(latitude), Some(longitude)) => Some(Fix { latitude, longitude, ..Fix::default() }),
            (None, None) if last.is_some() || self.serving_cell.is_some() => last,
            (None, None) if self.user.is_some() => return Err(Invalid::new("user", "has no known position")),
            (None, _) => return Err(Invalid::new("latitude", "is required")),
            (_, None) => return Err(Invalid::new("longitude", "is required")),
        };
        let base = place.unwrap_or_default();
        let fix = Fix {
            accuracy_m: self.accuracy_m.or(base.accuracy_m),
            speed_kmh: self.speed_kmh.or(base.speed_kmh),
            heading_deg: self.heading_deg.or(base.heading_deg),
            ..base
        };
        check_fix(&fix).map(|()| place.and(Some(fix)))
    }
}

async fn last_cell(
    database: &impl ConnectionTrait,
    user: &Id,
    service: Option<Service>,
) -> Result<Option<CellId>> {
    let query = format!(
        "SELECT to_json(cell) FROM clients WHERE {OWN} AND ($2 = '' OR service = $2) AND cell IS NOT NULL ORDER BY written_at DESC LIMIT 1"
    );
    row(
        database,
        sql(query, [user.to_string().into(), service.map_or("", |service| service.names().name).into()]),
    )
    .await
}

/// Explain a position
///
/// Judged by the module's own code. Nothing is sent or stored.
#[utoipa::path(post, path = "/areas/evaluate", tag = "areas", request_body = Question,
    responses((status = 200, description = "The areas that match, and what failed for the others.", body = Evaluation)))]
pub async fn evaluate_areas(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Body(mut question): Body<Question>,
) -> Result<Json<Evaluation>> {
    check_range("time", question.time.map(|time| time.year()), 1970.0..=9999.0)?;
    let mut mirror = app.mirror.lock().await;
    let snapshot = begin_snapshot(&app.database).await?;
    if let Some(user) = &question.user {
        actor.require_to_see(&snapshot, "user", user).await?;
        store::require_named::<User>(&snapshot, "user", user).await?;
    }
    let mut last = None;
    if let Some(user) = question.user.as_ref().filter(|_| question.latitude.is_none()) {
        last = positions::last_position(&app, &snapshot, user, question.service).await?;
        question.serving_cell = question.serving_cell.or(last_cell(&snapshot, user, question.service).await?);
    }
    let fix = question.fix(last.as_ref().map(Position::fix))?;
    let now = Utc::now();
    for (table, condition) in RELEVANT {
        mirror.follow(&snapshot, table, condition, question.user.as_deref().unwrap_or_default(), now).await?;
    }
    let probe = Probe {
        service: question.service.or(last.as_ref().map(|last| last.service)).unwrap_or(Service::Mcptt),
        fix,
        received: last.map_or(question.time.unwrap_or(now), |last| last.received_at),
        serving_cell: question.serving_cell,
        user: question.user,
        is_live: question.latitude.is_none(),
        aliases: question.functional_aliases,
        in_emergency: question.in_emergency,
    };
    let mut findings: Vec<Finding> =
        mirror.server.explain(&probe, question.time.unwrap_or(now)).into_iter().map(Finding::from).collect();
    if actor.organizations.is_some() {
        // The distance to such an area would give away where somebody is.
        let following: Vec<Id> =
            rows(&snapshot, sql("SELECT to_json(id) FROM areas WHERE follow IS NOT NULL", [])).await?;
        findings.retain(|finding| !following.contains(&finding.area));
    }
    let distance = |finding: &Finding| finding.distance_m.unwrap_or(f64::MAX);
    findings.sort_by(|a, b| distance(a).total_cmp(&distance(b)).then_with(|| a.area.cmp(&b.area)));
    let areas = findings.len();
    let (matches, mut others): (Vec<_>, Vec<_>) =
        findings.into_iter().partition(|finding| finding.stay.is_some());
    others.truncate(question.limit.unwrap_or(100) as usize);
    let (network, then) = (mirror.server.network(), question.time.unwrap_or(now));
    let estimate = fix.and_then(|fix| positions::estimated_place(network, fix, probe.received, then));
    let place = estimate.clone().or_else(|| network.place_of(&fix?));
    let (line, km) = place.map(|place| (place.line.to_string(), place.km)).unzip();
    Ok(Json(Evaluation { matches, others, areas, line, km, estimated: km.map(|_| estimate.is_some()) }))
}
