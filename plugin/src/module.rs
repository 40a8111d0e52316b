//! What start-up makes, and every process inherits through the fork.

use std::{
    net::TcpListener,
    sync::{Mutex, OnceLock},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use mcx_engine::Hops;

use crate::{
    config::{Config, NextHop},
    host::{self, DispatcherSet, Outcome, Socket},
    link::{Link, Post},
    shared::{Acknowledgement, Shared},
    store::JournalFile,
};

pub struct Module {
    pub config: Config,
    pub send_socket: Option<Socket>,
    /// Present if the next hops come from there.
    pub dispatcher: Option<DispatcherSet>,
    pub shared: Shared,
    pub link: Link,
    pub started: Instant,
    /// Opened before Kamailio drops its privileges, and taken by the engine.
    pub handles: Mutex<Option<Handles>>,
}

pub struct Handles {
    pub journal: JournalFile,
    pub metrics: Option<TcpListener>,
}

pub static MODULE: OnceLock<Module> = OnceLock::new();

impl Module {
    pub fn new(parameter: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let config = Config::new(parameter)?;
        let find_socket = |text: &String| {
            Socket::find(text)
                .with_context(|| format!("parameter send_socket: Kamailio does not listen on {text:?}"))
        };
        let send_socket = config.send_socket.as_ref().map(find_socket).transpose()?;
        let dispatcher = match config.next_hop {
            NextHop::Dispatcher(set) => Some(DispatcherSet::bind(set).context("parameter next_hop")?),
            NextHop::List(_) => None,
        };
        let journal =
            JournalFile::open(&config.journal, config.journal_bytes).context("parameter journal")?;
        let metrics =
            config.metrics_listen.map(TcpListener::bind).transpose().context("parameter metrics_listen")?;
        let shared = Shared::new(host::shared_words(Shared::WORDS)?);
        Ok(Self {
            config,
            send_socket,
            dispatcher,
            shared,
            link: Link::new()?,
            started: Instant::now(),
            handles: Mutex::new(Some(Handles { journal, metrics })),
        })
    }

    /// The same in every process, whatever the wall clock does.
    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Call after adding to a shared queue.
    pub fn wake_engine(&self) {
        if self.shared.must_wake() {
            // If the link is full the engine is awake anyway.
            let _ = self.link.post(&Post::Doorbell);
        }
    }

    /// Gives the engine the final response to one of its requests, from whichever process has got it.
    pub fn pass_on_outcome(&self, Outcome { number, response, connection }: Outcome) {
        let post = if Hops::is_probe(number) {
            Post::Probed { number, status: response.status, connection }
        } else if response.is_success() && self.shared.acknowledgements.push(&Acknowledgement(number)) {
            return self.wake_engine();
        } else {
            Post::Outcome(number, response)
        };
        if let Err(error) = self.link.post(&post) {
            log::warn!("the outcome of a request was dropped, so it will be sent again: {error:#}");
        }
    }
}
