//! Who the caller is.

use axum::http::{HeaderMap, StatusCode, header};
use chrono::Utc;
use mcx_migrations::entities::token;
use sea_orm::{ColumnTrait, EntityTrait, QueryFilter};
use serde::Serialize;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::{
    error::{Problem, Result},
    role::Role,
    state::App,
};

/// Tells the API's own tokens from those of an OIDC provider.
pub const TOKEN_PREFIX: &str = "mcx_";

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
        Some(provider) if !bearer.starts_with(TOKEN_PREFIX) => {
            let (subject, role) = provider.holder(bearer).await?;
            Ok(Actor { name: format!("oidc:{subject}"), role })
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
