//! Who the caller is, and which role an operation needs.

use axum::http::{HeaderMap, Method, StatusCode, header};
use chrono::Utc;
use mcx_jwt::Verifier;
use mcx_migrations::entities::token;
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::{
    error::{Problem, Result},
    state::App,
};

/// Tells the API's own tokens from those of an OIDC provider.
pub const TOKEN_PREFIX: &str = "mcx_";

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
        match self {
            Self::Viewer => "viewer",
            Self::Dispatcher => "dispatcher",
            Self::Admin => "admin",
        }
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

/// The caller.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(examples(json!({"name": "token:oss", "role": "admin"})))]
pub struct Actor {
    /// `token:` and the token's id, or `oidc:` and the subject.
    pub name: String,
    pub role: Role,
}

pub async fn authenticate(app: &App, headers: &HeaderMap) -> Result<Actor> {
    let bearer = bearer_token(headers).ok_or_else(|| refused("send a token as Authorization: Bearer"))?;
    match &app.oidc {
        Some(verifier) if !bearer.starts_with(TOKEN_PREFIX) => {
            by_oidc(verifier, &app.settings.oidc_roles_claim, bearer)
        }
        _ => by_own_token(app, bearer).await,
    }
}

fn refused(why: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, why)
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn by_oidc(verifier: &Verifier, roles_claim: &str, bearer: &str) -> Result<Actor> {
    let claims =
        verifier.claims(bearer).map_err(|why| refused(&format!("the token is not accepted: {why}")))?;
    let listed = roles_claim.split('.').fold(&claims, |value, name| &value[name]);
    let Some(role) = highest_role(listed) else {
        return Err(Problem::new(StatusCode::FORBIDDEN, format!("the claim {roles_claim} names no role")));
    };
    let subject = claims["sub"].as_str().ok_or_else(|| refused("the token has no sub"))?;
    Ok(Actor { name: format!("oidc:{subject}"), role })
}

/// The claim is a list of names, or one text with spaces between them.
fn highest_role(claim: &Value) -> Option<Role> {
    let items = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
    let names = items.iter().filter_map(Value::as_str).flat_map(str::split_whitespace);
    names.filter_map(|name| serde_json::from_value(name.trim_start_matches("mcx-").into()).ok()).max()
}

async fn by_own_token(app: &App, bearer: &str) -> Result<Actor> {
    let has_hash = token::Column::Hash.eq(Sha256::digest(bearer).to_vec());
    let Some(token) = token::Entity::find().filter(has_hash).one(&app.database).await? else {
        return Err(refused("the token is unknown, or has been revoked"));
    };
    if token.expires_at.is_some_and(|time| time <= Utc::now()) {
        return Err(refused("the token has expired"));
    }
    Ok(Actor { name: format!("token:{}", token.id), role: serde_json::from_value(token.role.into())? })
}
