//! Who the caller is.

use std::collections::BTreeSet;

use axum::http::{HeaderMap, StatusCode, header};
use chrono::Utc;
use mcx_migrations::entities::token;
use mcx_model::{Id, Invalid};
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter};
use serde::Serialize;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::{
    database::{row, rows, sql},
    error::{Problem, Result},
    listing::comparable,
    oidc::Holder,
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
    /// The user whom it stands for, and in whose name it acts.
    pub user: Option<Id>,
    /// It sees only the users of these; null for all.
    pub organizations: Option<Vec<String>>,
}

impl Actor {
    /// Those of `users` that it may not see, because they are another organisation's or do not exist.
    pub async fn hidden_among<'a>(
        &self,
        database: &impl ConnectionTrait,
        users: impl IntoIterator<Item = &'a Id>,
    ) -> Result<BTreeSet<Id>> {
        let Some(organizations) = self.organizations.clone() else { return Ok(BTreeSet::new()) };
        let users: Vec<String> = users.into_iter().map(Id::to_string).collect();
        let query = "SELECT to_json(k) FROM unnest($1) k WHERE NOT EXISTS (SELECT FROM users WHERE id = k COLLATE \"C\" AND organization = ANY ($2))";
        Ok(rows(database, sql(query, [users.into(), organizations.into()])).await?.into_iter().collect())
    }

    /// For a user in a request's `field`.
    pub async fn require_to_see(
        &self,
        database: &impl ConnectionTrait,
        field: &str,
        user: &Id,
    ) -> Result<()> {
        match self.hidden_among(database, [user]).await?.is_empty() {
            true => Ok(()),
            false => Err(Invalid::new(field, Problem::not_found("user", user)).into()),
        }
    }
}

pub async fn authenticate(app: &App, headers: &HeaderMap) -> Result<Actor> {
    let bearer = bearer_token(headers).ok_or_else(|| refused("send a token as Authorization: Bearer"))?;
    match &app.oidc {
        Some(provider) if !bearer.starts_with(TOKEN_PREFIX) => {
            let Holder { subject, role, user, organizations } = provider.holder(bearer).await?;
            let user = match user {
                Some(name) => user_called(app, &name).await?,
                None => None,
            };
            Ok(Actor { name: format!("oidc:{subject}"), role, user, organizations })
        }
        _ => by_own_token(app, bearer).await,
    }
}

/// By id or by MC ID.
async fn user_called(app: &App, name: &str) -> Result<Option<Id>> {
    let key = name.parse::<mcx_wire::Uri>().map(|uri| uri.key().into_owned()).unwrap_or_default();
    let query = "SELECT to_json(id) FROM users WHERE id = $1 OR mc_id_key = $2 OR mcdata_id_key = $2 OR mcvideo_id_key = $2 ORDER BY id = $1";
    row(&app.database, sql(query, [comparable(name).into(), key.into()])).await
}

fn refused(why: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, why)
}

pub fn bearer_token(headers: &HeaderMap) -> Option<&str> {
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
    Ok(Actor {
        name: format!("token:{}", token.id),
        role: serde_json::from_value(token.role.into())?,
        user: serde_json::from_value(token.user.into())?,
        organizations: serde_json::from_value(token.organizations.unwrap_or_default())?,
    })
}
