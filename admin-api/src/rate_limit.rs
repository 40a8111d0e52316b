//! Limits each caller's requests a second.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

/// A caller may be this far ahead of its rate.
const BURST: Duration = Duration::from_secs(5);
/// With more callers than this on record, those that have caught up are forgotten.
const KEPT_CALLERS: usize = 1024;

/// The time up to which each caller has spent its allowance.
#[derive(Default)]
pub struct RateLimit(Mutex<HashMap<String, Instant>>);

impl RateLimit {
    pub fn allows(&self, caller: &str, per_second: u32) -> bool {
        let (mut spent, now) = (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        if spent.len() > KEPT_CALLERS {
            spent.retain(|_, until| *until > now);
        }
        let until = spent.entry(caller.to_owned()).or_insert(now);
        let next = now.max(*until) + Duration::from_secs(1) / per_second;
        if next > now + BURST {
            return false;
        }
        *until = next;
        true
    }
}
