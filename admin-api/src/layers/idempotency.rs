//! `Idempotency-Key`: a POST that is repeated gets the first answer, and takes effect once.

use axum::{
    Extension,
    body::{Body, Bytes},
    extract::{FromRequest, Request, State},
    http::{Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use sea_orm::{ConnectionTrait, FromQueryResult};
use sha2::{Digest, Sha256};

use super::{target, template};
use crate::{
    access::Actor,
    changes::Changes,
    database::{LOCALLY, sql},
    error::{Problem, Result},
    state::App,
};

pub const HEADER: &str = "Idempotency-Key";

/// An answer that holds a secret must not be stored.
pub fn applies(method: &Method, path: &str) -> bool {
    method == Method::POST
        && !["/tokens", "/webhooks/{id}/rotate-secret", "/areas/evaluate", "/alerts/preview"].contains(&path)
}

/// The first request with a key, and its answer if it has had one.
#[derive(FromQueryResult)]
struct Earlier {
    is_same_request: bool,
    status: Option<i32>,
    content_type: Option<String>,
    body: Option<Vec<u8>>,
}

impl Earlier {
    fn replay(self) -> Result<Response> {
        if !self.is_same_request {
            let why = "has been used for a different request";
            return Err(Problem::about(StatusCode::UNPROCESSABLE_ENTITY, HEADER, why));
        }
        let status = self.status.ok_or_else(still_running)?;
        let status = StatusCode::from_u16(status as u16).map_err(Problem::internal)?;
        let content_type = self.content_type.map(|kind| [(header::CONTENT_TYPE, kind)]);
        let body = Body::from(self.body.unwrap_or_default());
        Ok((status, [("Idempotent-Replayed", "true")], content_type, body).into_response())
    }
}

fn still_running() -> Problem {
    Problem::about(StatusCode::CONFLICT, HEADER, "the first request with this key is still running")
}

pub async fn idempotency(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    request: Request,
    next: Next,
) -> Result<Response> {
    let key = match request.headers().get(HEADER) {
        Some(key) if applies(request.method(), template(&request)) => key,
        _ => return Ok(next.run(request).await),
    };
    let key = key.to_str().ok().filter(|key| (1..=255).contains(&key.len()));
    let key = key
        .ok_or_else(|| Problem::about(StatusCode::BAD_REQUEST, HEADER, "must be 1 to 255 ASCII characters"))?
        .to_owned();
    let (target, (parts, body)) = (target(&request), request.into_parts());
    let body = Bytes::from_request(Request::from_parts(parts.clone(), body), &())
        .await
        .map_err(|error| Problem::new(error.status(), error))?;
    let digest =
        Sha256::new().chain_update(target).chain_update("\n").chain_update(&body).finalize().to_vec();
    let with =
        move |more: Vec<sea_orm::Value>| [vec![actor.name.clone().into(), key.clone().into()], more].concat();

    // A claim that was never answered is that of a process that died.
    let claim = format!("INSERT INTO idempotency_keys AS k (actor, key, request) SELECT $1, $2, $3 WHERE {LOCALLY} ON CONFLICT (actor, key)
        DO UPDATE SET created_at = now() WHERE k.status IS NULL AND k.request = $3 AND k.created_at < now() - interval '5 minutes'");
    if app.database.execute_raw(sql(claim, with(vec![digest.clone().into()]))).await?.rows_affected() == 0 {
        let query = "SELECT request = $3 AS is_same_request, status, content_type, body FROM idempotency_keys WHERE actor = $1 AND key = $2";
        let earlier =
            Earlier::find_by_statement(sql(query, with(vec![digest.into()]))).one(&app.database).await?;
        return earlier.ok_or_else(still_running)?.replay();
    }
    let changes = Changes::current();
    // In a task of its own, so that the answer is recorded even if the caller has hung up.
    let work = tokio::spawn(async move {
        let (parts, body) =
            changes.gather(next.run(Request::from_parts(parts, body.into()))).await.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await.map_err(Problem::internal)?;
        let content_type =
            parts.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).map(str::to_owned);
        let record = match parts.status.is_server_error() {
            true => sql(
                format!("DELETE FROM idempotency_keys WHERE actor = $1 AND key = $2 AND {LOCALLY}"),
                with(Vec::new()),
            ),
            false => sql(
                format!(
                    "UPDATE idempotency_keys SET status = $3, content_type = $4, body = $5 WHERE actor = $1 AND key = $2 AND {LOCALLY}"
                ),
                with(vec![
                    i32::from(parts.status.as_u16()).into(),
                    content_type.into(),
                    body.to_vec().into(),
                ]),
            ),
        };
        app.database.execute_raw(record).await?;
        Ok(Response::from_parts(parts, body.into()))
    });
    work.await.map_err(Problem::internal)?
}
