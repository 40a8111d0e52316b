//! The tower layers around the handlers.

pub mod body;
pub mod guard;
pub mod idempotency;
pub mod observe;

use axum::extract::{MatchedPath, Request};

pub const BASE: &str = "/api/v1";

/// The route's path template under [`BASE`].
fn template(request: &Request) -> &str {
    request.extensions().get::<MatchedPath>().map_or("", |path| path.as_str().trim_start_matches(BASE))
}

/// The whole path and query, as the caller sent them.
fn target(request: &Request) -> String {
    request
        .extensions()
        .get::<axum::extract::OriginalUri>()
        .map_or(request.uri(), |original| &original.0)
        .to_string()
}
