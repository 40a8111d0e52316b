//! An alert as the API shows it.

use axum::{Json, extract::State};
use chrono::{DateTime, Utc};
use mcx_model::{Amendment, Id};
use mcx_procedures::Draft;
use mcx_wire::{Service, Uri, location::Fix};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    error::{Problem, Result},
    extract::Path,
    listing::{BY_GROUP, BY_SERVICE, Filter, ListQuery, Listing, ORDER, Page, listing},
    state::App,
};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "064bf1a2c3d4e5f601234567", "incident": "064bf1a2c3d4e5f601234567", "state": "outstanding", "service": "mcptt",
    "group": "yard", "group_uri": "sip:yard@mcx.example", "originator": "ann", "originator_uri": "sip:ann@mcx.example", "latitude": 50.8986,
    "longitude": 4.4844, "raised_at": "2026-03-01T08:15:00Z", "recipients": 3, "delivered": 2, "cancelling": 0, "missed": 1, "rules": []})))]
pub struct Alert {
    pub id: Id,
    /// Alerts that have superseded each other, or have been merged, have the same.
    pub incident: Id,
    /// `outstanding`, `cancelled`, or `superseded` by the same user's next alert on the group.
    pub state: String,
    pub service: Service,
    /// Null for an ad hoc alert.
    pub group: Option<Id>,
    group_uri: Uri,
    pub originator: Id,
    originator_uri: Uri,
    organization: Option<String>,
    pub functional_alias: Option<Uri>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    /// The railway line that this place is on, if it is on one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Id>)]
    pub line: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub km: Option<f64>,
    pub text: Option<String>,
    /// Of an ad hoc alert, as it was raised.
    criteria: Option<String>,
    /// The criteria in force: what the alert rules and the controllers have made of those.
    pub scope: Option<String>,
    /// The alert rules that applied.
    pub rules: Vec<Id>,
    pub raised_at: DateTime<Utc>,
    /// The caller of this API that raised it; null if a client did.
    pub raised_by: Option<String>,
    pub acknowledged_at: Option<DateTime<Utc>>,
    /// This and `in_charge` name a user, or else a caller that stands for none.
    acknowledged_by: Option<String>,
    in_charge: Option<String>,
    pub ended_at: Option<DateTime<Utc>>,
    /// Null where it was cancelled by a caller of this API that stands for no user.
    pub cancelled_by: Option<Id>,
    /// That caller.
    pub cancelled_through: Option<String>,
    /// The clients that are or were due to hear it, and those that have answered 200.
    recipients: u32,
    delivered: u32,
    /// Of an alert that was cancelled, the clients that have yet to accept that.
    cancelling: u32,
    /// The users who are concerned and have not heard it. Null until that has first been worked out.
    missed: Option<u32>,
    /// When it was last worked out.
    missed_as_of: Option<DateTime<Utc>>,
    #[serde(skip_serializing)]
    #[schema(ignore)]
    pub stored: Stored,
}

/// What the API needs to know of an alert beyond what it shows.
#[derive(Debug, Deserialize)]
pub struct Stored {
    pub fix: Option<Fix>,
    /// The first of the alerts that have superseded each other.
    pub chain: Id,
    /// The one that it was raised with.
    pub scope: Option<String>,
    amendment: Option<Amendment>,
}

impl Alert {
    pub fn is_outstanding(&self) -> bool {
        self.ended_at.is_none()
    }

    pub fn draft(&self) -> Draft {
        Draft {
            service: self.service,
            originator: Some(self.originator.clone()),
            group: self.group.clone(),
            scope: self.scope.clone().unwrap_or_default(),
            fix: self.stored.fix,
        }
    }
}

const OF_INCIDENT: &str = "t.id IN (SELECT id FROM alerts_in($))";

listing!(pub Alerts = Listing {
    from: r#"SELECT id, service, "group", group_uri, originator, originator_uri, organization, functional_alias, criteria, raised_at, ended_at,
            raised_by, additional_information AS text, coalesce(rules, '[]') AS rules, coalesce(scope, criteria) AS scope,
            coalesce(first_alert, id) AS chain, location->'fix' AS fix, location->'fix'->'latitude' AS latitude, location->'fix'->'longitude' AS longitude,
            cancellation->>'by' AS cancelled_by, cancellation->>'actor' AS cancelled_through,
            CASE WHEN ended_at IS NULL THEN 'outstanding' WHEN cancellation IS NULL THEN 'superseded' ELSE 'cancelled' END AS state FROM alerts"#,
    item: r#"to_jsonb(t)
        || (SELECT jsonb_build_object('recipients', count(*) FILTER (WHERE "user" <> t.originator), 'delivered', count(delivered_at) FILTER (WHERE "user" <> t.originator),
            'cancelling', count(*) FILTER (WHERE t.state = 'cancelled' AND state IN ('pending', 'delivered', 'cancelling'))) FROM deliveries WHERE alert = t.id)
        || coalesce((SELECT jsonb_build_object('acknowledged_at', time, 'acknowledged_by', coalesce("by", actor COLLATE "C")) FROM alert_actions
            WHERE alert = t.id AND action = 'acknowledged' ORDER BY number LIMIT 1), '{}')
        || jsonb_build_object('incident', incident_of(t.chain),
            'in_charge', (SELECT coalesce("by", actor COLLATE "C") FROM alert_actions WHERE action = 'charge_taken'
                AND alert = ANY (ARRAY(SELECT id FROM alerts_in(incident_of(t.chain)))) ORDER BY number DESC LIMIT 1),
            'missed', (SELECT (SELECT count(*) FROM missed_of(t.id)) FROM alert_reviews WHERE alert = t.id AND reviewed_at IS NOT NULL),
            'missed_as_of', (SELECT reviewed_at FROM alert_reviews WHERE alert = t.id),
            'stored', jsonb_build_object('fix', t.fix, 'chain', t.chain, 'scope', t.scope, 'amendment', (SELECT to_jsonb(m) FROM alert_amendments m WHERE m.id = t.chain)))"#,
    filters: &[
        Filter::new("state", "By default `outstanding`. `open` adds those of the last 12 hours whose cancellation has not yet got through to everybody.",
            "$ = 'all' OR (t.state = $ AND ($ <> 'outstanding' OR t.ended_at IS NULL)) OR ($ = 'open' AND (t.ended_at IS NULL
                OR (t.ended_at > now() - interval '12 hours' AND t.state = 'cancelled'
                    AND EXISTS (SELECT FROM deliveries WHERE alert = t.id AND state IN ('pending', 'delivered', 'cancelling')))))")
            .of(&["outstanding", "cancelled", "superseded", "open", "all"]),
        BY_GROUP,
        BY_SERVICE,
        Filter::new("originator", "Only this user's.", "t.originator = $"),
        Filter::new("incident", "Only this incident's.", OF_INCIDENT),
        Filter::new("since", "Only those raised after this time (RFC 3339).", "t.raised_at > $::timestamptz"),
        Filter::new("until", "Only those raised up to this time (RFC 3339).", "t.raised_at <= $::timestamptz"),
        ORDER,
    ],
});

/// List alerts
///
/// Oldest first, and only the outstanding ones unless `state` says otherwise.
#[utoipa::path(get, path = "/alerts", tag = "alerts", params(Alerts), responses((status = 200, description = "A page.", body = Page<Alert>)))]
pub async fn list_alerts(State(app): State<App>, query: ListQuery) -> Result<Json<Page<Alert>>> {
    let query = if query.has("state") { query } else { query.with("state", "outstanding") };
    page(&app, &query, None).await.map(Json)
}

async fn page(app: &App, query: &ListQuery, scope: Option<(&str, &str)>) -> Result<Page<Alert>> {
    let mut page: Page<Alert> = Alerts::LIST.page_where(&app.database, query, scope).await?;
    for alert in &mut page.items {
        if let Some(amendment) = &alert.stored.amendment {
            alert.scope = Some(amendment.applied_to(&alert.id, alert.scope.as_deref()));
        }
    }
    if page.items.iter().any(|alert| alert.stored.fix.is_some()) {
        let network = app.railway.network(&app.database).await?;
        for alert in &mut page.items {
            let place = alert.stored.fix.and_then(|fix| network.place_of(&fix));
            (alert.line, alert.km) = place.map(|place| (place.line.to_string(), place.km)).unzip();
        }
    }
    Ok(page)
}

pub async fn find(app: &App, id: &Id) -> Result<Alert> {
    let mut page = page(app, &ListQuery::default(), Some(("t.id = $", id))).await?;
    page.items.pop().ok_or_else(|| Problem::not_found("alert", id))
}

/// The alerts of an incident that a caller with these `organizations` may see, oldest first.
pub async fn of_incident(app: &App, incident: &Id, organizations: Option<&[String]>) -> Result<Vec<Alert>> {
    let query =
        ListQuery::default().with("limit", "10000").confined(organizations, "t.originator IN VISIBLE");
    Ok(page(app, &query, Some((OF_INCIDENT, incident))).await?.items)
}

/// Read one alert
#[utoipa::path(get, path = "/alerts/{id}", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "The alert.", body = Alert)))]
pub async fn get_alert(State(app): State<App>, Path(id): Path<Id>) -> Result<Json<Alert>> {
    find(&app, &id).await.map(Json)
}
