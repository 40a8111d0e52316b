//! The API's own bearer tokens.

use axum::{Extension, Json, extract::State, http::StatusCode};
use chrono::{DateTime, Datelike, SubsecRound, Utc};
use mcx_migrations::entities::token;
use mcx_model::{Id, Invalid, User};
use sea_orm::{ConnectionTrait, EntityTrait, IntoActiveModel, SqlErr};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    access::{Actor, TOKEN_PREFIX},
    database::random,
    error::{Problem, Result},
    extract::{Body, Path},
    listing::{Filter, Listing, Page, ROW, list},
    provisioning::store,
    role::Role,
    state::App,
};

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "oss", "role": "dispatcher", "expires_at": "2036-01-01T00:00:00Z"})))]
pub struct NewToken {
    pub id: Id,
    pub role: Role,
    /// Never, if left out.
    pub expires_at: Option<DateTime<Utc>>,
    /// Whom its holder acts as.
    pub user: Option<Id>,
    /// Whose users it may see; all, if left out.
    #[schema(min_items = 1, max_items = 100)]
    pub organizations: Option<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"id": "oss", "role": "dispatcher", "created_at": "2026-03-01T08:15:00Z", "expires_at": null})))]
pub struct Token {
    id: Id,
    role: Role,
    created_at: DateTime<Utc>,
    expires_at: Option<DateTime<Utc>>,
    user: Option<Id>,
    organizations: Option<Vec<String>>,
    /// The secret, given once, when the token is made. Only its hash is stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

pub async fn issue(
    database: &impl ConnectionTrait,
    NewToken { id, role, expires_at, user, organizations }: NewToken,
) -> Result<Token> {
    let (secret, created_at) =
        (format!("{TOKEN_PREFIX}{}", hex::encode(random::<32>())), Utc::now().trunc_subsecs(6));
    if expires_at.is_some_and(|time| time <= created_at || time.year() > 9999) {
        return Err(Invalid::new("expires_at", "must be in the future, and before the year 10000").into());
    }
    if organizations.as_ref().is_some_and(|names| {
        !(1..=100).contains(&names.len()) || names.iter().any(|name| name.contains('\0'))
    }) {
        return Err(Invalid::new("organizations", "must be 1 to 100 names; leave it out for all").into());
    }
    if let Some(user) = &user {
        let profile = store::load_one::<User>(database, user)
            .await?
            .ok_or_else(|| Invalid::new("user", Problem::not_found("user", user)))?;
        if organizations
            .as_ref()
            .is_some_and(|names| profile.organization.is_none_or(|own| !names.contains(&own)))
        {
            return Err(Invalid::new("organizations", format!("must include that of {user}")).into());
        }
    }
    let row = token::Model {
        id: id.to_string(),
        hash: Sha256::digest(&secret).to_vec(),
        role: role.name().into(),
        created_at,
        expires_at,
        user: user.as_ref().map(Id::to_string),
        organizations: organizations.clone().map(Into::into),
    };
    token::Entity::insert(row.into_active_model()).exec_without_returning(database).await.map_err(
        |error| match error.sql_err() {
            Some(SqlErr::UniqueConstraintViolation(_)) => {
                Problem::about(StatusCode::CONFLICT, "id", format!("there is a token {id} already"))
            }
            _ => error.into(),
        },
    )?;
    Ok(Token { id, role, created_at, expires_at, user, organizations, token: Some(secret) })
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
        from: "SELECT id, role, created_at, expires_at, \"user\", organizations FROM tokens",
        item: ROW,
        filters: &[Filter::new("role", "Only those with this role.", "t.role = $").of(&["viewer", "dispatcher", "admin"])],
    }
}

/// Say who the caller is
#[utoipa::path(get, path = "/me", tag = "access", responses((status = 200, description = "The caller.", body = Actor)))]
async fn get_me(Extension(actor): Extension<Actor>) -> Json<Actor> {
    Json(actor)
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(list_tokens, create_token))
        .routes(routes!(revoke_token))
        .routes(routes!(get_me))
}
