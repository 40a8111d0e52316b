//! Serves the console's files. The console itself uses the public API only.

use axum::{
    Json, Router,
    extract::{Path, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::json;

use crate::{app::App, error::Problem};

macro_rules! files {
    ($($name:literal),*) => { &[$(($name, include_str!(concat!("../console/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "style.css",
    "main.js",
    "api.js",
    "dom.js",
    "map.js",
    "alerts.js",
    "areas.js",
    "inspect.js",
    "tables.js"
];

fn typed(name: &str, content: impl IntoResponse) -> Response {
    let media_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        _ => "text/html; charset=utf-8",
    };
    ([(header::CONTENT_TYPE, media_type), (header::CACHE_CONTROL, "no-cache")], content).into_response()
}

async fn index(State(app): State<App>) -> impl IntoResponse {
    let tiles = app
        .settings
        .tile_url
        .as_deref()
        .map(|url| url.replace("{s}", "*").split('/').take(3).collect::<Vec<_>>().join("/"));
    let policy = format!(
        "default-src 'self'; img-src 'self' data: {}; frame-ancestors 'none'; base-uri 'none'",
        tiles.unwrap_or_default()
    );
    ([(header::CONTENT_SECURITY_POLICY, policy)], typed(FILES[0].0, FILES[0].1))
}

async fn file(State(app): State<App>, Path(name): Path<String>) -> Response {
    match &*name {
        "settings.json" => Json(
            json!({"tile_url": app.settings.tile_url, "tile_attribution": app.settings.tile_attribution}),
        )
        .into_response(),
        // The map library comes from the system's package, and is not part of this program.
        "leaflet.js" | "leaflet.css" => match std::fs::read(app.settings.leaflet_dir.join(&name)) {
            Ok(content) => typed(&name, content),
            Err(_) => Problem::new(StatusCode::NOT_FOUND, "install libjs-leaflet, or pass --leaflet-dir")
                .into_response(),
        },
        _ => FILES[1..]
            .iter()
            .find(|(found, _)| *found == name)
            .map_or(StatusCode::NOT_FOUND.into_response(), |(_, text)| typed(&name, *text)),
    }
}

pub fn router() -> Router<App> {
    Router::new().route("/", get(index)).route("/console/{name}", get(file))
}
