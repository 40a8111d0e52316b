//! The background that the operator has chosen for the console's map.

use axum::{Json, extract::State};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::state::App;

/// Where a map gets its background.
#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"tile_url": "https://tiles.example/{z}/{x}/{y}.png", "attribution": "North Rail GIS"})))]
struct BaseMap {
    /// Raster tiles in Web Mercator; null where no tile server is configured.
    tile_url: Option<String>,
    /// Plain text, to be shown with them.
    attribution: Option<String>,
}

/// Read the base map's settings
#[utoipa::path(get, path = "/base-map", tag = "live", responses((status = 200, description = "The settings.", body = BaseMap)))]
async fn get_base_map(State(app): State<App>) -> Json<BaseMap> {
    Json(BaseMap {
        tile_url: app.settings.tile_url.as_ref().map(|tiles| tiles.template.clone()),
        attribution: app.settings.tile_attribution.clone(),
    })
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(get_base_map))
}
