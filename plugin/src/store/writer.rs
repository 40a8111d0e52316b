//! Puts batches into Postgres, as many as are waiting in one transaction and one round trip.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fmt::Write as _,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use futures_util::future::{join_all, join3};
use mcx_procedures::{TABLES, Write};
use mcx_wire::Time;
use tokio::sync::mpsc::UnboundedSender;

use super::{
    Batch, Gauges, News, RowKey, Want,
    committer::Input,
    connection::{Database, Outage, RETRY, Session, within},
    feed,
};

const MAX_WRITES_PER_TRANSACTION: usize = 20_000;
const DEADLINE: Duration = Duration::from_secs(10);
/// A batch older than this yields to what other nodes have written since. A fresh one always wins,
/// so that clocks need not agree for ordinary writes.
const LATE: chrono::TimeDelta = chrono::TimeDelta::seconds(1);

/// The last write to each row, in an order that all nodes share, which keeps deadlocks rare.
type Rows<'b> = BTreeMap<(bool, &'b str), BTreeMap<&'b str, (&'b Write, Time)>>;

pub struct Writer {
    database: &'static Database,
    batches: Receiver<Arc<Batch>>,
    committer: Sender<Input>,
    engine: Sender<News>,
    feed: UnboundedSender<Want>,
    gauges: Arc<Gauges>,
    session: Option<Session>,
    /// Each table's statement that puts rows, made from the columns that Postgres says it has.
    upserts: HashMap<String, String>,
    waiting: Vec<Arc<Batch>>,
}

impl Writer {
    pub fn new(
        database: &'static Database,
        batches: Receiver<Arc<Batch>>,
        committer: Sender<Input>,
        engine: Sender<News>,
        feed: UnboundedSender<Want>,
        gauges: Arc<Gauges>,
    ) -> Self {
        Self {
            database,
            batches,
            committer,
            engine,
            feed,
            gauges,
            session: None,
            upserts: HashMap::new(),
            waiting: Vec::new(),
        }
    }

    pub async fn run(&mut self) {
        let mut outage = Outage::default();
        loop {
            if self.waiting.is_empty() {
                self.waiting.extend(self.batches.recv());
            }
            let mut size: usize = self.waiting.iter().map(|batch| batch.writes.len()).sum();
            while size < MAX_WRITES_PER_TRANSACTION
                && let Ok(batch) = self.batches.try_recv()
            {
                size += batch.writes.len();
                self.waiting.push(batch);
            }
            let (batches, was_connected) = (self.waiting.clone(), self.session.is_some());
            let result = self.write_all(&batches).await;
            if result.is_err() {
                (self.session, self.upserts) = (None, HashMap::new());
                // A connection that was cut while idle says nothing about Postgres itself.
                if was_connected {
                    continue;
                }
            }
            outage.note("write to Postgres", &result);
            let Ok(refused) = result else {
                let _ = self.committer.send(Input::Failed);
                tokio::time::sleep(RETRY).await;
                continue;
            };
            self.waiting.clear();
            self.gauges
                .committed_at
                .fetch_max(batches.last().map_or(0, |batch| batch.at.timestamp_micros()), SeqCst);
            self.report(batches.last().map_or(0, |batch| batch.number), batches.len(), refused).await;
        }
    }

    /// Tells the engine what Postgres holds instead of the writes that it refused, then that they are durable.
    async fn report(&mut self, committed: u64, count: usize, refused: Vec<RowKey>) {
        self.gauges.committed.fetch_max(committed, SeqCst);
        if committed > 0 && !refused.is_empty() {
            if let Some(session) = &mut self.session
                && let Ok(rows) = within(DEADLINE, feed::read_rows(session, refused.iter().cloned())).await
            {
                let _ =
                    self.engine.send(News::Changed { committed, rows, positions: Vec::new(), peers: None });
            }
            // The feed may have passed on something newer meanwhile, so it has the last word.
            let _ = self.feed.send(Want::Rows(committed, refused));
        }
        let _ = self.committer.send(Input::Written(count));
    }

    async fn write_all(&mut self, batches: &[Arc<Batch>]) -> Result<Vec<RowKey>> {
        let writes = || batches.iter().flat_map(|batch| batch.writes.iter().map(|write| (write, batch.at)));
        match within(DEADLINE, self.write(writes())).await {
            Err(error) if is_bad_data(&error) => {}
            result => return result,
        }
        // Postgres will never take one of the rows. It must not hold up the others for good.
        let mut refused = Vec::new();
        for (write, at) in writes() {
            match within(DEADLINE, self.write([(write, at)].into_iter())).await {
                Err(error) if is_bad_data(&error) => log::error!(
                    "Postgres refuses row {:?} of {}, which is dropped: {error:#}",
                    write.id,
                    write.table
                ),
                result => refused.extend(result?),
            }
        }
        Ok(refused)
    }

    /// Returns the rows that Postgres left as they were.
    async fn write<'b>(&mut self, writes: impl Iterator<Item = (&'b Write, Time)>) -> Result<Vec<RowKey>> {
        let (mut tables, mut is_late, now) = (Rows::new(), false, chrono::Utc::now());
        for (write, at) in writes {
            tables.entry((write.table == "events", &write.table)).or_default().insert(&write.id, (write, at));
            is_late |= now - at > LATE;
        }
        let session = self.database.session(&mut self.session).await?;
        let mut steps = Vec::new();
        for (&(is_log, table), rows) in &tables {
            if !self.upserts.contains_key(table) {
                self.upserts.insert(table.to_owned(), upsert(session, table, is_log).await?);
            }
            // Deletes go first: a take-over frees the place that it then takes.
            for (is_put, sql) in [(false, &delete(table)), (true, &self.upserts[table])] {
                let rows: Vec<_> = rows.values().filter(|(write, _)| write.row.is_some() == is_put).collect();
                if !rows.is_empty() {
                    steps.push((session.prepared(sql).await?, json(&rows), table, is_put, rows));
                }
            }
        }
        // The driver sends each request when it is first polled, so these go in order without waiting.
        let client = &session.client;
        let queries = join_all(steps.iter().map(|(statement, json, ..)| async move {
            client.query_one(statement, &[json, &is_late]).await
        }));
        let (begun, answers, committed) =
            join3(client.batch_execute("BEGIN"), queries, client.batch_execute("COMMIT")).await;
        begun?;
        let mut refused = Vec::new();
        for ((_, _, table, is_put, rows), answer) in steps.iter().zip(answers) {
            let answer = answer?;
            let done: HashSet<&str> = answer.get::<_, Vec<&str>>(0).into_iter().collect();
            if let Some(source) =
                TABLES.iter().find(|source| source.table == *table).filter(|_| *is_put || is_late)
            {
                refused.extend(
                    rows.iter()
                        .filter(|(write, _)| !done.contains(&*write.id))
                        .map(|(write, _)| (source.table, write.id.clone())),
                );
            }
        }
        committed?;
        Ok(refused)
    }
}

/// Classes 22, 23 and 54: bad data, a broken constraint, or a value too large.
fn is_bad_data(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref::<tokio_postgres::Error>().and_then(tokio_postgres::Error::code);
    code.is_some_and(|code| matches!(&code.code()[..2], "22" | "23" | "54"))
}

/// An array of the rows, each with its `id` and `written_at`.
fn json(rows: &[&(&Write, Time)]) -> String {
    let mut json = String::from("[");
    let mut stamp = (None, String::new());
    for (write, at) in rows {
        if stamp.0 != Some(at) {
            stamp = (Some(at), at.to_rfc3339());
        }
        let _ =
            write!(json, "{{\"id\":{},\"written_at\":\"{}\"", serde_json::Value::from(&*write.id), stamp.1);
        match write.row.as_ref().and_then(|row| row.get().strip_prefix('{')) {
            Some(columns) => json.extend([",", columns, ","]),
            None => json.push_str("},"),
        }
    }
    json.pop();
    json + "]"
}

fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

/// Both statements take the rows and whether they are late, and give the ids that they changed.
fn delete(table: &str) -> String {
    format!(
        "WITH done AS (DELETE FROM {} t USING json_to_recordset($1::text::json) AS r (id name_id, written_at timestamptz)
         WHERE t.id = r.id AND (NOT $2 OR t.written_at <= r.written_at) RETURNING t.id) SELECT ARRAY(SELECT id::text FROM done)",
        quoted(table)
    )
}

async fn upsert(session: &Session, table: &str, is_log: bool) -> Result<String> {
    let table = quoted(table);
    let sql = "SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped AND attidentity = ''";
    let columns: Vec<String> =
        session.client.query(sql, &[&table]).await?.iter().map(|row| row.get(0)).collect();
    let updates: Vec<_> = columns
        .iter()
        .filter(|column| *column != "id")
        .map(|column| format!("{column} = excluded.{column}"))
        .collect();
    let on_conflict = match is_log {
        true => "NOTHING".to_owned(),
        false => {
            format!("UPDATE SET {} WHERE NOT $2 OR t.written_at <= excluded.written_at", updates.join(", "))
        }
    };
    let columns = columns.join(", ");
    Ok(format!(
        "WITH done AS (INSERT INTO {table} AS t ({columns}) SELECT {columns} FROM json_populate_recordset(NULL::{table}, $1::text::json)
         WHERE $2::boolean IS NOT NULL ON CONFLICT (id) DO {on_conflict} RETURNING t.id) SELECT ARRAY(SELECT id::text FROM done)"
    ))
}
