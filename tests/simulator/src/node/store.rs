//! A model of the node's four connections to Postgres. Each has one operation under way at a time,
//! which travels there, takes effect, and has its answer travel back.

use std::{sync::Arc, time::Duration};

use mcx_engine::{Batch, News, NodeRow, Pulse, Reading, RowKey, Want, WriterReport};
use mcx_model::Id;
use mcx_procedures::{Position, Source};

use super::{Path, Process, host::StoreRequest, name};
use crate::world::{Event, World, note};

/// As in the module.
const POLL: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_millis(250);
const DEADLINE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Connection {
    Writer,
    Feed,
    Heartbeat,
    Positions,
}

#[derive(Debug)]
pub enum Operation {
    Write(Vec<Arc<Batch>>),
    Read {
        cursor: Option<usize>,
        committed: u64,
        again: Vec<RowKey>,
        living: Option<Vec<Id>>,
        asked: Duration,
    },
    Beat(Pulse, bool),
    SavePositions(Vec<Position>),
}

impl Operation {
    fn connection(&self) -> Connection {
        match self {
            Self::Write(_) => Connection::Writer,
            Self::Read { .. } => Connection::Feed,
            Self::Beat(..) => Connection::Heartbeat,
            Self::SavePositions(_) => Connection::Positions,
        }
    }
}

#[derive(Debug)]
pub struct Answer {
    connection: Connection,
    outcome: Outcome,
}

#[derive(Debug)]
enum Outcome {
    Failed,
    /// The pause after a failure is over.
    Rested,
    Done,
    Written {
        count: usize,
        refused: Vec<RowKey>,
        instead: News,
    },
    Read {
        cursor: usize,
        committed: u64,
        news: Vec<News>,
    },
}

pub struct Threads {
    is_busy: [bool; 4],
    unwritten: Vec<Arc<Batch>>,
    committed: u64,
    wants: Vec<Want>,
    cursor: Option<usize>,
    load_after: Option<u64>,
    again: Vec<(u64, Vec<RowKey>)>,
    living: Option<Vec<Id>>,
    /// When the feed looks next, unless it is told to.
    next_poll: Duration,
    pulse: Option<(Pulse, bool)>,
    positions: Vec<Position>,
}

impl Threads {
    pub fn new(recovered: Vec<Arc<Batch>>) -> Self {
        let (is_busy, wants, again, positions) = Default::default();
        Self {
            is_busy,
            unwritten: recovered,
            committed: 0,
            wants,
            cursor: None,
            load_after: Some(0),
            again,
            living: None,
            next_poll: Duration::ZERO,
            pulse: None,
            positions,
        }
    }

    pub fn can_save_positions(&self) -> bool {
        self.positions.is_empty()
    }

    fn want(&mut self, want: Want) {
        self.wants.push(want);
    }

    /// The feed does this between two reads.
    fn take_wants(&mut self) {
        for want in std::mem::take(&mut self.wants) {
            self.next_poll = Duration::ZERO;
            match want {
                Want::Load(needed) => self.load_after = Some(needed),
                Want::Rows(needed, keys) => self.again.push((needed, keys)),
                Want::PositionsExcept(living) => self.living = Some(living),
                Want::Poll => {}
            }
        }
    }
}

impl Process {
    pub(super) fn queue(&mut self, request: StoreRequest, now: Duration) {
        match request {
            StoreRequest::Commit(batch) => {
                let batch = Arc::new(batch);
                self.committer.add(batch.clone(), now - self.booted);
                self.threads.unwritten.push(batch);
            }
            StoreRequest::Want(want) => self.threads.want(want),
            StoreRequest::Positions(positions) => self.threads.positions.extend(positions),
            StoreRequest::Beat(pulse, is_news) => {
                let was_news = self.threads.pulse.as_ref().is_some_and(|(_, was_news)| *was_news);
                self.threads.pulse = Some((pulse, is_news || was_news));
            }
        }
    }

    /// As after a standby's promotion, though here nothing is lost.
    pub fn lose_the_log(&mut self) -> bool {
        let is_idle = self.threads.cursor.is_some() && !self.threads.is_busy[Connection::Feed as usize];
        if is_idle {
            (self.threads.cursor, self.threads.again) = (None, Vec::new());
            self.io.news.push_back(News::Lost);
        }
        is_idle
    }

    fn next_operation(&mut self, connection: Connection, now: Duration) -> Option<Operation> {
        let threads = &mut self.threads;
        match connection {
            _ if threads.is_busy[connection as usize] => None,
            Connection::Writer => {
                (!threads.unwritten.is_empty()).then(|| Operation::Write(threads.unwritten.clone()))
            }
            Connection::Heartbeat => {
                threads.pulse.take().map(|(pulse, is_news)| Operation::Beat(pulse, is_news))
            }
            Connection::Positions => {
                (!threads.positions.is_empty()).then(|| Operation::SavePositions(threads.positions.clone()))
            }
            Connection::Feed => {
                threads.take_wants();
                let committed = threads.committed;
                let may_load = self.committer.has_recovered()
                    && threads.load_after.is_some_and(|needed| needed <= committed);
                let again: Vec<_> = threads
                    .again
                    .iter()
                    .filter(|(needed, _)| *needed <= committed)
                    .flat_map(|(_, keys)| keys.clone())
                    .collect();
                if !(may_load
                    || (threads.cursor.is_some() && (threads.next_poll <= now || !again.is_empty())))
                {
                    return None;
                }
                threads.next_poll = now + POLL;
                Some(Operation::Read {
                    cursor: threads.cursor,
                    committed,
                    again,
                    living: threads.living.clone(),
                    asked: now - self.booted,
                })
            }
        }
    }
}

impl World {
    /// Lets the committer and each idle connection do what there is to do.
    pub fn wake_threads(&mut self, node: usize) {
        let (life, now) = (self.nodes[node].life, self.now);
        let Some(process) = self.process(node) else { return };
        let (news, booted) = (process.committer.advance(now - process.booted), process.booted);
        let operations = [Connection::Writer, Connection::Feed, Connection::Heartbeat, Connection::Positions]
            .map(|connection| process.next_operation(connection, now));
        operations
            .iter()
            .flatten()
            .for_each(|operation| process.threads.is_busy[operation.connection() as usize] = true);
        let journal = process.committer.deadline(now - booted).map(|deadline| booted + deadline);
        let next =
            journal.into_iter().chain(Some(process.threads.next_poll).filter(|&poll| poll > now)).min();
        if let Some(at) =
            next.filter(|&at| process.next_journal_check.is_none_or(|due| due <= now || at < due))
        {
            process.next_journal_check = Some(at);
            self.schedule(at - now, Event::Threads { node, life });
        }
        news.into_iter().for_each(|news| self.tell(node, news));
        for operation in operations.into_iter().flatten() {
            let delay = self.postgres_delay();
            self.schedule(delay, Event::Execute { node, life, operation: Box::new(operation) });
        }
    }

    fn postgres_delay(&mut self) -> Duration {
        let longest_us = if self.conditions.is_postgres_slow { 700_000 } else { 3000 };
        Duration::from_micros(self.rng.u64(100..longest_us))
    }

    /// The operation has reached Postgres, even if its node has died since.
    pub fn execute(&mut self, node: usize, life: u32, operation: Operation) {
        let (path, connection) = (self.nodes[node].path, operation.connection());
        let locked_for = self.conditions.locked_until.saturating_sub(self.now);
        let (delay, outcome) = match path {
            Path::Refusing => (Duration::ZERO, Outcome::Failed),
            Path::Swallowing => (DEADLINE, Outcome::Failed),
            _ if connection == Connection::Writer && !locked_for.is_zero() => {
                return self
                    .schedule(locked_for, Event::Execute { node, life, operation: Box::new(operation) });
            }
            Path::OneWay => {
                self.perform(node, life, operation);
                (DEADLINE, Outcome::Failed)
            }
            Path::Open => (self.postgres_delay(), self.perform(node, life, operation)),
        };
        self.schedule(delay, Event::Answer { node, life, answer: Box::new(Answer { connection, outcome }) });
    }

    fn perform(&mut self, node: usize, life: u32, operation: Operation) -> Outcome {
        let time = self.postgres_time();
        match operation {
            Operation::Write(batches) => self.perform_write(node, life, &batches),
            Operation::SavePositions(positions) => {
                self.postgres.save_positions(&positions, time);
                Outcome::Done
            }
            Operation::Beat(pulse, is_news) => {
                let row = NodeRow {
                    id: name(node),
                    uri: self.node_uri(node),
                    stopped: false,
                    seen_at: time,
                    is_live: true,
                    pulse: Some(pulse),
                };
                self.postgres.beat(node, row);
                if is_news {
                    self.notify_nodes(Some(node));
                }
                Outcome::Done
            }
            Operation::Read { cursor, committed, again, living, asked } => {
                let reading = Reading { asked, answered: asked, time, nodes: self.postgres.nodes(time) };
                let mut news: Vec<_> = living
                    .iter()
                    .map(|living| News::Positions(self.postgres.positions_except(living)))
                    .collect();
                match cursor {
                    None => {
                        news = vec![
                            News::LoadStarted,
                            News::Loading(self.postgres.snapshot(time)),
                            News::Loaded(reading),
                        ]
                    }
                    Some(cursor) => {
                        let rows = self.postgres.read(
                            self.postgres.changed_since(cursor, (node, life)).chain(again).collect(),
                            time,
                        );
                        news.push(News::Changed { committed, rows, reading: Some(reading) });
                    }
                }
                Outcome::Read { cursor: self.postgres.log_length(), committed, news }
            }
        }
    }

    fn perform_write(&mut self, node: usize, life: u32, batches: &[Arc<Batch>]) -> Outcome {
        let logged = self.postgres.log_length();
        let refused = self.postgres.write(Some((node, life)), batches.iter().map(|batch| &**batch));
        for write in batches.iter().flat_map(|batch| &batch.writes).filter(|write| write.table != "events") {
            let mark =
                || if refused.iter().any(|other| std::ptr::eq(*other, write)) { "refuses" } else { "takes" };
            note!(
                self,
                "postgres: {} node{node}'s {} {}",
                mark(),
                write.table,
                write.whole_row().unwrap_or(format!(
                    "deletion of {} {:?}",
                    write.id,
                    mcx_wire::Time::from(write.at)
                ))
            );
        }
        if self.postgres.log_length() > logged {
            self.notify_nodes(Some(node));
        }
        let refused: Vec<RowKey> = refused
            .into_iter()
            .filter_map(|write| Some((Source::of(&write.table)?.table, write.id.clone())))
            .collect();
        let committed = batches.last().map_or(0, |batch| batch.number);
        let instead = News::Changed {
            committed,
            rows: self.postgres.read(refused.clone(), self.postgres_time()),
            reading: None,
        };
        Outcome::Written { count: batches.len(), refused, instead }
    }

    /// Postgres's NOTIFY.
    pub fn notify_nodes(&mut self, origin: Option<usize>) {
        for node in (0..self.nodes.len()).filter(|&node| Some(node) != origin) {
            let life = self.nodes[node].life;
            let is_open = self.nodes[node].path == Path::Open;
            if let Some(process) = self.process(node).filter(|_| is_open) {
                process.threads.want(Want::Poll);
                let delay = self.postgres_delay();
                self.schedule(delay, Event::Threads { node, life });
            }
        }
    }

    pub fn take_answer(&mut self, node: usize, Answer { connection, outcome }: Answer) {
        let (life, now) = (self.nodes[node].life, self.now);
        let Some(process) = self.process(node) else { return };
        let (threads, mut told) = (&mut process.threads, Vec::new());
        threads.is_busy[connection as usize] = matches!(outcome, Outcome::Failed);
        match outcome {
            Outcome::Failed => {
                if connection == Connection::Writer {
                    process.committer.take_report(WriterReport::Failed);
                }
                self.schedule(
                    RETRY,
                    Event::Answer {
                        node,
                        life,
                        answer: Box::new(Answer { connection, outcome: Outcome::Rested }),
                    },
                );
            }
            Outcome::Done if connection == Connection::Positions => threads.positions.clear(),
            Outcome::Done | Outcome::Rested => {}
            Outcome::Written { count, refused, instead } => {
                let committed = threads.unwritten.drain(..count).next_back().map_or(0, |batch| batch.number);
                threads.committed = threads.committed.max(committed);
                if committed > 0 && !refused.is_empty() {
                    told.push(instead);
                    threads.want(Want::Rows(committed, refused));
                }
                process.committer.take_report(WriterReport::Written(count));
            }
            Outcome::Read { cursor, committed, news } => {
                (threads.cursor, threads.load_after, told) = (Some(cursor), None, news);
                for news in &mut told {
                    match news {
                        News::Loaded(reading) | News::Changed { reading: Some(reading), .. } => {
                            reading.answered = now - process.booted
                        }
                        News::Positions(_) => threads.living = None,
                        _ => {}
                    }
                }
                threads.again.retain(|(needed, _)| *needed > committed);
            }
        }
        told.into_iter().for_each(|news| self.tell(node, news));
        self.wake_threads(node);
    }
}
