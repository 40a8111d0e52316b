//! Requests in flight, and back-off after failures.
//!
//! Requests that must not overtake each other share a lane, which carries one at a time. A lane that
//! is stuck holds up no other.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::{Outgoing, Response, Time, Uri};

use crate::{
    Effect, Map, Server,
    agenda::Task,
    participating::Relay,
    state::{Client, Party, records::Delivery},
};

/// Seconds before the next attempt, by the number of failures so far.
const BACK_OFF_S: [i64; 6] = [1, 2, 4, 8, 16, 30];
/// The most retries in flight, so that unreachable clients cost the host bounded memory.
const MAX_RETRIES_IN_FLIGHT: usize = 1000;
/// The host ends a transaction after 32 s. An outcome that has not come by this time was lost.
const OUTCOME_DEADLINE: TimeDelta = TimeDelta::seconds(45);

/// What a request is for, and so what its outcome changes.
#[derive(Debug)]
pub(crate) enum Purpose {
    Area {
        name: String,
        inside: bool,
        was_unsure: bool,
    },
    Alert(Box<Delivery>),
    Notice {
        name: String,
        serial: Id,
    },
    Configuration {
        address: Uri,
        digest: String,
    },
    Notify {
        tag: String,
        digest: String,
        echoed: Time,
        is_last: bool,
    },
    GroupPublication {
        group: Id,
        clients: Vec<String>,
    },
    Relay(Relay),
    /// The party is a node.
    Bulletin(Vec<(Id, Time)>),
}

#[derive(Debug)]
struct Flight {
    party: Party,
    lane: Option<String>,
    purpose: Purpose,
    is_retry: bool,
    deadline: Time,
}

#[derive(Debug)]
struct Lane {
    name: String,
    /// Tells one thing to say from the next: news does not wait out an older failure's back-off.
    content: u64,
    failures: usize,
    /// Absent while a request is in flight.
    not_before: Option<Time>,
    is_wanted: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Courier {
    flights: BTreeMap<u64, Flight>,
    lanes: Map<Party, Vec<Lane>>,
    retries_in_flight: usize,
    last_number: u64,
}

impl Courier {
    fn lane(&mut self, party: &Party, name: &str) -> Option<&mut Lane> {
        self.lanes.get_mut(party)?.iter_mut().find(|lane| lane.name == name)
    }

    pub(crate) fn is_busy(&self, party: &Party, name: &str) -> bool {
        self.lanes
            .get(party)
            .is_some_and(|lanes| lanes.iter().any(|lane| lane.name == name && lane.not_before.is_none()))
    }

    pub(crate) fn has_lanes(&self, party: &Party) -> bool {
        self.lanes.contains_key(party)
    }

    /// Drops the back-off of lanes that nobody has asked for since the last sweep.
    pub(crate) fn sweep(&mut self, party: &Party) {
        let Some(lanes) = self.lanes.get_mut(party) else { return };
        lanes.retain_mut(|lane| std::mem::take(&mut lane.is_wanted) || lane.not_before.is_none());
        if lanes.is_empty() {
            self.lanes.remove(party);
        }
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.flights.len()
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.flights.first_key_value().map(|(_, flight)| flight.deadline)
    }
}

/// The name of a lane to `address`.
pub(crate) fn lane(address: &Uri, topic: &str) -> String {
    [&address.key(), topic].join(" ")
}

impl Server {
    /// Whether `content` may go on the lane now. If not, the party is looked at again when it may.
    pub(crate) fn may_send(&mut self, party: &Party, name: &str, content: u64) -> bool {
        let crowded = self.courier.retries_in_flight >= MAX_RETRIES_IN_FLIGHT;
        let Some(lane) = self.courier.lane(party, name) else { return true };
        let Some(not_before) = lane.not_before else { return false };
        lane.is_wanted = true;
        if lane.content != content {
            lane.failures = 0;
        }
        let time = match lane.failures {
            0 => return true,
            _ if not_before > self.now => not_before,
            _ if crowded => self.now + TimeDelta::milliseconds(self.rng.i64(1000..10_000)),
            _ => return true,
        };
        self.agenda.wake(Task::Party(party.clone()), time);
        false
    }

    /// Sends on a lane that [`may_send`](Self::may_send) has cleared.
    pub(crate) fn send(
        &mut self,
        party: &Party,
        name: String,
        content: u64,
        purpose: Purpose,
        request: Outgoing,
    ) {
        self.tracks.end_shortcuts(party);
        let lanes = self.courier.lanes.entry(party.clone()).or_default();
        let failures =
            lanes.iter().position(|lane| lane.name == name).map_or(0, |at| lanes.swap_remove(at).failures);
        lanes.push(Lane { name: name.clone(), content, failures, not_before: None, is_wanted: false });
        self.launch(party, Some(name), failures > 0, purpose, request);
    }

    /// Sends once, on no lane.
    pub(crate) fn send_once(&mut self, party: &Party, purpose: Purpose, request: Outgoing) {
        self.launch(party, None, false, purpose, request);
    }

    fn launch(
        &mut self,
        party: &Party,
        lane: Option<String>,
        is_retry: bool,
        purpose: Purpose,
        request: Outgoing,
    ) {
        let courier = &mut self.courier;
        courier.last_number += 1;
        courier.retries_in_flight += usize::from(is_retry);
        let flight =
            Flight { party: party.clone(), lane, purpose, is_retry, deadline: self.now + OUTCOME_DEADLINE };
        courier.flights.insert(courier.last_number, flight);
        self.effects.push(Effect::Send(courier.last_number, Box::new(request)));
    }

    pub(crate) fn land(&mut self, number: u64, response: Response) {
        let Some(Flight { party, lane, purpose, is_retry, .. }) = self.courier.flights.remove(&number) else {
            return;
        };
        self.courier.retries_in_flight -= usize::from(is_retry);
        if let Some(lane) = lane.and_then(|name| self.courier.lane(&party, &name)) {
            let wait = TimeDelta::seconds(BACK_OFF_S[lane.failures.min(BACK_OFF_S.len() - 1)]);
            lane.failures = if response.is_success() { 0 } else { lane.failures + 1 };
            lane.not_before = Some(self.now + wait);
        }
        match purpose {
            Purpose::Area { name, inside, was_unsure } => {
                self.area_notice_landed(&party, &name, inside, was_unsure, &response)
            }
            Purpose::Alert(sent) => self.delivery_landed(*sent, &response),
            Purpose::Notice { name, serial } => self.notice_landed(&party, &name, &serial, &response),
            Purpose::Configuration { address, digest } => {
                self.configuration_landed(&party.at(&address), digest, &response)
            }
            Purpose::Notify { tag, digest, echoed, is_last } => {
                self.notify_landed(&party, &tag, digest, echoed, is_last, &response)
            }
            Purpose::GroupPublication { group, clients } => {
                self.group_publication_landed(&party, &group, &clients, &response)
            }
            Purpose::Relay(relay) => self.relay_landed(relay, response),
            Purpose::Bulletin(told) => return self.bulletins.landed(&party.id, &told, &response),
        }
        self.agenda.touch(party);
    }

    pub(crate) fn give_up_on_lost_outcomes(&mut self) {
        while let Some((&number, _)) =
            self.courier.flights.first_key_value().filter(|(_, flight)| flight.deadline <= self.now)
        {
            self.land(number, Response::new(408));
        }
    }

    /// The client is in coverage: what failed to reach it goes again at once (TS 24.282 §16.2.3.3).
    pub(crate) fn end_back_off(&mut self, client: &Client) {
        let Some(lanes) = self.courier.lanes.get_mut(&client.party) else { return };
        let prefix = lane(&client.address, "");
        for lane in lanes.iter_mut().filter(|lane| lane.name.starts_with(&prefix) && lane.failures > 0) {
            lane.failures = 0;
            self.agenda.touch(client.party.clone());
        }
    }
}
