//! Alerts, their history, and who has heard each.

use axum::{Json, extract::State, http::StatusCode};
use chrono::{DateTime, Utc};
use mcx_model::{Group, Id, Order, User};
use mcx_wire::{Service, Uri, location::Fix};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    error::{Problem, Result},
    extract::{Body, Path},
    listing::{BY_GROUP, BY_SERVICE, BY_USER, Filter, ListQuery, Listing, Page, ROW, listing},
    orders,
    provisioning::store,
    state::App,
};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "064bf1a2c3d4e5f601234567", "state": "outstanding", "service": "mcptt", "group": "yard",
    "group_uri": "sip:yard@mcx.example", "originator": "ann", "originator_uri": "sip:ann@mcx.example", "latitude": 50.8986,
    "longitude": 4.4844, "raised_at": "2026-03-01T08:15:00Z", "recipients": 3, "delivered": 2})))]
struct Alert {
    id: Id,
    /// `outstanding`, `cancelled`, or `superseded` by the same user's next alert on the group.
    state: String,
    service: Service,
    /// Null for an ad hoc alert.
    group: Option<Id>,
    group_uri: Uri,
    originator: Id,
    originator_uri: Uri,
    organization: Option<String>,
    functional_alias: Option<Uri>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    /// The railway line that this place is on, if it is on one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Id>)]
    line: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    km: Option<f64>,
    #[serde(skip_serializing)]
    #[schema(ignore)]
    fix: Option<Fix>,
    /// Of an ad hoc alert.
    criteria: Option<String>,
    raised_at: DateTime<Utc>,
    ended_at: Option<DateTime<Utc>>,
    /// Null where it was cancelled through this API; the audit log then says by whom.
    cancelled_by: Option<Id>,
    /// The clients that are or were due to hear it, and those that have answered 200.
    recipients: u32,
    delivered: u32,
}

listing!(Alerts = Listing {
    from: "SELECT id, service, \"group\", group_uri, originator, originator_uri, organization, functional_alias, criteria, raised_at, ended_at,
            location->'fix' AS fix, location->'fix'->'latitude' AS latitude, location->'fix'->'longitude' AS longitude, cancellation->>'by' AS cancelled_by,
            CASE WHEN ended_at IS NULL THEN 'outstanding' WHEN cancellation IS NULL THEN 'superseded' ELSE 'cancelled' END AS state FROM alerts",
    item: "to_jsonb(t) || (SELECT jsonb_build_object('recipients', count(*), 'delivered', count(delivered_at)) FROM deliveries WHERE alert = t.id AND \"user\" <> t.originator)",
    filters: &[
        Filter::new("state", "By default `outstanding`.", "$ = 'all' OR (t.state = $ AND ($ <> 'outstanding' OR t.ended_at IS NULL))")
            .of(&["outstanding", "cancelled", "superseded", "all"]),
        BY_GROUP,
        BY_SERVICE,
        Filter::new("originator", "Only this user's.", "t.originator = $"),
        Filter::new("since", "Only those raised after this time (RFC 3339).", "t.raised_at > $::timestamptz"),
    ],
});

/// List alerts
///
/// Oldest first, and only the outstanding ones unless `state` says otherwise.
#[utoipa::path(get, path = "/alerts", tag = "alerts", params(Alerts), responses((status = 200, description = "A page.", body = Page<Alert>)))]
async fn list_alerts(State(app): State<App>, query: ListQuery) -> Result<Json<Page<Alert>>> {
    let query = if query.has("state") { query } else { query.with("state", "outstanding") };
    page(&app, &query, None).await.map(Json)
}

async fn page(app: &App, query: &ListQuery, scope: Option<(&str, &str)>) -> Result<Page<Alert>> {
    let mut page: Page<Alert> = Alerts::LIST.page_where(&app.database, query, scope).await?;
    if page.items.iter().any(|alert| alert.fix.is_some()) {
        let network = app.railway.network(&app.database).await?;
        for alert in &mut page.items {
            let place = alert.fix.and_then(|fix| network.place_of(&fix));
            (alert.line, alert.km) = place.map(|place| (place.line.to_string(), place.km)).unzip();
        }
    }
    Ok(page)
}

async fn find(app: &App, id: &Id) -> Result<Alert> {
    let mut page = page(app, &ListQuery::default(), Some(("t.id = $", id))).await?;
    page.items.pop().ok_or_else(|| Problem::not_found("alert", id))
}

/// Read one alert
#[utoipa::path(get, path = "/alerts/{id}", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "The alert.", body = Alert)))]
async fn get_alert(State(app): State<App>, Path(id): Path<Id>) -> Result<Json<Alert>> {
    find(&app, &id).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"group": "yard", "originator": "ann", "service": "mcptt"})))]
struct NewAlert {
    group: Id,
    /// The user whom the notifications name as calling.
    originator: Id,
    #[serde(default = "orders::default_service")]
    service: Service,
}

/// Raise an alert
///
/// The group must allow emergency alerts. The originator's own permissions are not asked: the caller's role is.
#[utoipa::path(post, path = "/alerts", tag = "alerts", request_body = NewAlert, responses((status = 201, description = "Raised, and stored.", body = Alert)))]
async fn raise_alert(
    State(app): State<App>,
    Body(NewAlert { group, originator, service }): Body<NewAlert>,
) -> Result<(StatusCode, Json<Alert>)> {
    store::require_named::<Group>(&app.database, "group", &group).await?;
    store::require_named::<User>(&app.database, "originator", &originator).await?;
    let id = orders::carry_out(&app.database, &Order::RaiseAlert { service, group, originator }).await?;
    let id = id.ok_or_else(|| Problem::internal("the node named no alert"))?;
    Ok((StatusCode::CREATED, Json(find(&app, &id).await?)))
}

/// Cancel an alert
///
/// Everybody who was due to hear it is told, and so is the client that raised it. An alert that has ended stays as it is.
#[utoipa::path(post, path = "/alerts/{id}/cancel", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "It has ended.", body = Alert)))]
async fn cancel_alert(State(app): State<App>, Path(id): Path<Id>) -> Result<Json<Alert>> {
    find(&app, &id).await?;
    orders::carry_out(&app.database, &Order::CancelAlert { alert: id.clone() }).await?;
    find(&app, &id).await.map(Json)
}

/// One client's knowledge of an alert.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "bob", "address": "sip:bob@ims.example", "state": "delivered", "due_at": "2026-03-01T08:15:00Z",
    "delivered_at": "2026-03-01T08:15:00.042Z", "attempts": 1, "last_status": 200})))]
struct Recipient {
    user: Id,
    address: Uri,
    /// `pending` until it answers the alert with 200, then `delivered`; `cancelling` until it answers the
    /// cancellation, then `cancelled`. Or `superseded` by a later alert, or `abandoned` with the client.
    state: String,
    /// When it became due to hear the alert, or its cancellation.
    due_at: DateTime<Utc>,
    delivered_at: Option<DateTime<Utc>>,
    cancelled_at: Option<DateTime<Utc>>,
    attempts: u32,
    /// The last answer; 408 if there was none.
    last_status: Option<u16>,
}

listing!(
    Recipients = Listing {
        from: "SELECT * FROM deliveries",
        item: ROW,
        filters: &[
            BY_USER,
            Filter::new("state", "Only those in this state.", "t.state = $").of(&[
                "pending",
                "delivered",
                "cancelling",
                "cancelled",
                "superseded",
                "abandoned"
            ])
        ],
    }
);

/// List an alert's recipients
#[utoipa::path(get, path = "/alerts/{id}/recipients", tag = "alerts", params(("id" = Id, Path), Recipients),
    responses((status = 200, description = "A page.", body = Page<Recipient>)))]
async fn list_recipients(
    State(app): State<App>,
    Path(id): Path<Id>,
    query: ListQuery,
) -> Result<Json<Page<Recipient>>> {
    find(&app, &id).await?;
    Recipients::LIST.page_where(&app.database, &query, Some(("t.alert = $", &id))).await.map(Json)
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_alerts, raise_alert))
        .routes(routes!(cancel_alert))
        .routes(routes!(get_alert))
        .routes(routes!(list_recipients))
}
