//! Around every API operation: authentication, the rate limit, the audit log, the role, the organisations and the time limit.

use std::time::Duration;

use axum::{
    Extension,
    extract::{RawPathParams, Request, State, rejection::RawPathParamsRejection},
    http::{Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};

use super::{observe::RequestId, target, template};
use crate::{
    access::{self, Actor},
    changes::Changes,
    confinement,
    error::{Problem, Result},
    listing::Confinement,
    resources::audit,
    role::Role,
    state::App,
};

pub async fn guard(
    State(app): State<App>,
    Extension(RequestId(id)): Extension<RequestId>,
    parameters: Result<RawPathParams, RawPathParamsRejection>,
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
    let owner =
        parameters.ok().and_then(|all| Some(all.iter().find(|(name, _)| *name == "id")?.1.to_owned()));
    let changes = Changes::default();
    let mut response = match authorise(&app, &actor, &method, &path, owner.as_deref()).await {
        Err(refusal) => refusal.into_response(),
        Ok(confinement) => {
            confinement
                .into_iter()
                .for_each(|confinement| drop(request.extensions_mut().insert(confinement)));
            request.extensions_mut().insert(actor);
            changes.clone().gather(next.run(request)).await
        }
    };
    if let Some(entry) = entry {
        audit::close(&app.database, entry, response.status().as_u16(), &changes).await;
    }
    response.headers_mut().insert(header::CACHE_CONTROL, header::HeaderValue::from_static("no-store"));
    Ok(response)
}

/// Gives what confines the operation's list, if anything does. `id` is the one in the path.
async fn authorise(
    app: &App,
    actor: &Actor,
    method: &Method,
    path: &str,
    id: Option<&str>,
) -> Result<Option<Confinement>> {
    let needed = Role::needed(method, path);
    if actor.role < needed {
        return Err(Problem::new(StatusCode::FORBIDDEN, format!("this needs the role {}", needed.name())));
    }
    let Some(organizations) = actor.organizations.clone() else { return Ok(None) };
    let condition = confinement::condition(method, path).ok_or_else(confinement::closed)?;
    confinement::check_owner(&app.database, &organizations, path, id.unwrap_or_default()).await?;
    Ok(Some(Confinement { organizations, condition }))
}

pub async fn time_limit(State(app): State<App>, request: Request, next: Next) -> Result<Response> {
    let limit = Duration::from_secs(app.settings.timeout_s);
    let late =
        |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("the request took longer than {limit:?}"));
    tokio::time::timeout(limit, next.run(request)).await.map_err(late)
}
