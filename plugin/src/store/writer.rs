//! Puts batches into Postgres, each portion of the backlog in one transaction and one round trip.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use anyhow::Result;
use crossbeam_channel::{Receiver, Sender};
use futures_util::future::{join_all, join3};
use mcx_engine::{Batch, News, RowKey, Want, WriterReport};
use mcx_procedures::{Source, Write};
use tokio::sync::mpsc::UnboundedSender;
use tokio_postgres::error::SqlState;

use super::{
    Gauges,
    backlog::{Backlog, Failure, Portion},
    committer::Input,
    connection::{Database, Outage, Purpose, RETRY, Session, TimedOut, within},
    feed,
    table::{Parameters, Table},
};
use crate::wake::Waker;

const EVENTS: &str = "events";
/// Planning a statement takes longer than writing a few rows with it, so plans are kept. They may be
/// from when the tables were empty, and must still go by the index.
const BEGIN: &str = "BEGIN; SET LOCAL plan_cache_mode = force_generic_plan; SET LOCAL enable_seqscan = off";
/// A deletion is a join, for which such a plan could take very long with more rows than this.
const FEW_DELETIONS: usize = 64;
const BEGIN_AND_PLAN: &str = "BEGIN; SET LOCAL plan_cache_mode = force_custom_plan";
/// It is less than any deadline, so that a lock can be told from a slow link.
const LOCK_PATIENCE: &str = "; SET LOCAL lock_timeout = '5s'";
const DEADLINE: Duration = Duration::from_secs(10);
/// Postgres counts a transaction as idle while a statement is on its way. With more bytes than this, that may be long.
const FEW_BYTES: usize = 8 << 10;

pub struct Writer {
    database: &'static Database,
    batches: Receiver<Arc<Batch>>,
    committer: Sender<Input>,
    engine: Waker<News>,
    feed: UnboundedSender<Want>,
    gauges: Arc<Gauges>,
    session: Option<Session>,
    tables: HashMap<String, Table>,
    backlog: Backlog,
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
            backlog: Backlog::default(),
        }
    }

    pub async fn run(&mut self) {
        let mut outage = Outage::default();
        loop {
            if self.backlog.is_empty() {
                self.backlog.extend(self.batches.recv());
            }
            self.backlog.extend(self.batches.try_iter());
            let (portion, was_connected, began) =
                (self.backlog.next(), self.session.is_some(), Instant::now());
            let result = self.write_all(&portion).await;
            if let Err(error) = &result {
                self.backlog.failed(&portion, self.failure(error));
                self.database.give_up(&mut self.session).await;
                self.tables.clear();
                // A connection that was cut while idle says nothing about Postgres itself.
                if was_connected {
                    continue;
                }
            }
            outage.note("write to Postgres", &result);
            let Ok(refused) = result else {
                let _ = self.committer.send(Input::Report(WriterReport::Failed));
                tokio::time::sleep(RETRY).await;
                continue;
            };
            self.backlog.written(&portion, began.elapsed());
            if let Some(last) = portion.completes().last() {
                self.report(last.number, portion.completes().len(), refused).await;
            }
        }
    }

    fn failure(&self, error: &anyhow::Error) -> Failure {
        if sql_state(error) == Some(&SqlState::LOCK_NOT_AVAILABLE) {
            Failure::Blocked
        } else if error.is::<TimedOut>() && self.session.is_some() {
            Failure::TimedOut
        } else {
            Failure::Other
        }
    }

    /// Tells the engine what Postgres holds instead of the writes that it refused, then that they are durable.
    async fn report(&mut self, committed: u64, count: usize, refused: Vec<RowKey>) {
        self.gauges.committed.fetch_max(committed, SeqCst);
        if committed > 0 && !refused.is_empty() {
            if let Some(session) = &mut self.session
                && let Ok(rows) = within(DEADLINE, feed::read_rows(session, refused.iter().cloned())).await
            {
                self.engine.send(News::Changed { committed, rows, reading: None });
            }
            // The feed may have passed on something newer meanwhile, so it has the last word.
            let _ = self.feed.send(Want::Rows(committed, refused));
        }
        let _ = self.committer.send(Input::Report(WriterReport::Written(count)));
    }

    async fn write_all(&mut self, portion: &Portion) -> Result<Vec<RowKey>> {
        let settings = match portion.bytes {
            ..=FEW_BYTES => LOCK_PATIENCE.to_owned(),
            _ => {
                format!(
                    "{LOCK_PATIENCE}; SET LOCAL idle_in_transaction_session_timeout = '{}s'",
                    portion.deadline.as_secs()
                )
            }
        };
        match within(portion.deadline, self.write(portion.writes(), &settings)).await {
            Err(error) if is_bad_data(&error) => {}
            result => return result,
        }
        // Postgres will never take one of the rows. It must not hold up the others for good.
        let mut refused = Vec::new();
        for write in portion.writes() {
            match within(DEADLINE, self.write(std::iter::once(write), "")).await {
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
    async fn write<'b>(
        &mut self,
        writes: impl Iterator<Item = &'b Write>,
        settings: &str,
    ) -> Result<Vec<RowKey>> {
        let mut tables: Vec<_> = Batch::latest(writes).into_iter().collect();
        // Writers take turns from their first event to their commit.
        tables.sort_by_key(|(name, _)| *name == EVENTS);
        let session = self.database.session(Purpose::Writer, &mut self.session).await?;
        let mut steps = Vec::new();
        for (name, rows) in tables {
            if !self.tables.contains_key(name) {
                self.tables.insert(name.to_owned(), Table::prepare(session, name, name == EVENTS).await?);
            }
            let table = &self.tables[name];
            let (puts, deletes): (Vec<_>, Vec<_>) = rows.into_values().partition(|write| write.row.is_some());
            // Deletes go first: a take-over frees the place that it then takes.
            steps.push(Step {
                statement: table.delete.clone(),
                parameters: Table::to_delete(&deletes),
                expected: 0,
                writes: deletes,
            });
            steps.push(Step {
                statement: table.put.clone(),
                parameters: table.to_put(&puts)?,
                expected: puts.len() as u64,
                writes: puts,
            });
        }
        steps.retain(|step| !step.writes.is_empty());
        let deletions =
            steps.iter().flat_map(|step| &step.writes).filter(|write| write.row.is_none()).count();
        let begin = [if deletions <= FEW_DELETIONS { BEGIN } else { BEGIN_AND_PLAN }, settings].concat();
        // The driver sends each request when it is first polled, so these go in order without waiting.
        let client = &session.client;
        let queries = join_all(steps.iter().map(|step| {
            client.execute_raw(&step.statement, step.parameters.iter().map(|parameter| &**parameter))
        }));
        let (begun, counts, committed) =
            join3(client.batch_execute(&begin), queries, client.batch_execute("COMMIT")).await;
        begun?;
        let mut refused = Vec::new();
        for (step, count) in steps.iter().zip(counts) {
            if count? != step.expected
                && let Some(source) = Source::of(&step.writes[0].table)
            {
                refused.extend(step.writes.iter().map(|write| (source.table, write.id.clone())));
            }
        }
        committed?;
        Ok(refused)
    }
}

/// One statement of a transaction.
struct Step<'w> {
    statement: tokio_postgres::Statement,
    parameters: Parameters<'w>,
    writes: Vec<&'w Write>,
    /// What it counts if Postgres takes every write.
    expected: u64,
}

fn sql_state(error: &anyhow::Error) -> Option<&SqlState> {
    error.downcast_ref::<tokio_postgres::Error>()?.code()
}

/// Classes 22, 23 and 54: bad data, a broken constraint, or a value too large.
fn is_bad_data(error: &anyhow::Error) -> bool {
    error.is::<serde_json::Error>()
        || sql_state(error).is_some_and(|code| matches!(&code.code()[..2], "22" | "23" | "54"))
}
