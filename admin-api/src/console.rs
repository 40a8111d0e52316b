//! The console's files, which `build.rs` has bundled.

use axum::{
    Router,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use sha2::{Digest, Sha256};

use crate::{settings::Settings, state::App};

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
