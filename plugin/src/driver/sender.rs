//! Sends the engine's requests: bulletins straight to their node, and all others by a next hop that works.

use std::{collections::VecDeque, io, time::Duration};

use mcx_engine::{HopAction, Hops, Input, Target, Way};
use mcx_model::metrics::Sample;
use mcx_wire::{Outgoing, Uri};

use super::names::Names;
use crate::{config::NextHop, destination::Destination, host, module::Module};

const DISPATCHER_POLL: Duration = Duration::from_secs(1);
/// Kamailio's largest `tcp_conn_wq_max`.
const LARGEST_WRITE_QUEUE: usize = 1 << 20;

pub struct Sender {
    module: &'static Module,
    pub hops: Hops,
    names: Names,
    /// The next hops as they are configured, in order of preference.
    configured: Vec<Destination>,
    next_poll: Duration,
    /// What the engine has yet to be told.
    pub inputs: VecDeque<Input>,
    rng: fastrand::Rng,
}

impl Sender {
    pub fn start(module: &'static Module, rng: fastrand::Rng) -> io::Result<Self> {
        let config = &module.config;
        let configured = match &config.next_hop {
            NextHop::List(hops) => hops.clone(),
            NextHop::Dispatcher(_) => Vec::new(),
        };
        let (hops, names) = (Hops::new(config.probing), Names::start(&config.dns_servers)?);
        let mut sender =
            Self { module, hops, names, configured, next_poll: Duration::ZERO, inputs: VecDeque::new(), rng };
        sender.set_targets(module.uptime());
        Ok(sender)
    }

    /// The size of Kamailio's queue to a next hop, if one may have such a queue.
    pub fn write_queue(&self) -> Option<usize> {
        let may_be_stream =
            self.module.dispatcher.is_some() || self.configured.iter().any(Destination::is_stream);
        let bytes = may_be_stream.then(host::tcp_queue_bytes).flatten()?;
        if bytes < LARGEST_WRITE_QUEUE {
            log::warn!(
                "tcp_conn_wq_max is {bytes}, which slows alerts to large groups; set it to {LARGEST_WRITE_QUEUE}"
            );
        }
        Some(bytes)
    }

    /// Says whether an input about it will follow.
    pub fn send(&mut self, number: u64, request: &Outgoing) -> bool {
        let now = self.module.uptime();
        let (way, transaction) = if request.is_bulletin() {
            let Some(node) = self.address_of_node(&request.to) else { return false };
            (Way::Direct, host::send(number, request, &node, None, &mut self.rng))
        } else if let Some((way, hop)) = self.hops.choose(now, &mut self.rng) {
            (way, host::send(number, request, hop, self.module.send_socket, &mut self.rng))
        } else {
            (Way::Nowhere, None)
        };
        let is_taken = transaction.is_some() || way == Way::Nowhere;
        if is_taken {
            self.hops.sent(number, way, transaction, now);
        }
        is_taken
    }

    fn address_of_node(&mut self, uri: &Uri) -> Option<Uri> {
        let destination = Destination::of(uri).ok()?;
        let best = self.names.records(&destination).into_iter().min_by_key(|record| record.priority)?;
        Some(destination.at(best.address))
    }

    /// All responses that came before `now` must have been passed to the hops.
    pub fn advance(&mut self, now: Duration) {
        if self.names.update() | self.read_dispatcher(now) {
            self.names.trim(|name| self.configured.contains(name));
            self.set_targets(now);
        }
        for action in self.hops.advance(now) {
            match action {
                HopAction::Probe(number, hop) => self.probe(number, &hop),
                HopAction::End(transaction) => host::end(transaction),
                HopAction::Abandoned(number) => self.inputs.push_back(Input::Abandoned(number)),
                HopAction::Recheck { number, is_last } => {
                    self.inputs.push_back(Input::Recheck { number, is_last })
                }
            }
        }
    }

    /// Says whether the set has changed. With no destination active, the last ones are tried all the same.
    fn read_dispatcher(&mut self, now: Duration) -> bool {
        let Some(set) = self.module.dispatcher.as_ref().filter(|_| self.next_poll <= now) else {
            return false;
        };
        self.next_poll = now + DISPATCHER_POLL;
        let active: Vec<_> = set.active().iter().filter_map(|uri| Destination::of(uri).ok()).collect();
        let has_changed = !active.is_empty() && active != self.configured;
        if has_changed {
            self.configured = active;
        }
        has_changed
    }

    fn set_targets(&mut self, now: Duration) {
        let mut targets = Vec::new();
        for (place, destination) in (0..).zip(&self.configured) {
            targets.extend(self.names.records(destination).into_iter().map(|record| Target {
                uri: destination.at(record.address),
                is_stream: destination.is_stream(),
                // The place in the list counts first, and then the priority of the SRV record.
                priority: place << u16::BITS | u32::from(record.priority),
                weight: record.weight,
            }));
        }
        self.hops.set_targets(targets, now);
    }

    fn probe(&mut self, number: u64, hop: &Uri) {
        let from = self.module.config.settings.identities.participating.clone();
        // A proxy answers this itself, if only with 483, and does not pass it on (RFC 3261 §16.3).
        let headers = vec![("Max-Forwards", "0".to_owned())];
        let request =
            Outgoing { method: "OPTIONS", from, to: hop.clone(), headers, body: None, dialog: None };
        if let Some(transaction) = host::send(number, &request, hop, self.module.send_socket, &mut self.rng) {
            self.hops.probe_sent(number, transaction, self.module.uptime());
        }
    }

    pub fn samples(&self) -> Vec<Sample> {
        let states = self.hops.states();
        let mut samples: Vec<_> = states
            .map(|(hop, is_up)| Sample::new("mcx_next_hop_up", is_up.into()).label("hop", hop))
            .collect();
        samples.push(Sample::new("mcx_next_hops_up", self.count_up() as f64));
        for name in &self.configured {
            let is_current = self.names.is_current(name);
            samples.extend(
                is_current.map(|is| Sample::new("mcx_next_hop_resolved", is.into()).label("name", name)),
            );
        }
        samples
    }

    pub fn count_up(&self) -> usize {
        self.hops.states().filter(|(_, is_up)| *is_up).count()
    }
}
