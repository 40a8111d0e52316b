//! Asks the module's own code whom an alert concerns. Only the users who may be concerned are given to it.

use chrono::{DateTime, Utc};
use mcx_model::Id;
use mcx_procedures::{Change, Concerned, Draft, Position, Whereabouts};
use mcx_wire::{Service, Uri, location::Fix};
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use serde::Deserialize;
use serde_json::json;

use crate::{
    database::{begin_snapshot, like_pattern, rows, sql},
    error::Result,
    mirror::Mirror,
    state::App,
};

/// The most users who are judged.
pub const MOST_JUDGED: usize = 10_000;

pub struct Audience {
    pub users: Vec<Concerned>,
    /// False if there were too many to judge them all.
    pub is_complete: bool,
    /// Those of the clauses that have no place.
    pub alias_patterns: Vec<String>,
}

/// What criteria can name.
async fn follow_places(mirror: &mut Mirror, snapshot: &DatabaseTransaction) -> Result<()> {
    for table in ["lines", "areas", "anchors", "alert_rules"] {
        mirror.follow(snapshot, table, "true", "", Utc::now()).await?;
    }
    Ok(())
}

/// The scope that a controller's criteria come to, or what is wrong with them.
pub async fn scope_of(
    app: &App,
    service: Service,
    criteria: &str,
    fix: Option<Fix>,
) -> Result<Result<String, String>> {
    let mut mirror = app.audience.lock().await;
    let snapshot = begin_snapshot(&app.database).await?;
    mirror.follow(&snapshot, "groups", "true", "", Utc::now()).await?;
    follow_places(&mut mirror, &snapshot).await?;
    Ok(mirror.server.scope_of(service, criteria, fix))
}

/// Leaves out the users to whom the alert `sent` has been sent.
pub async fn of(app: &App, draft: &Draft, sent: Option<&Id>) -> Result<Audience> {
    let mut mirror = app.audience.lock().await;
    let (snapshot, now) = (begin_snapshot(&app.database).await?, Utc::now());
    mirror.follow(&snapshot, "groups", "true", "", now).await?;
    if !draft.scope.is_empty() {
        follow_places(&mut mirror, &snapshot).await?;
    }
    let whereabouts = mirror.server.whereabouts(draft, now);
    let mut users = candidates(&snapshot, draft, &whereabouts, sent).await?;
    let is_complete = users.len() <= MOST_JUDGED;
    users.truncate(MOST_JUDGED);
    follow_users(&mut mirror, &snapshot, &users).await?;
    let users = mirror.server.audience(draft, &users, now);
    Ok(Audience { users, is_complete, alias_patterns: whereabouts.alias_patterns })
}

/// Those near the alert come first, so that they are judged even where the group is huge.
async fn candidates(
    database: &impl ConnectionTrait,
    draft: &Draft,
    whereabouts: &Whereabouts,
    sent: Option<&Id>,
) -> Result<Vec<Id>> {
    let query = r#"
        WITH w AS (SELECT * FROM jsonb_to_record($1) AS w (west float8, south float8, east float8, north float8,
            cells text[], patterns text[], users text[], groups text[], own_group text, has_place boolean)),
        found ("user", rank) AS (
            -- A train that has gone silent may have come this many degrees nearer.
            SELECT "user", 0 FROM positions, w, LATERAL (SELECT least(600, abs(extract(epoch FROM now() - received_at))) * coalesce(speed_kmh, 0) / 360000) c (carried)
                WHERE latitude BETWEEN south - carried AND north + carried AND (west < -179 OR east > 179
                    OR abs(longitude - (west + east) / 2) <= (east - west) / 2 + carried / greatest(cos(radians(latitude)), 0.01))
            UNION ALL SELECT "user", 0 FROM clients, w WHERE cardinality(cells) > 0 AND cell = ANY (cells)
            UNION ALL SELECT id, 0 FROM users u, w WHERE u.id = ANY (w.users COLLATE "C")
            UNION ALL SELECT a."user", 0 FROM activations a JOIN functional_aliases f ON f.id = a.functional_alias, w
                WHERE cardinality(patterns) > 0 AND (f.uri LIKE ANY (patterns) OR f.uri_key LIKE ANY (patterns))
            UNION ALL SELECT "user", 1 FROM w, unnest(w.groups) g JOIN affiliations ON "group" = g COLLATE "C"
            UNION ALL SELECT "user", 1 FROM w, unnest(w.groups) g JOIN group_members ON owner = g COLLATE "C"
            UNION ALL SELECT u.id, 2 FROM users u WHERE EXISTS (SELECT FROM groups g, w WHERE open AND g.id = ANY (w.groups COLLATE "C") AND g.id IS DISTINCT FROM own_group)
            UNION ALL SELECT "user", 2 FROM clients c WHERE (SELECT has_place FROM w) AND NOT EXISTS (SELECT FROM positions p WHERE p."user" = c."user"))
        SELECT to_json("user") FROM found f WHERE NOT EXISTS (SELECT FROM deliveries d WHERE d.alert = $2 AND d."user" = f."user")
            GROUP BY "user" ORDER BY min(rank), "user" LIMIT $3"#;
    let Whereabouts { bounds, cells, alias_patterns, users, groups, has_place } = whereabouts;
    let wanted = json!({
        "west": bounds.map(|bounds| bounds.west), "south": bounds.map(|bounds| bounds.south),
        "east": bounds.map(|bounds| bounds.east), "north": bounds.map(|bounds| bounds.north),
        "patterns": Vec::from_iter(alias_patterns.iter().map(|pattern| like_pattern(pattern))),
        "cells": cells, "users": users, "groups": groups, "own_group": draft.group, "has_place": has_place,
    });
    let sent = sent.map(Id::to_string).unwrap_or_default();
    rows(database, sql(query, [wanted.into(), sent.into(), (MOST_JUDGED as i64 + 1).into()])).await
}

#[derive(Deserialize)]
struct PositionRow {
    user: Id,
    service: Service,
    address: Uri,
    received_at: DateTime<Utc>,
    #[serde(flatten)]
    fix: Fix,
}

async fn follow_users(mirror: &mut Mirror, snapshot: &DatabaseTransaction, users: &[Id]) -> Result<()> {
    const LISTED: &str = "ANY (string_to_array($1, ',') COLLATE \"C\")";
    let (list, now) = (users.iter().map(|user| &**user).collect::<Vec<_>>().join(","), Utc::now());
    // Ids start with the user's, and "0" is the character after the slash.
    let own = |table: &str| {
        format!(
            "id IN (SELECT r.id FROM unnest(string_to_array($1, ',')) k JOIN {table} r ON r.id > k || '/' AND r.id < k || '0')"
        )
    };
    let is_followed =
        "functional_alias IN (SELECT follow->>'functional_alias' FROM areas WHERE follow IS NOT NULL)";
    for (table, condition) in [
        ("users", format!("id = {LISTED}")),
        ("group_members", format!("\"user\" = {LISTED}")),
        (
            "functional_aliases",
            format!("id IN (SELECT owner FROM functional_alias_users WHERE \"user\" = {LISTED})"),
        ),
        ("functional_alias_users", format!("\"user\" = {LISTED}")),
        ("clients", own("clients")),
        ("bindings", own("bindings")),
        ("affiliations", own("affiliations")),
        ("activations", format!("{} OR {is_followed}", own("activations"))),
    ] {
        mirror.follow(snapshot, table, &condition, &list, now).await?;
    }
    let query = format!("SELECT to_json(p) FROM positions p WHERE \"user\" = {LISTED}");
    for PositionRow { user, service, address, received_at, fix } in
        rows(snapshot, sql(query, [list.into()])).await?
    {
        let position = Position { user, service, address, fix, received: received_at, is_first: false };
        mirror.server.apply(Change::position(position), now);
    }
    Ok(())
}
