//! The batches that Postgres does not have yet, and how much of them to write at a time.
//!
//! A transaction that is too large for the link would time out again and again. So the size follows what
//! gets through. Alerts do not wait for their turn in a long backlog: they are written ahead of it, and
//! once more with their batch, which changes nothing.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use mcx_engine::Batch;
use mcx_procedures::Write;

const DEADLINE: Duration = Duration::from_secs(10);
/// The bounds of a transaction's size, in bytes.
const SMALLEST: usize = 16 << 10;
const LARGEST: usize = 4 << 20;
const FIRST: usize = 256 << 10;
/// What a transaction should take. An alert may have to wait for one.
const AIM: Duration = Duration::from_secs(1);
/// No link is waited for that carries fewer bytes a second.
const SLOWEST: usize = 4 << 10;
/// What a write has beyond its row, at a guess.
const OVERHEAD: usize = 100;

/// One transaction.
pub struct Portion {
    batches: Vec<Arc<Batch>>,
    /// Of those batches, only the writes about alerts.
    is_ahead: bool,
    pub bytes: usize,
    pub deadline: Duration,
}

impl Portion {
    pub fn writes(&self) -> impl Iterator<Item = &Write> {
        let all = self.batches.iter().flat_map(|batch| &batch.writes);
        all.filter(|write| !self.is_ahead || is_about_alert(write))
    }

    /// The batches that it completes.
    pub fn completes(&self) -> &[Arc<Batch>] {
        if self.is_ahead { &[] } else { &self.batches }
    }
}

pub struct Backlog {
    batches: VecDeque<Arc<Batch>>,
    /// How many of the first batches have had their alerts written ahead.
    ahead: usize,
    size: usize,
    /// How many transactions in a row have timed out.
    timeouts: u32,
    /// The first batch has waited in vain for a lock.
    is_blocked: bool,
}

/// Why a transaction has failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    TimedOut,
    /// Somebody holds a lock on one of its rows. More time would not help.
    Blocked,
    Other,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { batches: VecDeque::new(), ahead: 0, size: FIRST, timeouts: 0, is_blocked: false }
    }
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    pub fn extend(&mut self, batches: impl IntoIterator<Item = Arc<Batch>>) {
        self.batches.extend(batches);
    }

    pub fn next(&mut self) -> Portion {
        let in_order = self.portion(0, false);
        let is_behind = in_order.batches.len() < self.batches.len()
            || in_order.bytes > self.size
            || self.timeouts > 0
            || self.is_blocked;
        if !is_behind {
            return in_order;
        }
        let alerts = self.portion(self.ahead, true);
        if alerts.bytes > 0 {
            return alerts;
        }
        self.ahead = self.batches.len();
        in_order
    }

    /// As many batches from `first` on as fit, and at least one: a batch is stored whole or not at all.
    fn portion(&self, first: usize, is_ahead: bool) -> Portion {
        let (mut batches, mut bytes) = (Vec::new(), 0);
        for batch in self.batches.range(first..) {
            let writes = batch.writes.iter().filter(|write| !is_ahead || is_about_alert(write));
            let more: usize =
                writes.map(|write| OVERHEAD + write.row.as_ref().map_or(0, |row| row.get().len())).sum();
            if bytes > 0 && bytes + more > self.size {
                break;
            }
            bytes += more;
            batches.push(batch.clone());
        }
        // A batch that is too large gets twice the time at each attempt, up to what the slowest link needs.
        let longest = DEADLINE + Duration::from_secs((bytes.saturating_sub(self.size) / SLOWEST) as u64);
        let deadline = DEADLINE * bytes.div_ceil(LARGEST).max(1) as u32 * 2u32.pow(self.timeouts.min(10));
        Portion { batches, is_ahead, bytes, deadline: deadline.min(longest) }
    }

    pub fn written(&mut self, portion: &Portion, took: Duration) {
        if took > AIM {
            let fits = portion.bytes as f64 * AIM.div_duration_f64(took);
            self.size = (fits as usize).clamp(SMALLEST, self.size);
        } else if took < AIM / 2 {
            self.size = self.size.max(2 * portion.bytes).min(LARGEST);
        }
        if portion.is_ahead {
            self.ahead += portion.batches.len();
        } else {
            self.batches.drain(..portion.batches.len());
            (self.ahead, self.timeouts) = (self.ahead.saturating_sub(portion.batches.len()), 0);
            self.is_blocked = false;
        }
    }

    /// After an outage the link may be another, so the size starts small again.
    pub fn failed(&mut self, portion: &Portion, failure: Failure) {
        self.size = self.size.min(FIRST);
        self.is_blocked |= failure == Failure::Blocked;
        if failure == Failure::TimedOut {
            self.size = self.size.min(portion.bytes / 4).max(SMALLEST);
            self.timeouts = self.timeouts.saturating_add(1);
        }
    }
}

/// An alert, its end, or the event or the order that tells of either.
fn is_about_alert(write: &Write) -> bool {
    let has_type = |kind: &str| write.row.as_ref().is_some_and(|row| row.get().starts_with(kind));
    match &*write.table {
        "alerts" | "withdrawals" => true,
        // A dispatcher waits for this outcome.
        "orders" => {
            has_type(r#"{"order":{"action":"raise-alert"#) || has_type(r#"{"order":{"action":"cancel-alert""#)
        }
        "events" => has_type(r#"{"type":"alert.raised""#) || has_type(r#"{"type":"alert.cancelled""#),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn batch(table: &str, id: usize, bytes: usize) -> Arc<Batch> {
        let write = json!({"table": table, "id": id.to_string(), "row": {"a": "x".repeat(bytes)}});
        Arc::new(
            serde_json::from_str(&json!({"at": "2026-03-01T08:00:00Z", "writes": [write]}).to_string())
                .unwrap(),
        )
    }

    /// Writes it all over a link of so many bytes a second. Gives when each row first arrived.
    fn drain(backlog: &mut Backlog, rate: usize) -> Vec<(String, Duration)> {
        let (mut now, mut arrived) = (Duration::ZERO, Vec::new());
        while !backlog.is_empty() {
            assert!(now < Duration::from_secs(3600), "it makes no progress");
            let portion = backlog.next();
            let took = Duration::from_secs_f64(portion.bytes as f64 / rate as f64);
            now += took.min(portion.deadline);
            if took > portion.deadline {
                backlog.failed(&portion, Failure::TimedOut);
                continue;
            }
            arrived.extend(portion.writes().map(|write| (write.table.to_string(), now)));
            backlog.written(&portion, took);
        }
        arrived
    }

    #[test]
    fn an_alert_at_the_end_of_a_long_backlog_goes_first_and_all_follows() {
        for rate in [8_000, 500_000, 100_000_000] {
            let mut backlog = Backlog::default();
            backlog
                .extend((0..1000).map(|id| batch("deliveries", id, 10_000)).chain([batch("alerts", 0, 500)]));
            let arrived = drain(&mut backlog, rate);
            assert!(arrived[0].0 == "alerts" && arrived[0].1 < Duration::from_secs(1), "{rate}");
            assert_eq!(arrived.len(), 1002, "{rate}");
        }
    }

    #[test]
    fn one_batch_that_needs_minutes_gets_them() {
        let mut backlog = Backlog::default();
        backlog.extend([batch("deliveries", 0, 10_000_000)]);
        assert_eq!(drain(&mut backlog, 50_000).len(), 1);
    }

    #[test]
    fn a_lock_lets_alerts_go_ahead_and_earns_no_more_time() {
        let mut backlog = Backlog::default();
        backlog.extend([batch("deliveries", 0, 1_000_000)]);
        for _ in 0..5 {
            let portion = backlog.next();
            assert_eq!(portion.deadline, DEADLINE);
            backlog.failed(&portion, Failure::Blocked);
        }
        backlog.extend([batch("alerts", 0, 500)]);
        assert!(backlog.next().writes().map(|write| &*write.table).eq(["alerts"]));
    }

    #[test]
    fn with_no_backlog_nothing_is_written_twice() {
        let mut backlog = Backlog::default();
        backlog.extend([batch("alerts", 0, 500), batch("deliveries", 0, 500)]);
        assert_eq!(drain(&mut backlog, 500_000).len(), 2);
    }
}
