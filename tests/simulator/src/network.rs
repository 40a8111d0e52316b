//! SIP transactions over UDP (RFC 3261 §17): retransmission, loss, delay and partitions.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use mcx_wire::{Outgoing, Response, Uri, body::digest};

use crate::world::{Event, World};

const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// `tm` gives up after this.
const NODE_PATIENCE: Duration = Duration::from_secs(30);
/// The dispatcher then tries the next node.
const DISPATCHER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, PartialEq)]
pub enum End {
    Node(usize),
    /// Those with this public user identity, to which the core forks a request.
    Radios(Uri),
    Radio(usize),
    /// A copy of a radio's request that was caught up somewhere. Nobody waits for its response.
    Echo,
}

pub struct Transaction {
    pub from: End,
    /// Of the sender.
    life: u32,
    /// What the sender knows it by.
    number: u64,
    pub to: End,
    text: Rc<str>,
    deadline: Duration,
    interval: Duration,
    is_finished: bool,
    /// The life of the node, if it is one, that has taken it; and the response that it has given.
    taken_by: Option<u32>,
    response: Option<Response>,
}

impl Transaction {
    pub fn new(from: End, life: u32, number: u64, to: End, text: Rc<str>) -> Self {
        Self {
            from,
            life,
            number,
            to,
            text,
            deadline: Duration::ZERO,
            interval: T1,
            is_finished: false,
            taken_by: None,
            response: None,
        }
    }
}

#[derive(Default)]
pub struct Transactions {
    all: BTreeMap<u64, Transaction>,
    last: u64,
}

impl Transactions {
    /// The model's number for the client's request that the transaction carries.
    pub fn request_of(&self, transaction: u64) -> Option<usize> {
        self.all
            .get(&transaction)
            .filter(|found| !matches!(found.from, End::Node(_)))
            .map(|found| found.number as usize)
    }

    /// Whether any request to or from a radio awaits its response.
    pub fn is_any_open(&self) -> bool {
        self.all
            .values()
            .any(|open| !open.is_finished && !matches!((&open.from, &open.to), (End::Node(_), End::Node(_))))
    }

    /// For when nothing can be on its way any more.
    pub fn forget_finished(&mut self, now: Duration) {
        self.all
            .retain(|_, transaction| !transaction.is_finished || now < transaction.deadline + NODE_PATIENCE);
    }
}

pub fn request_text(request: &Outgoing, call_id: &str) -> Rc<str> {
    let Outgoing { method, from, to, body, .. } = request;
    let (headers, body) = (request.header_block(), body.as_ref().map_or("", |body| &body.text));
    format!("{method} {to} SIP/2.0\r\nFrom: <{from}>;tag=t\r\nTo: <{to}>\r\nCall-ID: {call_id}\r\nCSeq: 1 {method}\r\n{headers}\r\n{body}").into()
}

impl World {
    pub fn open(&mut self, transaction: Transaction) {
        self.open_after(Duration::ZERO, transaction);
    }

    pub fn open_after(&mut self, delay: Duration, mut transaction: Transaction) {
        self.summary.digest =
            self.summary.digest.rotate_left(1) ^ digest(&transaction.text) ^ self.now.as_micros() as u64;
        let patience =
            if matches!(transaction.from, End::Node(_)) { NODE_PATIENCE } else { DISPATCHER_PATIENCE };
        transaction.deadline = self.now + delay + patience;
        self.transactions.last += 1;
        self.transactions.all.insert(self.transactions.last, transaction);
        self.schedule(delay, Event::Transmit(self.transactions.last));
    }

    fn is_sender_alive(&self, transaction: &Transaction) -> bool {
        match transaction.from {
            End::Node(node) => self.nodes[node].life == transaction.life,
            End::Radio(radio) => self.radios[radio].life == transaction.life,
            _ => true,
        }
    }

    /// The node that has to be running for this step of a transaction.
    pub fn node_at(&self, transaction: u64, is_sender: bool) -> Option<usize> {
        let transaction = self.transactions.all.get(&transaction)?;
        if let End::Node(node) = if is_sender { &transaction.from } else { &transaction.to } {
            Some(*node)
        } else {
            None
        }
    }

    /// Sends the request, again if need be, until it is answered or its time is up.
    pub fn transmit(&mut self, id: u64) {
        let is_alive =
            self.transactions.all.get(&id).is_some_and(|transaction| self.is_sender_alive(transaction));
        let Some(transaction) =
            self.transactions.all.get_mut(&id).filter(|transaction| !transaction.is_finished)
        else {
            return;
        };
        if !is_alive || self.now >= transaction.deadline {
            return self.finish(id, Response::new(408));
        }
        let (wait, from, to) = (
            transaction.interval.min(transaction.deadline - self.now),
            transaction.from.clone(),
            transaction.to.clone(),
        );
        transaction.interval = T2.min(2 * transaction.interval);
        self.schedule(wait, Event::Transmit(id));
        self.send_packet(&from, &to, Event::Arrive(id));
    }

    fn send_packet(&mut self, from: &End, to: &End, arrival: Event) {
        let is_cut = match (from, to) {
            (End::Node(from), End::Node(to)) => self.conditions.cut_links.contains(&(*from, *to)),
            (End::Node(node), _) | (_, End::Node(node)) => self.conditions.cut_from_core.contains(node),
            _ => false,
        };
        if !is_cut
            && !self.is_out_of_coverage(from)
            && !self.is_out_of_coverage(to)
            && self.rng.f64() >= self.conditions.loss
        {
            let delay = self.mix.latency.mul_f64(0.05 + 0.95 * self.rng.f64());
            self.schedule(delay, arrival);
        }
    }

    pub fn arrive(&mut self, id: u64) {
        let Some(transaction) = self.transactions.all.get_mut(&id) else { return };
        let life = match transaction.to {
            End::Node(node) if self.nodes[node].process.is_none() => return,
            End::Node(node) => self.nodes[node].life,
            _ => 0,
        };
        if transaction.taken_by.replace(life) == Some(life) {
            return transaction.response.clone().into_iter().for_each(|response| self.respond(id, response));
        }
        transaction.response = None;
        let (text, from) = (transaction.text.clone(), transaction.from.clone());
        match transaction.to.clone() {
            End::Node(node) => self.take_request(node, id, &text),
            End::Radios(address) => {
                let status = self.deliver(&from, &address, &text);
                self.respond(id, Response::new(status));
            }
            End::Radio(_) | End::Echo => unreachable!("they only send"),
        }
    }

    pub fn respond(&mut self, id: u64, response: Response) {
        let Some(transaction) = self.transactions.all.get_mut(&id) else { return };
        transaction.response = Some(response.clone());
        let (from, to) = (transaction.to.clone(), transaction.from.clone());
        self.send_packet(&from, &to, Event::Respond(id, Box::new(response)));
    }

    pub fn finish(&mut self, id: u64, response: Response) {
        let is_alive =
            self.transactions.all.get(&id).is_some_and(|transaction| self.is_sender_alive(transaction));
        let Some(transaction) = self.transactions.all.get_mut(&id) else { return };
        if std::mem::replace(&mut transaction.is_finished, true) || !is_alive {
            return;
        }
        let number = transaction.number;
        match transaction.from {
            End::Node(node) => self.take_outcome(node, number, response),
            End::Radio(radio) => self.take_response(radio, number as usize, &response),
            _ => {}
        }
    }
}
