//! Puts batches into Postgres, as many as are waiting in one transaction and one round trip.

use std::{
    collections::{BTreeMap, HashMap},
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
    table::Table,
};
use crate::wake::Waker;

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
    engine: Waker<News>,
    feed: UnboundedSender<Want>,
    gauges: Arc<Gauges>,
    session: Option<Session>,
    tables: HashMap<String, Table>,
    waiting: Vec<Arc<Batch>>,
}

impl Writer {
    pub fn new(
        database: &'static Database,
        batches: Receiver<Arc<Batch>>,
        committer: Sender<Input>,
        engine: Waker<News>,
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
            tables: HashMap::new(),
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
                (self.session, self.tables) = (None, HashMap::new());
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

    /// Returns rows among which are all those that Postgres left as they were.
    async fn write<'b>(&mut self, writes: impl Iterator<Item = (&'b Write, Time)>) -> Result<Vec<RowKey>> {
        let (mut tables, mut is_late, now) = (Rows::new(), false, chrono::Utc::now());
        for (write, at) in writes {
            tables.entry((write.table == "events", &write.table)).or_default().insert(&write.id, (write, at));
            is_late |= now - at > LATE;
        }
        let session = self.database.session(&mut self.session).await?;
        let mut steps = Vec::new();
        for ((is_log, name), rows) in tables {
            if !self.tables.contains_key(name) {
                self.tables.insert(name.to_owned(), Table::prepare(session, name, is_log).await?);
            }
            let table = &self.tables[name];
            let (puts, deletes): (Vec<_>, Vec<_>) =
                rows.into_values().partition(|(write, _)| write.row.is_some());
            // Deletes go first: a take-over frees the place that it then takes.
            steps.push((table.delete.clone(), Table::to_delete(&deletes, is_late), deletes, is_late));
            steps.push((table.put.clone(), table.to_put(&puts, is_late)?, puts, true));
        }
        steps.retain(|(_, _, rows, _)| !rows.is_empty());
        // The driver sends each request when it is first polled, so these go in order without waiting.
        let client = &session.client;
        let queries = join_all(steps.iter().map(|(statement, parameters, ..)| {
            client.execute_raw(statement, parameters.iter().map(|parameter| &**parameter))
        }));
        let (begun, counts, committed) =
            join3(client.batch_execute("BEGIN"), queries, client.batch_execute("COMMIT")).await;
        begun?;
        let mut refused = Vec::new();
        for ((_, _, rows, may_be_refused), count) in steps.iter().zip(counts) {
            if count? < rows.len() as u64
                && *may_be_refused
                && let Some(source) = TABLES.iter().find(|source| source.table == rows[0].0.table)
            {
                refused.extend(rows.iter().map(|(write, _)| (source.table, write.id.clone())));
            }
        }
        committed?;
        Ok(refused)
    }
}

/// Classes 22, 23 and 54: bad data, a broken constraint, or a value too large.
fn is_bad_data(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref::<tokio_postgres::Error>().and_then(tokio_postgres::Error::code);
    error.is::<serde_json::Error>()
        || code.is_some_and(|code| matches!(&code.code()[..2], "22" | "23" | "54"))
}
