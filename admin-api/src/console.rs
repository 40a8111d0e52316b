//! The console's files, which `build.rs` has bundled.

use axum::{
    Json, Router,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::{resources::alerts::report::html, settings::Settings, state::App};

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
    let issuer = settings.oidc_issuer.as_ref().filter(|_| settings.oidc_client_id.is_some());
    let providers = issuer
        .and_then(|issuer| issuer.parse::<url::Url>().ok())
        .into_iter()
        .chain(settings.oidc_token_origin.clone());
    let providers: String = providers.map(|url| format!(" {}", url.origin().ascii_serialization())).collect();
    // The page of a report is opened from the console, and so is under its policy.
    let report_style = html::style_source();
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self' {report_style}; connect-src 'self'{providers}; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; img-src 'self' {}",
        settings.tile_url.as_ref().map_or("", |tiles| &tiles.origin)
    );
    let sign_in =
        json!({"issuer": issuer, "client_id": settings.oidc_client_id, "scope": settings.oidc_scope});
    let router = Router::new().route("/console/sign-in.json", get(async move || Json(sign_in)));
    FILES.into_iter().fold(router, |router, (path, media_type, text)| {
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
