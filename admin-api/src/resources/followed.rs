//! Where each following area is, and whether the position that it rests on is still fresh.

use axum::{Json, extract::State};
use chrono::{DateTime, Utc};
use mcx_model::{Area, Id};
use sea_orm::ConnectionTrait;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    database::{row, sql},
    error::Result,
    listing::{BY_USER, Filter, Listing, Page, ROW, list},
    state::App,
};

/// A row for each following area and user whom it follows, by the same rules as the nodes. A user has
/// an anchor in each service, of which the latest counts.
const FOLLOWED: &str = r#"
    WITH targets AS (
        SELECT id AS area, (follow->>'user') COLLATE "C" AS "user" FROM areas WHERE follow->>'user' IS NOT NULL
        UNION
        SELECT a.id, holder."user" FROM areas a
            JOIN activations holder ON holder.functional_alias = a.follow->>'functional_alias'
            WHERE a.follow IS NOT NULL
        UNION
        SELECT a.id, former."user" FROM areas a
            JOIN anchors former ON former.lost_aliases @> (a.follow->'functional_alias')
            WHERE a.follow IS NOT NULL
            AND NOT EXISTS (SELECT FROM activations WHERE functional_alias = a.follow->>'functional_alias')
    ), latest AS (
        SELECT DISTINCT ON ("user") * FROM anchors ORDER BY "user", received_at DESC
    )
    SELECT (area || ' ' || "user") COLLATE "C" AS id, area, "user", latitude, longitude, received_at, lapses_at,
        CASE WHEN lapses_at <= now() THEN 'lapsed' WHEN stale_at <= now() THEN 'stale' ELSE 'live' END AS state
    FROM targets JOIN latest USING ("user") JOIN areas a ON a.id = area,
        LATERAL (SELECT received_at + coalesce(stale_after_s, 120) * interval '1 second' AS stale_at,
                        received_at + lapse_after_s * interval '1 second' AS lapses_at) limits"#;

const _: () = assert!(Area::DEFAULT_STALE_AFTER_S == 120, "FOLLOWED repeats this default");

/// `live`: the user's last fix is recent. `stale`: it is older than the area's `stale_after_s`, and the area
/// is still in force there. `lapsed`: it is older than `lapse_after_s`, and the area is not in force there.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum FollowedState {
    Live,
    Stale,
    Lapsed,
}

/// A user whom an area follows, at their last known place.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"area": "escort", "user": "ann", "latitude": 50.8986, "longitude": 4.4844,
    "received_at": "2026-03-01T08:15:00Z", "state": "stale", "lapses_at": "2026-03-01T09:15:00Z"})))]
struct Followed {
    area: Id,
    user: Id,
    latitude: f64,
    longitude: f64,
    /// When the user's last fix came. While they stand still it may be 10 s behind.
    received_at: DateTime<Utc>,
    state: FollowedState,
    /// When the area stops following them, unless they report first; null if it never does.
    lapses_at: Option<DateTime<Utc>>,
}

list! {
    /// List whom the following areas follow
    ///
    /// One item for each area and user. A user whose position has never been known has none.
    list_followed, "/followed", "live", Followed, FollowedUsers = Listing {
        from: FOLLOWED,
        item: ROW,
        filters: &[
            Filter::new("area", "Only this area's.", "t.area = $"),
            BY_USER,
            Filter::new("state", "Only those in this state.", "t.state = $").of(&["live", "stale", "lapsed"]),
        ],
    }
}

/// How many areas are in force at a stale position.
pub async fn count_stale_areas(database: &impl ConnectionTrait) -> Result<u32> {
    let query = format!(
        "SELECT to_json(count(DISTINCT area)) FROM ({FOLLOWED}) t JOIN areas a ON a.id = t.area
         WHERE state = 'stale' AND tstzrange(valid_from, valid_until) @> now()"
    );
    Ok(row(database, sql(query, [])).await?.unwrap_or_default())
}

pub fn router() -> OpenApiRouter<App> {
    OpenApiRouter::new().routes(routes!(list_followed))
}
