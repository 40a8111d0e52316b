//! A rate limit for each identity, so that one client cannot starve the others.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Key;

/// Each word is the uptime, in microseconds, up to which the identities that share it have spent
/// their allowance.
pub struct Throttle(pub(super) &'static [AtomicU64]);

#[derive(Debug, Clone, Copy)]
pub struct Rate {
    pub per_second: u64,
    pub burst: u64,
}

impl Throttle {
    pub(super) const WORDS: usize = 1 << 18;

    /// Whether one more request is within the rate. Each `class` has an
    /// allowance of its own.
    pub fn allows(&self, key: Key, class: u64, now: u64, rate: Rate) -> bool {
        let cost = 1_000_000 / rate.per_second;
        let limit = now + cost * rate.burst;
        let spend = |spent: u64| Some(spent.max(now) + cost).filter(|&spent| spent <= limit);
        self.0[((key.0 >> 3) + class) as usize % self.0.len()].fetch_update(Relaxed, Relaxed, spend).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_its_burst_and_rate_and_costs_others_nothing() {
        let throttle = Throttle(super::super::zeroed(64));
        let passed = |key: u64, now| {
            (0..1000)
                .filter(|_| throttle.allows(Key(key << 3), 0, now, Rate { per_second: 10, burst: 20 }))
                .count()
        };
        assert_eq!([passed(1, 9_000_000), passed(1, 10_000_000), passed(2, 10_000_000)], [20, 10, 20]);
    }
}
