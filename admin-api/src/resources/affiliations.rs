//! Who is affiliated to which group.

use axum::{Json, extract::State, http::StatusCode};
use chrono::{DateTime, Utc};
use mcx_model::{Group, Id, Order, User};
use mcx_wire::{Service, Uri};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    error::Result,
    extract::{Body, Path},
    listing::{BY_GROUP, BY_SERVICE, BY_USER, Listing, Page, ROW, list},
    orders,
    provisioning::store,
    state::App,
};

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

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"group": "yard", "service": "mcptt"})))]
struct OnGroup {
    group: Id,
    #[serde(default = "orders::default_service")]
    service: Service,
}

async fn require_both(app: &App, user: &Id, group: &Id) -> Result<()> {
    store::require_named::<Group>(&app.database, "group", group).await?;
    store::require::<User>(&app.database, user).await?;
    Ok(())
}

/// Affiliate a user
///
/// All the user's clients, as a mandatory change. They hear the group's outstanding alerts.
#[utoipa::path(post, path = "/users/{id}/affiliate", tag = "actions", params(("id" = Id, Path)), request_body = OnGroup, responses((status = 204, description = "Done.")))]
async fn affiliate_user(
    State(app): State<App>,
    Path(user): Path<Id>,
    Body(OnGroup { group, service }): Body<OnGroup>,
) -> Result<StatusCode> {
    require_both(&app, &user, &group).await?;
    orders::carry_out(&app.database, &Order::Affiliate { service, user, group }).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// De-affiliate a user
#[utoipa::path(post, path = "/users/{id}/deaffiliate", tag = "actions", params(("id" = Id, Path)), request_body = OnGroup, responses((status = 204, description = "Done.")))]
async fn deaffiliate_user(
    State(app): State<App>,
    Path(user): Path<Id>,
    Body(OnGroup { group, service }): Body<OnGroup>,
) -> Result<StatusCode> {
    require_both(&app, &user, &group).await?;
    orders::carry_out(&app.database, &Order::Deaffiliate { service, user, group }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_affiliations))
        .routes(routes!(affiliate_user))
        .routes(routes!(deaffiliate_user))
}
