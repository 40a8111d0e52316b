//! Clients that affiliate, alert, cancel, move and activate aliases at random.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        mpsc::{self, Receiver},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use fastrand::Rng;
use mcx_ue::{Endpoint, Incoming, Peer};
use mcx_wire::{
    FOREVER, Outgoing, Uri,
    body::Body,
    info::Info,
    location::{Fix, Report},
    pidf::{Entry, Presence, Topic, Tuple},
};

use super::{
    SERVICE, USERS,
    history::{Truth, toggle},
    provisioning::{LONGITUDE, NORTH_LATITUDE, SOUTH_LATITUDE},
    radios::Radios,
    uri, user,
};
use crate::{lab::Lab, wait_until};

const PATIENCE: Duration = Duration::from_secs(60);

pub struct Clients {
    endpoint: Endpoint,
    nodes: Vec<Peer>,
    rng: Rng,
    radios: Arc<Mutex<Radios>>,
    /// Those whom [`act`](Self::act) leaves out.
    pub resting: BTreeSet<usize>,
    pub truth: Truth,
    pub requests: usize,
}

impl Clients {
    pub fn new(lab: &Lab, (endpoint, incoming): (Endpoint, Receiver<Incoming>), rng: Rng) -> Self {
        let radios = Arc::new(Mutex::new(Radios::new()));
        let receivers = radios.clone();
        thread::spawn(move || {
            for request in incoming {
                receivers.lock().unwrap_or_else(PoisonError::into_inner).take(request);
            }
        });
        // Over TCP, so that a request to a dead node is not sent again when it returns, long overtaken.
        let nodes = lab.nodes.iter().map(|node| Peer { address: node.sip, tcp: true }).collect();
        Self { endpoint, nodes, rng, radios, resting: BTreeSet::new(), truth: Truth::default(), requests: 0 }
    }

    pub fn radios(&self) -> MutexGuard<'_, Radios> {
        self.radios.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Those who can be reached believe in the right alerts.
    pub fn check_alerts(&self) -> Result<()> {
        let radios = self.radios();
        radios.reachable().into_iter().try_for_each(|user| radios.beliefs.check_alerts(user, &self.truth))
    }

    /// They also know whether they are in the area.
    pub fn check_beliefs(&self) -> Result<()> {
        self.check_alerts()?;
        let radios = self.radios();
        radios.reachable().into_iter().try_for_each(|user| radios.beliefs.check_area(user, &self.truth))
    }

    /// Sends until a node answers 200. Like a dispatcher, it tries the user's own node first.
    fn send(
        &mut self,
        from: usize,
        method: &'static str,
        headers: Vec<(&'static str, String)>,
        body: Body,
    ) -> Result<()> {
        self.requests += 1;
        let request = Outgoing {
            method,
            from: self.radios().identity(from),
            to: uri("pf"),
            headers,
            body: Some(body.clone()),
            dialog: None,
        };
        let (identity, to) = (&request.from, &request.to);
        let dialog = format!(
            "From: <{identity}>;tag=t\r\nTo: <{to}>\r\nCall-ID: {}\r\nCSeq: 1 {method}\r\nP-Asserted-Identity: <{identity}>\r\n",
            self.requests
        );
        let mut attempts = (from..).map(|attempt| self.nodes[attempt % self.nodes.len()]);
        wait_until("a 200", PATIENCE, || {
            let ((done, answer), node) = (mpsc::channel(), attempts.next().context("no node")?);
            self.endpoint.send(
                node,
                method,
                to.as_str(),
                &(dialog.clone() + &request.header_block()),
                body.text.as_bytes(),
                move |packet| drop(done.send(packet)),
            );
            let answer = answer.recv_timeout(Duration::from_secs(1)).ok().flatten();
            let is_accepted = answer.is_some_and(|packet| packet.status() == 200);
            // A node that stalls is a fault too, even if nobody injected it.
            self.radios().beliefs.has_fault |= !is_accepted;
            Ok(is_accepted.then_some(()))
        })
    }

    fn publish(&mut self, from: usize, topic: Topic, wanted: &[Uri]) -> Result<()> {
        let presence = Presence::new(
            topic,
            &user(from),
            vec![Tuple::new("cab", wanted.iter().map(Entry::of).collect())],
            None,
        );
        self.send(
            from,
            "PUBLISH",
            vec![("Event", "presence".into()), ("Expires", FOREVER.to_string())],
            presence.body(SERVICE),
        )
    }

    fn position(&self, of: usize, alert: Option<i16>) -> Body {
        let fix = Fix {
            latitude: if self.truth.in_the_south.contains(&of) { SOUTH_LATITUDE } else { NORTH_LATITUDE },
            longitude: LONGITUDE,
            altitude_m: alert,
            ..Fix::default()
        };
        Report { fix: Some(fix), ..Report::default() }.body(SERVICE)
    }

    pub fn all_report(&mut self) -> Result<()> {
        (0..USERS).try_for_each(|user| self.report(user))
    }

    fn report(&mut self, from: usize) -> Result<()> {
        self.send(from, "MESSAGE", Vec::new(), self.position(from, None))
    }

    fn set_affiliated(&mut self, user: usize, affiliated: bool) {
        if toggle(&mut self.truth.affiliated, user, affiliated) {
            self.radios().beliefs.rejoined.insert(user);
        }
    }

    pub fn affiliate(&mut self, from: usize, on: bool) -> Result<()> {
        self.set_affiliated(from, on);
        self.publish(from, Topic::Affiliation, &[uri("g")][..on.into()])
    }

    pub fn all_affiliate(&mut self) -> Result<()> {
        (0..USERS).try_for_each(|user| self.affiliate(user, true))
    }

    /// Asks for both aliases, or for none.
    pub fn activate_aliases(&mut self, from: usize, on: bool) -> Result<()> {
        toggle(&mut self.truth.wants_aliases, from, on);
        let wanted = if on { vec![uri("open"), uri("scarce")] } else { Vec::new() };
        self.publish(from, Topic::Alias, &wanted)
    }

    /// One client does one thing, at random.
    pub fn act(&mut self) -> Result<()> {
        let (from, on) = (self.rng.usize(..USERS), self.rng.u8(..3) > 0);
        if self.resting.contains(&from) {
            return Ok(());
        }
        match self.rng.u8(..4) {
            0 => self.affiliate(from, on),
            1 => self.activate_aliases(from, on),
            2 => {
                toggle(&mut self.truth.in_the_south, from, on);
                self.report(from)
            }
            _ => self.alert(from),
        }
    }

    /// Raises an alert, or cancels the one that is outstanding.
    pub fn alert(&mut self, from: usize) -> Result<()> {
        let raises = self.truth.alerts.remove(&from).is_none();
        if raises {
            self.truth.last_alert += 1;
            self.truth.alerts.insert(from, self.truth.last_alert);
            self.set_affiliated(from, true);
        }
        let info = Info { alert_ind: Some(raises), client_id: Some("cab".into()), ..Info::to(&uri("g")) };
        let body = info.body(SERVICE).and(raises.then(|| self.position(from, Some(self.truth.last_alert))));
        self.send(from, "MESSAGE", vec![("Accept-Contact", SERVICE.accept_icsi())], body)
    }
}
