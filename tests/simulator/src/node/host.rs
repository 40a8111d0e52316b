//! The engine's [`Host`] and [`Store`]: queues of what has come for it, and a list of what it does.

use std::{
    cell::Cell,
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use mcx_engine::{Batch, Beat, Host, Input, News, PlainReport, Pulse, Queue, Store, Want};
use mcx_model::Services;
use mcx_procedures::{Event, Position, Sighting, Slot, Ticket};
use mcx_wire::{
    Outgoing, Response, Service, Time, Uri,
    request::{Kind, Request},
};

/// Time stands still during a turn, so one that always finds more work would never end.
const MAX_LOOKS_PER_TURN: u32 = 20_000;

pub enum Output {
    /// The engine has taken this request from its queue.
    Taken(Ticket),
    Reply(Ticket, Response),
    Send(u64, Box<Outgoing>),
    Store(StoreRequest),
}

pub enum StoreRequest {
    Commit(Batch),
    Want(Want),
    Positions(Vec<Position>),
    Beat(Pulse, bool),
}

struct Admitted {
    identity: Uri,
    services: Services,
    slots: [Slot; 3],
}

pub struct Io {
    pub uptime: Duration,
    pub looks_at_the_clock: Cell<u32>,
    pub wall_clock: Time,
    pub is_serving: bool,
    pub can_save_positions: bool,
    pub news: VecDeque<News>,
    pub outputs: Vec<Output>,
    /// The process is dead once this has counted down to zero, which may be in the middle of a turn.
    pub fuse: Option<u32>,
    queues: [VecDeque<Input>; 3],
    reports: VecDeque<(String, Service, Sighting)>,
    admitted: BTreeMap<String, Admitted>,
}

impl Io {
    pub fn new(wall_clock: Time) -> Self {
        let (news, outputs, queues, reports, admitted) = Default::default();
        Self {
            uptime: Duration::ZERO,
            looks_at_the_clock: Cell::new(0),
            wall_clock,
            is_serving: false,
            can_save_positions: true,
            news,
            outputs,
            fuse: None,
            queues,
            reports,
            admitted,
        }
    }

    pub fn push(&mut self, input: Input) {
        let queue = match &input {
            Input::Request(_, request) if request.kind.is_urgent() => Queue::Urgent,
            Input::Outcome(_, response) if response.is_success() => Queue::Acknowledgements,
            _ => Queue::Ordinary,
        };
        self.queues[queue as usize].push_back(input);
    }

    /// Says whether it is a report that a worker answers by itself.
    pub fn take_plain_report(&mut self, request: &Request) -> bool {
        let (Kind::Report(report), sender) = (&request.kind, request.senders[0].to_string()) else {
            return false;
        };
        if report.id.is_some()
            || !self.admitted.get(&sender).is_some_and(|admitted| admitted.services.contains(request.service))
        {
            return false;
        }
        self.reports.push_back((sender, request.service, Sighting::of(report, &request.info)));
        true
    }

    fn output(&mut self, output: Output) {
        if self.fuse != Some(0) {
            self.fuse = self.fuse.map(|left| left - 1);
            self.outputs.push(output);
        }
    }
}

impl Host for Io {
    fn wall_clock(&self) -> Time {
        self.wall_clock
    }

    fn uptime(&self) -> Duration {
        self.looks_at_the_clock.set(self.looks_at_the_clock.get() + 1);
        assert!(self.looks_at_the_clock.get() < MAX_LOOKS_PER_TURN, "a turn does not end");
        self.uptime
    }

    fn next_input(&mut self, queue: Queue) -> Option<Input> {
        let input = self.queues[queue as usize].pop_front()?;
        if let Input::Request(ticket, _) = &input {
            self.outputs.push(Output::Taken(*ticket));
        }
        Some(input)
    }

    fn next_report(&mut self) -> Option<PlainReport<'_>> {
        let mut reports = std::iter::from_fn(|| self.reports.pop_front());
        let (sender, service, sighting) = reports.find(|(sender, ..)| self.admitted.contains_key(sender))?;
        let Admitted { identity, slots, .. } = self.admitted.get_mut(&sender)?;
        Some(PlainReport { service, sender: identity, sighting, slot: &mut slots[service as usize] })
    }

    fn admit(&mut self, identity: Uri, services: Services) {
        if services == Services::NONE {
            self.admitted.remove(identity.as_str());
        } else {
            self.admitted
                .insert(identity.to_string(), Admitted { identity, services, slots: [Slot::NONE; 3] });
        }
    }

    fn set_serving(&mut self, is_serving: bool) {
        self.is_serving = is_serving;
        if !is_serving {
            self.admitted.clear();
        }
    }

    fn reply(&mut self, ticket: Ticket, response: &Response) {
        self.output(Output::Reply(ticket, response.clone()));
    }

    fn send(&mut self, number: u64, request: &Outgoing) -> bool {
        self.output(Output::Send(number, Box::new(request.clone())));
        true
    }

    fn event(&mut self, _: &Event) {}

    fn free_memory(&self) -> usize {
        usize::MAX
    }

    /// A panic is a failure of the run.
    fn guarded<T>(work: impl FnOnce() -> T) -> Option<T> {
        Some(work())
    }
}

impl Store for Io {
    fn next_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    fn commit(&mut self, batch: Batch) {
        self.output(Output::Store(StoreRequest::Commit(batch)));
    }

    fn want(&mut self, want: Want) {
        self.output(Output::Store(StoreRequest::Want(want)));
    }

    fn save_positions(&mut self, take: impl FnOnce() -> Vec<Position>) {
        if self.can_save_positions {
            self.output(Output::Store(StoreRequest::Positions(take())));
        }
    }

    fn beat(&mut self, pulse: Pulse, beat: Beat) {
        self.output(Output::Store(StoreRequest::Beat(pulse, beat == Beat::Announcement)));
    }
}
