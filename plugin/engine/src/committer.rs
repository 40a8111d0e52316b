//! Makes batches durable: in Postgres if it answers in time, else in the journal.
//!
//! Postgres comes first because the other nodes can take over only what it has. Writing the journal
//! blocks, so this runs beside the engine and not in it.

use std::{collections::VecDeque, io, sync::Arc, time::Duration};

use crate::{Batch, News};

/// How long an answer waits for Postgres before the journal steps in.
const PATIENCE: Duration = Duration::from_millis(250);
/// With a write this far behind, the other nodes cannot rely on Postgres for this one's news.
const STALL: Duration = Duration::from_secs(1);

/// The local file that holds changes while Postgres cannot.
pub trait Journal {
    /// Adds all the batches durably, or none.
    fn append<'b>(&mut self, batches: impl Iterator<Item = &'b Batch>) -> io::Result<()>;
    fn clear(&mut self) -> io::Result<()>;
}

/// From whatever puts the batches into Postgres, in the order in which they were added.
#[derive(Debug, Clone, Copy)]
pub enum WriterReport {
    /// So many more are written.
    Written(usize),
    /// It will try again.
    Failed,
}

pub struct Committer<J> {
    journal: J,
    /// What Postgres does not have yet, and when each came. The first `journaled` are in the journal.
    unwritten: VecDeque<(Arc<Batch>, Duration)>,
    journaled: usize,
    is_journaling: bool,
    is_full: bool,
    is_failing: bool,
    is_stalled: bool,
    news: Vec<News>,
}

impl<J: Journal> Committer<J> {
    /// `recovered` is what the last run left in the journal. The writer must be given it first.
    pub fn new(journal: J, recovered: &[Arc<Batch>], now: Duration) -> Self {
        if !recovered.is_empty() {
            log::warn!("{} batches from the journal go to Postgres first", recovered.len());
        }
        Self {
            journal,
            unwritten: recovered.iter().map(|batch| (batch.clone(), now)).collect(),
            journaled: recovered.len(),
            is_journaling: !recovered.is_empty(),
            is_full: false,
            is_failing: false,
            is_stalled: false,
            news: recovered.first().map(|batch| News::Recovered(batch.at)).into_iter().collect(),
        }
    }

    pub fn journal(&self) -> &J {
        &self.journal
    }

    /// Whether what the last run left has reached Postgres, so that a snapshot would have it.
    pub fn has_recovered(&self) -> bool {
        self.unwritten.front().is_none_or(|(batch, _)| batch.number > 0)
    }

    /// The writer must be given it too.
    pub fn add(&mut self, batch: Arc<Batch>, now: Duration) {
        self.unwritten.push_back((batch, now));
    }

    pub fn take_report(&mut self, report: WriterReport) {
        match report {
            WriterReport::Written(count) => {
                let last = self.unwritten.drain(..count).next_back().map_or(0, |(batch, _)| batch.number);
                (self.journaled, self.is_failing) = (self.journaled.saturating_sub(count), false);
                self.news.push(News::Committed(last));
            }
            WriterReport::Failed => (self.is_journaling, self.is_failing) = (true, true),
        }
    }

    /// When to call [`advance`](Self::advance) again, if nothing is added or reported before.
    pub fn deadline(&self, now: Duration) -> Option<Duration> {
        let (_, oldest) = self.unwritten.front()?;
        [*oldest + PATIENCE, *oldest + STALL].into_iter().find(|&time| time > now)
    }

    /// Writes or empties the journal if that is due, and gives what the engine must be told.
    pub fn advance(&mut self, now: Duration) -> Vec<News> {
        let waited = self.unwritten.front().map_or(Duration::ZERO, |(_, since)| now.saturating_sub(*since));
        let is_stalled = self.is_failing || waited >= STALL;
        if std::mem::replace(&mut self.is_stalled, is_stalled) != is_stalled {
            self.news.push(News::Stalled(is_stalled));
        }
        // Under steady traffic something is always on its way. So once Postgres is on time again, new
        // batches wait for it, and the journal can drain.
        let is_on_time = !self.is_failing && waited < PATIENCE;
        if !is_on_time {
            self.step_in();
        } else if self.is_journaling && self.journaled == 0 {
            self.step_back();
        }
        std::mem::take(&mut self.news)
    }

    fn step_in(&mut self) {
        if !std::mem::replace(&mut self.is_journaling, true) {
            log::warn!("Postgres has not answered for {PATIENCE:?}; changes go to the journal");
        }
        let Some((last, _)) = self.unwritten.range(self.journaled..).next_back() else { return };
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
        self.news.push(if self.is_full { News::Full(last.number) } else { News::Durable(last.number) });
    }

    fn step_back(&mut self) {
        if let Err(error) = self.journal.clear() {
            log::error!("cannot empty the journal: {error}");
        }
        (self.is_journaling, self.is_full) = (false, false);
        log::warn!("Postgres has caught up with the journal");
        self.news.push(News::CaughtUp);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Journal for Vec<u64> {
        fn append<'b>(&mut self, batches: impl Iterator<Item = &'b Batch>) -> io::Result<()> {
            self.extend(batches.map(|batch| batch.number));
            Ok(())
        }

        fn clear(&mut self) -> io::Result<()> {
            Vec::clear(self);
            Ok(())
        }
    }

    #[test]
    fn the_journal_steps_in_when_postgres_is_late_and_is_emptied_when_it_has_all() {
        let mut committer = Committer::new(Vec::new(), &[], Duration::ZERO);
        committer
            .add(Arc::new(Batch { number: 1, at: Default::default(), writes: Vec::new() }), Duration::ZERO);
        assert!(committer.advance(PATIENCE / 2).is_empty());
        assert!(matches!(committer.advance(PATIENCE)[..], [News::Durable(1)]));
        assert!(matches!(committer.advance(STALL)[..], [News::Stalled(true)]));
        assert_eq!(committer.journal(), &[1]);
        committer.take_report(WriterReport::Written(1));
        assert!(matches!(
            committer.advance(STALL)[..],
            [News::Committed(1), News::Stalled(false), News::CaughtUp]
        ));
        assert!(committer.journal().is_empty());
    }
}
