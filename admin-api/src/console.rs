//! The console's files, which `build.rs` has bundled, and the base map that the operator has chosen.

use std::str::FromStr;

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use serde::Serialize;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::app::{App, Settings};

macro_rules! bundled {
    ($name:literal) => {
        include_str!(concat!(env!("OUT_DIR"), "/site/", $name))
    };
}

const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html; charset=utf-8", bundled!("index.html")),
    ("/console/main.js", "text/javascript; charset=utf-8", bundled!("main.js")),
    ("/console/main.css", "text/css; charset=utf-8", bundled!("main.css")),
    ("/console/licenses.txt", "text/plain; charset=utf-8", bundled!("licenses.txt")),
    ("/console/icon.svg", "image/svg+xml", include_str!("../console/src/icon.svg")),
];

/// The URL of a tile server, with `{z}`, `{x}` and `{y}`.
#[derive(Debug, Clone)]
pub struct TileUrl {
    template: String,
    origin: String,
}

impl FromStr for TileUrl {
    type Err = &'static str;

    fn from_str(template: &str) -> Result<Self, Self::Err> {
        let has = |part| template.contains(part);
        if !(has("{z}") && has("{x}") && (has("{y}") || has("{-y}"))) {
            return Err("it must hold {z}, {x} and {y}");
        }
        let url = url::Url::parse(template).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        // The origin goes into the Content-Security-Policy.
        let origin = url.map(|url| url.origin().ascii_serialization()).filter(|origin| {
            origin.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.:/".contains(&byte))
        });
        let origin = origin.ok_or("it must be an http or https URL on one named host or IPv4 address")?;
        Ok(Self { template: template.to_owned(), origin })
    }
}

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

pub fn operations() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(get_base_map))
}

pub fn files(settings: &Settings) -> Router<App> {
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; img-src 'self' {}",
        settings.tile_url.as_ref().map_or("", |tiles| &tiles.origin)
    );
    FILES.into_iter().fold(Router::new(), |router, (path, media_type, text)| {
        let digest = Sha256::new().chain_update(&policy).chain_update(text).finalize();
        let tag = format!("\"{}\"", hex::encode(&digest[..16]));
        let headers = [
            (header::CONTENT_TYPE, media_type.to_owned()),
            (header::CONTENT_SECURITY_POLICY, policy.trim_end().to_owned()),
            (header::CACHE_CONTROL, "no-cache".to_owned()),
            (header::ETAG, tag.clone()),
        ];
        let serve = async move |request: HeaderMap| match request.get(header::IF_NONE_MATCH) {
            Some(held) if *held == tag => (StatusCode::NOT_MODIFIED, headers).into_response(),
            _ => (headers, text).into_response(),
        };
        router.route(path, get(serve))
    })
}

#[cfg(test)]
mod tests {
    use super::TileUrl;

    #[test]
    fn a_tile_url_needs_its_placeholders_and_a_plain_origin() {
        let origin = |text: &str| text.parse::<TileUrl>().map(|tiles| tiles.origin).ok();
        assert_eq!(origin("https://t.example:8443/{z}/{x}/{y}.png?k=1").unwrap(), "https://t.example:8443");
        for bad in ["https://t.example/tiles", "file:///{z}/{x}/{y}", "https://t.example;x/{z}/{x}/{y}"] {
            assert_eq!(origin(bad), None, "{bad}");
        }
    }
}
