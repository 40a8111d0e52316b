//! The thread that runs the engine's [`Committer`] on the real journal.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use crossbeam_channel::{Receiver, Sender};
use mcx_engine::{Batch, Committer, News, WriterReport};

use super::{Gauges, JournalFile, bundles::bundle_events};
use crate::wake::Waker;

/// The most inputs that are taken before the journal is looked after.
const MAX_INPUTS: usize = 1024;

pub enum Input {
    Batch(Batch),
    Report(WriterReport),
}

pub struct Thread {
    committer: Committer<JournalFile>,
    inputs: Receiver<Input>,
    writer: Sender<Arc<Batch>>,
    engine: Waker<News>,
    gauges: Arc<Gauges>,
    started: Instant,
}

impl Thread {
    pub fn new(
        mut journal: JournalFile,
        inputs: Receiver<Input>,
        writer: Sender<Arc<Batch>>,
        engine: Waker<News>,
        gauges: Arc<Gauges>,
        started: Instant,
    ) -> Self {
        let recovered =
            journal.recover().inspect_err(|error| log::error!("cannot read the journal: {error}"));
        let recovered: Vec<_> = recovered.unwrap_or_default().into_iter().map(Arc::new).collect();
        recovered.iter().for_each(|batch| drop(writer.send(batch.clone())));
        Self {
            committer: Committer::new(journal, &recovered, started.elapsed()),
            inputs,
            writer,
            engine,
            gauges,
            started,
        }
    }

    pub fn run(&mut self) {
        loop {
            let now = self.started.elapsed();
            self.committer.advance(now).into_iter().for_each(|news| self.engine.send(news));
            self.gauges.recovered.store(self.committer.has_recovered(), SeqCst);
            self.gauges.journal_bytes.store(self.committer.journal().length(), SeqCst);
            let first = match self.committer.deadline(now) {
                Some(deadline) => self.inputs.recv_deadline(self.started + deadline).ok(),
                None => self.inputs.recv().ok(),
            };
            for input in first.into_iter().chain(self.inputs.try_iter().take(MAX_INPUTS)) {
                match input {
                    Input::Batch(batch) => {
                        let batch = Arc::new(bundle_events(batch));
                        self.committer.add(batch.clone(), self.started.elapsed());
                        let _ = self.writer.send(batch);
                    }
                    Input::Report(report) => self.committer.take_report(report),
                }
            }
        }
    }
}
