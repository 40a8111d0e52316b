//! A node: the real engine, with models of Kamailio and of the threads that talk to Postgres.

mod host;
mod store;

use std::{cell::RefCell, io, rc::Rc, sync::Arc, time::Duration};

use chrono::TimeDelta;
use mcx_engine::{Batch, Capacity, Committer, Engine, Input, Journal, News};
use mcx_model::Id;
use mcx_procedures::{Query, Settings, Ticket};
use mcx_wire::{Identities, Response, Uri, request::Kind, sip::Message};

pub use self::store::{Answer, Operation};
use self::{
    host::{Io, Output},
    store::Threads,
};
use crate::{
    network::{End, Transaction, request_text},
    world::{Event, World, note, uri},
};

/// How a node reaches Postgres.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Path {
    Open,
    Refusing,
    /// Nothing arrives.
    Swallowing,
    /// Statements arrive, but their answers do not.
    OneWay,
}

/// It outlives the node's process.
#[derive(Debug, Default)]
pub struct Disk {
    pub journal: Vec<Batch>,
    pub is_full: bool,
}

#[derive(Clone, Default)]
pub struct SharedDisk(pub Rc<RefCell<Disk>>);

impl Journal for SharedDisk {
    fn append<'b>(&mut self, batches: impl Iterator<Item = &'b Batch>) -> io::Result<()> {
        let mut disk = self.0.borrow_mut();
        if disk.is_full {
            return Err(io::Error::other("the disk is full"));
        }
        disk.journal.extend(batches.map(|batch| Batch { number: 0, ..batch.clone() }));
        Ok(())
    }

    fn clear(&mut self) -> io::Result<()> {
        self.0.borrow_mut().journal.clear();
        Ok(())
    }
}

pub struct Node {
    pub disk: SharedDisk,
    /// Counts its starts. What was meant for an earlier one is dropped.
    pub life: u32,
    pub clock_error: TimeDelta,
    pub path: Path,
    /// Its processes are stopped until then.
    pub paused_until: Duration,
    pub process: Option<Box<Process>>,
}

pub struct Process {
    booted: Duration,
    engine: Engine,
    io: Io,
    committer: Committer<SharedDisk>,
    threads: Threads,
    next_turn: Option<Duration>,
    next_journal_check: Option<Duration>,
}

impl Process {
    /// It dies after so many more of the engine's outputs.
    pub fn light_fuse(&mut self, outputs: u32) {
        self.io.fuse = Some(outputs);
    }

    pub fn put_out_fuse(&mut self) {
        self.io.fuse = None;
    }

    pub fn status(&self) -> serde_json::Value {
        self.engine.query(&Query::Status).unwrap_or_default()
    }

    pub fn is_serving(&self) -> bool {
        self.io.is_serving
    }
}

impl Node {
    pub fn new() -> Self {
        Self {
            disk: SharedDisk::default(),
            life: 0,
            clock_error: TimeDelta::zero(),
            path: Path::Open,
            paused_until: Duration::ZERO,
            process: None,
        }
    }
}

pub fn name(node: usize) -> Id {
    format!("node{node}").parse().expect("it is an id")
}

pub fn identities() -> Identities {
    Identities::new(uri("pf"), Some(uri("cf")))
}

impl World {
    pub fn node_uri(&self, node: usize) -> Option<Uri> {
        self.mix.has_bulletins.then(|| uri(&name(node)))
    }

    pub fn process(&mut self, node: usize) -> Option<&mut Process> {
        self.nodes[node].process.as_deref_mut()
    }

    pub fn start_node(&mut self, node: usize) {
        if self.nodes[node].process.is_some() {
            return;
        }
        note!(self, "== node{node} starts");
        // A node that starts has no third witness, and believes Postgres's clock.
        self.conditions.postgres_clock_error = TimeDelta::zero();
        self.model.note_start(self.now);
        let settings = Settings {
            node: name(node),
            identities: identities(),
            peer_functions: Vec::new(),
            max_authorizations: 8,
            incident_history_s: 0,
            self_test: None,
        };
        let io = Io::new(self.time() + self.nodes[node].clock_error);
        let capacity = Capacity { write_queue: None, memory: 0 };
        let engine = Engine::new(&io, settings, self.node_uri(node), capacity, self.rng.u64(..));
        let disk = self.nodes[node].disk.clone();
        let recovered: Vec<_> = disk.0.borrow().journal.iter().cloned().map(Arc::new).collect();
        let committer = Committer::new(disk, &recovered, Duration::ZERO);
        let threads = Threads::new(recovered);
        let process = Process {
            booted: self.now,
            engine,
            io,
            committer,
            threads,
            next_turn: None,
            next_journal_check: None,
        };
        (self.nodes[node].process, self.nodes[node].paused_until) = (Some(Box::new(process)), Duration::ZERO);
        self.wake_threads(node);
        self.wake(node, self.now);
    }

    pub fn kill_node(&mut self, node: usize, downtime: Duration) {
        if self.nodes[node].process.take().is_some() {
            note!(self, "== node{node} is killed");
            self.nodes[node].life += 1;
            self.model.note_memory_lost(node, self.now);
            self.schedule(downtime, Event::Start(node));
        }
    }

    /// Has the node take a turn then, or sooner.
    fn wake(&mut self, node: usize, at: Duration) {
        let life = self.nodes[node].life;
        let Some(process) = self.process(node).filter(|process| process.next_turn.is_none_or(|due| at < due))
        else {
            return;
        };
        process.next_turn = Some(at);
        self.schedule(at.saturating_sub(self.now), Event::Turn { node, life, at });
    }

    /// The engine takes a moment to wake, so that several inputs can come into one turn.
    fn wake_soon(&mut self, node: usize) {
        let at = self.now + Duration::from_micros(self.rng.u64(1..500));
        self.wake(node, at);
    }

    fn tell(&mut self, node: usize, news: News) {
        self.process(node).into_iter().next().expect("it is running").io.news.push_back(news);
        self.wake_soon(node);
    }

    pub fn turn(&mut self, node: usize, at: Duration) {
        let (now, wall_clock) = (self.now, self.time() + self.nodes[node].clock_error);
        let Some(process) = self.process(node).filter(|process| process.next_turn == Some(at)) else {
            return;
        };
        (process.io.uptime, process.io.wall_clock, process.next_turn) =
            (now - process.booted, wall_clock, None);
        process.io.looks_at_the_clock.set(0);
        process.io.can_save_positions = process.threads.can_save_positions();
        let was_serving = process.io.is_serving;
        let due = process.booted + process.engine.turn(&mut process.io);
        let has_begun_to_reload = was_serving && !process.io.is_serving;
        let (outputs, has_died) = (std::mem::take(&mut process.io.outputs), process.io.fuse == Some(0));
        if has_begun_to_reload {
            self.model.note_memory_lost(node, now);
        }
        outputs.into_iter().for_each(|output| self.carry_out(node, output));
        if has_died {
            let downtime = self.downtime();
            return self.kill_node(node, downtime);
        }
        self.wake_threads(node);
        self.wake(node, due.max(now + Duration::from_micros(50)));
    }

    fn carry_out(&mut self, node: usize, output: Output) {
        let (life, now) = (self.nodes[node].life, self.now);
        match output {
            Output::Taken(Ticket(transaction)) => self.model.note_execution(
                transaction,
                self.transactions.request_of(transaction),
                node,
                life,
                now,
            ),
            Output::Reply(Ticket(transaction), response) => self.answer(node, transaction, &response),
            Output::Send(number, request) => {
                let to = match request.is_bulletin() {
                    true => End::Node(
                        (0..self.nodes.len())
                            .find(|&other| Some(&request.to) == self.node_uri(other).as_ref())
                            .expect("it is a node"),
                    ),
                    false => End::Radios(request.to.clone()),
                };
                let text = request_text(&request, &number.to_string());
                self.open(Transaction::new(End::Node(node), life, number, to, text));
            }
            Output::Store(request) => self.process(node).expect("it is running").queue(request, now),
        }
    }

    fn answer(&mut self, node: usize, transaction: u64, response: &Response) {
        if let Some(request) = self.transactions.request_of(transaction) {
            note!(self, "node{node} answers {}: {}", self.model.describe(request), response.status);
            self.model.note_answer(transaction, request, response);
            if response.is_success() {
                self.check_durable(node, request);
            }
        }
        self.respond(transaction, response.clone());
    }

    /// What a SIP worker does.
    pub fn take_request(&mut self, node: usize, transaction: u64, text: &str) {
        let message = Message::parse(text.as_bytes()).expect("it is SIP");
        let mut request =
            mcx_wire::classify(&message, &identities()).expect("it is sound").expect("it is ours");
        match (&mut request.kind, self.transactions.request_of(transaction)) {
            // A token here is just the MC ID that it vouches for.
            (Kind::Publish(publish), _) => {
                publish.authorised = request.info.access_token.as_ref().and_then(|token| token.parse().ok())
            }
            (Kind::Emergency(emergency), Some(number)) => self.model.label_alert(number, emergency),
            _ => {}
        }
        let life = self.nodes[node].life;
        let Some(process) = self.process(node) else { return };
        let status = if !process.io.is_serving {
            503
        } else if process.io.take_plain_report(&request) {
            200
        } else {
            process.io.push(Input::Request(Ticket(transaction), Box::new(request)));
            return self.wake_soon(node);
        };
        self.model.note_execution(
            transaction,
            self.transactions.request_of(transaction),
            node,
            life,
            self.now,
        );
        self.answer(node, transaction, &Response::new(status));
        self.wake_soon(node);
    }

    pub fn take_outcome(&mut self, node: usize, number: u64, response: Response) {
        if let Some(process) = self.process(node) {
            process.io.push(Input::Outcome(number, response));
            self.wake_soon(node);
        }
    }
}
