//! Who is concerned by an alert and has not heard it. That is worked out again and again while the alert
//! lasts, and kept, since it cannot be worked out afterwards.

use std::time::{Duration, Instant};

use axum::{Json, extract::State};
use chrono::{DateTime, Utc};
use mcx_model::Id;
use mcx_procedures::{Concerned, Obstacle};
use sea_orm::{ConnectionTrait, TransactionTrait};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::{
    audience,
    view::{Alert, find},
};
use crate::{
    database::{LOCALLY, like_pattern, row, sql},
    error::Result,
    extract::Path,
    listing::{BY_USER, Filter, ListQuery, Listing, Page, ROW, listing},
    state::App,
};

const IDLE: Duration = Duration::from_millis(500);
/// Reviews take at most a fifth of the time, however many alerts there are.
const REST: u32 = 4;

/// `silent`: it was sent, and has not been accepted. `unsent`: it is due, and no node has sent it yet. `not-affiliated`: a member
/// who is not affiliated. `not-authorised`: no client is bound to the user. `wrong-service`: the user is heard in another service only.
/// `no-position`: whether they are there is not known. `alias-not-active`: they may hold an alias that is addressed, and that nobody holds.
/// `not-a-member`, `not-addressed`: within 1 km, but not in the group, or not picked by the criteria.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum MissReason {
    Silent,
    Unsent,
    NotAffiliated,
    NotAuthorised,
    WrongService,
    NoPosition,
    AliasNotActive,
    NotAMember,
    NotAddressed,
}

impl From<Obstacle> for MissReason {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::WrongService => Self::WrongService,
            Obstacle::NotAuthorised => Self::NotAuthorised,
            Obstacle::NotAffiliated => Self::NotAffiliated,
            Obstacle::NotAMember => Self::NotAMember,
            Obstacle::NoPosition => Self::NoPosition,
            Obstacle::NotAddressed => Self::NotAddressed,
        }
    }
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"user": "bob", "reason": "not-affiliated", "distance_m": 260, "since": "2026-03-01T08:15:00Z"})))]
pub struct Missed {
    pub user: Id,
    pub reason: MissReason,
    /// From the alert's place, when this was last looked at.
    pub distance_m: Option<f64>,
    /// When it was first found.
    pub since: Option<DateTime<Utc>>,
    /// For `silent`, the last answer so far; 408 if there was none.
    pub last_status: Option<u16>,
}

/// Stores who is missed now, unless the alert has ended and that has been stored before.
pub async fn review(app: &App, alert: &Alert) -> Result<()> {
    let id = sea_orm::Value::from(alert.id.to_string());
    let is_reviewed = "SELECT to_json(reviewed_at IS NOT NULL) FROM alert_reviews WHERE alert = $1";
    if !alert.is_outstanding() && row(&app.database, sql(is_reviewed, [id.clone()])).await? == Some(true) {
        return Ok(());
    }
    let found = audience::of(app, &alert.draft(), Some(&alert.id)).await?;
    let miss = |Concerned { user, distance_m, outcome }| {
        let reason =
            outcome.err().map(MissReason::from).or(alert.is_outstanding().then_some(MissReason::Unsent))?;
        Some(json!({"user": user, "reason": reason, "distance_m": distance_m}))
    };
    let misses: Vec<_> = found.users.into_iter().filter_map(miss).collect();
    let aliases: Vec<String> = found.alias_patterns.iter().map(|pattern| like_pattern(pattern)).collect();
    let store = r#"
        WITH vacant AS (SELECT u."user" FROM unnest($3) pattern JOIN functional_aliases f ON f.uri LIKE pattern JOIN functional_alias_users u ON u.owner = f.id
                WHERE NOT EXISTS (SELECT FROM activations a JOIN functional_aliases held ON held.id = a.functional_alias WHERE held.uri LIKE pattern AND a.service = $4)),
            found AS (SELECT DISTINCT ON (u.id) u.id AS "user", reason, distance_m FROM (
                    SELECT *, 1 AS rank FROM jsonb_to_recordset($2) AS m ("user" text, reason text, distance_m float8)
                    UNION ALL SELECT "user", 'alias-not-active', NULL, 0 FROM vacant) m
                JOIN users u ON u.id = m."user" COLLATE "C" WHERE u.id <> $5 ORDER BY u.id, rank),
            over AS (SELECT "user", reason FROM alert_misses WHERE alert = $1 AND until IS NULL EXCEPT SELECT "user", reason FROM found),
            sent AS (DELETE FROM alert_misses WHERE alert = $1 AND reason = 'unsent' AND ("user", reason) IN (TABLE over)),
            ended AS (UPDATE alert_misses SET until = now() WHERE alert = $1 AND until IS NULL AND reason <> 'unsent' AND ("user", reason) IN (TABLE over)),
            stored AS (INSERT INTO alert_misses AS m SELECT $1, "user", reason, distance_m, now() FROM found
                ON CONFLICT (alert, "user", reason) WHERE until IS NULL DO UPDATE SET distance_m = excluded.distance_m
                WHERE abs(coalesce(m.distance_m, -1e9) - excluded.distance_m) > 50)
        UPDATE alert_reviews SET reviewed_at = now() WHERE alert = $1"#;
    let values = [
        id.clone(),
        json!(misses).into(),
        aliases.into(),
        alert.service.names().name.into(),
        alert.originator.to_string().into(),
    ];
    let transaction = app.database.begin().await?;
    // This also makes the alert's row in `alert_reviews`, whose lock has reviews of one alert take turns.
    transaction.execute_raw(sql(format!("SELECT keep_areas($1) WHERE {LOCALLY}"), [id])).await?;
    transaction.execute_raw(sql(store, values)).await?;
    Ok(transaction.commit().await?)
}

/// Reviews each outstanding alert about every 5 s, and a new one at once, for as long as it runs.
pub async fn keep_reviewing(app: App) {
    let claim = format!(
        "INSERT INTO alert_reviews (alert, claimed_at) SELECT a.id, now() FROM alerts a LEFT JOIN alert_reviews r ON r.alert = a.id
            WHERE ((a.ended_at IS NULL AND coalesce(r.claimed_at NOT BETWEEN now() - interval '5 seconds' AND now(), true))
                OR (a.ended_at > now() - interval '1 minute' AND a.cancellation IS NOT NULL AND r.claimed_at IS NULL)) AND {LOCALLY}
            ORDER BY r.claimed_at NULLS FIRST, a.id LIMIT 1
        ON CONFLICT (alert) DO UPDATE SET claimed_at = now() RETURNING to_json(alert)"
    );
    loop {
        let started = Instant::now();
        // That the database is away shows elsewhere.
        let Ok(Some(id)) = row::<Id>(&app.database, sql(&claim, [])).await else {
            tokio::time::sleep(IDLE).await;
            continue;
        };
        if let Err(why) = async { review(&app, &find(&app, &id).await?).await }.await {
            tracing::warn!("cannot work out who is missed by alert {id}: {why}");
        }
        tokio::time::sleep((started.elapsed() * REST).min(20 * IDLE)).await;
    }
}

listing!(pub Misses = Listing {
    from: "SELECT m.\"user\" AS id, a.id AS alert, m.* FROM alerts a, missed_of(a.id) m",
    item: ROW,
    filters: &[BY_USER, Filter::new("reason", "Only for this reason.", "t.reason = $")],
});

/// List who was missed
///
/// The members, those whom the criteria name, and the clients within 1 km, who have not heard the alert. For one that has ended, as it was then.
#[utoipa::path(get, path = "/alerts/{id}/missed", tag = "alerts", params(("id" = Id, Path), Misses),
    responses((status = 200, description = "A page.", body = Page<Missed>)))]
pub async fn list_missed(
    State(app): State<App>,
    Path(id): Path<Id>,
    query: ListQuery,
) -> Result<Json<Page<Missed>>> {
    let alert = find(&app, &id).await?;
    if !query.has("cursor") {
        review(&app, &alert).await?;
    }
    Misses::LIST.page_where(&app.database, &query, Some(("t.alert = $", &id))).await.map(Json)
}
