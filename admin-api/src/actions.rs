//! What a dispatcher can do. The API writes an order, a node carries it out, and the answer waits for that.

use std::time::{Duration, Instant};

use axum::{Json, extract::State, http::StatusCode};
use mcx_model::{FunctionalAlias, Group, Id, Order, User};
use mcx_wire::Service;
use sea_orm::ConnectionTrait;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    app::App,
    database::{random, row, sql},
    error::{Problem, Result},
    extract::{Body, Path},
    live::alerts::{self, Alert},
    provisioning::store,
};

/// No node starts on an order after this. It is long enough for the others to notice that a node has died.
const LIFETIME: Duration = Duration::from_secs(8);

/// Gives the id of what the order made, if anything.
async fn carry_out(app: &App, order: &Order) -> Result<Option<Id>> {
    let unavailable = |why| Problem::new(StatusCode::SERVICE_UNAVAILABLE, why);
    let (id, started) = (sea_orm::Value::from(hex::encode(random::<12>())), Instant::now());
    let insert = "INSERT INTO orders (id, \"order\", expires_at) SELECT $1, $2, now() + $3 * interval '1 second' WHERE EXISTS (SELECT FROM live_nodes)";
    let values = [id.clone(), serde_json::to_value(order)?.into(), LIFETIME.as_secs_f64().into()];
    if app.database.execute_raw(sql(insert, values)).await?.rows_affected() == 0 {
        return Err(unavailable("no Kamailio node is running"));
    }
    let mut pause = Duration::from_millis(5);
    while started.elapsed() < LIFETIME + Duration::from_secs(1) {
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(500));
        // Once it is overdue, touching the row has the nodes look again: the one it fell to may have died.
        let look = match started.elapsed().as_secs() {
            0..5 => "SELECT outcome FROM orders WHERE id = $1 AND outcome IS NOT NULL",
            _ => {
                "WITH nudge AS (UPDATE orders SET id = id WHERE id = $1 AND outcome IS NULL) SELECT outcome FROM orders WHERE id = $1 AND outcome IS NOT NULL"
            }
        };
        if let Some(outcome) =
            row::<std::result::Result<Option<Id>, String>>(&app.database, sql(look, [id.clone()])).await?
        {
            return outcome.map_err(|why| Problem::new(StatusCode::CONFLICT, why));
        }
    }
    Err(unavailable("no node confirmed the action in time"))
}

fn mcptt() -> Service {
    Service::Mcptt
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"group": "yard", "originator": "ann", "service": "mcptt"})))]
pub struct NewAlert {
    group: Id,
    /// The user whom the notifications name as calling.
    originator: Id,
    #[serde(default = "mcptt")]
    service: Service,
}

/// Raise an alert
///
/// The group must allow emergency alerts. The originator's own permissions are not asked: the caller's role is.
#[utoipa::path(post, path = "/alerts", tag = "alerts", request_body = NewAlert, responses((status = 201, description = "Raised, and stored.", body = Alert)))]
pub async fn raise_alert(
    State(app): State<App>,
    Body(NewAlert { group, originator, service }): Body<NewAlert>,
) -> Result<(StatusCode, Json<Alert>)> {
    store::require_named::<Group>(&app.database, "group", &group).await?;
    store::require_named::<User>(&app.database, "originator", &originator).await?;
    let id = carry_out(&app, &Order::RaiseAlert { service, group, originator }).await?;
    Ok((
        StatusCode::CREATED,
        Json(
            alerts::find(&app.database, &id.ok_or_else(|| Problem::internal("the node named no alert"))?)
                .await?,
        ),
    ))
}

/// Cancel an alert
///
/// Everybody who was due to hear it is told, and so is the client that raised it. An alert that has ended stays as it is.
#[utoipa::path(post, path = "/alerts/{id}/cancel", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "It has ended.", body = Alert)))]
async fn cancel_alert(State(app): State<App>, Path(id): Path<Id>) -> Result<Json<Alert>> {
    alerts::find(&app.database, &id).await?;
    carry_out(&app, &Order::CancelAlert { alert: id.clone() }).await?;
    alerts::find(&app.database, &id).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"group": "yard", "service": "mcptt"})))]
struct OnGroup {
    group: Id,
    #[serde(default = "mcptt")]
    service: Service,
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"functional_alias": "driver-4711", "service": "mcptt"})))]
struct OnAlias {
    functional_alias: Id,
    #[serde(default = "mcptt")]
    service: Service,
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"service": "mcptt"})))]
struct OnService {
    #[serde(default = "mcptt")]
    service: Service,
}

async fn for_user(app: &App, user: &Id, order: Order) -> Result<StatusCode> {
    store::require::<User>(&app.database, user).await?;
    carry_out(app, &order).await.map(|_| StatusCode::NO_CONTENT)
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
    store::require_named::<Group>(&app.database, "group", &group).await?;
    for_user(&app, &user, Order::Affiliate { service, user: user.clone(), group }).await
}

/// De-affiliate a user
#[utoipa::path(post, path = "/users/{id}/deaffiliate", tag = "actions", params(("id" = Id, Path)), request_body = OnGroup, responses((status = 204, description = "Done.")))]
async fn deaffiliate_user(
    State(app): State<App>,
    Path(user): Path<Id>,
    Body(OnGroup { group, service }): Body<OnGroup>,
) -> Result<StatusCode> {
    store::require_named::<Group>(&app.database, "group", &group).await?;
    for_user(&app, &user, Order::Deaffiliate { service, user: user.clone(), group }).await
}

/// Deactivate a user's functional alias
#[utoipa::path(post, path = "/users/{id}/deactivate-alias", tag = "actions", params(("id" = Id, Path)), request_body = OnAlias, responses((status = 204, description = "Done.")))]
async fn deactivate_alias(
    State(app): State<App>,
    Path(user): Path<Id>,
    Body(OnAlias { functional_alias, service }): Body<OnAlias>,
) -> Result<StatusCode> {
    store::require_named::<FunctionalAlias>(&app.database, "functional_alias", &functional_alias).await?;
    for_user(&app, &user, Order::DeactivateAlias { service, user: user.clone(), alias: functional_alias })
        .await
}

/// Ask a user's clients for their position
///
/// Their reports show in the user's location.
#[utoipa::path(post, path = "/users/{id}/request-location", tag = "actions", params(("id" = Id, Path)), request_body = OnService,
    responses((status = 204, description = "The request is on its way.")))]
async fn request_location(
    State(app): State<App>,
    Path(user): Path<Id>,
    Body(OnService { service }): Body<OnService>,
) -> Result<StatusCode> {
    for_user(&app, &user, Order::RequestLocation { service, user: user.clone() }).await
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(cancel_alert))
        .routes(routes!(affiliate_user))
        .routes(routes!(deaffiliate_user))
        .routes(routes!(deactivate_alias))
        .routes(routes!(request_location))
}
