//! Around every request: its id, its log line, its metrics, and errors in the one shape.

use std::time::Instant;

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use tracing::Instrument;

use crate::{
    database::random,
    error::{self, Problem},
    state::App,
};

pub const REQUEST_ID: &str = "x-request-id";

#[derive(Debug, Clone)]
pub struct RequestId(pub String);

pub async fn observe(State(app): State<App>, mut request: Request, next: Next) -> Response {
    let given = request
        .headers()
        .get(REQUEST_ID)
        .and_then(|value| value.to_str().ok())
        .filter(|id| (1..=128).contains(&id.len()));
    let id = given.map_or_else(|| hex::encode(random::<8>()), str::to_owned);
    request.extensions_mut().insert(RequestId(id.clone()));
    // The query is left out: the audit log has it, and this log is read more widely.
    let span = tracing::info_span!("request", id, method = %request.method(), path = request.uri().path());
    let started = Instant::now();
    let mut response = as_problem(next.run(request).instrument(span.clone()).await).await;
    let (status, seconds) = (response.status().as_u16(), started.elapsed().as_secs_f64());
    span.in_scope(|| tracing::info!(status, seconds, "answered"));
    app.traffic.observe(status, seconds);
    let headers = response.headers_mut();
    headers.extend(HeaderValue::from_str(&id).map(|id| (header::HeaderName::from_static(REQUEST_ID), id)));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// Rewords the errors that axum and the other layers make themselves.
async fn as_problem(response: Response) -> Response {
    let status = response.status();
    if status.as_u16() < 400
        || response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == error::MEDIA_TYPE)
    {
        return response;
    }
    let (parts, body) = response.into_parts();
    let detail = match status {
        StatusCode::NOT_FOUND => "there is no such path; /docs lists them".into(),
        StatusCode::METHOD_NOT_ALLOWED => "this path does not take this method".into(),
        _ => {
            String::from_utf8_lossy(&axum::body::to_bytes(body, 4096).await.unwrap_or_default()).into_owned()
        }
    };
    (
        parts.headers.get(header::ALLOW).map(|allow| [(header::ALLOW, allow.clone())]),
        Problem::new(status, detail),
    )
        .into_response()
}
