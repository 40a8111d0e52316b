//! What a caller that is confined to some organisations may ask for. An operation that is not listed here is closed to it.

use axum::http::{Method, StatusCode};
use sea_orm::ConnectionTrait;

use crate::{
    error::{Problem, Result},
    listing::{ListQuery, Listing},
};

const OF_USER: &str = "t.\"user\" IN VISIBLE";
const OF_AREA: &str = "t.follow->>'user' IS NULL OR t.follow->>'user' IN VISIBLE";
const OF_OCCUPANT: &str = "t.\"user\" IN VISIBLE AND NOT EXISTS (SELECT FROM areas WHERE id = t.area AND follow->>'user' NOT IN VISIBLE)";
const OF_ALERT: &str = "t.originator IN VISIBLE";

/// For what lies under a path with an id: its noun, the rows that have such ids, and which of them may be seen.
const OWNERS: [(&str, &str, &str, &str); 3] = [
    ("/users/{id}", "user", "SELECT * FROM users", "t.id IN VISIBLE"),
    ("/alerts/{id}", "alert", "SELECT * FROM alerts", OF_ALERT),
    ("/areas/{id}", "area", "SELECT * FROM areas", OF_AREA),
];

/// The condition on the rows of an operation's list, in which `VISIBLE` is the users who may be seen. It is `true` for an
/// operation that lists no users, or whose handler sees to that itself. `None` if the operation is closed.
pub fn condition(method: &Method, path: &str) -> Option<&'static str> {
    let is_under = |roots: &[&str]| roots.iter().any(|root| path.starts_with(root));
    if !method.is_safe() {
        let is_action = *method == Method::POST
            && is_under(&["/alerts", "/users/{id}/", "/positions", "/areas/evaluate"]);
        return (is_action || path == "/users/{id}/location").then_some("true");
    }
    Some(match path {
        "/users" | "/groups/{id}/members" => "t.id IN VISIBLE",
        "/alerts" => OF_ALERT,
        "/areas" => OF_AREA,
        "/positions" | "/clients" | "/affiliations" | "/activations" | "/alias-bindings" | "/followed" => {
            OF_USER
        }
        "/occupants" => OF_OCCUPANT,
        "/alerts/{id}/recipients" | "/alerts/{id}/missed" => OF_USER,
        "/me" | "/nodes" | "/base-map" | "/events" | "/events/stream" | "/areas/export" | "/areas/{id}" => {
            "true"
        }
        "/groups" | "/groups/{id}" | "/functional-aliases" | "/functional-aliases/{id}" => "true",
        "/alerts/{id}" | "/alerts/{id}/report" => "true",
        "/users/{id}" | "/users/{id}/location" | "/users/{id}/track" | "/users/{id}/way-ahead" => "true",
        _ if is_under(&["/lines", "/kilometre-", "/location-profiles"]) => "true",
        _ => return None,
    })
}

pub fn closed() -> Problem {
    Problem::new(StatusCode::FORBIDDEN, "this is closed to a token that is confined to organizations")
}

/// Answers for another organisation's user, alert or area as for one that does not exist.
pub async fn check_owner(
    database: &impl ConnectionTrait,
    organizations: &[String],
    path: &str,
    id: &str,
) -> Result<()> {
    let Some((_, noun, from, condition)) = OWNERS.into_iter().find(|(root, ..)| path.starts_with(root))
    else {
        return Ok(());
    };
    let (listing, query) = (
        Listing { from, item: "true", filters: &[] },
        ListQuery::default().confined(Some(organizations), condition),
    );
    let found = listing
        .page_where::<bool>(database, &query, Some(("t.id = $", &crate::listing::comparable(id))))
        .await?;
    if found.items.is_empty() { Err(Problem::not_found(noun, id)) } else { Ok(()) }
}
