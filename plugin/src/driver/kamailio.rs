//! The engine's [`Host`] and [`Store`], on the real Kamailio and Postgres.

use std::{os::unix::net::UnixStream, sync::atomic::Ordering::Relaxed, time::Duration};

use foldhash::HashMap;
use mcx_engine::{Batch, Beat, Host, Input, News, PlainReport, Pulse, Queue, Store, Want};
use mcx_model::{Services, metrics::Histogram};
use mcx_procedures::{Event, Position, Query, Slot, Ticket};
use mcx_wire::{Outgoing, Response, Service, Time, Uri};

use super::{inbox::Inbox, sender::Sender};
use crate::{
    host,
    link::Post,
    module::Module,
    shared::{Acknowledgement, Key, Report},
    store::Postgres,
};

/// If the engine does not renew its promise to serve for this long, the workers answer 503 by themselves.
const PROMISE: Duration = Duration::from_secs(10);

/// For the metrics.
#[derive(Default)]
pub struct Tally {
    pub accepted: u64,
    pub refused: u64,
    pub unanswered: u64,
    pub delivery: Histogram,
}

impl Tally {
    fn count(&mut self, response: &Response) {
        match response.status {
            _ if response.is_success() => self.accepted += 1,
            408 => self.unanswered += 1,
            _ => self.refused += 1,
        }
    }
}

/// An identity in the shared table, and its slot in each service.
struct Admitted {
    identity: Uri,
    slots: [Slot; Service::COUNT],
}

pub struct Kamailio {
    pub module: &'static Module,
    pub inbox: Inbox,
    pub postgres: Postgres,
    pub sender: Sender,
    pub tally: Tally,
    rng: fastrand::Rng,
    admitted: HashMap<Key, Admitted>,
    /// They are answered after the turn.
    queries: Vec<(Query, UnixStream)>,
    has_taken_shared: bool,
}

impl Kamailio {
    pub fn new(
        module: &'static Module,
        inbox: Inbox,
        postgres: Postgres,
        sender: Sender,
        rng: fastrand::Rng,
    ) -> Self {
        let (tally, admitted) = Default::default();
        Self {
            module,
            inbox,
            postgres,
            sender,
            tally,
            rng,
            admitted,
            queries: Vec::new(),
            has_taken_shared: false,
        }
    }

    pub fn take_queries(&mut self) -> Vec<(Query, UnixStream)> {
        std::mem::take(&mut self.queries)
    }

    /// Whether anything has come out of a shared queue since the last call.
    pub fn has_taken_shared(&mut self) -> bool {
        std::mem::take(&mut self.has_taken_shared)
    }

    pub fn has_mail(&self) -> bool {
        let has_letters = !(self.inbox.urgent.is_empty() && self.inbox.ordinary.is_empty());
        has_letters || !self.postgres.news.is_empty() || !self.sender.inputs.is_empty()
    }

    fn next_in(&mut self, queue: Queue) -> Option<Input> {
        match queue {
            Queue::Urgent => self.next_post(queue),
            Queue::Acknowledgements => {
                let Acknowledgement(number) = self.module.shared.acknowledgements.pop()?;
                self.has_taken_shared = true;
                Some(Input::Outcome(number, Response::ok()))
            }
            Queue::Ordinary => self.sender.inputs.pop_front().or_else(|| self.next_post(queue)),
        }
    }

    fn next_post(&mut self, queue: Queue) -> Option<Input> {
        loop {
            let letters = if queue == Queue::Urgent { &self.inbox.urgent } else { &self.inbox.ordinary };
            match letters.try_recv().ok()? {
                (Post::Request(ticket, request), _) => return Some(Input::Request(ticket, request)),
                (Post::Outcome(number, response), _) => return Some(Input::Outcome(number, response)),
                (Post::Probed { number, status, connection }, _) => {
                    self.sender.hops.probe_answered(number, status, connection, self.module.uptime())
                }
                (Post::Mark(service, group, mark), _) => return Some(Input::Mark(service, group, mark)),
                (Post::Refused(refused), _) => return Some(Input::Refused(refused)),
                (Post::Query(query), socket) => self.queries.extend(socket.map(|socket| (query, socket))),
                (Post::Doorbell, _) => {}
            }
        }
    }
}

impl Host for Kamailio {
    fn wall_clock(&self) -> Time {
        chrono::Utc::now()
    }

    fn uptime(&self) -> Duration {
        self.module.uptime()
    }

    fn next_input(&mut self, queue: Queue) -> Option<Input> {
        loop {
            let input = self.next_in(queue)?;
            let Input::Outcome(number, response) = &input else { return Some(input) };
            self.tally.count(response);
            if self.sender.hops.answered(*number, response.status, self.module.uptime()) {
                return Some(input);
            }
        }
    }

    fn next_report(&mut self) -> Option<PlainReport<'_>> {
        let mut reports = std::iter::from_fn(|| self.module.shared.reports.pop());
        // A sender may have lost the right since a worker let its report in.
        let Report { sender, service, sighting } =
            reports.find(|report| self.admitted.contains_key(&report.sender))?;
        self.has_taken_shared = true;
        let Admitted { identity, slots } = self.admitted.get_mut(&sender)?;
        Some(PlainReport { service, sender: identity, sighting, slot: &mut slots[service as usize] })
    }

    fn admit(&mut self, identity: Uri, services: Services) {
        let (shared, key) = (&self.module.shared, self.module.shared.key(&identity));
        if services == Services::NONE {
            self.admitted.remove(&key);
        } else {
            self.admitted.insert(key, Admitted { identity, slots: [Slot::NONE; Service::COUNT] });
        }
        shared.admissions.reserve(self.admitted.len());
        shared.admissions.set(key, services);
    }

    fn set_serving(&mut self, is_serving: bool) {
        let shared = &self.module.shared;
        let until = if is_serving { self.uptime() + PROMISE } else { Duration::ZERO };
        shared.ready_until.store(until.as_micros() as u64, Relaxed);
        if !is_serving {
            self.admitted.drain().for_each(|(key, _)| shared.admissions.set(key, Services::NONE));
        }
    }

    fn reply(&mut self, ticket: Ticket, response: &Response) {
        self.module.shared.pending.fetch_sub(1, Relaxed);
        self.module.shared.count(response.status);
        host::reply(ticket, response, &mut self.rng);
    }

    fn send(&mut self, number: u64, request: &Outgoing) -> bool {
        let is_sent = self.sender.send(number, request);
        self.tally.refused += u64::from(!is_sent);
        is_sent
    }

    fn event(&mut self, event: &Event) {
        event.latency_s.into_iter().for_each(|seconds| self.tally.delivery.observe(seconds));
        host::run_event_route(event, self.module.config.event_callback.as_deref());
    }

    fn free_memory(&self) -> usize {
        host::free_shared_memory()
    }

    fn guarded<T>(work: impl FnOnce() -> T) -> Option<T> {
        host::guarded(work)
    }
}

impl Store for Kamailio {
    fn next_news(&mut self) -> Option<News> {
        self.postgres.news.try_recv().ok()
    }

    fn commit(&mut self, batch: Batch) {
        self.postgres.commit(batch);
    }

    fn want(&mut self, want: Want) {
        self.postgres.want(want);
    }

    fn save_positions(&mut self, take: impl FnOnce() -> Vec<Position>) {
        self.postgres.save_positions(Duration::ZERO, take);
    }

    fn beat(&mut self, pulse: Pulse, beat: Beat) {
        self.postgres.beat(pulse, beat, self.inbox.metrics());
    }
}
