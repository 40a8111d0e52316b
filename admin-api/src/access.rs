//! Who may do what: roles, tokens, and the audit log.

use axum::{
    Extension, Json,
    extract::State,
    http::{HeaderMap, Method, StatusCode, header},
};
use chrono::{DateTime, Datelike, SubsecRound, Utc};
use mcx_migrations::entities::token;
use mcx_model::{Id, Invalid};
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, IntoActiveModel, QueryFilter, SqlErr};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    app::App,
    database::random,
    error::{Problem, Result},
    extract::{Body, Path},
    listing::{Filter, ListQuery, Listing, Page},
    live::{ROW, list},
};

const TOKEN_PREFIX: &str = "mcx_";

/// A viewer reads; a dispatcher also acts on alerts and users; an admin also provisions and grants access.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Dispatcher,
    Admin,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["viewer", "dispatcher", "admin"][self as usize]
    }

    /// The least role for an operation, by its path template under `/api/v1`.
    pub fn needed(method: &Method, path: &str) -> Self {
        let is_under = |roots: &[&str]| roots.iter().any(|root| path.starts_with(root));
        match *method {
            _ if is_under(&["/tokens", "/webhooks", "/audit"]) => Self::Admin,
            Method::GET | Method::HEAD => Self::Viewer,
            Method::POST if path == "/areas/evaluate" => Self::Viewer,
            Method::POST if is_under(&["/alerts", "/users/{id}/"]) => Self::Dispatcher,
            _ => Self::Admin,
        }
    }
}

/// Whether an operation goes into the audit log: every write, and every read of positions.
pub fn is_audited(method: &Method, path: &str) -> bool {
    !method.is_safe()
        || [
            "/users/{id}/location",
            "/users/{id}/track",
            "/positions",
            "/occupants",
            "/followed",
            "/alerts",
            "/alerts/{id}",
        ]
        .contains(&path)
}

/// The caller.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(examples(json!({"name": "token:oss", "role": "admin"})))]
pub struct Actor {
    /// `token:` and the token's id, or `oidc:` and the subject.
    pub name: String,
    pub role: Role,
}

pub async fn authenticate(app: &App, headers: &HeaderMap) -> Result<Actor> {
    let refused = |why: &str| Problem::new(StatusCode::UNAUTHORIZED, why);
    let given = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let bearer =
        given.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
    let bearer = bearer.ok_or_else(|| refused("send a token as Authorization: Bearer"))?;
    if let Some(verifier) = app.oidc.as_ref().filter(|_| !bearer.starts_with(TOKEN_PREFIX)) {
        let claims =
            verifier.claims(bearer).map_err(|why| refused(&format!("the token is not accepted: {why}")))?;
        let listed = app.settings.oidc_roles_claim.split('.').fold(&claims, |value, name| &value[name]);
        let listed = listed
            .as_array()
            .map_or(std::slice::from_ref(listed), Vec::as_slice)
            .iter()
            .filter_map(|item| item.as_str());
        let roles = listed
            .flat_map(str::split_whitespace)
            .filter_map(|name| serde_json::from_value::<Role>(name.trim_start_matches("mcx-").into()).ok());
        let role = roles.max().ok_or_else(|| {
            Problem::new(
                StatusCode::FORBIDDEN,
                format!("the claim {} names no role", app.settings.oidc_roles_claim),
            )
        })?;
        return Ok(Actor {
            name: format!("oidc:{}", claims["sub"].as_str().ok_or_else(|| refused("the token has no sub"))?),
            role,
        });
    }
    let found = token::Entity::find()
        .filter(token::Column::Hash.eq(Sha256::digest(bearer).to_vec()))
        .one(&app.database)
        .await?;
    match found.ok_or_else(|| refused("the token is unknown, or has been revoked"))? {
        token if token.expires_at.is_some_and(|time| time <= Utc::now()) => {
            Err(refused("the token has expired"))
        }
        token => Ok(Actor {
            name: format!("token:{}", token.id),
            role: serde_json::from_value(token.role.into())?,
        }),
    }
}

#[derive(Debug, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "oss", "role": "dispatcher", "expires_at": "2036-01-01T00:00:00Z"})))]
pub struct NewToken {
    pub id: Id,
    pub role: Role,
    /// Never, if left out.
    pub expires_at: Option<DateTime<Utc>>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "oss", "role": "dispatcher", "created_at": "2026-03-01T08:15:00Z", "expires_at": null})))]
pub struct Token {
    id: Id,
    role: Role,
    created_at: DateTime<Utc>,
    expires_at: Option<DateTime<Utc>>,
    /// The secret, given once, when the token is made. Only its hash is stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

pub async fn issue(
    database: &impl ConnectionTrait,
    NewToken { id, role, expires_at }: NewToken,
) -> Result<Token> {
    let (secret, created_at) =
        (format!("{TOKEN_PREFIX}{}", hex::encode(random::<32>())), Utc::now().trunc_subsecs(6));
    if expires_at.is_some_and(|time| time <= created_at || time.year() > 9999) {
        return Err(Invalid::new("expires_at", "must be in the future, and before the year 10000").into());
    }
    let row = token::Model {
        id: id.to_string(),
        hash: Sha256::digest(&secret).to_vec(),
        role: role.name().into(),
        created_at,
        expires_at,
    };
    token::Entity::insert(row.into_active_model()).exec_without_returning(database).await.map_err(
        |error| match error.sql_err() {
            Some(SqlErr::UniqueConstraintViolation(_)) => {
                Problem::about(StatusCode::CONFLICT, "id", format!("there is a token {id} already"))
            }
            _ => error.into(),
        },
    )?;
    Ok(Token { id, role, created_at, expires_at, token: Some(secret) })
}

pub async fn revoke(database: &impl ConnectionTrait, id: &Id) -> Result<()> {
    let deleted = token::Entity::delete_by_id(id.to_string()).exec(database).await?.rows_affected;
    if deleted == 0 { Err(Problem::not_found("token", id)) } else { Ok(()) }
}

/// Make a token
#[utoipa::path(post, path = "/tokens", tag = "access", request_body = NewToken, responses((status = 201, description = "The token, with its secret.", body = Token)))]
async fn create_token(
    State(app): State<App>,
    Body(new): Body<NewToken>,
) -> Result<(StatusCode, Json<Token>)> {
    Ok((StatusCode::CREATED, Json(issue(&app.database, new).await?)))
}

/// Revoke a token
#[utoipa::path(delete, path = "/tokens/{id}", tag = "access", params(("id" = Id, Path)), responses((status = 204, description = "It no longer works.")))]
async fn revoke_token(State(app): State<App>, Path(id): Path<Id>) -> Result<StatusCode> {
    revoke(&app.database, &id).await.map(|()| StatusCode::NO_CONTENT)
}

list! {
    /// List tokens
    list_tokens, "/tokens", "access", Token, Tokens = Listing {
        from: "SELECT id, role, created_at, expires_at FROM tokens",
        item: ROW,
        filters: &[Filter::new("role", "Only those with this role.", "t.role = $").of(&["viewer", "dispatcher", "admin"])],
    }
}

/// Say who the caller is
#[utoipa::path(get, path = "/me", tag = "access", responses((status = 200, description = "The caller.", body = Actor)))]
async fn get_me(Extension(actor): Extension<Actor>) -> Json<Actor> {
    Json(actor)
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"time": "2026-03-01T08:15:00Z", "actor": "token:oss", "method": "PUT", "path": "/api/v1/users/ann", "status": 201,
    "request_id": "6f1d2c3b4a596877"})))]
struct AuditEntry {
    time: DateTime<Utc>,
    actor: String,
    /// An HTTP method, or `CLI`.
    method: String,
    path: String,
    /// Null where the API stopped before it had answered.
    status: Option<u16>,
    request_id: String,
}

list! {
    /// List the audit log
    ///
    /// Oldest first: every write and every read of positions, refused ones too.
    list_audit, "/audit", "access", AuditEntry, Audit = Listing {
        from: "SELECT lpad(id::text, 20, '0') COLLATE \"C\" AS id, time, actor, method, path, status, request_id FROM audit_log",
        item: ROW,
        filters: &[
            Filter::new("actor", "Only this caller's.", "t.actor = $"),
            Filter::new("path", "Only paths that start with this.", "starts_with(t.path, $)"),
            Filter::new("request_id", "Only this request.", "t.request_id = $"),
            Filter::new("since", "Only those after this time (RFC 3339).", "t.time > $::timestamptz"),
        ],
    }
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_tokens, create_token))
        .routes(routes!(revoke_token))
        .routes(routes!(get_me))
        .routes(routes!(list_audit))
}
