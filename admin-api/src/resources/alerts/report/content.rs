//! What the report of an incident holds, and where that comes from.

use chrono::{DateTime, TimeDelta, Utc};
use mcx_model::Id;
use mcx_wire::{Service, location::Fix};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::super::{
    missed::{MissReason, review},
    recipients::{Recipient, Recipients},
    view::{Alert, of_incident},
};
use crate::{
    access::Actor,
    database::{rows, sql},
    error::Result,
    provisioning::store::array,
    state::App,
};

/// Of each list.
const MOST_ROWS: usize = 100_000;
/// Of so many of the newest alerts, who is missed is worked out afresh.
const MOST_REVIEWED: usize = 5;
/// The longest `incident_history_s`.
const BEFORE: TimeDelta = TimeDelta::hours(1);
const AFTER: TimeDelta = TimeDelta::seconds(30);

#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"incident": "064bf1a2c3d4e5f601234567", "generated_at": "2026-03-01T09:00:00Z", "complete": true, "alerts": [],
    "timeline": [{"time": "2026-03-01T08:15:00Z", "what": "raised", "alert": "064bf1a2c3d4e5f601234567", "user": "ann", "detail": "on yard"}],
    "recipients": [], "missed": [], "areas": [], "positions": []})))]
pub struct IncidentReport {
    pub incident: Id,
    pub generated_at: DateTime<Utc>,
    /// False if a list was cut off at 100,000 rows.
    pub complete: bool,
    pub alerts: Vec<Alert>,
    pub timeline: Vec<TimelineEntry>,
    pub recipients: Vec<Recipient>,
    /// With those who were missed for a time only.
    pub missed: Vec<MissedSpell>,
    /// As they were when an alert first named them.
    pub areas: Vec<KeptArea>,
    /// Of the clients around the alerts, by user and time.
    pub positions: Vec<KeptPosition>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct TimelineEntry {
    pub time: DateTime<Utc>,
    /// `raised`, `due`, `heard`, `missed`, `acknowledged`, `charge_taken`, `noted`, `criteria_changed`, `recipient_added`, `merged`,
    /// `superseded`, `cancelled` or `heard_the_end`.
    pub what: String,
    pub alert: Id,
    /// Who did it, or whom it happened to.
    pub user: Option<Id>,
    /// The caller of this API that did it.
    pub actor: Option<String>,
    pub detail: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct MissedSpell {
    pub alert: Id,
    pub user: Id,
    pub reason: MissReason,
    pub distance_m: Option<f64>,
    pub since: DateTime<Utc>,
    /// Null if it lasted to the alert's end, or still does.
    pub until: Option<DateTime<Utc>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeptArea {
    pub id: Id,
    /// Its fields, as `/areas/{id}` gave them.
    #[schema(value_type = Object)]
    pub definition: Value,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeptPosition {
    pub user: Id,
    pub service: Service,
    /// When it was received.
    pub time: DateTime<Utc>,
    pub latitude: f64,
    pub longitude: f64,
    pub speed_kmh: Option<f32>,
    pub heading_deg: Option<f32>,
    /// By the lines as they are now.
    pub line: Option<String>,
    pub km: Option<f64>,
}

pub fn name_of(reason: MissReason) -> String {
    json!(reason).as_str().unwrap_or_default().to_owned()
}

pub fn place_of(alert: &Alert) -> Option<String> {
    let on_line = alert.line.as_ref().zip(alert.km).map(|(line, km)| format!("line {line}, km {km:.1}"));
    on_line.or(alert
        .latitude
        .zip(alert.longitude)
        .map(|(latitude, longitude)| format!("{latitude:.5}, {longitude:.5}")))
}

/// Reads the lists of one report. In a query, `$1` is its alerts, and the caller may see everybody if `$2` is null, and else the users in the table `visible`.
struct Reader<'a> {
    app: &'a App,
    alerts: sea_orm::Value,
    organizations: Value,
    is_complete: bool,
}

impl Reader<'_> {
    async fn read<T: DeserializeOwned>(&mut self, query: &str, more: &[DateTime<Utc>]) -> Result<Vec<T>> {
        let query = format!(
            "WITH visible AS (SELECT id FROM users WHERE $2 <> 'null' AND $2 ? organization) {query} LIMIT {}",
            MOST_ROWS + 1
        );
        let values = [self.alerts.clone(), self.organizations.clone().into()]
            .into_iter()
            .chain(more.iter().map(|time| (*time).into()));
        let mut found = rows(&self.app.database, sql(query, values)).await?;
        self.is_complete &= found.len() <= MOST_ROWS;
        found.truncate(MOST_ROWS);
        Ok(found)
    }
}

impl IncidentReport {
    pub async fn gather(app: &App, actor: &Actor, incident: Id) -> Result<Self> {
        let organizations = actor.organizations.as_deref();
        for alert in of_incident(app, &incident, organizations).await?.iter().rev().take(MOST_REVIEWED) {
            if alert.state != "superseded" {
                review(app, alert).await?;
            }
        }
        let (alerts, generated_at) = (of_incident(app, &incident, organizations).await?, Utc::now());
        let ids = array(alerts.iter().map(|alert| &alert.id));
        let mut reader = Reader { app, alerts: ids, organizations: json!(organizations), is_complete: true };
        let recipients = format!(
            r#"SELECT {} FROM deliveries t WHERE alert = ANY ($1) AND ($2 = 'null' OR "user" IN (TABLE visible)) ORDER BY alert, "user", address"#,
            Recipients::LIST.item
        );
        let missed = r#"SELECT to_json(m) FROM (SELECT alert, "user", reason, distance_m, since, until FROM alert_misses WHERE alert = ANY ($1) AND until IS NOT NULL
            UNION ALL SELECT k, "user", reason, distance_m, since, NULL FROM unnest($1) k, missed_of(k)) m
            WHERE $2 = 'null' OR "user" IN (TABLE visible) ORDER BY since, "user""#;
        let acts = r#"SELECT json_build_object('time', time, 'what', action, 'alert', alert, 'user', "by", 'actor', actor, 'detail', text)
            FROM alert_actions WHERE alert = ANY ($1) AND ($2 = 'null' OR action <> 'recipient_added' OR text IN (TABLE visible)) ORDER BY number"#;
        let areas = "SELECT json_build_object('id', area, 'definition', definition) FROM area_versions
            JOIN (SELECT DISTINCT area, digest FROM alert_areas WHERE alert = ANY ($1)) kept USING (digest)
            WHERE $2 = 'null' OR definition->'follow'->>'user' IS NULL OR definition->'follow'->>'user' IN (TABLE visible) ORDER BY area";
        let mut report = Self {
            recipients: reader.read(&recipients, &[]).await?,
            missed: reader.read(missed, &[]).await?,
            timeline: reader.read(acts, &[]).await?,
            areas: reader.read(areas, &[]).await?,
            positions: positions(&mut reader, &alerts, generated_at).await?,
            complete: reader.is_complete,
            incident,
            generated_at,
            alerts,
        };
        report.complete_timeline();
        Ok(report)
    }

    /// Adds all else to the controllers' acts.
    fn complete_timeline(&mut self) {
        let entry = |time, what: &str, alert: &Id, user: Option<&Id>, detail| TimelineEntry {
            time,
            what: what.to_owned(),
            alert: alert.clone(),
            user: user.cloned(),
            actor: None,
            detail,
        };
        let mut all = Vec::new();
        for alert in &self.alerts {
            let whom = alert.group.as_ref().map(|group| format!("on {group}"));
            let parts = [
                whom.or(alert.stored.scope.as_ref().map(|scope| format!("for {scope}"))),
                place_of(alert).map(|place| format!("at {place}")),
                alert.functional_alias.as_ref().map(|alias| format!("as {alias}")),
                alert.text.as_ref().map(|text| format!("saying: {text}")),
            ];
            let detail = parts.into_iter().flatten().collect::<Vec<_>>().join("; ");
            let raised = entry(alert.raised_at, "raised", &alert.id, Some(&alert.originator), Some(detail));
            all.push(TimelineEntry { actor: alert.raised_by.clone(), ..raised });
            let ended = alert
                .ended_at
                .map(|time| entry(time, &alert.state, &alert.id, alert.cancelled_by.as_ref(), None));
            all.extend(ended.map(|ended| TimelineEntry { actor: alert.cancelled_through.clone(), ..ended }));
        }
        let is_originator = |row: &Recipient| {
            self.alerts.iter().any(|alert| alert.id == row.alert && alert.originator == row.user)
        };
        for row in &self.recipients {
            let due_at = Some(row.due_at).filter(|_| !is_originator(row));
            for (time, what) in
                [(due_at, "due"), (row.delivered_at, "heard"), (row.cancelled_at, "heard_the_end")]
            {
                all.extend(time.map(|time| {
                    entry(time, what, &row.alert, Some(&row.user), Some(row.address.to_string()))
                }));
            }
        }
        for spell in &self.missed {
            all.push(entry(
                spell.since,
                "missed",
                &spell.alert,
                Some(&spell.user),
                Some(name_of(spell.reason)),
            ));
        }
        all.append(&mut self.timeline);
        all.sort_by_key(|entry| entry.time);
        self.timeline = all;
    }
}

/// A fix is stored once, for whichever alert first called for it. So these are all that lie in the time, of anybody concerned.
async fn positions(
    reader: &mut Reader<'_>,
    alerts: &[Alert],
    now: DateTime<Utc>,
) -> Result<Vec<KeptPosition>> {
    let since = alerts.iter().map(|alert| alert.raised_at).min().unwrap_or(now) - BEFORE;
    let until = alerts.iter().map(|alert| alert.ended_at.unwrap_or(now)).max().unwrap_or(now) + AFTER;
    let query = r#", kept AS (SELECT * FROM incident_positions WHERE until >= $3 AND since <= $4),
        concerned AS (SELECT "user" FROM kept WHERE alerts ?| $1 UNION SELECT "user" FROM deliveries WHERE alert = ANY ($1)
            UNION SELECT "user" FROM alert_misses WHERE alert = ANY ($1) UNION SELECT originator FROM alerts WHERE id = ANY ($1))
        SELECT DISTINCT ON ("user", time, service) json_build_object('user', "user", 'service', service, 'time', time,
            'latitude', fix->1, 'longitude', fix->2, 'speed_kmh', fix->3, 'heading_deg', fix->4)
        FROM kept JOIN concerned USING ("user") JOIN users u ON u.id = "user", jsonb_array_elements(fixes) fix, to_timestamp((fix->>0)::numeric / 1000) AS t (time)
        WHERE time BETWEEN $3 AND $4 AND ($2 = 'null' OR u.id IN (TABLE visible)) ORDER BY "user", time, service"#;
    let mut positions: Vec<KeptPosition> = reader.read(query, &[since, until]).await?;
    let network = reader.app.railway.network(&reader.app.database).await?;
    for position in &mut positions {
        let place = network.place_of(&Fix {
            latitude: position.latitude,
            longitude: position.longitude,
            ..Fix::default()
        });
        (position.line, position.km) = place.map(|place| (place.line.to_string(), place.km)).unzip();
    }
    Ok(positions)
}
