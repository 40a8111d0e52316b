//! The engine's threads that talk to Postgres, each on a connection of its own so that none waits
//! for another.
//!
//! ```text
//! engine ── batches ──▶ committer ──▶ writer ──▶ Postgres ──▶ feed ── changes ──▶ engine
//!                           └──▶ journal, while Postgres does not answer
//! ```

mod committer;
mod connection;
mod feed;
mod heartbeat;
mod journal;
mod positions;
mod table;
mod upkeep;
mod writer;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicI64, AtomicU64},
    },
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mcx_model::metrics::Sample;
use mcx_procedures::{Change, Peers, Position, Write};
use mcx_wire::Time;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

pub use self::{connection::Database, journal::Journal, upkeep::Retention};
use crate::{config::Config, host, wake};

/// Writes that are stored together or not at all.
#[derive(Debug, Serialize, Deserialize)]
pub struct Batch {
    /// Counts from 1 in each run; 0 if it was recovered from the journal.
    #[serde(skip)]
    pub number: u64,
    pub at: Time,
    pub writes: Vec<Write>,
}

/// A table and an id.
pub type RowKey = (&'static str, String);

/// What the store tells the engine.
pub enum News {
    /// Batches up to this number will survive a crash.
    Durable(u64),
    /// Batches up to this number are in neither Postgres nor the journal, and no more can be taken.
    Full(u64),
    /// Nothing is waiting for Postgres any more.
    CaughtUp,
    /// Part of the first snapshot.
    Loading(Vec<Change>),
    /// The first snapshot is complete; these other nodes are alive.
    Loaded(Peers),
    /// The log of changes cannot be followed any more: forget everything and ask for [`Want::Load`].
    Lost,
    /// Rows as they were when the batches up to `committed` had been written.
    Changed { committed: u64, rows: Vec<(RowKey, Change)>, positions: Vec<Change>, peers: Option<Peers> },
}

/// What the engine asks of the feed.
pub enum Want {
    /// A snapshot of everything, once the batches up to this number are written.
    Load(u64),
    /// These rows again, once the batches up to this number are written.
    Rows(u64, Vec<RowKey>),
    /// A look at the log now.
    Poll,
}

/// What the threads tell each other and the metrics.
#[derive(Debug, Default)]
pub struct Gauges {
    /// The last batch that Postgres has.
    pub committed: AtomicU64,
    /// When that batch was cut, or else when the node started, in microseconds since 1970.
    pub committed_at: AtomicI64,
    /// What the last run left in the journal has reached Postgres.
    pub recovered: AtomicBool,
    /// Writes have failed, or have not been answered for a second.
    pub isolated: AtomicBool,
    /// The last attempt to read from Postgres worked.
    pub is_following: AtomicBool,
    pub journal_bytes: AtomicU64,
}

pub struct Store {
    pub news: Receiver<News>,
    pub gauges: Arc<Gauges>,
    batches: Sender<committer::Input>,
    wants: mpsc::UnboundedSender<Want>,
    positions: Sender<Vec<Position>>,
    beats: Sender<heartbeat::Beat>,
}

impl Store {
    pub fn start(config: &'static Config, journal: Journal) -> io::Result<Self> {
        let (database, node, gauges) = (
            &config.database,
            &config.settings.node,
            Arc::new(Gauges {
                committed_at: chrono::Utc::now().timestamp_micros().into(),
                ..Gauges::default()
            }),
        );
        // Bounded, so that a snapshot is read no faster than it is applied.
        let (tell, news) = wake::channel(bounded(64));
        let (batches, inputs) = unbounded();
        let (to_writer, unwritten) = unbounded();
        let (wants, wanted) = mpsc::unbounded_channel();
        let (positions, unsaved) = bounded(0);
        let (beats, due_beats) = bounded(1);

        let mut committer =
            committer::Committer::new(journal, inputs, to_writer, tell.clone(), gauges.clone());
        host::spawn("committer", move || committer.run())?;
        let mut writer = writer::Writer::new(
            database,
            unwritten,
            batches.clone(),
            tell.clone(),
            wants.clone(),
            gauges.clone(),
        );
        host::spawn("writer", move || connection::block_on(writer.run()))?;
        let mut feed = feed::Feed::new(database, node, wanted, wants.clone(), tell, gauges.clone());
        host::spawn("feed", move || connection::block_on(feed.run()))?;
        host::spawn("positions", move || {
            connection::block_on(positions::run(database, config.retention, &unsaved))
        })?;
        host::spawn("heartbeat", move || connection::block_on(heartbeat::run(config, &due_beats)))?;
        host::spawn("upkeep", move || connection::block_on(upkeep::run(database, config.retention)))?;
        Ok(Self { news, gauges, batches, wants, positions, beats })
    }

    // The threads never end, so none of these sends can fail for want of a receiver.

    pub fn commit(&self, batch: Batch) {
        let _ = self.batches.send(committer::Input::Batch(batch));
    }

    pub fn want(&self, want: Want) {
        let _ = self.wants.send(want);
    }

    /// Hands over what `take` gives, if the last positions have been written. Until then they stay
    /// with the engine, where newer ones replace them.
    pub fn save_positions(&self, patience: std::time::Duration, take: impl FnOnce() -> Vec<Position>) {
        let mut select = crossbeam_channel::Select::new();
        select.send(&self.positions);
        if let Ok(turn) = select.select_timeout(patience) {
            let _ = turn.send(&self.positions, take());
        }
    }

    pub fn beat(&self, metrics: Vec<Sample>) {
        let _ = self.beats.try_send(heartbeat::Beat::Alive(metrics));
    }

    /// Tells the other nodes to take over now, and waits for that for at most `patience`.
    pub fn sign_off(&self, patience: std::time::Duration) {
        let (done, wait) = bounded(1);
        if self.beats.send_timeout(heartbeat::Beat::Stopped(done), patience).is_ok() {
            let _ = wait.recv_timeout(patience);
        }
    }
}
