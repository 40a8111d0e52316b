//! What the store's threads tell each other and the metrics.

use std::sync::atomic::{AtomicBool, AtomicU64};

#[derive(Debug, Default)]
pub struct Gauges {
    /// The last batch that Postgres has.
    pub committed: AtomicU64,
    /// What the last run left in the journal has reached Postgres.
    pub recovered: AtomicBool,
    /// The last attempt to read from Postgres worked.
    pub is_following: AtomicBool,
    pub journal_bytes: AtomicU64,
}
