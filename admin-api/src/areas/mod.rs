//! What is special to areas: files in and out, and trying them before they go live.

pub mod evaluate;
pub mod import;
pub mod mirror;
pub mod replay;

use utoipa_axum::{router::OpenApiRouter, routes};

use crate::app::App;

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(import::import_areas))
        .routes(routes!(import::export_areas))
        .routes(routes!(evaluate::evaluate_areas))
}
