//! Gathers writes into batches, and holds back replies and requests until the writes that came
//! before them are durable.

use std::{collections::VecDeque, time::Duration};

use mcx_procedures::{Effect, Source, Stamp, Write};

use crate::{Batch, Map, RowKey};

/// Writes that nothing waits for, such as acknowledgements, gather for this long to share a commit.
const LINGER: Duration = Duration::from_millis(10);
/// The most events kept while nothing can be stored.
const MAX_STRANDED_EVENTS: usize = 100_000;
/// While nothing can be stored, the open batch is compacted whenever it has grown by this and its own size.
const COMPACTION_STEP: usize = 10_000;

/// An effect that waits.
pub(crate) struct Held {
    pub(crate) effect: Effect,
    pub(crate) since: Duration,
    /// The batch that it waits for.
    batch: u64,
}

/// This node's last write to a row, until a snapshot has shown it.
struct Unseen {
    batch: u64,
    at: Stamp,
}

#[derive(Default)]
pub(crate) struct CommitQueue {
    open: Vec<Write>,
    opened: Option<Duration>,
    is_awaited: bool,
    /// The last batch that was handed to the store, is durable, is in Postgres, and never will be durable in time.
    sent: u64,
    durable: u64,
    committed: u64,
    failed: u64,
    /// When each batch that Postgres does not have was opened.
    uncommitted: VecDeque<Duration>,
    is_full: bool,
    compact_at: usize,
    held: VecDeque<Held>,
    requests_held: usize,
    unseen: Map<RowKey, Unseen>,
}

impl CommitQueue {
    pub(crate) fn write(&mut self, write: Write, now: Duration) {
        if let Some(source) = Source::of(&write.table) {
            self.unseen
                .insert((source.table, write.id.clone()), Unseen { batch: self.sent + 1, at: write.at });
        }
        self.opened.get_or_insert(now);
        self.open.push(write);
        if self.is_full && self.open.len() > self.compact_at {
            self.compact();
        }
    }

    /// Keeps only the last write to each row, so that memory stays bounded by the size of the state.
    fn compact(&mut self) {
        let (mut seen, mut events) = (Map::default(), 0);
        self.open.reverse();
        self.open.retain(|write| match &*write.table {
            "events" => {
                events += 1;
                events <= MAX_STRANDED_EVENTS
            }
            _ => seen.insert((write.table.clone(), write.id.clone()), ()).is_none(),
        });
        self.open.reverse();
        self.compact_at = 2 * self.open.len() + COMPACTION_STEP;
    }

    pub(crate) fn hold(&mut self, effect: Effect, now: Duration) {
        self.is_awaited |= !self.open.is_empty() && !matches!(effect, Effect::Event(_));
        self.requests_held += usize::from(matches!(effect, Effect::Send { .. }));
        self.held.push_back(Held { effect, since: now, batch: self.last_batch() });
    }

    /// The batch that has the latest write.
    pub(crate) fn last_batch(&self) -> u64 {
        self.sent + u64::from(!self.open.is_empty())
    }

    /// When the open batch is to go.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        if self.is_full {
            return None;
        }
        let opened = self.opened?;
        Some(if self.is_awaited { opened } else { opened + LINGER })
    }

    pub(crate) fn cut(&mut self, at: Stamp) -> Option<Batch> {
        self.uncommitted.push_back(self.opened.take()?);
        (self.sent, self.is_awaited) = (self.sent + 1, false);
        Some(Batch { number: self.sent, at, writes: std::mem::take(&mut self.open) })
    }

    pub(crate) fn set_durable(&mut self, number: u64) {
        self.durable = self.durable.max(number);
    }

    pub(crate) fn set_committed(&mut self, number: u64) {
        self.uncommitted.drain(..number.saturating_sub(self.committed) as usize);
        self.committed = self.committed.max(number);
        self.set_durable(number);
    }

    pub(crate) fn committed(&self) -> u64 {
        self.committed
    }

    /// When the oldest write was made that Postgres does not have.
    pub(crate) fn uncommitted_since(&self) -> Option<Duration> {
        self.uncommitted.front().copied().or(self.opened)
    }

    /// `failed` is the last batch that could not be stored; `None` says that there is room again.
    pub(crate) fn set_full(&mut self, failed: Option<u64>) {
        (self.is_full, self.failed) = (failed.is_some(), failed.unwrap_or(self.failed));
    }

    pub(crate) fn is_full(&self) -> bool {
        self.is_full
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.open.is_empty() && self.durable.max(self.failed) >= self.sent
    }

    /// The next effect that may happen, and whether what it waited for is durable. With nowhere to
    /// store, effects still happen: an alert is better heard than not.
    pub(crate) fn release(&mut self) -> Option<(Held, bool)> {
        let held = self.held.pop_front_if(|held| held.batch <= self.durable || self.is_full)?;
        self.requests_held -= usize::from(matches!(held.effect, Effect::Send { .. }));
        let is_durable = held.batch <= self.durable;
        Some((held, is_durable))
    }

    pub(crate) fn held(&self) -> usize {
        self.held.len()
    }

    pub(crate) fn requests_held(&self) -> usize {
        self.requests_held
    }

    /// The batch with a write to this row that a snapshot taken after `committed` may not have seen.
    pub(crate) fn unseen_write(&self, key: &RowKey, committed: u64) -> Option<u64> {
        self.unseen.get(key).map(|unseen| unseen.batch).filter(|&batch| batch > committed)
    }

    /// Whether this node has written the row since. That also covers a row which it has deleted, and so no longer holds.
    pub(crate) fn has_newer(&self, write: &Write) -> bool {
        let unseen =
            Source::of(&write.table).and_then(|source| self.unseen.get(&(source.table, write.id.clone())));
        unseen.is_some_and(|unseen| unseen.at >= write.at)
    }

    pub(crate) fn forget_seen(&mut self, committed: u64) {
        const KEPT_CAPACITY: usize = 4096;
        self.unseen.retain(|_, unseen| unseen.batch > committed);
        self.unseen.shrink_to(KEPT_CAPACITY);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Duration = Duration::ZERO;

    fn write(id: &str) -> Write {
        Write { table: "alerts".into(), id: id.into(), row: None, at: Stamp::default() }
    }

    #[test]
    fn an_effect_waits_for_the_writes_before_it_and_no_others() {
        let mut queue = CommitQueue::default();
        queue.hold(Effect::Settle, NOW);
        queue.write(write("a"), NOW);
        queue.hold(Effect::Settle, NOW);
        let first = queue.cut(Stamp::default()).unwrap().number;
        queue.write(write("b"), NOW);
        assert!(matches!((queue.release(), queue.release()), (Some((_, true)), None)));
        queue.set_durable(first);
        assert!(matches!(queue.release(), Some((_, true))));
    }

    #[test]
    fn with_nowhere_to_store_effects_are_marked_and_memory_is_bounded() {
        let mut queue = CommitQueue::default();
        queue.set_full(Some(0));
        (0..100_000).for_each(|number| queue.write(write(&(number % 7).to_string()), NOW));
        queue.hold(Effect::Settle, NOW);
        assert!(matches!(queue.release(), Some((_, false))));
        assert!(queue.open.len() < 11_000 && queue.deadline().is_none());
    }
}
