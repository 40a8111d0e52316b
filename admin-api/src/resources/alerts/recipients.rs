//! The clients that an alert has been sent to.

use axum::{Json, extract::State};
use chrono::{DateTime, Utc};
use mcx_model::Id;
use mcx_wire::Uri;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::view::find;
use crate::{
    error::Result,
    extract::Path,
    listing::{BY_USER, Filter, ListQuery, Listing, Page, listing},
    state::App,
};

/// One client's knowledge of an alert.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"alert": "064bf1a2c3d4e5f601234567", "user": "bob", "address": "sip:bob@ims.example", "state": "delivered",
    "due_at": "2026-03-01T08:15:00Z", "delivered_at": "2026-03-01T08:15:00.042Z", "attempts": 1, "last_status": 200})))]
pub struct Recipient {
    pub alert: Id,
    pub user: Id,
    pub address: Uri,
    /// `pending` until it answers the alert with 200, then `delivered`; `cancelling` until it answers the
    /// cancellation, then `cancelled`. Or `superseded` by a later alert, or `abandoned` with the client.
    state: String,
    /// When it first became due to hear the alert.
    pub due_at: DateTime<Utc>,
    pub delivered_at: Option<DateTime<Utc>>,
    /// When it became due to hear that the alert is over for it.
    cancellation_due_at: Option<DateTime<Utc>>,
    pub cancelled_at: Option<DateTime<Utc>>,
    attempts: u32,
    /// The last answer; 408 if there was none.
    last_status: Option<u16>,
}

listing!(
    pub Recipients = Listing {
        from: "SELECT * FROM deliveries",
        item: "to_jsonb(t) || jsonb_build_object('due_at', coalesce(t.first_due_at, t.due_at))",
        filters: &[
            BY_USER,
            Filter::new("state", "Only those in this state.", "t.state = $")
                .of(&["pending", "delivered", "cancelling", "cancelled", "superseded", "abandoned"])
        ],
    }
);

/// List an alert's recipients
#[utoipa::path(get, path = "/alerts/{id}/recipients", tag = "alerts", params(("id" = Id, Path), Recipients),
    responses((status = 200, description = "A page.", body = Page<Recipient>)))]
pub async fn list_recipients(
    State(app): State<App>,
    Path(id): Path<Id>,
    query: ListQuery,
) -> Result<Json<Page<Recipient>>> {
    find(&app, &id).await?;
    Recipients::LIST.page_where(&app.database, &query, Some(("t.alert = $", &id))).await.map(Json)
}
