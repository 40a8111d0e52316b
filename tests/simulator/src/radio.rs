//! A radio: `mcx-ue`'s client, the person who uses it, and the dispatcher in front of the nodes.

use std::{collections::BTreeMap, rc::Rc, time::Duration};

use chrono::TimeDelta;
use mcx_ue::{Cancel, Client, Profile, Purpose, Received, Request};
use mcx_wire::{Outgoing, Response, Uri, info::Info, location::Fix, sip::Message};

use crate::{
    faults::Fault,
    mix::pick,
    model::{Beliefs, Intent},
    network::{End, Transaction, request_text},
    provisioning::{ALIASES, GROUPS, LONGITUDE, PLACES, Provisioning, latitude, place_at, radius_m},
    world::{Event, World, note, uri},
};

/// What a radio with a token asks for. It refreshes after a third of that.
pub const AUTHORISATION: Duration = Duration::from_secs(45);
const AUTHORISATION_RETRY: Duration = Duration::from_secs(2);
/// Nobody gets from one place to the next any faster.
const SHORTEST_MOVE: Duration = Duration::from_millis(1500);
/// How many places on each side an ad hoc alert takes in.
pub const ADHOC_REACH: usize = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Act {
    Move,
    Affiliate,
    Raise,
    Cancel,
    CancelAnothers,
    RaiseAdhoc,
    CancelAdhoc,
    Activate,
    LogOff,
}

impl Act {
    #[rustfmt::skip]
    pub const ALL: &[Self] = &[
        Self::Move, Self::Move, Self::Move, Self::Affiliate, Self::Affiliate, Self::Raise, Self::Raise, Self::Cancel, Self::Cancel,
        Self::CancelAnothers, Self::RaiseAdhoc, Self::CancelAdhoc, Self::Activate, Self::LogOff,
    ];
}

/// A request that awaits its response.
struct Pending {
    purpose: Purpose,
    text: Rc<str>,
    node: usize,
    nodes_left: usize,
}

pub struct Radio {
    pub user: usize,
    pub client_id: String,
    pub address: Uri,
    /// Otherwise its address is its user's `public_id`.
    pub has_token: bool,
    /// Another radio has the same address, and is always in the same coverage.
    pub has_twin: bool,
    /// Counts its starts.
    pub life: u32,
    pub started_at: Duration,
    /// Absent while it is off.
    pub client: Option<Client>,
    pub beliefs: Beliefs,
    /// Since its last start.
    pub is_authorised: bool,
    entity_tag: Option<String>,
    next_authorisation: Duration,
    place: usize,
    moved_at: Duration,
    clock_error: TimeDelta,
    /// The clock's error when it dated the last fix, which alerts carry too.
    error_of_fix: TimeDelta,
    /// The node that its requests go to first.
    pub home: usize,
    silent_until: Duration,
    refuses_until: Duration,
    next_request: Option<Fault>,
    adhoc_groups: Vec<Uri>,
    pending: BTreeMap<usize, Pending>,
}

impl Radio {
    pub fn new(user: usize, device: usize, address: Uri, has_token: bool, place: usize, home: usize) -> Self {
        Self {
            user,
            client_id: format!("u{user}-{device}"),
            address,
            has_token,
            has_twin: false,
            life: 0,
            started_at: Duration::ZERO,
            client: None,
            beliefs: Beliefs::default(),
            is_authorised: false,
            entity_tag: None,
            next_authorisation: Duration::ZERO,
            place,
            moved_at: Duration::ZERO,
            clock_error: TimeDelta::zero(),
            error_of_fix: TimeDelta::zero(),
            home,
            silent_until: Duration::ZERO,
            refuses_until: Duration::ZERO,
            next_request: None,
            adhoc_groups: Vec::new(),
            pending: BTreeMap::new(),
        }
    }
}

/// Starting, and faults.
impl World {
    pub fn boot(&mut self, at: usize) {
        let (user, fix) = (self.radios[at].user, self.take_fix(at));
        let profile =
            Profile::new(self.provisioning.users[user].service, self.provisioning.mc_id(user), uri("pf"));
        let mut client = Client::new(Profile { client_id: self.radios[at].client_id.clone(), ..profile });
        client.move_to(fix, self.time());
        (self.radios[at].client, self.radios[at].started_at) = (Some(client), self.now);
        note!(self, "{} starts", self.radios[at].client_id);
        self.authorise(at, self.radios[at].next_authorisation);
    }

    pub fn reboot(&mut self, at: usize, off_for: Duration) {
        note!(self, "{} is switched off", self.radios[at].client_id);
        let radio = &mut self.radios[at];
        (radio.life, radio.client, radio.beliefs, radio.is_authorised) =
            (radio.life + 1, None, Beliefs::default(), false);
        (radio.entity_tag, radio.pending) = (None, BTreeMap::new());
        let life = radio.life;
        self.schedule(off_for, Event::Boot { radio: at, life });
    }

    /// A radio follows a change of its user's identities.
    pub fn reprogram_radios(&mut self, before: &Provisioning) {
        for at in 0..self.radios.len() {
            let user = self.radios[at].user;
            if !self.radios[at].has_token {
                self.radios[at].address = self.provisioning.public_id(user);
            }
            let is_served_anew = !before.is_served(user) && self.provisioning.is_served(user);
            if is_served_anew || before.mc_id(user) != self.provisioning.mc_id(user) {
                self.reboot(at, Duration::from_secs(1));
            }
        }
    }

    pub fn authorise(&mut self, at: usize, due: Duration) {
        let radio = &mut self.radios[at];
        if let Some(client) = radio.client.as_mut().filter(|_| radio.next_authorisation == due) {
            client.authorise(radio.has_token.then(|| client.profile.mc_id.to_string()));
            self.send_requests(at);
        }
    }

    fn authorise_after(&mut self, at: usize, wait: Duration) {
        let (due, life) = (self.now + wait, self.radios[at].life);
        self.radios[at].next_authorisation = due;
        self.schedule(wait, Event::Authorise { radio: at, life, due });
    }

    pub fn strike_radio(&mut self, fault: Fault, lasting: Duration) -> bool {
        let (at, node, error) =
            (self.rng.usize(..self.radios.len()), self.rng.usize(..self.nodes.len()), self.clock_error());
        // Some tunnels outlast an authorisation.
        let until = self.now + if self.rng.u8(..4) == 0 { lasting + AUTHORISATION } else { lasting };
        let address = self.radios[at].address.clone();
        if self.radios[at].client.is_none() || (fault == Fault::ChangeNode && self.radios[at].home == node) {
            return false;
        }
        note!(
            self,
            "{} suffers {fault:?}, until {:.1} if it lasts",
            self.radios[at].client_id,
            until.as_secs_f64()
        );
        let twins = self.radios.iter_mut().filter(|radio| radio.address == address);
        match fault {
            Fault::Tunnel => twins.for_each(|radio| radio.silent_until = until),
            Fault::Refuse => twins.for_each(|radio| radio.refuses_until = until),
            Fault::ChangeNode => twins.for_each(|radio| radio.home = node),
            Fault::Reboot => self.reboot(at, lasting.min(Duration::from_secs(5))),
            Fault::RadioClock => {
                self.radios[at].clock_error = if self.rng.bool() { error } else { TimeDelta::zero() }
            }
            _ => self.radios[at].next_request = Some(fault),
        }
        true
    }

    pub fn mend_radios(&mut self) {
        for radio in &mut self.radios {
            (radio.silent_until, radio.refuses_until, radio.next_request) =
                (Duration::ZERO, Duration::ZERO, None);
        }
    }

    pub fn is_out_of_coverage(&self, end: &End) -> bool {
        match end {
            End::Radio(at) => self.radios[*at].silent_until > self.now,
            End::Radios(address) => {
                let mut radios = self.radios.iter().filter(|radio| radio.address == *address).peekable();
                radios.peek().is_some()
                    && radios.all(|radio| radio.silent_until > self.now || radio.client.is_none())
            }
            _ => false,
        }
    }
}

/// What its user does.
impl World {
    fn take_fix(&mut self, at: usize) -> Fix {
        self.radios[at].error_of_fix = self.radios[at].clock_error;
        let radio = &self.radios[at];
        Fix {
            latitude: latitude(radio.place),
            longitude: LONGITUDE,
            time: Some(self.time() + radio.clock_error),
            ..Fix::default()
        }
    }

    pub fn act(&mut self) {
        let (at, act) = (self.rng.usize(..self.radios.len()), pick(&mut self.rng, &self.mix.acts));
        let (group, is_on) = (self.provisioning.group_id(self.rng.usize(..GROUPS)), self.rng.u8(..3) > 0);
        match act {
            _ if !self.radios[at].is_authorised => return,
            Act::Move => return self.move_on(at),
            Act::LogOff => return self.log_off(at),
            _ => {}
        }
        let Radio { client: Some(client), beliefs, adhoc_groups, .. } = &mut self.radios[at] else { return };
        // The client refuses what its profile does not allow, which is nothing here.
        let _ = match act {
            Act::Raise => client.alert(Some(&group)),
            Act::Cancel => {
                let own = self.rng.choice(client.own_alerts().to_vec());
                client.cancel(Cancel { group: own.or(Some(group)), ..Cancel::default() })
            }
            Act::CancelAnothers => {
                let Some((group, originator)) = self.rng.choice(beliefs.group_alerts()) else { return };
                client.cancel(Cancel {
                    group: Some(group),
                    originated_by: Some(originator),
                    ..Cancel::default()
                })
            }
            Act::RaiseAdhoc if adhoc_groups.len() < 2 => {
                client.adhoc_alert(&format!("radius:{}", radius_m(ADHOC_REACH)))
            }
            Act::RaiseAdhoc | Act::CancelAdhoc => {
                adhoc_groups.pop().map_or(Ok(()), |group| client.adhoc_cancel(&group))
            }
            Act::Affiliate => {
                let groups = [group];
                if is_on {
                    client.affiliate(&groups, &[])
                } else {
                    client.affiliate(&[], &groups)
                }
                Ok(())
            }
            _ => {
                let aliases = ALIASES.map(uri);
                if is_on && matches!(act, Act::Activate) {
                    client.activate(&aliases, &[], false)
                } else {
                    client.activate(&[], &aliases, false)
                }
                Ok(())
            }
        };
        self.send_requests(at);
    }

    fn move_on(&mut self, at: usize) {
        let radio = &mut self.radios[at];
        if self.now < radio.moved_at + SHORTEST_MOVE {
            return;
        }
        (radio.place, radio.moved_at) =
            (radio.place.saturating_add_signed(self.rng.isize(-1..=1)).min(PLACES - 1), self.now);
        let fix = self.take_fix(at);
        self.report(at, fix);
    }

    pub fn report(&mut self, at: usize, fix: Fix) {
        self.radios[at].client.iter_mut().for_each(|client| client.report_at(fix));
        self.send_requests(at);
    }

    /// `mcx-ue` never logs off, so this is an authorisation with `Expires: 0`.
    fn log_off(&mut self, at: usize) {
        let Some(client) = self.radios[at].client.as_mut().filter(|_| self.rng.u8(..4) == 0) else { return };
        client.authorise(None);
        for mut request in client.take_requests() {
            set_expires(&mut request, Duration::ZERO);
            let (number, text) = self.prepare(at, request, Intent::LogOff);
            self.open(Transaction::new(End::Echo, 0, number as u64, End::Node(self.radios[at].home), text));
        }
        self.reboot(at, Duration::from_secs(3));
    }
}

/// Its requests and their responses.
impl World {
    pub fn send_requests(&mut self, at: usize) {
        for mut request in self.radios[at].client.as_mut().map(Client::take_requests).unwrap_or_default() {
            let (radio, purpose) = (&self.radios[at], request.purpose.clone());
            if purpose == Purpose::Authorise && radio.has_token {
                set_expires(&mut request, AUTHORISATION);
                request.headers.extend(radio.entity_tag.clone().map(|tag| ("SIP-If-Match", tag)));
            }
            // Without it, two radios at neighbouring places cannot be told apart for sure.
            if let Some(client) =
                radio.client.as_ref().filter(|_| radio.has_twin && matches!(purpose, Purpose::Report { .. }))
            {
                let info = Info { client_id: Some(radio.client_id.clone()), ..Info::default() };
                request.body = info.body(client.profile.service).and(Some(request.body));
            }
            let intent = match &purpose {
                Purpose::Report { latitude, .. } => Intent::Report(place_at(latitude.unwrap_or_default())),
                other => Intent::Other(other.clone()),
            };
            let (number, text) = self.prepare(at, request, intent);
            let (node, nodes_left) = (self.radios[at].home, self.nodes.len() - 1);
            self.radios[at].pending.insert(number, Pending { purpose, text, node, nodes_left });
            self.dispatch(at, number);
        }
    }

    fn prepare(&mut self, at: usize, request: Request, intent: Intent) -> (usize, Rc<str>) {
        let radio = &self.radios[at];
        let number =
            self.model.note_request(at, radio.user, intent, radio.place, radio.error_of_fix, self.now);
        let Request { method, headers, body, .. } = request;
        let request = Outgoing {
            method,
            from: radio.address.clone(),
            to: uri("pf"),
            headers,
            body: Some(body),
            dialog: None,
        };
        let request = request.with("P-Asserted-Identity", format!("<{}>", radio.address));
        self.summary.requests += 1;
        note!(self, "{} sends {}", self.radios[at].client_id, self.model.describe(number));
        (number, request_text(&request, &number.to_string()))
    }

    fn dispatch(&mut self, at: usize, number: usize) {
        let (fault, radio) = (self.radios[at].next_request.take(), &self.radios[at]);
        let Pending { text, node, .. } = &radio.pending[&number];
        let transaction =
            Transaction::new(End::Radio(at), radio.life, number as u64, End::Node(*node), text.clone());
        let copy = Transaction::new(
            End::Echo,
            0,
            number as u64,
            End::Node(self.rng.usize(..self.nodes.len())),
            text.clone(),
        );
        let (delay, echo) =
            (Duration::from_millis(self.rng.u64(..2000)), Duration::from_millis(self.rng.u64(..10_000)));
        self.open_after(if fault == Some(Fault::Delay) { delay } else { Duration::ZERO }, transaction);
        if fault == Some(Fault::Repeat) {
            self.open_after(echo, copy);
        }
    }

    pub fn take_response(&mut self, at: usize, number: usize, response: &Response) {
        let radio = &mut self.radios[at];
        let Some(pending) = radio.pending.get_mut(&number) else { return };
        if matches!(response.status, 408 | 503) && pending.nodes_left > 0 {
            (pending.node, pending.nodes_left) =
                ((pending.node + 1) % self.nodes.len(), pending.nodes_left - 1);
            return self.dispatch(at, number);
        }
        let (Some(Pending { purpose, .. }), Some(client)) =
            (radio.pending.remove(&number), &mut radio.client)
        else {
            return;
        };
        let body = response.body.as_ref().map_or("", |body| &body.text);
        let text = format!("SIP/2.0 {} -\r\n{}\r\n{body}", response.status, response.header_block());
        client.handle_response(&purpose, Message::parse(text.as_bytes()).ok().as_ref());
        match purpose {
            Purpose::Authorise if response.is_success() => {
                (radio.is_authorised, radio.entity_tag) =
                    (true, response.header("SIP-ETag").map(str::to_owned));
                if radio.has_token {
                    self.authorise_after(at, AUTHORISATION / 3);
                }
            }
            Purpose::Authorise => self.authorise_after(at, AUTHORISATION_RETRY),
            Purpose::AdhocAlert { .. } => radio.adhoc_groups.extend(crate::model::adhoc_group(response)),
            _ => {}
        }
        self.send_requests(at);
    }

    /// A node's request reaches the radios at an address. Gives the status.
    pub fn deliver(&mut self, from: &End, address: &Uri, text: &str) -> u16 {
        let (message, mut status) = (Message::parse(text.as_bytes()).expect("it is SIP"), 404);
        for at in 0..self.radios.len() {
            let radio = &mut self.radios[at];
            if radio.address != *address {
                continue;
            }
            let Some(client) = radio.client.as_mut().filter(|_| radio.refuses_until <= self.now) else {
                status = if status == 200 { 200 } else { 480 };
                continue;
            };
            let received = client.handle_request(&message).expect("the client can read it");
            (status, self.summary.notices) = (200, self.summary.notices + 1);
            if !matches!(received, Received::LocationConfiguration { .. }) {
                note!(
                    self,
                    "{} hears from {from:?}: {}",
                    self.radios[at].client_id,
                    crate::model::describe_notice(&received)
                );
            }
            self.hear(at, &received);
            self.send_requests(at);
        }
        status
    }
}

fn set_expires(request: &mut Request, expires: Duration) {
    request.headers.retain(|(name, _)| *name != "Expires");
    request.headers.push(("Expires", expires.as_secs().to_string()));
}
