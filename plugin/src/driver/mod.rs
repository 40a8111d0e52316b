//! The engine's process: runs the engine's turns on Kamailio and Postgres, and sleeps in between.

mod inbox;
mod kamailio;
mod keys;
mod names;
mod resolver;
mod sender;
mod status;

use std::{
    hash::{BuildHasher, RandomState},
    sync::PoisonError,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use mcx_engine::{Capacity, Engine};

use self::{inbox::Inbox, kamailio::Kamailio, sender::Sender};
use crate::{
    host,
    module::{Handles, Module},
    store::Postgres,
};

/// While items keep coming, the shared queues are looked at this often instead of being rung for each.
const SHARED_POLL: Duration = Duration::from_millis(2);
/// The longest sleep, which bounds how late a signal or another thread's log line is noticed.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const METRICS_INTERVAL: Duration = Duration::from_secs(1);
/// How long each step of stopping may wait for Postgres.
const STOP_PATIENCE: Duration = Duration::from_millis(500);
/// What is pending may have to go to the journal instead, which takes longer.
const STORE_PATIENCE: Duration = Duration::from_secs(2);

struct Driver {
    engine: Engine,
    host: Kamailio,
    next_metrics: Duration,
}

pub fn run(module: &'static Module) {
    match Driver::start(module) {
        Ok(mut driver) => {
            while !host::is_terminating() {
                if host::guarded(|| driver.turn()).is_none() {
                    std::thread::sleep(SHARED_POLL);
                }
            }
            driver.stop();
        }
        // Ending would take the host down with it. The workers answer 503.
        Err(error) => {
            log::error!("the engine cannot start: {error:#}");
            while !host::is_terminating() {
                std::thread::sleep(LONGEST_SLEEP);
            }
        }
    }
}

impl Driver {
    fn start(module: &'static Module) -> Result<Self> {
        let handles = module.handles.lock().unwrap_or_else(PoisonError::into_inner).take();
        let Handles { journal, metrics } = handles.context("it has been started before")?;
        let mut rng =
            fastrand::Rng::with_seed(RandomState::new().hash_one((std::process::id(), Instant::now())));
        keys::start(module)?;
        let config = &module.config;
        let (inbox, postgres) =
            (Inbox::start(&module.link, metrics)?, Postgres::start(&config.store, journal, module.started)?);
        let host = Kamailio::new(module, inbox, postgres, Sender::start(module, rng.fork())?, rng.fork());
        let capacity =
            Capacity { write_queue: host.sender.write_queue(), memory: host::free_shared_memory() };
        let engine =
            Engine::new(&host, config.settings.clone(), config.store.node_uri.clone(), capacity, rng.u64(..));
        Ok(Self { engine, host, next_metrics: Duration::ZERO })
    }

    fn turn(&mut self) {
        let began = self.host.module.uptime();
        let due = self.engine.turn(&mut self.host);
        self.host.sender.advance(began);
        for (query, socket) in self.host.take_queries() {
            self.host.inbox.answer(socket, status::answer(&self.engine, &self.host, &query));
        }
        let module = self.host.module;
        if self.next_metrics <= module.uptime() {
            self.next_metrics = module.uptime() + METRICS_INTERVAL;
            self.host.inbox.publish(status::samples(&self.engine, &self.host));
        }
        host::flush_log();
        let is_polling = self.host.has_taken_shared() || !module.shared.fall_asleep();
        let longest = if is_polling { SHARED_POLL } else { LONGEST_SLEEP };
        if !self.host.has_mail() {
            std::thread::park_timeout(due.saturating_sub(module.uptime()).min(longest));
        }
    }

    /// Stores what is pending. The host's other processes are gone, perhaps with locks held, so
    /// nothing more is sent.
    fn stop(&mut self) {
        self.engine.wind_down(&mut self.host);
        let deadline = Instant::now() + STORE_PATIENCE;
        while !self.engine.has_stored_all(&mut self.host) && Instant::now() < deadline {
            std::thread::park_timeout(SHARED_POLL);
        }
        let postgres = &self.host.postgres;
        // The second turn comes when the first batch has been written.
        postgres.save_positions(STOP_PATIENCE, || self.engine.take_positions());
        postgres.save_positions(STOP_PATIENCE, Vec::new);
        postgres.sign_off(STOP_PATIENCE);
        host::flush_log();
    }
}
