//! Reads everything once, then what others change.
//!
//! The position in the log is a snapshot, not a number: each poll takes the entries that the last
//! snapshot could not see. A notification only says when to look, so a missed one loses nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    pin::pin,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use anyhow::Result;
use futures_util::TryStreamExt;
use mcx_model::Id;
use mcx_procedures::{Change, Peers, Source, TABLES};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio_postgres::error::SqlState;

use super::{
    Gauges, News, RowKey, Want,
    connection::{Database, Outage, RETRY, Session, within},
    positions,
    upkeep::CHANGES_KEPT,
};
use crate::wake::Waker;

const POLL: Duration = Duration::from_millis(500);
/// For a statement that should take no time, and for each row of one that may take long.
const DEADLINE: Duration = Duration::from_secs(5);
const LONG_DEADLINE: Duration = Duration::from_secs(120);
/// After an outage every heartbeat is stale. The other nodes get this long to be heard again.
const GRACE: Duration = Duration::from_secs(5);
const BEGIN: &str =
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = '5min'";

/// Where the feed has got to.
struct Cursor {
    snapshot: String,
    /// Changes when a standby is promoted, which may lack the last transactions.
    timeline: String,
    next_xid: i64,
    taken: Instant,
}

pub struct Feed {
    database: &'static Database,
    node: &'static Id,
    wants: UnboundedReceiver<Want>,
    waker: UnboundedSender<Want>,
    engine: Waker<News>,
    gauges: Arc<Gauges>,
    session: Option<Session>,
    cursor: Option<Cursor>,
    load_after: Option<u64>,
    again: Vec<(u64, Vec<RowKey>)>,
    peers: Peers,
    trusting_since: Instant,
}

impl Feed {
    pub fn new(
        database: &'static Database,
        node: &'static Id,
        wants: UnboundedReceiver<Want>,
        waker: UnboundedSender<Want>,
        engine: Waker<News>,
        gauges: Arc<Gauges>,
    ) -> Self {
        let (again, peers, trusting_since) = (Vec::new(), Peers::new(), Instant::now());
        Self {
            database,
            node,
            wants,
            waker,
            engine,
            gauges,
            session: None,
            cursor: None,
            load_after: Some(0),
            again,
            peers,
            trusting_since,
        }
    }

    pub async fn run(&mut self) {
        let mut outage = Outage::default();
        loop {
            let committed = self.gauges.committed.load(SeqCst);
            let may_load = self.gauges.recovered.load(SeqCst)
                && self.load_after.is_some_and(|needed| needed <= committed);
            let mut wait = if self.load_after.is_some() || !self.again.is_empty() {
                Duration::from_millis(10)
            } else {
                POLL
            };
            if may_load || self.cursor.is_some() {
                let result = self.step(committed).await;
                outage.note("read from Postgres", &result);
                self.gauges.is_following.store(result.is_ok(), SeqCst);
                if result.is_err() {
                    (self.session, wait) = (None, RETRY);
                    tokio::time::sleep(RETRY).await;
                }
            }
            let first = tokio::time::timeout(wait, self.wants.recv()).await.ok().flatten();
            for want in first.into_iter().chain(std::iter::from_fn(|| self.wants.try_recv().ok())) {
                match want {
                    Want::Load(needed) => self.load_after = Some(needed),
                    Want::Rows(needed, keys) => self.again.push((needed, keys)),
                    Want::Poll => {}
                }
            }
        }
    }

    async fn step(&mut self, committed: u64) -> Result<()> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => {
                let (waker, node) = (self.waker.clone(), self.node);
                let session = self
                    .database
                    .connect(move |origin| drop((origin != &**node).then(|| waker.send(Want::Poll))))
                    .await?;
                within(DEADLINE, async { Ok(session.client.batch_execute("LISTEN mcx_changes").await?) })
                    .await?;
                session
            }
        };
        let (cursor, alive, stopped) =
            within(DEADLINE, self.begin(&mut session)).await.map_err(schema_hint)?;
        let news = match &self.cursor {
            None => self.load(&mut session, alive).await?,
            Some(last)
                if last.timeline != cursor.timeline
                    || last.next_xid > cursor.next_xid
                    || last.taken.elapsed() > CHANGES_KEPT / 2 =>
            {
                log::warn!("Postgres has been replaced, or was away too long: loading everything again");
                (self.cursor, self.again) = (None, Vec::new());
                self.engine.send(News::Lost);
                return Ok(());
            }
            Some(last) => {
                if last.taken.elapsed() > 4 * POLL {
                    self.trusting_since = Instant::now() + GRACE;
                }
                within(LONG_DEADLINE, self.poll(&mut session, committed, alive, &stopped)).await?
            }
        };
        self.engine.send(news);
        (self.cursor, self.load_after) = (Some(cursor), None);
        within(DEADLINE, async { Ok(session.client.batch_execute("COMMIT").await?) }).await?;
        self.session = Some(session);
        Ok(())
    }

    /// Takes a snapshot, and gives the other nodes that are alive in it and those that have signed off.
    async fn begin(&self, session: &mut Session) -> Result<(Cursor, Peers, Vec<Id>)> {
        let sql = "SELECT pg_current_snapshot()::text, left(pg_walfile_name(pg_current_wal_lsn()), 8),
                pg_snapshot_xmax(pg_current_snapshot())::text::bigint,
                (SELECT coalesce(json_object_agg(id, uri), '{}')::text FROM live_nodes JOIN nodes USING (id) WHERE id <> $1::text),
                (SELECT coalesce(json_agg(id), '[]')::text FROM nodes WHERE stopped)";
        let statement = session.prepared(sql).await?;
        let (client, node) = (&session.client, &**self.node);
        let ((), row) = futures_util::future::try_join(
            client.batch_execute(BEGIN),
            client.query_one(&statement, &[&node]),
        )
        .await?;
        Ok((
            Cursor {
                snapshot: row.get(0),
                timeline: row.get(1),
                next_xid: row.get(2),
                taken: Instant::now(),
            },
            serde_json::from_str(row.get(3))?,
            serde_json::from_str(row.get(4))?,
        ))
    }

    async fn load(&mut self, session: &mut Session, peers: Peers) -> Result<News> {
        // An empty part tells the engine to start afresh, in case an earlier attempt broke off.
        self.engine.send(News::Loading(Vec::new()));
        let mut part = Vec::new();
        let mut add = |change: Change| {
            part.push(change);
            if part.len() == 1024 {
                self.engine.send(News::Loading(std::mem::take(&mut part)));
            }
        };
        for source in TABLES {
            let sql = format!(
                "SELECT id::text, row_to_json(t)::text FROM {} t WHERE {}",
                source.table, source.live
            );
            let mut rows = pin!(
                within(LONG_DEADLINE, async { Ok(session.client.query_raw(&sql, [""; 0]).await?) }).await?
            );
            while let Some(row) = within(LONG_DEADLINE, async { Ok(rows.try_next().await?) }).await? {
                read(source, row.get(0), row.get(1)).into_iter().for_each(&mut add);
            }
        }
        within(LONG_DEADLINE, positions::read(session, None, &mut add)).await?;
        if !part.is_empty() {
            self.engine.send(News::Loading(part));
        }
        self.peers.clone_from(&peers);
        Ok(News::Loaded(peers))
    }

    async fn poll(
        &mut self,
        session: &mut Session,
        committed: u64,
        mut peers: Peers,
        stopped: &[Id],
    ) -> Result<News> {
        let sql = "SELECT \"table\", ids FROM changes, (SELECT $1::text::pg_snapshot AS last) s
            WHERE xid >= pg_snapshot_xmin($1::text::pg_snapshot) AND xid < pg_snapshot_xmax(pg_current_snapshot())
            AND NOT pg_visible_in_snapshot(xid, last) AND origin <> $2";
        let last = self.cursor.as_ref().map(|cursor| &cursor.snapshot);
        let statement = within(DEADLINE, session.prepared(sql)).await?;
        let entries =
            within(DEADLINE, async { Ok(session.client.query(&statement, &[&last, &&**self.node]).await?) })
                .await?;
        let logged = entries.iter().flat_map(|entry| {
            let table =
                TABLES.iter().map(|source| source.table).find(|table| *table == entry.get::<_, &str>(0));
            entry.get::<_, Vec<String>>(1).into_iter().filter_map(move |id| Some((table?, id)))
        });
        let again = self
            .again
            .iter()
            .filter(|(needed, _)| *needed <= committed)
            .flat_map(|(_, keys)| keys.iter().cloned());
        let rows = read_rows(session, logged.chain(again)).await?;

        if Instant::now() < self.trusting_since {
            for (peer, uri) in self.peers.iter().filter(|(peer, _)| !stopped.contains(peer)) {
                peers.entry(peer.clone()).or_insert_with(|| uri.clone());
            }
        }
        // Whoever takes a node's clients over needs to know where they are.
        let mut positions = Vec::new();
        if self.peers.keys().any(|peer| !peers.contains_key(peer)) {
            let living: Vec<&str> = peers.keys().chain([self.node]).map(|id| &**id).collect();
            positions::read(session, Some(&living), &mut |change| positions.push(change)).await?;
        }
        self.again.retain(|(needed, _)| *needed > committed);
        self.peers.clone_from(&peers);
        Ok(News::Changed { committed, rows, positions, peers: Some(peers) })
    }
}

/// Says what to do where a table or a column is missing.
fn schema_hint(error: anyhow::Error) -> anyhow::Error {
    match error.downcast::<tokio_postgres::Error>() {
        Ok(error)
            if matches!(error.code(), Some(&SqlState::UNDEFINED_TABLE | &SqlState::UNDEFINED_COLUMN)) =>
        {
            anyhow::Error::new(error).context("the schema is missing or old; run mcx-admin migrate")
        }
        Ok(error) => error.into(),
        Err(error) => error,
    }
}

/// A row that cannot be read leaves the last good one in force.
fn read(source: &Source, id: &str, row: Option<&str>) -> Option<Change> {
    (source.read)(id, row)
        .inspect_err(|error| {
            log::error!("row {id:?} of {} is unusable, and is ignored: {error}", source.table)
        })
        .ok()
}

/// The present state of these rows, in the order in which to apply them.
pub async fn read_rows(
    session: &mut Session,
    keys: impl Iterator<Item = RowKey>,
) -> Result<Vec<(RowKey, Change)>> {
    let mut by_table: BTreeMap<&str, BTreeSet<String>> = BTreeMap::new();
    for (table, id) in keys {
        by_table.entry(table).or_default().insert(id);
    }
    let mut changes = Vec::new();
    for source in TABLES {
        let Some(ids) = by_table.remove(source.table) else { continue };
        let sql = format!(
            "SELECT k, (SELECT row_to_json(t)::text FROM {} t WHERE id = k COLLATE \"C\" AND ({})) FROM unnest($1::text[]) k",
            source.table, source.live
        );
        let statement = session.prepared(&sql).await?;
        for row in session.client.query(&statement, &[&Vec::from_iter(ids)]).await? {
            changes.extend(
                read(source, row.get(0), row.get(1)).map(|change| ((source.table, row.get(0)), change)),
            );
        }
    }
    Ok(changes)
}
