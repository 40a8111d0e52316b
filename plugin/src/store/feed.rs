//! Reads everything once, then what others change.
//!
//! The position in the log is a snapshot, not a number: each poll takes the entries that the last
//! snapshot could not see. A notification only says when to look, so a missed one loses nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use anyhow::Result;
use mcx_engine::{News, Reading, RowKey, Want};
use mcx_model::Id;
use mcx_procedures::{Change, Source, TABLES};
use tokio::{
    sync::mpsc::{UnboundedReceiver, UnboundedSender},
    task::JoinHandle,
};

use tokio_postgres::Row;

use super::{
    Gauges,
    connection::{Database, Outage, Purpose, RETRY, Session, within},
    positions,
    row::write_json,
    upkeep::CHANGES_KEPT,
};
use crate::wake::Waker;

const POLL: Duration = Duration::from_millis(500);
/// For a statement that should take no time.
const DEADLINE: Duration = Duration::from_secs(5);
/// How often it looks while it waits for a write of this node's to be committed.
const QUICK_POLL: Duration = Duration::from_millis(10);
/// How many rows of a snapshot go to the engine at a time.
const PART: usize = 1024;
/// So that asking takes little time on a slow link too.
const IDS_PER_QUERY: usize = 10_000;
const BEGIN: &str =
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL idle_in_transaction_session_timeout = '5min'";

/// Where the feed has got to.
struct Cursor {
    snapshot: String,
    /// Changes when the database may have lost its last transactions, as when a standby is promoted.
    history: String,
    next_xid: i64,
    taken: Instant,
}

pub struct Feed {
    database: &'static Database,
    wants: UnboundedReceiver<Want>,
    waker: UnboundedSender<Want>,
    engine: Waker<News>,
    gauges: Arc<Gauges>,
    cursor: Option<Cursor>,
    load_after: Option<u64>,
    again: Vec<(u64, Vec<RowKey>)>,
    /// Reads the positions of dead nodes' clients.
    takeover: Option<JoinHandle<()>>,
    started: Instant,
}

impl Feed {
    pub fn new(
        database: &'static Database,
        wants: UnboundedReceiver<Want>,
        waker: UnboundedSender<Want>,
        engine: Waker<News>,
        gauges: Arc<Gauges>,
        started: Instant,
    ) -> Self {
        Self {
            database,
            wants,
            waker,
            engine,
            gauges,
            cursor: None,
            load_after: Some(0),
            again: Vec::new(),
            takeover: None,
            started,
        }
    }

    pub async fn run(&mut self) {
        let (mut session, mut outage) = (None, Outage::default());
        loop {
            let committed = self.gauges.committed.load(SeqCst);
            let may_load = self.gauges.recovered.load(SeqCst)
                && self.load_after.is_some_and(|needed| needed <= committed);
            let mut wait =
                if self.load_after.is_some() || !self.again.is_empty() { QUICK_POLL } else { POLL };
            if may_load || self.cursor.is_some() {
                let result = self.step(&mut session, committed).await;
                outage.note("read from Postgres", &result);
                self.gauges.is_following.store(result.is_ok(), SeqCst);
                if result.is_err() {
                    self.database.give_up(&mut session).await;
                    wait = RETRY;
                    tokio::time::sleep(RETRY).await;
                }
            }
            let first = tokio::time::timeout(wait, self.wants.recv()).await.ok().flatten();
            for want in first.into_iter().chain(std::iter::from_fn(|| self.wants.try_recv().ok())) {
                match want {
                    Want::Load(needed) => self.load_after = Some(needed),
                    Want::Rows(needed, keys) => self.again.push((needed, keys)),
                    Want::PositionsExcept(living) => {
                        self.takeover.iter().for_each(JoinHandle::abort);
                        self.takeover =
                            Some(tokio::spawn(take_over(self.database, living, self.engine.clone())));
                    }
                    Want::Poll => {}
                }
            }
        }
    }

    async fn step(&mut self, slot: &mut Option<Session>, committed: u64) -> Result<()> {
        let session = match slot {
            Some(session) => session,
            None => slot.insert(self.listen().await?),
        };
        let (cursor, reading) = within(DEADLINE, self.begin(session)).await?;
        let news = match &self.cursor {
            None => self.load(session, reading).await?,
            Some(last)
                if last.history != cursor.history
                    || last.next_xid > cursor.next_xid
                    || last.taken.elapsed() > CHANGES_KEPT / 2 =>
            {
                log::warn!("Postgres has been replaced, or was away too long: loading everything again");
                (self.cursor, self.again) = (None, Vec::new());
                self.engine.send(News::Lost);
                *slot = None;
                return Ok(());
            }
            Some(_) => self.poll(session, committed, reading).await?,
        };
        self.engine.send(news);
        (self.cursor, self.load_after) = (Some(cursor), None);
        within(DEADLINE, async { Ok(session.client.batch_execute("COMMIT").await?) }).await
    }

    async fn listen(&self) -> Result<Session> {
        let (waker, own) = (self.waker.clone(), &self.database.origin);
        let notified = move |origin: &str| drop((origin != own).then(|| waker.send(Want::Poll)));
        let session = self.database.connect(Purpose::Feed, notified).await?;
        within(DEADLINE, async { Ok(session.client.batch_execute("LISTEN mcx_changes").await?) }).await?;
        Ok(session)
    }

    /// Takes a snapshot.
    async fn begin(&self, session: &mut Session) -> Result<(Cursor, Reading)> {
        let sql = "SELECT pg_current_snapshot()::text, history(),
                pg_snapshot_xmax(pg_current_snapshot())::text::bigint, clock_timestamp(),
                (SELECT coalesce(json_agg(n), '[]')::text FROM (SELECT id, uri, stopped, seen_at,
                    id IN (SELECT id FROM live_nodes) AS is_live, CASE WHEN pulse_at = seen_at THEN pulse END AS pulse FROM nodes) n)";
        let statement = session.prepared(sql).await?;
        let (client, asked) = (&session.client, self.started.elapsed());
        // A poll's plans are kept. They may be from when the tables were empty, and must still go by the index.
        let begin = if self.cursor.is_some() {
            format!("{BEGIN}; SET LOCAL enable_seqscan = off")
        } else {
            BEGIN.into()
        };
        let ((), row) =
            futures_util::future::try_join(client.batch_execute(&begin), client.query_one(&statement, &[]))
                .await?;
        let cursor =
            Cursor { snapshot: row.get(0), history: row.get(1), next_xid: row.get(2), taken: Instant::now() };
        let nodes = serde_json::from_str(row.get(4))?;
        Ok((cursor, Reading { asked, answered: self.started.elapsed(), time: row.get(3), nodes }))
    }

    async fn load(&mut self, session: &mut Session, reading: Reading) -> Result<News> {
        self.engine.send(News::LoadStarted);
        let mut part = Vec::new();
        let mut add = |change: Change| {
            part.push(change);
            if part.len() == PART {
                self.engine.send(News::Loading(std::mem::take(&mut part)));
            }
        };
        let mut json = Vec::new();
        for source in TABLES {
            let sql =
                format!("SELECT * FROM {} WHERE ({}) AND ({})", source.table, source.live, source.recent);
            let take = |row: Row| {
                let id: &str = row.get("id");
                // One that is made of other columns is long, and says nothing new.
                write_json(&row, !id.contains('/'), &mut json);
                read(source, id, str::from_utf8(&json).ok()).into_iter().for_each(&mut add)
            };
            session.each_row(&*sql, &[], take).await?;
        }
        positions::read(session, None, &mut add).await?;
        if !part.is_empty() {
            self.engine.send(News::Loading(part));
        }
        Ok(News::Loaded(reading))
    }

    async fn poll(&mut self, session: &mut Session, committed: u64, reading: Reading) -> Result<News> {
        // What the last snapshot could not see is what had not begun, and what was still open. Asking for
        // everything since the oldest open transaction would read the same entries again and again.
        let sql = "SELECT \"table\", ids FROM (
                SELECT * FROM changes WHERE xid >= pg_snapshot_xmax($1::text::pg_snapshot) AND xid < pg_snapshot_xmax(pg_current_snapshot())
                UNION ALL SELECT * FROM changes WHERE xid = ANY (ARRAY(SELECT pg_snapshot_xip($1::text::pg_snapshot)))
            ) unseen WHERE origin <> $2";
        let last = self.cursor.as_ref().map(|cursor| &cursor.snapshot);
        let statement = within(DEADLINE, session.prepared(sql)).await?;
        let mut logged = Vec::new();
        let take = |entry: Row| {
            let Some(source) = Source::of(entry.get(0)) else { return };
            logged.extend(entry.get::<_, Vec<String>>(1).into_iter().map(|id| (source.table, id)));
        };
        session.each_row(&statement, &[&last, &self.database.origin], take).await?;
        let again = self
            .again
            .iter()
            .filter(|(needed, _)| *needed <= committed)
            .flat_map(|(_, keys)| keys.iter().cloned());
        let rows = read_rows(session, logged.into_iter().chain(again)).await?;

        self.again.retain(|(needed, _)| *needed > committed);
        Ok(News::Changed { committed, rows, reading: Some(reading) })
    }
}

/// Reads the positions of the clients whose node is not among the `living`. There may be a million, so
/// it has a connection of its own: a node whose polls are late takes itself to be cut off.
async fn take_over(database: &'static Database, living: Vec<Id>, engine: Waker<News>) {
    let (living, mut outage) = (living.iter().map(|id| &**id).collect::<Vec<_>>(), Outage::default());
    loop {
        let mut part = Vec::new();
        let mut add = |change: Change| {
            part.push(change);
            if part.len() == PART {
                engine.send(News::Positions(std::mem::take(&mut part)));
            }
        };
        let mut slot = None;
        let reading = async {
            positions::read(database.session(Purpose::Takeover, &mut slot).await?, Some(&living), &mut add)
                .await
        };
        let result = reading.await;
        outage.note("read the positions of another node's clients", &result);
        if result.is_ok() {
            return engine.send(News::Positions(part));
        }
        database.give_up(&mut slot).await;
        tokio::time::sleep(RETRY).await;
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
        let statement = within(DEADLINE, session.prepared(&sql)).await?;
        let mut take = |row: Row| {
            changes.extend(
                read(source, row.get(0), row.get(1)).map(|change| ((source.table, row.get(0)), change)),
            );
        };
        for ids in Vec::from_iter(ids).chunks(IDS_PER_QUERY) {
            session.each_row(&statement, &[&ids], &mut take).await?;
        }
    }
    Ok(changes)
}
