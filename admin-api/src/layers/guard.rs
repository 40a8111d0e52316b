//! Around every API operation: authentication, the rate limit, the audit log, the role and the time limit.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use axum::{
    Extension,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use sea_orm::ConnectionTrait;

use super::{observe::RequestId, target, template};
use crate::{
    access::{self, Role},
    app::App,
    database::{row, sql},
    error::{Problem, Result},
};

/// A caller may be this far ahead of its rate.
const BURST: Duration = Duration::from_secs(5);

/// The time up to which each caller has spent its allowance.
#[derive(Default)]
pub struct RateLimit(Mutex<HashMap<String, Instant>>);

impl RateLimit {
    fn allows(&self, caller: &str, per_second: u32) -> bool {
        let (mut spent, now) = (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        if spent.len() > 1024 {
            spent.retain(|_, until| *until > now);
        }
        let until = spent.entry(caller.to_owned()).or_insert(now);
        let next = now.max(*until) + Duration::from_secs(1) / per_second;
        (next <= now + BURST).then(|| *until = next).is_some()
    }
}

/// Opens an entry in the audit log.
pub async fn audit(
    database: &impl ConnectionTrait,
    actor: &str,
    method: &str,
    path: &str,
    request_id: &str,
) -> Result<i64> {
    let insert = "INSERT INTO audit_log (actor, method, path, request_id) VALUES ($1, $2, left($3, 2048), $4) RETURNING to_json(id)";
    Ok(row(database, sql(insert, [actor, method, path, request_id].map(Into::into)))
        .await?
        .unwrap_or_default())
}

pub async fn close_audit(database: &impl ConnectionTrait, entry: i64, status: u16) {
    // Losing the status in a crash is no loss of the entry, so this commit need not be waited for.
    let update = "UPDATE audit_log SET status = $2 WHERE id = $1 AND set_config('synchronous_commit', 'off', true) IS NOT NULL";
    if let Err(error) = database.execute_raw(sql(update, [entry.into(), i32::from(status).into()])).await {
        tracing::warn!("audit entry {entry} has no status: {error}");
    }
}

/// Whether to refuse a body for its declared size, unread. One that is only a little too large is read
/// up to the limit first, since many clients see no answer that comes while they are still sending.
fn is_hopeless(app: &App, headers: &HeaderMap) -> bool {
    let declared =
        headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse::<u64>().ok());
    let limit = u64::from(app.settings.max_body_mb) << 20;
    declared
        .is_some_and(|length| length > if headers.contains_key(header::EXPECT) { limit } else { 2 * limit })
}

pub async fn guard(
    State(app): State<App>,
    Extension(RequestId(id)): Extension<RequestId>,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let actor = access::authenticate(&app, request.headers()).await?;
    if !app.rate_limit.allows(&actor.name, app.settings.rate_limit) {
        return Err(Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("the limit is {} requests a second", app.settings.rate_limit),
        ));
    }
    let (method, path) = (request.method().clone(), template(&request).to_owned());
    // The entry comes first: nothing is done or shown that could not be logged.
    let entry = match access::is_audited(&method, &path) {
        true => Some(audit(&app.database, &actor.name, method.as_str(), &target(&request), &id).await?),
        false => None,
    };
    let mut response = match Role::needed(&method, &path) {
        needed if actor.role < needed => {
            Problem::new(StatusCode::FORBIDDEN, format!("this needs the role {}", needed.name()))
                .into_response()
        }
        _ if is_hopeless(&app, request.headers()) => StatusCode::PAYLOAD_TOO_LARGE.into_response(),
        _ => {
            request.extensions_mut().insert(actor);
            next.run(request).await
        }
    };
    if let Some(entry) = entry {
        close_audit(&app.database, entry, response.status().as_u16()).await;
    }
    response.headers_mut().insert(header::CACHE_CONTROL, header::HeaderValue::from_static("no-store"));
    Ok(response)
}

pub async fn time_limit(State(app): State<App>, request: Request, next: Next) -> Result<Response> {
    let limit = Duration::from_secs(app.settings.timeout_s);
    let late =
        |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("the request took longer than {limit:?}"));
    tokio::time::timeout(limit, next.run(request)).await.map_err(late)
}
