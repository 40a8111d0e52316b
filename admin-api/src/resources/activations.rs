//! Who holds which functional alias, and to which groups they have bound one.

use axum::{Json, extract::State, http::StatusCode};
use chrono::{DateTime, Utc};
use mcx_model::{FunctionalAlias, Id, Order, User};
use mcx_wire::Service;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    error::Result,
    extract::{Body, Path},
    listing::{BY_GROUP, BY_SERVICE, BY_USER, Filter, Listing, Page, ROW, list},
    orders,
    provisioning::store,
    state::App,
};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "functional_alias": "driver-4711", "client_id": "cab-1", "since": "2026-03-01T08:15:00Z"})))]
struct Activation {
    user: Id,
    service: Service,
    functional_alias: Id,
    client_id: String,
    since: DateTime<Utc>,
    /// True while the client is in an area that gives the alias.
    #[serde(skip_serializing_if = "Option::is_none")]
    by_area: Option<bool>,
}

const BY_ALIAS: Filter = Filter::new("functional_alias", "Only this alias's.", "t.functional_alias = $");

list! {
    /// List active functional aliases
    list_activations, "/activations", "live", Activation, Activations = Listing {
        from: "SELECT * FROM activations",
        item: ROW,
        filters: &[BY_USER, BY_SERVICE, BY_ALIAS],
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "ann", "service": "mcptt", "group": "yard", "functional_alias": "driver-4711"})))]
struct AliasBinding {
    user: Id,
    service: Service,
    group: Id,
    functional_alias: Id,
}

list! {
    /// List the functional aliases that users have bound to groups
    list_alias_bindings, "/alias-bindings", "live", AliasBinding, AliasBindings = Listing {
        from: "SELECT * FROM alias_bindings",
        item: ROW,
        filters: &[BY_USER, BY_GROUP, BY_SERVICE, BY_ALIAS],
    }
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"functional_alias": "driver-4711", "service": "mcptt"})))]
struct OnAlias {
    functional_alias: Id,
    #[serde(default = "orders::default_service")]
    service: Service,
}

/// Deactivate a user's functional alias
#[utoipa::path(post, path = "/users/{id}/deactivate-alias", tag = "actions", params(("id" = Id, Path)), request_body = OnAlias, responses((status = 204, description = "Done.")))]
async fn deactivate_alias(
    State(app): State<App>,
    Path(user): Path<Id>,
    Body(OnAlias { functional_alias, service }): Body<OnAlias>,
) -> Result<StatusCode> {
    store::require_named::<FunctionalAlias>(&app.database, "functional_alias", &functional_alias).await?;
    store::require::<User>(&app.database, &user).await?;
    orders::carry_out(&app.database, &Order::DeactivateAlias { service, user, alias: functional_alias })
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_activations))
        .routes(routes!(list_alias_bindings))
        .routes(routes!(deactivate_alias))
}
