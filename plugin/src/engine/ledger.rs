//! Holds back replies and requests until the writes that came before them are durable.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use foldhash::HashMap;
use mcx_procedures::{Effect, TABLES, Write};
use mcx_wire::Time;

use crate::store::{Batch, RowKey};

/// Writes that nothing waits for, such as acknowledgements, gather for this long to share a commit.
const LINGER: Duration = Duration::from_millis(10);
/// The most events kept while nothing can be stored.
const MAX_STRANDED_EVENTS: usize = 100_000;

#[derive(Default)]
pub struct Ledger {
    open: Vec<Write>,
    opened: Option<Instant>,
    is_awaited: bool,
    /// The last batch handed to the store, the last that is durable, and the last that never will be in time.
    sent: u64,
    durable: u64,
    failed: u64,
    is_full: bool,
    compact_at: usize,
    /// Effects, each with the batch that it waits for.
    held: VecDeque<(u64, Effect)>,
    /// The last batch that wrote each row, until the feed has seen past it.
    dirty: HashMap<RowKey, u64>,
}

impl Ledger {
    pub fn write(&mut self, write: Write) {
        if let Some(source) = TABLES.iter().find(|source| source.table == write.table) {
            self.dirty.insert((source.table, write.id.clone()), self.sent + 1);
        }
        self.opened.get_or_insert_with(Instant::now);
        self.open.push(write);
        if self.is_full && self.open.len() > self.compact_at {
            self.compact();
        }
    }

    /// Keeps only the last write to each row, so that memory stays bounded by the size of the state.
    fn compact(&mut self) {
        let (mut seen, mut events) = (foldhash::HashSet::default(), 0);
        self.open.reverse();
        self.open.retain(|write| match &*write.table {
            "events" => {
                events += 1;
                events <= MAX_STRANDED_EVENTS
            }
            _ => seen.insert((write.table.clone(), write.id.clone())),
        });
        self.open.reverse();
        self.compact_at = 2 * self.open.len() + 10_000;
    }

    pub fn hold(&mut self, effect: Effect) {
        self.is_awaited |= !self.open.is_empty() && !matches!(effect, Effect::Event(_));
        self.held.push_back((self.sent + u64::from(!self.open.is_empty()), effect));
    }

    /// When the open batch is to go.
    pub fn deadline(&self) -> Option<Instant> {
        self.opened
            .filter(|_| !self.is_full)
            .map(|opened| if self.is_awaited { opened } else { opened + LINGER })
    }

    pub fn cut(&mut self, at: Time) -> Option<Batch> {
        self.opened.take()?;
        (self.sent, self.is_awaited) = (self.sent + 1, false);
        Some(Batch { number: self.sent, at, writes: std::mem::take(&mut self.open) })
    }

    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn set_durable(&mut self, number: u64) {
        self.durable = self.durable.max(number);
    }

    pub fn set_full(&mut self, failed: Option<u64>) {
        (self.is_full, self.failed) = (failed.is_some(), failed.unwrap_or(self.failed));
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    pub fn is_settled(&self) -> bool {
        self.open.is_empty() && self.durable.max(self.failed) >= self.sent
    }

    pub fn can_release(&self) -> bool {
        self.held.front().is_some_and(|(needs, _)| *needs <= self.durable || self.is_full)
    }

    /// The next effect that may happen, and whether what it waited for is durable. With nowhere to
    /// store, effects still happen: an alert is better heard than not.
    pub fn release(&mut self) -> Option<(Effect, bool)> {
        self.can_release()
            .then(|| self.held.pop_front())
            .flatten()
            .map(|(needs, effect)| (effect, needs <= self.durable))
    }

    pub fn held(&self) -> usize {
        self.held.len()
    }

    /// The batch with a write to this row that a snapshot taken after `committed` may not have seen.
    pub fn unseen_write(&self, key: &RowKey, committed: u64) -> Option<u64> {
        self.dirty.get(key).copied().filter(|&number| number > committed)
    }

    pub fn forget_seen(&mut self, committed: u64) {
        self.dirty.retain(|_, number| *number > committed);
        self.dirty.shrink_to(4096);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(id: &str) -> Write {
        Write { table: "alerts".into(), id: id.into(), row: None }
    }

    #[test]
    fn an_effect_waits_for_the_writes_before_it_and_no_others() {
        let mut ledger = Ledger::default();
        ledger.hold(Effect::Settle);
        ledger.write(write("a"));
        ledger.hold(Effect::Settle);
        let first = ledger.cut(Time::default()).unwrap().number;
        ledger.write(write("b"));
        assert!(matches!((ledger.release(), ledger.release()), (Some((_, true)), None)));
        ledger.set_durable(first);
        assert!(matches!(ledger.release(), Some((_, true))));
    }

    #[test]
    fn with_nowhere_to_store_effects_are_marked_and_memory_is_bounded() {
        let mut ledger = Ledger::default();
        ledger.set_full(Some(0));
        (0..100_000).for_each(|number| ledger.write(write(&(number % 7).to_string())));
        ledger.hold(Effect::Settle);
        assert!(matches!(ledger.release(), Some((_, false))));
        assert!(ledger.open.len() < 11_000 && ledger.deadline().is_none());
    }
}
