//! The engine: feeds the procedures, and carries out their effects.

mod clock;
mod inbox;
mod ledger;
mod pacer;
mod sending;
mod status;

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        PoisonError,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::{Duration, Instant},
};

use foldhash::HashMap;
use mcx_model::Services;
use mcx_procedures::{Change, Cluster, Effect, Peers, Server, Slot, Ticket};
use mcx_wire::{Refusal, Response, Service, Time, Uri, request::Kind};

use self::{
    clock::Clock,
    inbox::{Inbox, Letter},
    ledger::Ledger,
    pacer::Pacer,
    status::Tally,
};
use crate::{
    Module, host,
    link::Post,
    shared::{Acknowledgement, Key, Report},
    store::{News, RowKey, Store, Want},
};

/// While items keep coming, the shared queues are looked at this often instead of being rung for each.
const REPORT_POLL: Duration = Duration::from_millis(2);
/// The most that one turn takes from a shared queue.
const SHARE: usize = 512;
/// With more effects waiting, work that is not urgent adds none: an alert would queue behind them.
const CONGESTION: usize = 512;
/// How often positions are written behind. Every second tick is a heartbeat.
const TICK: Duration = Duration::from_millis(500);
/// The longest sleep, which bounds how late a signal or another thread's log line is noticed.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
/// If the engine does not renew its promise for this long, the workers answer 503 by themselves.
const PROMISE: Duration = Duration::from_secs(10);

struct Engine {
    module: &'static Module,
    server: Server,
    is_loaded: bool,
    cluster: Cluster,
    clock: Clock,
    rng: fastrand::Rng,
    inbox: Inbox,
    store: Store,
    ledger: Ledger,
    pacer: Pacer,
    /// What a fan-out leaves of the host's shared memory, and when it last said that it had to.
    memory_reserve: usize,
    warned_of_memory: Option<Instant>,
    /// Who the keys in the shared table stand for, and their slot in each service.
    admitted: HashMap<Key, (Uri, [Slot; 3])>,
    /// Marks that the script made while the node was loading.
    early: Vec<Letter>,
    /// Keeps the requests of a server that has been replaced from being taken for its successor's.
    epoch: u64,
    tally: Tally,
    ticks: u64,
    next_tick: Instant,
}

pub fn run(module: &'static Module) {
    let start = || -> anyhow::Result<Engine> {
        let handles = module.handles.lock().unwrap_or_else(PoisonError::into_inner).take();
        let (journal, listener) = handles.ok_or_else(|| anyhow::anyhow!("it has been started before"))?;
        let mut rng =
            fastrand::Rng::with_seed(RandomState::new().hash_one((std::process::id(), Instant::now())));
        let mut clock = Clock::new();
        Ok(Engine {
            module,
            server: Server::new(module.config.settings.clone(), rng.u64(..), clock.now()).loading(),
            is_loaded: false,
            cluster: Cluster::default(),
            clock,
            rng,
            inbox: Inbox::start(&module.link, listener)?,
            store: Store::start(&module.config, journal)?,
            ledger: Ledger::default(),
            pacer: Pacer::new(sending::write_queue(&module.config.next_hop)),
            memory_reserve: host::free_shared_memory() / 4,
            warned_of_memory: None,
            admitted: HashMap::default(),
            early: Vec::new(),
            epoch: 0,
            tally: Tally::default(),
            ticks: 0,
            next_tick: Instant::now(),
        })
    };
    match start() {
        Ok(mut engine) => {
            while !host::is_terminating() {
                if host::guarded(|| engine.turn()).is_none() {
                    std::thread::sleep(REPORT_POLL);
                }
            }
            engine.stop();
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

impl Engine {
    /// Takes a bounded share of each kind of work, the most urgent first, then waits for more.
    fn turn(&mut self) {
        for _ in 0..64 {
            let Ok(news) = self.store.news.try_recv() else { break };
            self.take_news(news);
        }
        let acknowledgements = self.take_acknowledgements();
        for (letters, most) in [(self.inbox.urgent.clone(), 64), (self.inbox.ordinary.clone(), 256)] {
            letters.try_iter().take(most).for_each(|letter| self.take_letter(letter));
        }
        let reports = self.take_reports();
        let mut wake = Instant::now() + LONGEST_SLEEP;
        if self.is_loaded {
            self.watch_isolation();
            let now = self.clock.now();
            self.server.set_congested(self.ledger.held() + self.pacer.len() > CONGESTION);
            if let Some(due) = self.server.advance(now) {
                wake = wake.min(Instant::now() + (due - now).to_std().unwrap_or_default().min(LONGEST_SLEEP));
            }
        }
        self.collect();
        if self.ledger.deadline().is_some_and(|deadline| deadline <= Instant::now()) {
            self.flush();
        }
        for _ in 0..64 {
            let Some((effect, is_durable)) = self.ledger.release() else { break };
            self.perform(effect, is_durable);
            wake = Instant::now();
        }
        if self.send_paced() {
            wake = Instant::now();
        }
        if self.next_tick <= Instant::now() {
            self.tick();
        }
        host::flush_log();
        let taken = reports.max(acknowledgements);
        if taken > 0 || !self.module.shared.fall_asleep() {
            wake = wake.min(Instant::now() + if taken < SHARE { REPORT_POLL } else { Duration::ZERO });
        }
        let deadlines = self.ledger.deadline().into_iter().chain(self.pacer.deadline());
        self.wait(deadlines.fold(wake.min(self.next_tick), Instant::min));
    }

    fn wait(&self, until: Instant) {
        if self.store.news.is_empty() && self.inbox.urgent.is_empty() && self.inbox.ordinary.is_empty() {
            std::thread::park_timeout(until.saturating_duration_since(Instant::now()));
        }
    }

    fn take_news(&mut self, news: News) {
        match news {
            News::Durable(number) => self.ledger.set_durable(number),
            News::Full(number) => self.ledger.set_full(Some(number)),
            News::CaughtUp => self.ledger.set_full(None),
            News::Lost => {
                self.start_afresh();
                self.flush();
                self.store.want(Want::Load(self.ledger.sent()));
            }
            News::Loading(changes) if changes.is_empty() => self.start_afresh(),
            News::Loading(changes) => self.apply(changes),
            News::Loaded(peers) => {
                self.set_cluster(peers, None);
                self.server.start();
                self.is_loaded = true;
                std::mem::take(&mut self.early).into_iter().for_each(|letter| self.take_letter(letter));
                self.collect();
                self.tick_now();
                log::info!("node {} is serving", self.module.config.settings.node);
            }
            News::Changed { committed, rows, positions, peers } if self.is_loaded => {
                self.take_changes(committed, rows, positions, peers)
            }
            News::Changed { .. } => {}
        }
    }

    fn take_changes(
        &mut self,
        committed: u64,
        rows: Vec<(RowKey, Change)>,
        positions: Vec<Change>,
        peers: Option<Peers>,
    ) {
        // A row that this node has written since may be newer here than there. It is read again later.
        self.collect();
        let (mut fresh, mut again, mut needed) = (Vec::new(), Vec::new(), 0);
        for (key, change) in rows {
            match self.ledger.unseen_write(&key, committed) {
                Some(number) => {
                    needed = needed.max(number);
                    again.push(key);
                }
                None => fresh.push(change),
            }
        }
        if !again.is_empty() {
            self.store.want(Want::Rows(needed, again));
        }
        if let Some(peers) = peers {
            self.ledger.forget_seen(committed);
            self.set_cluster(peers, self.cluster.isolated_since);
        }
        self.apply(fresh.into_iter().chain(positions));
    }

    fn apply(&mut self, changes: impl IntoIterator<Item = Change>) {
        let now = self.clock.now();
        for change in changes {
            host::guarded(|| self.server.apply(change, now));
        }
        self.collect();
    }

    fn start_afresh(&mut self) {
        self.collect();
        self.module.shared.ready_until.store(0, Relaxed);
        self.admitted.drain().for_each(|(key, _)| self.module.shared.admissions.set(key, Services::NONE));
        self.server =
            Server::new(self.module.config.settings.clone(), self.rng.u64(..), self.clock.now()).loading();
        (self.is_loaded, self.cluster, self.epoch) = (false, Cluster::default(), self.epoch + (1 << 48));
    }

    fn watch_isolation(&mut self) {
        let gauges = &self.store.gauges;
        let since = Time::from_timestamp_micros(gauges.committed_at.load(SeqCst))
            .filter(|_| gauges.isolated.load(SeqCst));
        if since != self.cluster.isolated_since {
            self.set_cluster(self.cluster.peers.clone(), since);
        }
    }

    fn set_cluster(&mut self, peers: Peers, isolated_since: Option<Time>) {
        if peers != self.cluster.peers {
            log::info!("the other nodes are now {:?}", peers.keys());
        }
        self.cluster = Cluster { peers, isolated_since };
        self.server.set_cluster(self.cluster.clone());
    }

    fn take_letter(&mut self, (post, socket): Letter) {
        let now = self.clock.now();
        match post {
            Post::Request(ticket, request) => {
                let service = request.service;
                let is_vital = request.kind.is_urgent() || matches!(request.kind, Kind::Report(_));
                if !self.is_loaded {
                    self.refuse(ticket, service, &Refusal::Unavailable("the node has not loaded its data"));
                } else if self.ledger.is_full() && !is_vital {
                    self.refuse(ticket, service, &NOWHERE_TO_STORE);
                } else if host::guarded(|| self.server.handle(ticket, *request, now)).is_none() {
                    // The panic may have come after the answer was decided.
                    let effects = self.server.take_effects();
                    if !effects
                        .iter()
                        .any(|effect| matches!(effect, Effect::Reply(answered, _) if *answered == ticket))
                    {
                        self.refuse(ticket, service, &Refusal::Internal);
                    }
                    effects.into_iter().for_each(|effect| self.file(effect));
                }
            }
            Post::Outcome(number, response) => {
                self.tally.count_outcome(&response);
                self.pacer.landed(number);
                if let Some(number) = number.checked_sub(self.epoch) {
                    self.server.handle_outcome(number, response, now);
                }
            }
            Post::Mark(service, group, mark) if self.is_loaded => {
                self.server.mark_group(service, &group, mark, now)
            }
            Post::Mark(..) if self.early.len() < 10_000 => self.early.push((post, None)),
            Post::Query(query) => {
                socket.into_iter().for_each(|socket| self.inbox.answer(socket, self.answer(&query)))
            }
            Post::Mark(..) | Post::Doorbell => {}
        }
        self.collect();
    }

    fn take_acknowledgements(&mut self) -> usize {
        let queue = &self.module.shared.acknowledgements;
        let take = |Acknowledgement(number)| self.take_letter((Post::Outcome(number, Response::ok()), None));
        std::iter::from_fn(|| queue.pop()).take(SHARE).map(take).count()
    }

    fn take_reports(&mut self) -> usize {
        let reports = std::iter::from_fn(|| self.module.shared.reports.pop()).take(SHARE);
        let take = |Report { sender, service, emergency, fix }| {
            if let Some((sender, slots)) = self.admitted.get_mut(&sender) {
                let slot = &mut slots[service as usize];
                *slot =
                    self.server.handle_report_at(*slot, service, sender, fix, emergency, self.clock.now());
            }
        };
        reports.map(take).count()
    }

    fn collect(&mut self) {
        self.server.take_effects().into_iter().for_each(|effect| self.file(effect));
    }

    fn file(&mut self, effect: Effect) {
        match effect {
            Effect::Store(write) => self.ledger.write(write),
            Effect::Admit(identity, services) => {
                let key = self.module.shared.key(&identity);
                if services == Services::NONE {
                    self.admitted.remove(&key)
                } else {
                    self.admitted.insert(key, (identity, [Slot::NONE; 3]))
                };
                self.module.shared.admissions.reserve(self.admitted.len());
                self.module.shared.admissions.set(key, services);
            }
            Effect::Send(number, request) => self.ledger.hold(Effect::Send(number + self.epoch, request)),
            effect => self.ledger.hold(effect),
        }
    }

    fn flush(&mut self) {
        if let Some(batch) = self.ledger.cut(self.clock.now()) {
            self.store.commit(batch);
        }
    }

    fn perform(&mut self, effect: Effect, is_durable: bool) {
        let config = &self.module.config;
        match effect {
            Effect::Reply(ticket, response) if response.is_success() && !is_durable => {
                self.refuse(ticket, Service::Mcptt, &NOWHERE_TO_STORE)
            }
            Effect::Reply(ticket, response) => self.reply(ticket, &response),
            Effect::Send(number, request) if request.is_bulletin() => {
                self.send(number, &request, &request.to)
            }
            Effect::Send(number, request) => self.pacer.push(number, request),
            Effect::Event(event) => {
                self.tally.count_event(&event);
                host::run_event_route(&event, config.event_callback.as_deref());
            }
            Effect::Settle => self.server.settle(),
            Effect::Store(_) | Effect::Admit(..) => {}
        }
    }

    fn refuse(&mut self, ticket: Ticket, service: Service, refusal: &Refusal) {
        self.reply(ticket, &self.module.config.settings.identities.refuse(service, refusal));
    }

    fn reply(&mut self, ticket: Ticket, response: &Response) {
        self.module.shared.pending.fetch_sub(1, Relaxed);
        self.module.shared.count(response.status);
        host::reply(ticket, response, &mut self.rng);
    }

    fn tick_now(&mut self) {
        self.ticks = 0;
        self.tick();
    }

    fn tick(&mut self) {
        self.next_tick = Instant::now() + TICK;
        if self.is_loaded {
            let promise = std::time::UNIX_EPOCH.elapsed().unwrap_or_default() + PROMISE;
            self.module.shared.ready_until.store(promise.as_micros() as u64, Relaxed);
            // Many positions cost Postgres less each if they wait for the next tick's.
            if self.ticks.is_multiple_of(2) || self.server.unsaved_positions() < 1000 {
                self.store.save_positions(Duration::ZERO, || self.server.take_positions());
            }
        }
        if self.ticks.is_multiple_of(2) {
            let samples = self.samples();
            if self.is_loaded {
                self.store.beat(samples.clone());
            }
            self.inbox.publish(samples);
        }
        self.ticks += 1;
    }

    /// Stores what is pending. The host's other processes are gone, perhaps with locks held, so
    /// nothing more is sent.
    fn stop(&mut self) {
        const PATIENCE: Duration = Duration::from_millis(500);
        for letter in
            self.inbox.ordinary.clone().try_iter().filter(|letter| matches!(letter.0, Post::Outcome(..)))
        {
            self.take_letter(letter);
        }
        while self.take_acknowledgements() + self.take_reports() > 0 {}
        self.collect();
        self.flush();
        let deadline = Instant::now() + 4 * PATIENCE;
        while !self.ledger.is_settled()
            && let Ok(news) = self.store.news.recv_deadline(deadline)
        {
            if matches!(news, News::Durable(_) | News::Full(_)) {
                self.take_news(news);
            }
        }
        // The second turn comes when the first batch has been written.
        self.store.save_positions(PATIENCE, || self.server.take_positions());
        self.store.save_positions(PATIENCE, Vec::new);
        self.store.sign_off(PATIENCE);
        host::flush_log();
    }
}

const NOWHERE_TO_STORE: Refusal = Refusal::Unavailable("neither Postgres nor the journal can store this");
