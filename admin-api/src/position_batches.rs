//! The positions that nodes have written in batches, which may be newer than the clients' rows in `positions`.
//!
//! Each batch is read once, and the newest position of each client is kept.

use std::{
    collections::HashSet,
    sync::{
        PoisonError, RwLock,
        atomic::{AtomicI64, Ordering},
    },
};

use chrono::{DateTime, TimeDelta, Utc};
use mcx_model::positions::{self, Key, Newest, Stored};
use sea_orm::ConnectionTrait;
use serde::Deserialize;
use tokio::sync::Mutex;

use crate::{
    database::{row, sql},
    error::{Problem, Result},
};

/// Each has up to half a megabyte.
const BATCHES_PER_QUERY: usize = 16;
/// A position that is this much older than the oldest batch has long been in its row.
const FOLDED_AFTER: TimeDelta = TimeDelta::hours(1);

#[derive(Default)]
pub struct PositionBatches {
    progress: Mutex<Progress>,
    newest: RwLock<Newest>,
    /// How far Postgres's clock is ahead of this host's.
    ahead_ms: AtomicI64,
}

#[derive(Default)]
struct Progress {
    /// When this changes, the ids of batches may be given out again.
    history: String,
    read: HashSet<i64>,
    /// When the oldest batch was written, as of the last clearing out.
    cleared_until: DateTime<Utc>,
}

#[derive(Deserialize)]
struct Contents {
    history: String,
    ids: HashSet<i64>,
    oldest: DateTime<Utc>,
    now: DateTime<Utc>,
}

impl PositionBatches {
    /// Reads the new batches. Call it before reading rows, so that nothing is missed which is folded meanwhile.
    pub async fn catch_up(&self, database: &impl ConnectionTrait) -> Result<()> {
        let mut progress = self.progress.lock().await;
        let query = "SELECT json_build_object('history', history(), 'ids', coalesce(array_agg(id), '{}'),
            'oldest', least(min(written_at), now()), 'now', clock_timestamp()) FROM position_batches";
        let Contents { history, ids, oldest, now } = row(database, sql(query, []))
            .await?
            .ok_or_else(|| Problem::internal("the batches cannot be listed"))?;
        self.ahead_ms.store((now - Utc::now()).num_milliseconds(), Ordering::Relaxed);
        if progress.history != history {
            *progress = Progress { history, cleared_until: oldest, ..Progress::default() };
            self.change(|newest| newest.0.clear());
        }
        if oldest > progress.cleared_until + FOLDED_AFTER {
            progress.cleared_until = oldest;
            self.change(|newest| newest.0.retain(|_, stored| stored.received + FOLDED_AFTER > oldest));
        }
        progress.read.retain(|id| ids.contains(id));
        for unread in Vec::from_iter(ids.difference(&progress.read).copied()).chunks(BATCHES_PER_QUERY) {
            let query =
                sql("SELECT packed FROM position_batches WHERE id = ANY ($1)", [unread.to_vec().into()]);
            for batch in database.query_all_raw(query).await? {
                let packed: Vec<u8> = batch.try_get_by_index(0)?;
                self.change(|newest| newest.add(positions::unpack(&packed), now));
            }
            progress.read.extend(unread);
        }
        Ok(())
    }

    /// By Postgres's clock, against which the nodes too tell a position that lies in the future.
    fn now(&self) -> DateTime<Utc> {
        Utc::now() + TimeDelta::milliseconds(self.ahead_ms.load(Ordering::Relaxed))
    }

    fn change(&self, change: impl FnOnce(&mut Newest)) {
        change(&mut self.newest.write().unwrap_or_else(PoisonError::into_inner));
    }

    /// The position of the client whose row has `key` and says `row`.
    pub fn or_row(&self, key: Key, row: Stored) -> Stored {
        self.newest.read().unwrap_or_else(PoisonError::into_inner).or_row(key, row, self.now())
    }

    /// Whether a row with this `key`, and a position of that time, is out of date.
    pub fn has_newer(&self, key: Key, received: DateTime<Utc>) -> bool {
        let newest = self.newest.read().unwrap_or_else(PoisonError::into_inner);
        newest.0.get(&key).is_some_and(|held| positions::is_newer(held.received, received, self.now()))
    }

    /// The clients whose newest position in the batches passes `test`.
    pub fn keys_where(&self, test: impl Fn(&Stored) -> bool) -> Vec<Key> {
        let newest = self.newest.read().unwrap_or_else(PoisonError::into_inner);
        newest.0.iter().filter(|(_, stored)| test(stored)).map(|(key, _)| *key).collect()
    }
}
