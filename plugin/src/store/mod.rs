//! The engine's threads that talk to Postgres, each on a connection of its own so that none waits
//! for another.
//!
//! ```text
//! engine ── batches ──▶ committer ──▶ writer ──▶ Postgres ──▶ feed ── changes ──▶ engine
//!                           └──▶ journal, while Postgres does not answer
//! ```

mod backlog;
mod bundles;
mod committer;
mod connection;
mod feed;
mod gauges;
mod heartbeat;
mod journal;
mod positions;
mod row;
mod settings;
mod table;
mod upkeep;
mod writer;

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use mcx_engine::{Batch, Beat, News, Pulse, Want};
use mcx_model::metrics::Sample;
use mcx_procedures::Position;
use tokio::sync::mpsc;

pub use self::{
    connection::{Database, block_on},
    gauges::Gauges,
    journal::JournalFile,
    settings::Settings,
    upkeep::Retention,
};
use crate::{host, wake};

/// So that a snapshot is read no faster than it is applied.
const MAX_NEWS_WAITING: usize = 64;
/// The heartbeat's thread writes only the latest of those that wait.
const MAX_BEATS_WAITING: usize = 16;

pub struct Postgres {
    pub news: Receiver<News>,
    pub gauges: Arc<Gauges>,
    batches: Sender<committer::Input>,
    wants: mpsc::UnboundedSender<Want>,
    positions: Sender<Vec<Position>>,
    beats: Sender<heartbeat::Status>,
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
            connection::block_on(positions::run(database, settings.retention.position_hours > 0, &unsaved))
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

    pub fn beat(&self, pulse: Pulse, beat: Beat, metrics: Vec<Sample>) {
        let _ = self.beats.try_send(heartbeat::Status::Alive { pulse, beat, metrics });
    }

    /// Tells the other nodes to take over now, and waits for that for at most `patience`.
    pub fn sign_off(&self, patience: Duration) {
        let (done, wait) = bounded(1);
        if self.beats.send_timeout(heartbeat::Status::Stopped(done), patience).is_ok() {
            let _ = wait.recv_timeout(patience);
        }
    }
}
