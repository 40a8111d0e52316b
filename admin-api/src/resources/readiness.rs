//! Whether an emergency would be handled.

use axum::{Json, extract::State};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    error::Result,
    readiness::{ReadinessFinding, Severity, findings},
    state::App,
};

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"ready": false, "items": [{"check": "group-allows-no-alerts", "severity": "critical", "resource": "/areas/km-12",
    "detail": "alert area km-12 is on group yard, which allows no emergency alerts"}]})))]
pub struct Readiness {
    /// No finding is critical.
    pub ready: bool,
    /// At most 1,000 of each check.
    pub items: Vec<ReadinessFinding>,
}

/// Find what would fail in an emergency
#[utoipa::path(get, path = "/readiness", tag = "live", responses((status = 200, description = "The findings.", body = Readiness)))]
async fn get_readiness(State(app): State<App>) -> Result<Json<Readiness>> {
    let items = findings(&app.database).await?;
    Ok(Json(Readiness { ready: items.iter().all(|finding| finding.severity != Severity::Critical), items }))
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(get_readiness))
}
