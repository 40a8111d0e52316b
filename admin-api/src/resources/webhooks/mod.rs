//! The webhooks that operators register.

mod dispatch;

use axum::{Json, extract::State, http::StatusCode};
use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, Utc};
use mcx_model::{Id, Invalid};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

pub use self::dispatch::deliver;
use crate::{
    database::{random, row, sql},
    error::{Problem, Result},
    extract::{Body, Path},
    listing::{Filter, ListQuery, Listing, Page, ROW, list},
    state::App,
};

const SECRET_PREFIX: &str = "whsec_";
const DEFAULT_OVERLAP_S: u32 = 86_400;
const MAX_OVERLAP_S: u32 = 30 * 86_400;

/// The signing key in a secret.
fn key(secret: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD
        .decode(secret.strip_prefix(SECRET_PREFIX)?)
        .ok()
        .filter(|key| (24..=64).contains(&key.len()))
}

fn check_secret(given: Option<&str>) -> Result<(), Invalid> {
    match given.map(key) {
        Some(None) => Err(Invalid::new("secret", "must be whsec_ and 24 to 64 bytes in base64")),
        _ => Ok(()),
    }
}

fn new_secret() -> String {
    format!("{SECRET_PREFIX}{}", BASE64_STANDARD.encode(random::<32>()))
}

/// The URL as it will be called, if it has the origin of an allowed one and lies under its path.
fn allowed(app: &App, url: &str) -> Result<Url, Invalid> {
    let url = Url::parse(url).map_err(|why| Invalid::new("url", why))?;
    let is_under = |base: &Url| {
        let rest = url.path().strip_prefix(base.path().trim_end_matches('/'));
        base.origin() == url.origin() && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
    };
    let is_plain =
        matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none();
    match is_plain && app.settings.webhook_allow.iter().any(is_under) {
        true => Ok(url),
        false => Err(Invalid::new(
            "url",
            "is not on the operator's allow-list (--webhook-allow), or holds a login",
        )),
    }
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"url": "https://oss.example/hooks/mcx", "types": ["mcx.alert"]})))]
struct WebhookSettings {
    url: String,
    /// `whsec_` and 24 to 64 bytes in base64. If left out, the present one stays, or one is made.
    secret: Option<String>,
    /// Only types that start with one of these; all if empty.
    #[serde(default)]
    types: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "oss", "url": "https://oss.example/hooks/mcx", "types": ["mcx.alert"], "state": "failing", "backlog": 17,
    "failures": 3, "last_error": "it answered 502", "last_success_at": "2026-03-01T08:15:00Z", "next_attempt_at": "2026-03-01T08:15:08Z"})))]
struct Webhook {
    id: Id,
    url: String,
    types: Vec<String>,
    /// `ok`; `failing` since its last attempt failed, and it is tried again for as long as it exists; or
    /// `gone` since it answered 410, and it is not called until it is replaced.
    state: String,
    /// At most this many events wait for it.
    backlog: i64,
    failures: u32,
    last_error: Option<String>,
    last_success_at: Option<DateTime<Utc>>,
    next_attempt_at: DateTime<Utc>,
    /// While its secret is being rotated: until when events are signed with the one before too.
    #[serde(skip_serializing_if = "Option::is_none")]
    previous_secret_until: Option<DateTime<Utc>>,
    /// Given once, when the server makes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    secret: Option<String>,
}

list! {
    /// List webhooks
    list_webhooks, "/webhooks", "events", Webhook, Webhooks = Listing {
        from: "SELECT id, url, types, failures, last_error, last_success_at, next_attempt_at, events_after(position) AS backlog,
            CASE WHEN gone_at IS NOT NULL THEN 'gone' WHEN failures = 0 THEN 'ok' ELSE 'failing' END AS state,
            CASE WHEN previous_secret_until > now() THEN previous_secret_until END AS previous_secret_until FROM webhooks",
        item: ROW,
        filters: &[Filter::new("state", "Only those in this state.", "t.state = $").of(&["ok", "failing", "gone"])],
    }
}

/// Read a webhook and its state
#[utoipa::path(get, path = "/webhooks/{id}", tag = "events", params(("id" = Id, Path)), responses((status = 200, description = "The webhook.", body = Webhook)))]
async fn get_webhook(State(app): State<App>, Path(id): Path<Id>) -> Result<Json<Webhook>> {
    let mut page =
        Webhooks::LIST.page_where(&app.database, &ListQuery::default(), Some(("t.id = $", &id))).await?;
    page.items.pop().map(Json).ok_or_else(|| Problem::not_found("webhook", &id))
}

/// Create or replace a webhook
///
/// A new one gets the events from now on, one at a time and in order, signed as Standard Webhooks.
/// One that is replaced keeps its place in the log, and is tried again at once. A new secret counts
/// at once and alone; to have an overlap, rotate it instead.
#[utoipa::path(put, path = "/webhooks/{id}", tag = "events", params(("id" = Id, Path)), request_body = WebhookSettings,
    responses((status = 200, description = "Replaced.", body = Webhook), (status = 201, description = "Created.", body = Webhook)))]
async fn put_webhook(
    State(app): State<App>,
    Path(id): Path<Id>,
    Body(settings): Body<WebhookSettings>,
) -> Result<(StatusCode, Json<Webhook>)> {
    let url = allowed(&app, &settings.url)?;
    check_secret(settings.secret.as_deref())?;
    if !settings.types.iter().all(|kind| kind.starts_with("mcx.")) {
        return Err(Invalid::new("types", "each must start with mcx.").into());
    }
    let made = new_secret();
    let upsert = "INSERT INTO webhooks AS w (id, url, secret, types, position) VALUES ($1, $2, coalesce($3, $4), $5, (SELECT coalesce(max(position), 0) FROM events))
        ON CONFLICT (id) DO UPDATE SET url = $2, secret = coalesce($3, w.secret), types = $5, next_attempt_at = now(), gone_at = NULL,
            previous_secret_until = CASE WHEN coalesce($3, w.secret) = w.secret THEN w.previous_secret_until END
        RETURNING to_json(xmax = 0)";
    let values = [
        id.to_string().into(),
        url.as_str().into(),
        settings.secret.clone().into(),
        made.clone().into(),
        serde_json::json!(settings.types).into(),
    ];
    let is_new = row(&app.database, sql(upsert, values)).await? == Some(true);
    let Json(webhook) = get_webhook(State(app), Path(id)).await?;
    let secret = (is_new && settings.secret.is_none()).then_some(made);
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(Webhook { secret, ..webhook })))
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"overlap_s": 3600})))]
struct Rotation {
    /// The new secret. If left out, one is made.
    secret: Option<String>,
    /// For how long events are signed with the present secret too; a day by default.
    #[schema(maximum = 2592000)]
    overlap_s: Option<u32>,
}

/// Rotate a webhook's secret
///
/// During the overlap each event has two signatures, so the receiver can change over at any time.
#[utoipa::path(post, path = "/webhooks/{id}/rotate-secret", tag = "events", params(("id" = Id, Path)), request_body = Rotation,
    responses((status = 200, description = "The webhook, with its new secret if the server has made it.", body = Webhook)))]
async fn rotate_webhook_secret(
    State(app): State<App>,
    Path(id): Path<Id>,
    Body(rotation): Body<Rotation>,
) -> Result<Json<Webhook>> {
    check_secret(rotation.secret.as_deref())?;
    let overlap_s = rotation.overlap_s.unwrap_or(DEFAULT_OVERLAP_S);
    if overlap_s > MAX_OVERLAP_S {
        return Err(Invalid::new("overlap_s", format!("must be at most {MAX_OVERLAP_S}")).into());
    }
    let Json(before) = get_webhook(State(app.clone()), Path(id.clone())).await?;
    // This may be the repeat of a request whose answer, with the new secret, was lost.
    if rotation.secret.is_none() && overlap_s > 0 && before.previous_secret_until.is_some() {
        let why = "the last rotation's overlap has not ended, and the receiver may still use the secret from before it; give a secret, or an overlap_s of 0";
        return Err(Problem::new(StatusCode::CONFLICT, why));
    }
    let made = rotation.secret.is_none().then(new_secret);
    // A repeat with the same secret must not push the earlier one out.
    let rotate = "UPDATE webhooks SET previous_secret = CASE WHEN secret = $2 THEN previous_secret ELSE secret END, secret = $2,
        previous_secret_until = CASE WHEN secret <> $2 OR previous_secret_until > now() THEN now() + $3 * interval '1 second' END WHERE id = $1";
    let values =
        [id.to_string().into(), rotation.secret.or(made.clone()).into(), f64::from(overlap_s).into()];
    app.database.execute_raw(sql(rotate, values)).await?;
    let Json(webhook) = get_webhook(State(app), Path(id)).await?;
    Ok(Json(Webhook { secret: made, ..webhook }))
}

/// Delete a webhook
#[utoipa::path(delete, path = "/webhooks/{id}", tag = "events", params(("id" = Id, Path)), responses((status = 204, description = "Deleted.")))]
async fn delete_webhook(State(app): State<App>, Path(id): Path<Id>) -> Result<StatusCode> {
    let deleted = app
        .database
        .execute_raw(sql("DELETE FROM webhooks WHERE id = $1", [id.to_string().into()]))
        .await?
        .rows_affected();
    if deleted == 0 { Err(Problem::not_found("webhook", &id)) } else { Ok(StatusCode::NO_CONTENT) }
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_webhooks))
        .routes(routes!(rotate_webhook_secret))
        .routes(routes!(get_webhook, put_webhook, delete_webhook))
}
