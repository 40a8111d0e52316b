//! `mcx.so`, a module for a stock Kamailio.
//!
//! SIP workers classify, parse and authorise ([`worker`]). One process of the module's own runs the
//! engine ([`driver`]), which decides from memory, and its [`store`] threads talk to Postgres. No worker
//! ever waits for either. All `unsafe` is in [`host`].
// A test executable has no host, so it leaves out the entry points that everything hangs from.
#![cfg_attr(test, allow(dead_code))]

mod config;
mod driver;
#[allow(unsafe_code)]
mod host;
mod link;
mod shared;
mod store;
mod wake;
mod worker;

use std::{
    net::TcpListener,
    sync::{Mutex, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};

use crate::{config::Config, link::Link, shared::Shared, store::JournalFile};

/// For the module's own allocations only. The C library's allocator took an eighth of a fan-out's CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// What start-up makes, and every process inherits through the fork.
struct Module {
    config: Config,
    shared: Shared,
    link: Link,
    started: Instant,
    /// Opened before Kamailio drops its privileges, and taken by the engine.
    handles: Mutex<Option<(JournalFile, Option<TcpListener>)>>,
}

static MODULE: OnceLock<Module> = OnceLock::new();

impl Module {
    fn new(parameter: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let config = Config::new(parameter)?;
        let journal =
            JournalFile::open(&config.journal, config.journal_bytes).context("parameter journal")?;
        let metrics =
            config.metrics_listen.map(TcpListener::bind).transpose().context("parameter metrics_listen")?;
        let shared = Shared::new(host::shared_words(Shared::WORDS)?);
        Ok(Self {
            config,
            shared,
            link: Link::new()?,
            started: Instant::now(),
            handles: Mutex::new(Some((journal, metrics))),
        })
    }

    /// The same in every process, whatever the wall clock does.
    fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Call after adding to a shared queue.
    fn wake_engine(&self) {
        if self.shared.must_wake() {
            // If the link is full the engine is awake anyway.
            let _ = self.link.post(&link::Post::Doorbell);
        }
    }
}
