//! Which areas a position is in, and why not the others.

use axum::{Json, extract::State};
use chrono::{DateTime, Datelike, Utc};
use mcx_geofence::{Miss, Stay};
use mcx_model::{AreaKind, Id, Invalid, User};
use mcx_procedures::{Probe, Verdict};
use mcx_wire::{Service, Uri, location::Fix};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    database::begin_snapshot, error::Result, extract::Body, provisioning::store, resources::positions,
    state::App,
};

const OWN: &str = "id > $1 || '/' AND id < $1 || '0'";

/// The rows that a verdict on the user `$1` can depend on.
const RELEVANT: [(&str, &str); 11] = [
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
    fn check(&self) -> Result<(), Invalid> {
        let ranges = [
            ("latitude", self.latitude, -90.0..=90.0),
            ("longitude", self.longitude, -180.0..=180.0),
            ("accuracy_m", self.accuracy_m.map(f64::from), 0.0..=2_000_000.0),
            ("speed_kmh", self.speed_kmh.map(f64::from), 0.0..=65_535.0),
            ("heading_deg", self.heading_deg.map(f64::from), 0.0..=360.0),
            ("time", self.time.map(|time| time.year().into()), 1970.0..=9999.0),
        ];
        match ranges.into_iter().find(|(_, value, range)| value.is_some_and(|value| !range.contains(&value)))
        {
            Some((field, _, range)) => {
                Err(Invalid::new(field, format!("must be {} to {}", range.start(), range.end())))
            }
            None => Ok(()),
        }
    }
}

/// Explain a position
///
/// Judged by the module's own code. Nothing is sent or stored.
#[utoipa::path(post, path = "/areas/evaluate", tag = "areas", request_body = Question,
    responses((status = 200, description = "The areas that match, and what failed for the others.", body = Evaluation)))]
pub async fn evaluate_areas(
    State(app): State<App>,
    Body(question): Body<Question>,
) -> Result<Json<Evaluation>> {
    question.check()?;
    let mut mirror = app.mirror.lock().await;
    let snapshot = begin_snapshot(&app.database).await?;
    if let Some(user) = &question.user {
        store::require_named::<User>(&snapshot, "user", user).await?;
    }
    let (service, fix) = match (question.latitude, question.longitude, &question.user) {
        (Some(latitude), Some(longitude), _) => {
            (Service::Mcptt, Fix { latitude, longitude, ..Fix::default() })
        }
        (None, None, Some(user)) => {
            let last = positions::last_position(&snapshot, user, question.service)
                .await?
                .ok_or(Invalid::new("user", "has no known position"))?;
            (last.service, last.fix())
        }
        (latitude, ..) => {
            return Err(Invalid::new(
                if latitude.is_some() { "longitude" } else { "latitude" },
                "is required",
            )
            .into());
        }
    };
    let now = Utc::now();
    for (table, condition) in RELEVANT {
        mirror.follow(&snapshot, table, condition, question.user.as_deref().unwrap_or_default(), now).await?;
    }
    let probe = Probe {
        service: question.service.unwrap_or(service),
        fix: Fix {
            accuracy_m: question.accuracy_m.or(fix.accuracy_m),
            speed_kmh: question.speed_kmh.or(fix.speed_kmh),
            heading_deg: question.heading_deg.or(fix.heading_deg),
            ..fix
        },
        user: question.user,
        is_live: question.latitude.is_none(),
        aliases: question.functional_aliases,
        in_emergency: question.in_emergency,
    };
    let mut findings: Vec<Finding> =
        mirror.server.explain(&probe, question.time.unwrap_or(now)).into_iter().map(Finding::from).collect();
    let distance = |finding: &Finding| finding.distance_m.unwrap_or(f64::MAX);
    findings.sort_by(|a, b| distance(a).total_cmp(&distance(b)).then_with(|| a.area.cmp(&b.area)));
    let areas = findings.len();
    let (matches, mut others): (Vec<_>, Vec<_>) =
        findings.into_iter().partition(|finding| finding.stay.is_some());
    others.truncate(question.limit.unwrap_or(100) as usize);
    Ok(Json(Evaluation { matches, others, areas }))
}
