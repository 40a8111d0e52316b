//! Asks the module's own code whom an alert concerns. Only the users who may be concerned are given to it.

use chrono::{DateTime, Utc};
use mcx_geofence::Bounds;
use mcx_model::{
    Id,
    positions::{Key, Stored},
};
use mcx_procedures::{Change, Concerned, Draft, Position, Whereabouts};
use mcx_wire::{Service, location::Fix};
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use serde_json::json;

use crate::{
    database::{begin_snapshot, like_pattern, rows, sql},
    error::Result,
    mirror::Mirror,
    provisioning::store::array,
    resources::positions,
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
    app.position_batches.catch_up(&snapshot).await?;
    let whereabouts = mirror.server.whereabouts(draft, now);
    // The planner overrates the parts that are skipped, and would start workers and compile for them.
    snapshot.execute_unprepared("SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL jit = off").await?;
    let mut users = candidates(app, &snapshot, draft, &whereabouts, sent).await?;
    let is_complete = users.len() <= MOST_JUDGED;
    users.truncate(MOST_JUDGED);
    follow_users(app, &mut mirror, &snapshot, &users).await?;
    let users = mirror.server.audience(draft, &users, now);
    Ok(Audience { users, is_complete, alias_patterns: whereabouts.alias_patterns })
}

/// Those near the alert come first, so that they are judged even where the group is huge.
async fn candidates(
    app: &App,
    database: &impl ConnectionTrait,
    draft: &Draft,
    whereabouts: &Whereabouts,
    sent: Option<&Id>,
) -> Result<Vec<Id>> {
    let query = r#"
        WITH w AS (SELECT * FROM jsonb_to_record($1) AS w (cells text[], patterns text[], users text[], own_group text, has_place boolean)),
        found ("user", rank) AS (
            SELECT "user", -1 FROM deliveries WHERE alert = $2
            UNION ALL SELECT "user", 0 FROM positions WHERE key = ANY ($4)
            UNION ALL SELECT "user", 0 FROM clients WHERE (SELECT cardinality(cells) > 0 FROM w) AND cell IN (SELECT unnest(cells) FROM w)
            UNION ALL SELECT id, 0 FROM users WHERE id = ANY (ARRAY(SELECT unnest(users) COLLATE "C" FROM w))
            UNION ALL SELECT a."user", 0 FROM activations a JOIN functional_aliases f ON f.id = a.functional_alias, w
                WHERE cardinality(patterns) > 0 AND (f.uri LIKE ANY (patterns) OR f.uri_key LIKE ANY (patterns))
            UNION ALL SELECT "user", 1 FROM affiliations WHERE "group" = ANY ($5 COLLATE "C")
            UNION ALL SELECT "user", 1 FROM group_members WHERE owner = ANY ($5 COLLATE "C")
            UNION ALL SELECT u.id, 2 FROM users u WHERE EXISTS (SELECT FROM groups g, w WHERE open AND g.id = ANY ($5 COLLATE "C") AND g.id IS DISTINCT FROM own_group)
            UNION ALL SELECT "user", 2 FROM clients c WHERE (SELECT has_place FROM w) AND NOT EXISTS (SELECT FROM positions p WHERE p."user" = c."user"))
        SELECT to_json("user") FROM found GROUP BY "user" HAVING min(rank) >= 0 ORDER BY min(rank), "user" LIMIT $3"#;
    let Whereabouts { bounds, cells, alias_patterns, users, groups, has_place } = whereabouts;
    let wanted = json!({
        "patterns": Vec::from_iter(alias_patterns.iter().map(|pattern| like_pattern(pattern))),
        "cells": cells, "users": users, "own_group": draft.group, "has_place": has_place,
    });
    let sent = sent.map(Id::to_string).unwrap_or_default();
    let near = match bounds {
        Some(bounds) => keys_near(app, database, bounds).await?,
        None => Vec::new(),
    };
    let values = [wanted.into(), sent.into(), (MOST_JUDGED as i64 + 1).into(), near.into(), array(groups)];
    rows(database, sql(query, values)).await
}

/// The clients whose last position, be it in a batch or in their row, passes `may_be_within`.
async fn keys_near(app: &App, database: &impl ConnectionTrait, bounds: &Bounds) -> Result<Vec<Key>> {
    let query = "SELECT json_build_array(key, received_at) FROM positions,
            LATERAL (SELECT least(600, abs(date_part('epoch', now() - received_at))) * coalesce(speed_kmh, 0) / 360000) c (carried)
        WHERE (latitude BETWEEN $2::float8 AND $4::float8 OR (received_at > now() - interval '11 minutes' AND speed_kmh > 0))
            AND latitude BETWEEN $2 - carried AND $4 + carried
            AND ($1::float8 < -179 OR $3::float8 > 179 OR abs(longitude - ($1 + $3) / 2) <= ($3 - $1) / 2 + carried / greatest(cos(radians(latitude)), 0.01))";
    let edges = [bounds.west, bounds.south, bounds.east, bounds.north];
    let in_rows: Vec<(Key, DateTime<Utc>)> = rows(database, sql(query, edges.map(Into::into))).await?;
    let (batches, now) = (&app.position_batches, Utc::now());
    let mut keys = batches.keys_where(|stored| may_be_within(bounds, stored, now));
    keys.extend(
        in_rows.into_iter().filter(|&(key, received)| !batches.has_newer(key, received)).map(|(key, _)| key),
    );
    Ok(keys)
}

/// Whether the client is within `bounds`, or may have come there since. A train that has gone silent may be `carried`
/// degrees nearer; none is carried on for over ten minutes.
fn may_be_within(bounds: &Bounds, Stored { fix, received }: &Stored, now: DateTime<Utc>) -> bool {
    let silence_s = (now.timestamp() - received.timestamp()).abs() + 1;
    let carried = silence_s.min(600) as f64 * f64::from(fix.speed_kmh.unwrap_or(0.0)) / 360_000.0;
    let &Bounds { west, south, east, north } = bounds;
    let half_width = || (east - west) / 2.0 + carried / fix.latitude.to_radians().cos().max(0.01);
    (south - carried..=north + carried).contains(&fix.latitude)
        && (west < -179.0 || east > 179.0 || (fix.longitude - (west + east) / 2.0).abs() <= half_width())
}

async fn follow_users(
    app: &App,
    mirror: &mut Mirror,
    snapshot: &DatabaseTransaction,
    users: &[Id],
) -> Result<()> {
    const LISTED: &str = "ANY (string_to_array($1, ',') COLLATE \"C\")";
    let (list, now) = (users.iter().map(|user| &**user).collect::<Vec<_>>().join(","), Utc::now());
    // Ids start with the user's, and "0" is the character after the slash.
    let own = |table: &str| {
        format!(
            "id = ANY (ARRAY(SELECT r.id FROM unnest(string_to_array($1, ',')) k JOIN {table} r ON r.id > k || '/' AND r.id < k || '0'))"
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
    for mut row in rows::<positions::Position>(snapshot, sql(query, [list.into()])).await? {
        row.bring_up_to_date(app);
        let (fix, received) = (row.fix(), row.received_at);
        let position = Position {
            user: row.user,
            service: row.service,
            address: row.address,
            fix,
            received,
            is_first: false,
        };
        mirror.server.apply(Change::position(position), now);
    }
    Ok(())
}
