//! Requests in flight, and back-off after failures.
//!
//! Requests that must not overtake each other share a *stream*, which carries one at a time. A
//! stream that is stuck holds up no other.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use mcx_model::{AreaKind, Id};
use mcx_wire::{Outgoing, Response, Uri};

use crate::{
    Map,
    effect::{Effect, Ticket},
    records::{AreaState, Client, Delivery, Entity, Notice, Series, WatchedDocument},
    step::Step,
    time::Stamp,
};

/// Seconds before the next attempt, by the number of failures so far.
const BACK_OFF_S: [u64; 6] = [1, 2, 4, 8, 16, 30];
/// A request to a silent client holds the host's memory for half a minute. So there are at most this
/// many in flight to clients that have been silent twice or more.
const MAX_PROBES: usize = 1000;
const SILENCES_BEFORE_PROBING: usize = 2;
/// Each group may have this many even so, lest one group's silent clients use them all up.
const PROBES_PER_GROUP: usize = 16;
/// How long such a request is put off when there is no room for it, in milliseconds.
const PROBE_DELAY_MS: std::ops::Range<u64> = 1000..10_000;
/// The host ends a transaction after 32 s. A response that has not come by this time was lost.
pub(crate) const RESPONSE_DEADLINE: Duration = Duration::from_secs(45);
/// The failures of a stream are forgotten when nothing has been sent on it for this long.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Topic {
    Alert(Series),
    Area {
        kind: AreaKind,
        group: Option<Uri>,
    },
    Notice(String),
    Configuration,
    /// The dialog's local tag.
    Notify(String),
    GroupPublication(Id),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Stream {
    pub(crate) client: Client,
    pub(crate) topic: Topic,
}

impl Stream {
    pub(crate) fn new(client: &Client, topic: Topic) -> Self {
        Self { client: client.clone(), topic }
    }

    fn group(&self) -> Option<Uri> {
        match &self.topic {
            Topic::Alert(series) => Some(series.group.clone()),
            _ => None,
        }
    }
}

/// What a request is for, and so what its response changes. A record in it is as it was when sent.
#[derive(Debug)]
pub(crate) enum Purpose {
    Alert(Box<Delivery>),
    Area(Box<AreaState>),
    Notice(Box<Notice>),
    Configuration { client: Client, digest: String },
    Notify(Box<SentNotify>),
    GroupPublication { user: Entity, group: Id, client_ids: Vec<String> },
    Relay(Box<Relay>),
    SelfTest,
}

#[derive(Debug)]
pub(crate) struct SentNotify {
    pub(crate) subject: Entity,
    pub(crate) tag: String,
    pub(crate) digest: String,
    pub(crate) echoed: Stamp,
    pub(crate) documents: Option<Vec<WatchedDocument>>,
    pub(crate) is_last: bool,
}

/// One branch of a request that was passed on, and whose response is passed back.
#[derive(Debug, Clone)]
pub(crate) struct Relay {
    /// Shared by the branches, and set by the one that answers.
    pub(crate) answered: Arc<std::sync::OnceLock<()>>,
    pub(crate) ticket: Ticket,
    /// The implicit affiliation that success confirms (§9.2.2.2.13).
    pub(crate) affiliates: Option<ImplicitAffiliation>,
}

#[derive(Debug, Clone)]
pub(crate) struct ImplicitAffiliation {
    pub(crate) client: Client,
    pub(crate) client_id: String,
    pub(crate) group: Id,
}

#[derive(Debug)]
pub(crate) struct Transaction {
    pub(crate) stream: Option<Stream>,
    pub(crate) purpose: Purpose,
    is_probe: bool,
    deadline: Duration,
    /// A request on no stream follows from no record, so it is kept in case its next hop fails.
    copy: Option<Box<(Matter, Outgoing)>>,
}

/// What a request on no stream is about. Of two on one matter, the earlier must not be sent after the later.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Matter {
    pub(crate) to: Uri,
    /// The one whose alert or cancellation it carries.
    pub(crate) group: Option<Uri>,
    pub(crate) originator: Option<Uri>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    InFlight,
    /// Until the timer with this number.
    BackingOff(u64),
    /// It may be used again. The timer with this number makes it forgotten.
    Idle(u64),
}

/// A stream that is in use or has failed. Any other has no entry.
#[derive(Debug)]
struct Attempts {
    phase: Phase,
    /// Tells one thing to say from the next: news does not wait out an older failure's back-off.
    content: u64,
    failures: usize,
    /// How many of the last failures in a row were silence.
    silences: usize,
}

impl Attempts {
    /// A request to a client that has been silent this often is a *probe*: it is unlikely to be answered.
    fn is_probing(&self) -> bool {
        self.silences >= SILENCES_BEFORE_PROBING
    }
}

#[derive(Debug, Default)]
pub(crate) struct Sending {
    transactions: BTreeMap<u64, Transaction>,
    streams: Map<Client, Map<Topic, Attempts>>,
    timers: BTreeMap<(Duration, u64), Stream>,
    /// The number of the latest request on each matter, while that is in flight.
    latest: Map<Matter, u64>,
    probes: usize,
    probes_by_group: Map<Option<Uri>, usize>,
    /// The last number given to a request or a timer.
    last_number: u64,
}

impl Sending {
    fn attempts(&self, stream: &Stream) -> Option<&Attempts> {
        self.streams.get(&stream.client)?.get(&stream.topic)
    }

    fn attempts_mut(&mut self, stream: &Stream) -> Option<&mut Attempts> {
        self.streams.get_mut(&stream.client)?.get_mut(&stream.topic)
    }

    fn forget(&mut self, stream: &Stream) {
        let Some(topics) = self.streams.get_mut(&stream.client) else { return };
        topics.remove(&stream.topic);
        if topics.is_empty() {
            self.streams.remove(&stream.client);
        }
    }

    fn set_timer(&mut self, stream: &Stream, at: Duration, phase: fn(u64) -> Phase) {
        self.last_number += 1;
        let number = self.last_number;
        if let Some(attempts) = self.attempts_mut(stream) {
            attempts.phase = phase(number);
            self.timers.insert((at, number), stream.clone());
        }
    }

    pub(crate) fn is_busy(&self, stream: &Stream) -> bool {
        self.attempts(stream).is_some_and(|attempts| attempts.phase == Phase::InFlight)
    }

    pub(crate) fn is_any_busy(&self, client: &Client, test: impl Fn(&Topic) -> bool) -> bool {
        let mut streams = self.streams.get(client).into_iter().flatten();
        streams.any(|(topic, attempts)| attempts.phase == Phase::InFlight && test(topic))
    }

    /// Whether something has failed to reach the client, so that a sign of life from it matters.
    pub(crate) fn has_failed(&self, client: &Client) -> bool {
        self.streams.get(client).is_some_and(|topics| topics.values().any(|attempts| attempts.failures > 0))
    }

    pub(crate) fn in_flight(&self) -> impl ExactSizeIterator<Item = &Transaction> {
        self.transactions.values()
    }

    /// Whether `content` may go now. If not, a response or [`pop_due`](Self::pop_due) names the stream when it may.
    pub(crate) fn may_send(&mut self, step: &mut Step, stream: &Stream, content: u64) -> bool {
        let Some(attempts) = self.attempts(stream) else { return true };
        match attempts.phase {
            Phase::InFlight => false,
            _ if attempts.content != content => true,
            Phase::BackingOff(_) => false,
            Phase::Idle(_) if attempts.is_probing() && !self.has_room_for_probe(stream) => {
                let delay = Duration::from_millis(step.rng.u64(PROBE_DELAY_MS));
                self.set_timer(stream, step.uptime() + delay, Phase::BackingOff);
                false
            }
            Phase::Idle(_) => true,
        }
    }

    fn has_room_for_probe(&self, stream: &Stream) -> bool {
        let of_group = self.probes_by_group.get(&stream.group()).copied().unwrap_or(0);
        self.probes < MAX_PROBES || of_group < PROBES_PER_GROUP
    }

    /// Sends on a stream that [`may_send`](Self::may_send) has cleared.
    pub(crate) fn send(
        &mut self,
        step: &mut Step,
        stream: Stream,
        content: u64,
        purpose: Purpose,
        request: Outgoing,
    ) {
        let fresh = || Attempts { phase: Phase::InFlight, content, failures: 0, silences: 0 };
        let topics = self.streams.entry(stream.client.clone()).or_default();
        let attempts = topics.entry(stream.topic.clone()).or_insert_with(fresh);
        if attempts.content != content {
            *attempts = fresh();
        }
        attempts.phase = Phase::InFlight;
        let is_probe = attempts.is_probing();
        if is_probe {
            self.probes += 1;
            *self.probes_by_group.entry(stream.group()).or_default() += 1;
        }
        let deadline = step.uptime() + RESPONSE_DEADLINE;
        self.start(
            step,
            stream.group(),
            Transaction { stream: Some(stream), purpose, is_probe, deadline, copy: None },
            request,
        );
    }

    /// Sends on no stream, with no retry.
    pub(crate) fn send_once(&mut self, step: &mut Step, matter: Matter, purpose: Purpose, request: Outgoing) {
        self.send_until(step, step.uptime() + RESPONSE_DEADLINE, matter, purpose, request);
    }

    fn send_until(
        &mut self,
        step: &mut Step,
        deadline: Duration,
        matter: Matter,
        purpose: Purpose,
        request: Outgoing,
    ) {
        let copy = Some(Box::new((matter.clone(), request.clone())));
        let transaction = Transaction { stream: None, purpose, is_probe: false, deadline, copy };
        self.start(step, matter.group.clone(), transaction, request);
        self.latest.insert(matter, self.last_number);
    }

    fn start(&mut self, step: &mut Step, group: Option<Uri>, transaction: Transaction, request: Outgoing) {
        self.last_number += 1;
        self.transactions.insert(self.last_number, transaction);
        step.effect(Effect::Send { number: self.last_number, group, request: Box::new(request) });
    }

    /// Ends a transaction with its final response, unless it has ended already.
    pub(crate) fn finish(&mut self, step: &Step, number: u64, response: &Response) -> Option<Transaction> {
        let transaction = self.transactions.remove(&number)?;
        if let Some((matter, _)) = transaction.copy.as_deref()
            && self.latest.get(matter) == Some(&number)
        {
            self.latest.remove(matter);
        }
        let Some(stream) = &transaction.stream else { return Some(transaction) };
        if transaction.is_probe {
            self.end_probe(stream.group());
        }
        if response.is_success() {
            self.forget(stream);
        } else if let Some(attempts) = self.attempts_mut(stream) {
            let wait = Duration::from_secs(BACK_OFF_S[attempts.failures.min(BACK_OFF_S.len() - 1)]);
            attempts.failures += 1;
            attempts.silences = if is_silence(response) { attempts.silences + 1 } else { 0 };
            self.set_timer(stream, step.uptime() + wait, Phase::BackingOff);
        }
        Some(transaction)
    }

    /// Whether it is a request on no stream, after which another has gone on the same matter.
    pub(crate) fn is_superseded(&self, number: u64) -> bool {
        let copy = self.transactions.get(&number).and_then(|transaction| transaction.copy.as_deref());
        copy.is_some_and(|(matter, _)| self.latest.get(matter) != Some(&number))
    }

    /// Ends a transaction whose next hop has failed, which is not held against the client. A request on
    /// no stream is sent again. Of any other, this gives the stream, which is free again.
    pub(crate) fn abandon(&mut self, step: &mut Step, number: u64) -> Option<(Stream, Purpose)> {
        let Transaction { stream, purpose, is_probe, deadline, copy } = self.transactions.remove(&number)?;
        let Some(stream) = stream else {
            let (matter, request) = *copy?;
            self.send_until(step, deadline, matter, purpose, request);
            return None;
        };
        if is_probe {
            self.end_probe(stream.group());
        }
        self.set_timer(&stream, step.uptime() + MEMORY, Phase::Idle);
        Some((stream, purpose))
    }

    fn end_probe(&mut self, group: Option<Uri>) {
        self.probes -= 1;
        let count = self.probes_by_group.entry(group.clone()).or_insert(1);
        *count -= 1;
        if *count == 0 {
            self.probes_by_group.remove(&group);
        }
    }

    /// The number of a request whose response the host has lost.
    pub(crate) fn overdue(&self, uptime: Duration) -> Option<u64> {
        let (&number, oldest) = self.transactions.first_key_value()?;
        (oldest.deadline <= uptime).then_some(number)
    }

    /// A stream whose back-off is over.
    pub(crate) fn pop_due(&mut self, uptime: Duration) -> Option<Stream> {
        while let Some(timer) = self.timers.first_entry().filter(|timer| timer.key().0 <= uptime) {
            let ((_, number), stream) = timer.remove_entry();
            match self.attempts(&stream).map(|attempts| attempts.phase) {
                Some(phase) if phase == Phase::BackingOff(number) => {
                    self.set_timer(&stream, uptime + MEMORY, Phase::Idle);
                    return Some(stream);
                }
                Some(phase) if phase == Phase::Idle(number) => self.forget(&stream),
                _ => {}
            }
        }
        None
    }

    pub(crate) fn next_deadline(&self) -> Option<Duration> {
        let response = self.transactions.first_key_value().map(|(_, oldest)| oldest.deadline);
        response.into_iter().chain(self.timers.first_key_value().map(|((at, _), _)| *at)).min()
    }

    /// The client is in coverage: what failed to reach it may go again at once (TS 24.282 §16.2.3.3).
    /// Gives those streams.
    pub(crate) fn end_back_off(&mut self, client: &Client) -> Vec<Stream> {
        let mut freed = Vec::new();
        for (topic, attempts) in self.streams.get_mut(client).into_iter().flatten() {
            (attempts.failures, attempts.silences) = (0, 0);
            if attempts.phase != Phase::InFlight {
                freed.push(Stream::new(client, topic.clone()));
            }
        }
        freed.iter().for_each(|stream| self.forget(stream));
        freed
    }
}

/// Whether the request may have arrived although it was not accepted.
pub(crate) fn is_silence(response: &Response) -> bool {
    matches!(response.status, 408 | 504)
}

#[cfg(test)]
mod tests {
    use mcx_wire::{Service, body::Body};

    use super::*;

    fn stream(user: usize, group: &str) -> Stream {
        let address: Uri = format!("sip:u{user}@x").parse().unwrap();
        let client = Entity::new(&format!("u{user}").parse().unwrap(), Service::Mcptt).at(&address);
        let series = Series { group: format!("sip:{group}@x").parse().unwrap(), originator: address };
        Stream::new(&client, Topic::Alert(series))
    }

    /// Gives the number of the request, if it may go.
    fn try_send(sending: &mut Sending, step: &mut Step, stream: &Stream, content: u64) -> Option<u64> {
        sending.may_send(step, stream, content).then(|| {
            let (client, to) = (stream.client.clone(), &stream.client.address);
            let request =
                Outgoing::from_function("MESSAGE", Service::Mcptt, to, to, Body::new("a/b", "".into()));
            let purpose = Purpose::Configuration { client, digest: String::new() };
            sending.send(step, stream.clone(), content, purpose, request);
            sending.last_number
        })
    }

    fn fail(sending: &mut Sending, step: &mut Step, streams: &[Stream], status: u16) {
        for stream in streams {
            let number = try_send(sending, step, stream, 0).unwrap();
            sending.finish(step, number, &Response::new(status));
        }
        step.pass(2);
        while sending.pop_due(step.uptime()).is_some() {}
    }

    #[test]
    fn a_stream_carries_one_request_and_backs_off_but_not_from_news() {
        let (sending, step, stream) = (&mut Sending::default(), &mut Step::for_test(), stream(0, "g"));
        let first = try_send(sending, step, &stream, 1).unwrap();
        assert_eq!(try_send(sending, step, &stream, 2), None);
        sending.finish(step, first, &Response::new(480));
        assert_eq!((try_send(sending, step, &stream, 1), sending.pop_due(step.uptime())), (None, None));
        assert!(sending.may_send(step, &stream, 2));
        step.pass(1);
        assert_eq!(sending.pop_due(step.uptime()).as_ref(), Some(&stream));
        assert!(sending.may_send(step, &stream, 1));
    }

    #[test]
    fn a_relay_is_superseded_by_a_later_one_on_its_matter_even_once_that_is_answered() {
        let (sending, step) = (&mut Sending::default(), &mut Step::for_test());
        let [alert, others, cancellation] = [1, 2, 1].map(|user| {
            let (client, to) = (stream(user, "g").client, "sip:far@x".parse().unwrap());
            let request =
                Outgoing::from_function("MESSAGE", Service::Mcptt, &to, &to, Body::new("a/b", "".into()));
            let matter = Matter { to, group: None, originator: Some(client.address.clone()) };
            sending.send_once(
                step,
                matter,
                Purpose::Configuration { client, digest: String::new() },
                request,
            );
            sending.last_number
        });
        assert_eq!(
            [alert, others, cancellation].map(|number| sending.is_superseded(number)),
            [true, false, false]
        );
        sending.finish(step, cancellation, &Response::ok());
        assert!(sending.is_superseded(alert));
        sending.abandon(step, others);
        assert!(sending.last_number > cancellation && !sending.is_superseded(sending.last_number));
    }

    #[test]
    fn the_long_silent_use_up_no_retry_of_a_refusal_a_first_silence_or_another_group() {
        let (sending, step) = (&mut Sending::default(), &mut Step::for_test());
        let silent: Vec<_> = (0..1500).map(|user| stream(user, "big")).collect();
        let others = [stream(2000, "small"), stream(2001, "big"), stream(2002, "big")];
        for _ in 0..2 {
            fail(sending, step, &silent, 408);
            fail(sending, step, &others[..1], 408);
            fail(sending, step, &others[1..2], 480);
        }
        fail(sending, step, &others[2..], 408);
        let mut sent =
            |streams: &[Stream]| streams.iter().filter_map(|to| try_send(sending, step, to, 0)).count();
        assert_eq!([sent(&silent), sent(&others)], [MAX_PROBES, 3]);
    }
}
