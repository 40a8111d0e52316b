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
        atomic::{AtomicBool, AtomicU64},
    },
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mcx_engine::{Batch, News, Pulse, Want};
use mcx_model::{Id, metrics::Sample};
use mcx_procedures::Position;
use mcx_wire::Uri;
use tokio::sync::mpsc;

pub use self::{connection::Database, journal::JournalFile, upkeep::Retention};
use crate::{host, wake};

/// So that a snapshot is read no faster than it is applied.
const MAX_NEWS_WAITING: usize = 64;
/// The heartbeat's thread writes only the latest of those that wait.
const MAX_BEATS_WAITING: usize = 16;

pub struct Settings {
    pub database: Database,
    pub retention: Retention,
    /// The node's name, and where the other nodes reach it.
    pub node: Id,
    pub node_uri: Option<Uri>,
}

/// What the threads tell each other and the metrics.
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

pub struct Postgres {
    pub news: Receiver<News>,
    pub gauges: Arc<Gauges>,
    batches: Sender<committer::Input>,
    wants: mpsc::UnboundedSender<Want>,
    positions: Sender<Vec<Position>>,
    beats: Sender<heartbeat::Beat>,
}

impl Postgres {
    /// Uptime counts from `started`.
    pub fn start(settings: &'static Settings, journal: JournalFile, started: Instant) -> io::Result<Self> {
        let (database, gauges) = (&settings.database, Arc::<Gauges>::default());
        let (tell, news) = wake::channel(bounded(MAX_NEWS_WAITING));
        let (batches, inputs) = unbounded();
        let (to_writer, unwritten) = unbounded();
        let (wants, wanted) = mpsc::unbounded_channel();
        let (positions, unsaved) = bounded(0);
        let (beats, due_beats) = bounded(MAX_BEATS_WAITING);

        let mut committer =
            committer::Thread::new(journal, inputs, to_writer, tell.clone(), gauges.clone(), started);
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
        let mut feed = feed::Feed::new(database, wanted, wants.clone(), tell, gauges.clone(), started);
        host::spawn("feed", move || connection::block_on(feed.run()))?;
        host::spawn("positions", move || {
            connection::block_on(positions::run(database, settings.retention, &unsaved))
        })?;
        host::spawn("heartbeat", move || connection::block_on(heartbeat::run(settings, &due_beats)))?;
        host::spawn("upkeep", move || connection::block_on(upkeep::run(database, settings.retention)))?;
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
    pub fn save_positions(&self, patience: Duration, take: impl FnOnce() -> Vec<Position>) {
        let mut select = crossbeam_channel::Select::new();
        select.send(&self.positions);
        if let Ok(turn) = select.select_timeout(patience) {
            let _ = turn.send(&self.positions, take());
        }
    }

    pub fn beat(&self, pulse: Pulse, is_news: bool, metrics: Vec<Sample>) {
        let _ = self.beats.try_send(heartbeat::Beat::Alive { pulse, is_news, metrics });
    }

    /// Tells the other nodes to take over now, and waits for that for at most `patience`.
    pub fn sign_off(&self, patience: Duration) {
        let (done, wait) = bounded(1);
        if self.beats.send_timeout(heartbeat::Beat::Stopped(done), patience).is_ok() {
            let _ = wait.recv_timeout(patience);
        }
    }
}
