//! Areas as GeoJSON, which an import takes back whole.

use axum::{Extension, extract::State, http::header, response::IntoResponse};
use mcx_model::{Area, Id};
use sea_orm::DatabaseConnection;
use serde_json::{Value, json};

use crate::{
    access::Actor,
    error::Result,
    provisioning::{represent, store},
    state::App,
};

pub async fn geojson(database: &DatabaseConnection) -> Result<Value> {
    let feature = |(id, mut area): (Id, Area)| {
        let geometry = area.geometry.take().or_else(|| area.arc.as_ref()?.geometry().ok());
        Ok(json!({"type": "Feature", "id": id, "geometry": geometry, "properties": represent(&area)?}))
    };
    let features = store::load(database, None).await?.into_iter().map(feature).collect::<Result<Vec<_>>>()?;
    Ok(json!({"type": "FeatureCollection", "features": features}))
}

/// Export all areas as GeoJSON
///
/// An area's other fields are its properties. One that follows somebody, or is made of cells, has no geometry.
#[utoipa::path(get, path = "/areas/export", tag = "areas", responses((status = 200, description = "A FeatureCollection.", body = Object,
    content_type = "application/geo+json", example = json!({"type": "FeatureCollection", "features": [{"type": "Feature", "id": "km-12",
        "geometry": {"type": "Point", "coordinates": [4.48, 50.89]}, "properties": {"kind": "emergency-alert", "buffer_m": 500}}]}))))]
pub async fn export_areas(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
) -> Result<impl IntoResponse> {
    let mut all = geojson(&app.database).await?;
    if let Some(features) = all["features"].as_array_mut() {
        let followed = |feature: &Value| feature["properties"]["follow"]["user"].as_str()?.parse::<Id>().ok();
        let users: Vec<Id> = features.iter().filter_map(followed).collect();
        let hidden = actor.hidden_among(&app.database, &users).await?;
        features.retain(|feature| followed(feature).is_none_or(|user| !hidden.contains(&user)));
    }
    Ok(([(header::CONTENT_TYPE, "application/geo+json")], all.to_string()))
}
