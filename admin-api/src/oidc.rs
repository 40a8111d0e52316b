//! The bearer tokens of an OpenID Connect provider, and the roles that they give.

use std::sync::Arc;

use anyhow::Context;
use axum::http::StatusCode;
use mcx_jwt::{Verifier, issuer::Issuer};
use serde_json::Value;

use crate::{
    error::{Problem, Result},
    listing::comparable,
    role::Role,
    settings::{RoleMapping, Settings},
    token_keys::TokenKeys,
};

/// These are one text with spaces between its names (RFC 8693 §4.2).
const SCOPE_CLAIMS: [&str; 2] = ["scope", "scp"];

pub struct Provider {
    keys: Arc<TokenKeys>,
    roles_claim: String,
    user_claim: String,
    organizations_claim: Option<String>,
    mapping: Vec<RoleMapping>,
}

/// What a token says of whoever holds it.
pub struct Holder {
    pub subject: String,
    /// The highest that it gives.
    pub role: Role,
    /// A user's id or MC ID.
    pub user: Option<String>,
    /// `None` for all.
    pub organizations: Option<Vec<String>>,
}

impl Provider {
    /// `None` if the settings name none. Keys that come from the issuer are kept up to date from now on.
    pub fn start(settings: &Settings) -> anyhow::Result<Option<Self>> {
        let (Some(name), Some(audience)) = (&settings.oidc_issuer, &settings.oidc_audience) else {
            if settings.oidc_issuer.is_some() {
                tracing::warn!("no OIDC token is accepted without --oidc-audience");
            }
            return Ok(None);
        };
        let (iss, aud) = (Some(name.clone()), Some(audience.clone()));
        let (verifier, issuer) = match (&settings.oidc_jwks, Issuer::new(name)) {
            (Some(path), _) => (Verifier::open(path, iss, aud).context("--oidc-jwks")?, None),
            (None, Ok(issuer)) => (Verifier::new(None, iss, aud), Some(issuer)),
            (None, Err(why)) => {
                tracing::warn!("no OIDC token is accepted without --oidc-jwks, since --oidc-issuer {why:#}");
                return Ok(None);
            }
        };
        if settings.oidc_role.is_empty() {
            tracing::warn!(
                "the provider's roles viewer, dispatcher and admin count here as they are, whatever they are for; set --oidc-role"
            );
        }
        let (roles_claim, mapping) = (settings.oidc_roles_claim.clone(), settings.oidc_role.clone());
        let (user_claim, organizations_claim) =
            (settings.oidc_user_claim.clone(), settings.oidc_organizations_claim.clone());
        let keys = TokenKeys::start(verifier, issuer);
        Ok(Some(Self { keys, roles_claim, user_claim, organizations_claim, mapping }))
    }

    pub async fn holder(&self, token: &str) -> Result<Holder> {
        let refused = |why: String| Problem::new(StatusCode::UNAUTHORIZED, why);
        let claims = self.keys.claims(token).await?;
        let is_scope = SCOPE_CLAIMS.contains(&self.roles_claim.as_str());
        let role = claim(&claims, &self.roles_claim)
            .and_then(|listed| highest_role(listed, is_scope, &self.mapping));
        let role = role.ok_or_else(|| {
            Problem::new(StatusCode::FORBIDDEN, format!("the claim {} names no role", self.roles_claim))
        })?;
        let subject = claims["sub"].as_str().ok_or_else(|| refused("the token has no sub".into()))?;
        let user = claim(&claims, &self.user_claim).and_then(Value::as_str).map(str::to_owned);
        // A token that lacks the claim sees nobody.
        let organizations = self.organizations_claim.as_ref().map(|name| {
            let listed = claim(&claims, name)
                .map_or(&[][..], |value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice));
            listed.iter().filter_map(Value::as_str).map(comparable).collect::<Vec<_>>()
        });
        let organizations = organizations.filter(|names| !names.iter().any(|name| name == "*"));
        Ok(Holder { subject: subject.to_owned(), role, user, organizations })
    }
}

/// A dot in `name` reaches into an object, or else is part of a member's name.
fn claim<'c>(claims: &'c Value, name: &str) -> Option<&'c Value> {
    let within = |(at, _)| claim(claims.get(&name[..at])?, &name[at + 1..]);
    name.match_indices('.').find_map(within).or_else(|| claims.get(name))
}

/// A mapped name may have spaces, so only a scope is split: a "Trainee Controller" is no "Controller".
fn highest_role(claim: &Value, is_scope: bool, mapping: &[RoleMapping]) -> Option<Role> {
    let items =
        claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice).iter().filter_map(Value::as_str);
    if mapping.is_empty() {
        let names = items.flat_map(str::split_whitespace);
        return names
            .filter_map(|name| serde_json::from_value(name.trim_start_matches("mcx-").into()).ok())
            .max();
    }
    let words = claim.as_str().filter(|_| is_scope).into_iter().flat_map(str::split_whitespace);
    let names: Vec<&str> = items.chain(words).collect();
    mapping.iter().filter(|mapped| names.contains(&&*mapped.name)).map(|mapped| mapped.role).max()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_dot_reaches_into_an_object_or_is_part_of_a_name() {
        let claims = json!({"https://mcx.example/roles": 1, "access": {"mcx.example": {"roles": 2}}, "a": {"b": 3}, "a.b": 4});
        let names = ["https://mcx.example/roles", "access.mcx.example.roles", "a.b", "a.c"];
        assert_eq!(names.map(|name| claim(&claims, name)?.as_u64()), [Some(1), Some(2), Some(3), None]);
    }

    #[test]
    fn with_a_mapping_only_its_names_count() {
        let mapping = ["Duty Controller=dispatcher", "cn=noc=viewer"].map(|text| text.parse().unwrap());
        for (listed, role) in [
            (json!(["admin", "mcx-admin"]), None),
            (json!(["admin", "cn=noc", "Duty Controller"]), Some(Role::Dispatcher)),
            (json!("Duty Controller"), Some(Role::Dispatcher)),
            (json!("former cn=noc"), None),
            (json!(["former cn=noc"]), None),
        ] {
            assert_eq!(highest_role(&listed, false, &mapping), role, "{listed}");
        }
        assert_eq!(highest_role(&json!("openid cn=noc"), true, &mapping), Some(Role::Viewer));
    }
}
