//! Around every API operation: authentication, the rate limit, the audit log, the role and the time limit.

use std::time::Duration;

use axum::{
    Extension,
    extract::{Request, State},
    http::{StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::{observe::RequestId, target, template};
use crate::{
    access,
    error::{Problem, Result},
    resources::audit,
    role::Role,
    state::App,
};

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
    let entry = match audit::is_kept_for(&method, &path) {
        true => Some(audit::open(&app.database, &actor.name, method.as_str(), &target(&request), &id).await?),
        false => None,
    };
    let mut response = match Role::needed(&method, &path) {
        needed if actor.role < needed => {
            Problem::new(StatusCode::FORBIDDEN, format!("this needs the role {}", needed.name()))
                .into_response()
        }
        _ => {
            request.extensions_mut().insert(actor);
            next.run(request).await
        }
    };
    if let Some(entry) = entry {
        audit::close(&app.database, entry, response.status().as_u16()).await;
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
