//! The turn loop.

use std::time::Duration;

use mcx_procedures::{Change, Effect, Position, Query, Server, Settings, Stamp, Ticket, Work};
use mcx_wire::{
    Error, Refusal, Response, Service, Uri,
    request::{Kind, Request},
};

use crate::{
    Beat, Capacity, Host, Input, News, PlainReport, Pulse, Queue, Reading, RowKey, Store, Want,
    bulletins::{Bulletin, Bulletins},
    clock::{Clock, first_stamp},
    commit_queue::CommitQueue,
    handover::Handover,
    intake::Intake,
    pacer::{Paced, Pacer, Waiting},
    peers::{HEARING, Heard, Peers},
};

/// How long each kind of work may take in one turn, before the next kind has its share.
const SHARE: Duration = Duration::from_millis(2);
/// Reports take so little time each that they are counted instead.
const REPORTS_PER_TURN: usize = 512;
/// With this many requests waiting for a commit, no more are made: a new alert would queue behind them.
const COMMIT_WINDOW: usize = 512;
/// Nor about a group that has this many waiting for the host.
const GROUP_WINDOW: usize = 128;
/// How many requests are sent between two looks at the host's free memory.
const SENDS_PER_LOOK: usize = 16;
/// How often positions are written behind. Every second tick is a heartbeat.
const TICK: Duration = Duration::from_millis(500);
/// So many positions cost Postgres less each if they wait for the next tick's.
const MANY_POSITIONS: usize = 1000;
/// How often the other nodes are reviewed when there is no news of them.
const REVIEW: Duration = Duration::from_millis(100);
/// How long a node that has loaded waits for the others to leave it its clients.
const JOIN_PATIENCE: Duration = Duration::from_secs(2);
/// The most marks that are kept while the node is not serving.
const MAX_EARLY_MARKS: usize = 10_000;

const NOWHERE_TO_STORE: Refusal = Refusal::Unavailable("neither Postgres nor the journal can store this");

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Loading,
    /// Until the others have made room for it, or this moment at the latest.
    Joining(Duration),
    Serving,
}

/// For the host's status and metrics.
#[derive(Debug, Clone, Copy)]
pub struct Health {
    pub is_serving: bool,
    pub has_postgres: bool,
    /// How far the machine's clock is ahead of Postgres's.
    pub clock_skew_s: f64,
    /// Replies, requests and events that wait for a commit.
    pub effects_held: usize,
}

pub struct Engine {
    settings: Settings,
    node_uri: Option<Uri>,
    rng: fastrand::Rng,
    run: u32,
    phase: Phase,
    server: Server,
    clock: Clock,
    intake: Intake,
    commits: CommitQueue,
    is_stalled: bool,
    /// Where the journal of the last run began, until this one serves.
    recovered_since: Option<Stamp>,
    pacer: Pacer,
    /// Absent while loading.
    peers: Option<Peers>,
    bulletins: Bulletins,
    next_review: Duration,
    handover: Handover,
    /// Marks and outcomes that came while the node was not serving.
    early_inputs: Vec<Input>,
    ticks: u64,
    next_tick: Duration,
}

impl Engine {
    /// `seed` must differ from that of every other run. The store starts by loading everything.
    pub fn new(
        host: &impl Host,
        settings: Settings,
        node_uri: Option<Uri>,
        capacity: Capacity,
        seed: u64,
    ) -> Self {
        let (mut rng, clock) = (fastrand::Rng::with_seed(seed), Clock::new(host.wall_clock(), host.uptime()));
        Self {
            server: Server::new(settings.clone(), rng.u64(..), clock.now(host.uptime())).loading(),
            settings,
            node_uri,
            run: rng.u32(..),
            rng,
            phase: Phase::Loading,
            clock,
            intake: Intake::default(),
            commits: CommitQueue::default(),
            is_stalled: false,
            recovered_since: None,
            pacer: Pacer::new(capacity),
            peers: None,
            bulletins: Bulletins::default(),
            next_review: Duration::ZERO,
            handover: Handover::default(),
            early_inputs: Vec::new(),
            ticks: 0,
            next_tick: Duration::ZERO,
        }
    }

    pub fn query(&self, query: &Query) -> Option<serde_json::Value> {
        self.server.query(query)
    }

    pub fn health(&self, now: Duration) -> Health {
        Health {
            is_serving: self.phase == Phase::Serving,
            has_postgres: self.peers.as_ref().is_some_and(|peers| !peers.is_cut_off(now)),
            clock_skew_s: self.clock.skew().as_seconds_f64(),
            effects_held: self.commits.held(),
        }
    }

    /// Gives each kind of work a bounded share, the most urgent first. Says when the next turn is due,
    /// unless an input or news comes before.
    pub fn turn<H: Host + Store>(&mut self, host: &mut H) -> Duration {
        self.clock.read_machine(host.wall_clock(), host.uptime());
        let mut has_more = for_a_share(host, |host| {
            let Some(news) = host.next_news() else { return false };
            self.take_news(host, news);
            true
        }) == Share::UsedUp;
        self.review_peers(host);
        for queue in [Queue::Urgent, Queue::Acknowledgements, Queue::Ordinary] {
            has_more |= for_a_share(host, |host| {
                let Some(input) = self.next_input(host, queue) else { return false };
                self.take_input(host, input);
                true
            }) == Share::UsedUp;
        }
        has_more |= self.take_reports(host);
        let mut timer = None;
        has_more |= for_a_share(host, |host| {
            timer = self.advance(host);
            timer.is_some_and(|time| time <= host.uptime())
        }) == Share::UsedUp;
        if self.commits.deadline().is_some_and(|time| time <= host.uptime()) {
            self.flush(host);
        }
        self.send_bulletins(host);
        // Whatever goes out makes room for the procedures to go on.
        has_more |= for_a_share(host, |host| self.release(host)) != Share::Unused;
        has_more |= for_a_share(host, |host| self.send_paced(host)) != Share::Unused;
        if self.next_tick <= host.uptime() {
            self.tick(host);
        }
        let now = host.uptime();
        let deadlines = [timer, self.commits.deadline(), self.pacer.deadline(now), self.bulletins.deadline()];
        if has_more { now } else { deadlines.into_iter().flatten().fold(self.next_tick, Duration::min) }
    }

    /// Before the node stops: stores what it has been told. Nothing more is sent.
    pub fn wind_down<H: Host + Store>(&mut self, host: &mut H) {
        for queue in [Queue::Acknowledgements, Queue::Ordinary] {
            while let Some(input) = host.next_input(queue) {
                if let Input::Outcome(number, response) = input {
                    self.take_outcome(host, number, response);
                }
            }
        }
        while self.take_reports(host) {}
        self.flush(host);
    }

    /// After [`wind_down`](Self::wind_down): takes the store's news, and says whether all is stored that can be.
    pub fn has_stored_all<H: Host + Store>(&mut self, host: &mut H) -> bool {
        while let Some(news) = host.next_news() {
            if matches!(news, News::Durable(_) | News::Committed(_) | News::Full(_)) {
                self.take_news(host, news);
            }
        }
        self.commits.is_settled()
    }

    pub fn take_positions(&mut self) -> Vec<Position> {
        self.server.take_positions()
    }

    /// Gives when the procedures next have work.
    fn advance(&mut self, host: &mut impl Host) -> Option<Duration> {
        if self.phase != Phase::Serving {
            return None;
        }
        let now = self.clock.now(host.uptime());
        let has_room = |work: Work<'_>| {
            let group = match work {
                Work::Alerts(group) => Some(group),
                Work::Background => None,
            };
            self.commits.requests_held() < COMMIT_WINDOW && self.pacer.waiting(group) < GROUP_WINDOW
        };
        let due = self.server.advance_within(now, has_room);
        self.collect(host);
        Some(now.uptime + (due? - now.time).to_std().unwrap_or_default())
    }

    fn tick(&mut self, host: &mut (impl Host + Store)) {
        self.next_tick = host.uptime() + TICK;
        let is_beat = self.ticks.is_multiple_of(2);
        self.ticks += 1;
        if self.phase == Phase::Serving {
            host.set_serving(true);
            if is_beat || self.server.unsaved_positions() < MANY_POSITIONS {
                host.save_positions(|| self.server.take_positions());
            }
        }
        if is_beat {
            self.beat(host, Beat::Routine);
        }
    }
}

/// What the store says.
impl Engine {
    fn take_news<H: Host + Store>(&mut self, host: &mut H, news: News) {
        match news {
            News::Durable(number) => self.commits.set_durable(number),
            News::Committed(number) => self.commits.set_committed(number),
            News::Stalled(is_stalled) => (self.is_stalled, self.next_review) = (is_stalled, Duration::ZERO),
            News::Full(number) => self.commits.set_full(Some(number)),
            News::Recovered(since) => self.recovered_since = Some(since),
            News::CaughtUp => self.commits.set_full(None),
            News::Lost => {
                self.start_afresh(host);
                self.flush(host);
                host.want(Want::Load(self.commits.last_batch()));
            }
            News::LoadStarted => self.start_afresh(host),
            News::Loading(changes) => self.apply(host, changes),
            News::Loaded(reading) => self.join(host, &reading),
            News::Changed { .. } | News::Positions(_) if self.phase == Phase::Loading => {}
            News::Changed { committed, rows, reading } => self.take_changes(host, committed, rows, reading),
            News::Positions(positions) => self.apply(host, positions),
        }
    }

    fn start_afresh(&mut self, host: &mut impl Host) {
        host.set_serving(false);
        self.server.forget_all();
        (self.phase, self.peers, self.bulletins) = (Phase::Loading, None, Bulletins::default());
        self.run = self.rng.u32(..);
    }

    fn apply<H: Host>(&mut self, host: &mut H, changes: Vec<Change>) {
        let now = self.clock.now(host.uptime());
        for change in changes {
            H::guarded(|| self.server.apply(change, now));
        }
        self.collect(host);
    }

    fn join(&mut self, host: &mut (impl Host + Store), reading: &Reading) {
        let now = self.clock.now(host.uptime());
        self.server.observe(first_stamp(reading, host.wall_clock(), now.uptime), now);
        self.note_reading(reading, now.uptime);
        self.peers =
            Some(Peers::new(self.settings.node.clone(), self.run, reading, self.stamp(host), now.uptime));
        (self.phase, self.next_review) = (Phase::Joining(now.uptime + JOIN_PATIENCE), Duration::ZERO);
        self.beat(host, Beat::Announcement);
    }

    fn note_reading(&mut self, reading: &Reading, now: Duration) {
        self.clock.read_postgres(reading);
        for pulse in reading.nodes.iter().filter_map(|node| node.pulse.as_ref()) {
            self.server.observe(pulse.stamp, self.clock.now(now));
        }
        self.server.set_read_at(reading.asked);
    }

    fn take_changes(
        &mut self,
        host: &mut (impl Host + Store),
        committed: u64,
        rows: Vec<(RowKey, Change)>,
        reading: Option<Reading>,
    ) {
        // A row that this node has written since may be newer here than there. It is read again later.
        let (mut fresh, mut again, mut needed) = (Vec::new(), Vec::new(), 0);
        for (key, change) in rows {
            match self.commits.unseen_write(&key, committed) {
                Some(batch) => {
                    needed = needed.max(batch);
                    again.push(key);
                }
                None => fresh.push(change),
            }
        }
        if !again.is_empty() {
            host.want(Want::Rows(needed, again));
        }
        self.apply(host, fresh);
        let Some(reading) = reading else { return };
        self.commits.forget_seen(committed);
        self.note_reading(&reading, host.uptime());
        let stamp = self.stamp(host);
        self.peers.iter_mut().for_each(|peers| peers.read(&reading, stamp, host.uptime()));
        self.next_review = Duration::ZERO;
    }

    fn stamp(&self, host: &impl Host) -> Stamp {
        self.server.stamp_at(host.uptime())
    }
}

/// The other nodes.
impl Engine {
    fn review_peers(&mut self, host: &mut (impl Host + Store)) {
        if self.next_review <= host.uptime() {
            self.update_membership(host);
        }
        if self.handover.advance(self.commits.committed()) {
            self.beat(host, Beat::Announcement);
        }
        let may_start =
            |deadline| deadline <= host.uptime() || self.peers.as_ref().is_some_and(Peers::is_admitted);
        if matches!(self.phase, Phase::Joining(deadline) if may_start(deadline)) {
            self.phase = Phase::Serving;
            self.server.start();
            if let Some(since) = self.recovered_since.take()
                && self.peers.as_ref().is_some_and(Peers::has_others)
            {
                self.server.repeat_alerts_from_outage(since);
            }
            std::mem::take(&mut self.early_inputs).into_iter().for_each(|input| self.take_input(host, input));
            host.set_serving(true);
            log::info!("node {} is serving", self.settings.node);
        }
    }

    fn update_membership(&mut self, host: &mut (impl Host + Store)) {
        let (Some(peers), now) = (&mut self.peers, host.uptime()) else { return };
        self.next_review = now + REVIEW;
        peers.set_stalled(self.is_stalled);
        peers.update(self.commits.uncommitted_since(), |moment| self.server.stamp_at(moment), now);
        self.bulletins.set_links(peers.links(now), now);
        let (old, new) = (self.server.membership(), peers.membership(&self.bulletins, now));
        if !old.peers.keys().eq(new.peers.keys()) {
            log::info!("the other nodes are now {:?}", new.peers.keys());
        }
        // Whoever takes a node's clients over needs to know where they are.
        if old.peers.keys().any(|node| !new.peers.contains_key(node)) {
            host.want(Want::PositionsExcept(
                new.peers.keys().chain([&self.settings.node]).cloned().collect(),
            ));
        }
        let runs = peers.living_runs();
        self.server.set_membership(new, self.clock.now(now));
        self.collect(host);
        self.handover.make_room(runs, self.commits.last_batch());
    }

    fn beat(&mut self, host: &mut (impl Host + Store), beat: Beat) {
        if self.peers.as_ref().is_some_and(|peers| peers.may_beat(host.uptime())) {
            let pulse = Pulse {
                run: self.run,
                stamp: self.stamp(host),
                makes_room_for: self.handover.announced().to_vec(),
            };
            host.beat(pulse, beat);
        }
    }

    fn send_bulletins(&mut self, host: &mut impl Host) {
        let (Some(peers), now) = (&self.peers, host.uptime()) else { return };
        let identities = &self.settings.identities;
        let psi = identities.controlling.as_ref().unwrap_or(&identities.participating);
        let header = || peers.header(self.node_uri.clone(), self.server.stamp_at(now), now);
        while let Some((number, request)) = self.bulletins.pop(header, psi, now) {
            host.send(number, &request);
        }
    }

    /// What it brings is stored here too. So it reaches Postgres if either node does, and after a restart
    /// this node never finds what it has done about an alert without finding the alert.
    fn take_bulletin(&mut self, host: &mut impl Host, senders: &[Uri], text: &str) -> Result<(), Refusal> {
        if !senders.iter().any(|sender| self.settings.identities.contains(sender)) {
            return Err(Refusal::Forbidden("only another node may send a bulletin"));
        }
        let (bulletin, now) = (Bulletin::parse(text)?, self.clock.now(host.uptime()));
        let changes: Result<Vec<Change>, _> =
            bulletin.writes.iter().map(|write| Change::from_peer(write)).collect();
        let changes =
            changes.map_err(|error| Error::Malformed(format!("the bulletin is unreadable: {error}")))?;
        if let Some((header, peers)) = bulletin.from.as_ref().zip(self.peers.as_mut()) {
            self.server.observe(header.stamp, now);
            let is_fresh = self.server.stamp_at(now.uptime).since(header.stamp) < HEARING;
            peers.hear(header, Heard { is_fresh, is_complete: bulletin.is_complete }, now.uptime);
            self.next_review = Duration::ZERO;
            // It could bring back what has been deleted since. Its node has sent newer ones.
            if !is_fresh {
                return Err(Refusal::Unavailable("the bulletin is out of date"));
            }
        }
        for (write, change) in bulletin.writes.into_iter().zip(changes) {
            // The end of an alert counts whatever its stamp.
            let is_stale = write.table != "alerts" && self.commits.has_newer(&write);
            if !is_stale && self.server.merge(change, now) {
                self.commits.write((*write).clone(), now.uptime);
                self.bulletins.forward(write, bulletin.from.as_ref().map(|header| &header.node), now.uptime);
            }
        }
        self.collect(host);
        Ok(())
    }
}

/// Inputs.
impl Engine {
    fn next_input(&mut self, host: &mut impl Host, queue: Queue) -> Option<Input> {
        if queue != Queue::Urgent {
            return host.next_input(queue);
        }
        // The host limits how many requests may await an answer, and so how many wait here.
        while let Some(input) = host.next_input(queue) {
            self.intake.push(input);
        }
        self.intake.pop()
    }

    fn take_input(&mut self, host: &mut impl Host, input: Input) {
        match input {
            Input::Request(ticket, request) => self.take_request(host, ticket, *request),
            Input::Outcome(number, response) => self.take_outcome(host, number, response),
            Input::Abandoned(_) | Input::Recheck { .. } if self.phase != Phase::Serving => {
                self.early_inputs.push(input)
            }
            Input::Abandoned(number) => {
                self.pacer.answered(number);
                self.server.abandon(number, self.clock.now(host.uptime()));
                self.collect(host);
            }
            Input::Recheck { number, is_last } => {
                self.server.recheck(number, is_last, self.clock.now(host.uptime()));
                self.collect(host);
            }
            Input::Refused(refused) if self.phase == Phase::Serving && !self.commits.is_full() => {
                self.server.note_refusal(*refused, self.clock.now(host.uptime()));
                self.collect(host);
            }
            Input::Refused(_) => {}
            Input::Mark(service, group, mark) if self.phase == Phase::Serving => {
                self.server.mark_group(service, &group, mark, self.clock.now(host.uptime()));
                self.collect(host);
            }
            Input::Mark(..) if self.early_inputs.len() < MAX_EARLY_MARKS => self.early_inputs.push(input),
            Input::Mark(..) => {
                log::warn!("a mark of the script was dropped, because the node has not loaded its data")
            }
        }
    }

    fn take_request<H: Host>(&mut self, host: &mut H, ticket: Ticket, request: Request) {
        // Its recipients go by place, so reports that were answered before it must count.
        if request.info.adhoc_alert_ind == Some(true) {
            self.take_reports(host);
        }
        let (service, now) = (request.service, self.clock.now(host.uptime()));
        let is_vital = request.kind.is_urgent() || matches!(request.kind, Kind::Report(_));
        if self.phase != Phase::Serving {
            return self.refuse(
                host,
                ticket,
                service,
                &Refusal::Unavailable("the node has not loaded its data"),
            );
        }
        if self.commits.is_full() && !is_vital {
            return self.refuse(host, ticket, service, &NOWHERE_TO_STORE);
        }
        if let Kind::Bulletin(text) = &request.kind {
            return match H::guarded(|| self.take_bulletin(host, &request.senders, text))
                .unwrap_or(Err(Refusal::Internal))
            {
                Ok(()) => self.commits.hold(Effect::Reply(ticket, Response::ok()), now.uptime),
                Err(refusal) => self.refuse(host, ticket, service, &refusal),
            };
        }
        let has_panicked = H::guarded(|| self.server.handle(ticket, request, now)).is_none();
        let effects = self.server.take_effects();
        // The panic may have come after the answer was decided.
        if has_panicked
            && !effects
                .iter()
                .any(|effect| matches!(effect, Effect::Reply(answered, _) if *answered == ticket))
        {
            self.refuse(host, ticket, service, &Refusal::Internal);
        }
        self.file(host, effects);
    }

    fn take_outcome(&mut self, host: &mut impl Host, number: u64, response: Response) {
        if Bulletins::is_bulletin(number) {
            if let Some(((node, sent), peers)) =
                self.bulletins.answered(number, response.is_success()).zip(self.peers.as_mut())
            {
                peers.accepted_by(&node, sent);
            }
            return;
        }
        self.pacer.answered(number);
        if self.phase != Phase::Serving {
            return self.early_inputs.push(Input::Outcome(number, response));
        }
        self.server.handle_outcome(number, response, self.clock.now(host.uptime()));
        self.collect(host);
    }

    /// Says whether more may be waiting.
    fn take_reports(&mut self, host: &mut impl Host) -> bool {
        let (now, mut taken) = (self.clock.now(host.uptime()), 0);
        while taken < REPORTS_PER_TURN
            && let Some(PlainReport { service, sender, sighting, slot }) = host.next_report()
        {
            *slot = self.server.handle_report(*slot, service, sender, sighting, now);
            taken += 1;
        }
        self.collect(host);
        taken == REPORTS_PER_TURN
    }
}

/// Effects.
impl Engine {
    fn collect(&mut self, host: &mut impl Host) {
        let effects = self.server.take_effects();
        if !effects.is_empty() {
            self.file(host, effects);
        }
    }

    fn file(&mut self, host: &mut impl Host, effects: Vec<Effect>) {
        let now = host.uptime();
        for effect in effects {
            match effect {
                Effect::Store(write) => {
                    self.bulletins.announce(&write, now);
                    self.commits.write(write, now);
                }
                Effect::Admit(identity, services) => host.admit(identity, services),
                effect => self.commits.hold(effect, now),
            }
        }
    }

    fn flush(&mut self, host: &mut (impl Host + Store)) {
        if let Some(batch) = self.commits.cut(self.stamp(host)) {
            host.commit(batch);
        }
    }

    /// Carries out the next effect whose writes are durable, and says whether there was one.
    fn release(&mut self, host: &mut impl Host) -> bool {
        let Some((held, is_durable)) = self.commits.release() else { return false };
        match held.effect {
            Effect::Reply(ticket, response) if response.is_success() && !is_durable => {
                self.refuse(host, ticket, Service::Mcptt, &NOWHERE_TO_STORE)
            }
            Effect::Reply(ticket, response) => host.reply(ticket, &response),
            Effect::Send { number, group, request } => {
                self.pacer.push(group, Waiting { number, request, since: held.since })
            }
            Effect::Event(event) => host.event(&event),
            Effect::Settle => self.server.settle(),
            Effect::Store(_) | Effect::Admit(..) => {}
        }
        true
    }

    /// Sends a few of the requests that wait, and says whether any could go.
    fn send_paced(&mut self, host: &mut impl Host) -> bool {
        if self.pacer.is_empty() {
            return false;
        }
        let (now, free_memory) = (host.uptime(), host.free_memory());
        for sent in 0..SENDS_PER_LOOK {
            let unsent = match self.pacer.pop(now, free_memory) {
                Some(Paced::Send(next)) if host.send(next.number, &next.request) => continue,
                Some(Paced::Send(Waiting { number, .. }) | Paced::Dropped(number)) => number,
                None => return sent > 0,
            };
            self.take_outcome(host, unsent, Response::new(503));
        }
        true
    }

    fn refuse(&self, host: &mut impl Host, ticket: Ticket, service: Service, refusal: &Refusal) {
        host.reply(ticket, &self.settings.identities.refuse(service, refusal));
    }
}

/// What a kind of work has made of its share of a turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Share {
    Unused,
    Enough,
    UsedUp,
}

/// Repeats `work` until it says that it had nothing to do, or its share of the turn is over.
fn for_a_share<H: Host>(host: &mut H, mut work: impl FnMut(&mut H) -> bool) -> Share {
    let (end, mut share) = (host.uptime() + SHARE, Share::Unused);
    while work(host) {
        if host.uptime() >= end {
            return Share::UsedUp;
        }
        share = Share::Enough;
    }
    share
}
