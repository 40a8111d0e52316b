//! The table `position_batches`, which has the last minutes' positions packed many to a row.

use anyhow::Result;
use foldhash::HashMap;
use mcx_model::positions::{self, Key, Newest, Stored, is_newer};
use mcx_procedures::Position;
use mcx_wire::Time;

use super::rows;
use crate::store::connection::Session;

/// So that no transaction keeps many rows locked.
const ROWS_PER_UPDATE: usize = 2000;

/// A node of the first release knows only rows. It is told by the pulse that it does not write.
const FIRST_RELEASE_RUNS: &str =
    "EXISTS (SELECT FROM nodes JOIN live_nodes USING (id) WHERE pulse_at IS DISTINCT FROM seen_at)";

/// The batches to fold, once there are enough of them to be worth a reading of all.
///
/// The longer a batch stays, the fewer of its positions are still their clients' last, and need a row's update. But a node that
/// starts reads them all. So one stays for at least a minute and at most about ten, and until two later positions have come for each client.
const DUE: &str = "WITH fleet AS (SELECT greatest(reltuples, 0) AS clients FROM pg_class WHERE oid = 'positions'::regclass),
    aged AS (SELECT id, count, abs(extract(epoch FROM now() - written_at)) AS age_s, sum(count) OVER (ORDER BY id DESC) - count AS later FROM position_batches)
    SELECT array_agg(id) FROM aged, fleet WHERE age_s > 60 AND (later >= 2 * clients OR age_s > 480)
    HAVING sum(count) >= max(clients) OR max(age_s) > 600";

/// Says whether it has. It has not while a node of the first release runs.
pub async fn append(session: &mut Session, positions: &[&Position]) -> Result<bool> {
    let packed = positions::pack(positions.iter().map(
        |Position { user, service, address, fix, received, .. }| {
            (positions::key(user, *service, address), Stored { fix: *fix, received: *received })
        },
    ));
    let sql =
        format!("INSERT INTO position_batches (count, packed) SELECT $1, $2 WHERE NOT {FIRST_RELEASE_RUNS}");
    let statement = session.prepared(&sql).await?;
    Ok(session.client.execute(&statement, &[&(positions.len() as i32), &packed]).await? == 1)
}

async fn now(session: &Session) -> Result<Time> {
    Ok(session.client.query_one("SELECT clock_timestamp()", &[]).await?.get(0))
}

/// All that they hold, and Postgres's time.
pub async fn read(session: &Session) -> Result<(Newest, Time)> {
    let mut newest = Newest::default();
    let add = |row: tokio_postgres::Row| newest.add(positions::unpack(row.get(0)), row.get(1));
    session.each_row("SELECT packed, clock_timestamp() FROM position_batches", &[], add).await?;
    Ok((newest, now(session).await?))
}

/// Deletes old batches, after putting into `positions` whatever in them is still a client's last.
/// It leaves that to another node which is already at it, unless that one seems to have frozen.
pub async fn fold(session: &mut Session) -> Result<()> {
    let has_turn = "SELECT pg_try_advisory_lock(hashtext('mcx positions'), 0)
        OR EXISTS (SELECT FROM position_batches WHERE written_at < now() - interval '15 minutes')";
    if !session.client.query_one(has_turn, &[]).await?.get::<_, bool>(0) {
        return Ok(());
    }
    let all_or_due = format!(
        "SELECT coalesce((SELECT array_agg(id) FROM position_batches WHERE {FIRST_RELEASE_RUNS}), ({DUE}))"
    );
    let Some(due) = session.client.query_one(&all_or_due, &[]).await?.get::<_, Option<Vec<i64>>>(0) else {
        return Ok(());
    };
    let (mut in_later, mut last) = (HashMap::<Key, Time>::default(), Newest::default());
    let note = |row: tokio_postgres::Row| {
        in_later.extend(positions::unpack(row.get(0)).map(|(key, stored)| (key, stored.received)))
    };
    session
        .each_row("SELECT packed FROM position_batches WHERE id <> ALL ($1) ORDER BY id", &[&due], note)
        .await?;
    let now = now(session).await?;
    let is_last = |(key, stored): &(Key, Stored)| {
        in_later.get(key).is_none_or(|&later| is_newer(stored.received, later, now))
    };
    let add = |row: tokio_postgres::Row| last.add(positions::unpack(row.get(0)).filter(is_last), now);
    session.each_row("SELECT packed FROM position_batches WHERE id = ANY ($1)", &[&due], add).await?;
    for positions in Vec::from_iter(last.0).chunks(ROWS_PER_UPDATE) {
        rows::update(session, positions).await?;
    }
    Ok(session.client.execute("DELETE FROM position_batches WHERE id = ANY ($1)", &[&due]).await.map(drop)?)
}
