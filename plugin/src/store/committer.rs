//! Makes batches durable: in Postgres if it answers in time, else in the journal.
//!
//! Postgres comes first because the other nodes can take over only what it has.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender};

use super::{Batch, Gauges, Journal, News};
use crate::wake::Waker;

/// How long an answer waits for Postgres before the journal steps in.
const PATIENCE: Duration = Duration::from_millis(250);
/// After this long without a write being answered, the node takes itself to be cut off.
const ISOLATION: Duration = Duration::from_secs(1);

pub enum Input {
    Batch(Batch),
    /// The writer has put this many more batches into Postgres.
    Written(usize),
    Failed,
}

pub struct Committer {
    journal: Journal,
    inputs: Receiver<Input>,
    writer: Sender<Arc<Batch>>,
    engine: Waker<News>,
    gauges: Arc<Gauges>,
    /// What Postgres does not have yet, and when each came. The first `journaled` are in the journal.
    unwritten: VecDeque<(Arc<Batch>, Instant)>,
    journaled: usize,
    is_journaling: bool,
    is_full: bool,
    last_progress: Instant,
}

impl Committer {
    pub fn new(
        mut journal: Journal,
        inputs: Receiver<Input>,
        writer: Sender<Arc<Batch>>,
        engine: Waker<News>,
        gauges: Arc<Gauges>,
    ) -> Self {
        let now = Instant::now();
        let recovered = journal
            .recover()
            .inspect_err(|error| log::error!("cannot read the journal: {error}"))
            .unwrap_or_default();
        if !recovered.is_empty() {
            log::warn!("{} batches from the journal go to Postgres first", recovered.len());
        }
        let unwritten: VecDeque<_> = recovered.into_iter().map(|batch| (Arc::new(batch), now)).collect();
        unwritten.iter().for_each(|(batch, _)| drop(writer.send(batch.clone())));
        gauges.recovered.store(unwritten.is_empty(), SeqCst);
        let journaled = unwritten.len();
        Self {
            journal,
            inputs,
            writer,
            engine,
            gauges,
            unwritten,
            journaled,
            is_journaling: journaled > 0,
            is_full: false,
            last_progress: now,
        }
    }

    pub fn run(&mut self) {
        loop {
            let first = match self.unwritten.front() {
                None => self.inputs.recv().ok(),
                Some((_, since)) if !self.is_journaling => self.inputs.recv_deadline(*since + PATIENCE).ok(),
                Some(_) => self.inputs.recv_timeout(PATIENCE).ok(),
            };
            for input in first.into_iter().chain(self.inputs.clone().try_iter().take(1024)) {
                self.take(input);
            }
            self.follow_up();
            self.gauges.journal_bytes.store(self.journal.length(), SeqCst);
        }
    }

    fn take(&mut self, input: Input) {
        match input {
            Input::Batch(batch) => {
                if self.unwritten.is_empty() {
                    self.last_progress = Instant::now();
                }
                let batch = Arc::new(batch);
                self.unwritten.push_back((batch.clone(), Instant::now()));
                let _ = self.writer.send(batch);
            }
            Input::Written(count) => {
                let last = self.unwritten.drain(..count).next_back().map_or(0, |(batch, _)| batch.number);
                self.journaled = self.journaled.saturating_sub(count);
                self.last_progress = Instant::now();
                self.gauges.isolated.store(false, SeqCst);
                self.engine.send(News::Durable(last));
            }
            Input::Failed => {
                self.is_journaling = true;
                self.gauges.isolated.store(true, SeqCst);
            }
        }
    }

    fn follow_up(&mut self) {
        if self.unwritten.front().is_none_or(|(batch, _)| batch.number > 0) {
            self.gauges.recovered.store(true, SeqCst);
        }
        let oldest = self.unwritten.front().map(|(_, since)| since.elapsed());
        // Under steady traffic something is always on its way, so "caught up" means "on time again".
        if self.is_journaling
            && self.journaled == 0
            && !self.gauges.isolated.load(SeqCst)
            && oldest.is_none_or(|age| age < PATIENCE)
        {
            if let Err(error) = self.journal.clear() {
                log::error!("cannot empty the journal: {error}");
            }
            (self.is_journaling, self.is_full) = (false, false);
            log::warn!("Postgres has caught up with the journal");
            self.engine.send(News::CaughtUp);
        }
        let (Some(oldest), Some((last, _))) = (oldest, self.unwritten.back()) else { return };
        if self.last_progress.elapsed() > ISOLATION {
            self.gauges.isolated.store(true, SeqCst);
        }
        if !self.is_journaling && oldest >= PATIENCE {
            log::warn!("Postgres has not answered for {PATIENCE:?}; changes go to the journal");
            self.is_journaling = true;
        }
        // Once Postgres is nearly level, new batches wait for it again, so that the journal can drain.
        let is_draining = self.journaled > 0 && oldest < PATIENCE && !self.gauges.isolated.load(SeqCst);
        if !self.is_journaling || is_draining || self.journaled == self.unwritten.len() {
            return;
        }
        if !self.is_full {
            match self.journal.append(self.unwritten.range(self.journaled..).map(|(batch, _)| &**batch)) {
                Ok(()) => self.journaled = self.unwritten.len(),
                Err(error) => {
                    log::error!(
                        "cannot write to the journal, so changes are refused until Postgres is back: {error}"
                    );
                    self.is_full = true;
                }
            }
        }
        self.engine.send(if self.is_full { News::Full(last.number) } else { News::Durable(last.number) });
    }
}
