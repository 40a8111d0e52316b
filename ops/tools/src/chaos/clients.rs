//! Clients that affiliate, alert, cancel, move and activate aliases at random.

use std::{
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        mpsc::{self, Receiver},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use fastrand::Rng;
use mcx_ue::{Endpoint, Incoming, Peer, Received};
use mcx_wire::{
    FOREVER, Outgoing, Service, Uri,
    body::Body,
    info::Info,
    location::{Fix, Report},
    pidf::{Entry, Presence, Topic, Tuple},
};

use super::{
    USERS,
    history::{Beliefs, Truth, toggle},
    uri, user,
};
use crate::{lab::Lab, wait_until};

const SERVICE: Service = Service::Mcptt;
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Clients {
    endpoint: Endpoint,
    nodes: Vec<Peer>,
    rng: Rng,
    beliefs: Arc<Mutex<Beliefs>>,
    pub truth: Truth,
    pub requests: usize,
}

impl Clients {
    /// They answer all that comes in with 200.
    pub fn new(lab: &Lab, (endpoint, incoming): (Endpoint, Receiver<Incoming>), rng: Rng) -> Self {
        let beliefs = Arc::<Mutex<Beliefs>>::default();
        let told = beliefs.clone();
        thread::spawn(move || {
            for request in incoming {
                let message = request.packet.message();
                if let (Ok(received), Ok(mut told)) = (Received::classify(SERVICE, &message), told.lock()) {
                    told.take(message.request_uri().as_ref(), received);
                }
                request.reply(200);
            }
        });
        // Over TCP, so that a request to a dead node is not sent again when it returns, long overtaken.
        let nodes = lab.nodes.iter().map(|node| Peer { address: node.sip, tcp: true }).collect();
        Self { endpoint, nodes, rng, beliefs, truth: Truth::default(), requests: 0 }
    }

    pub fn beliefs(&self) -> MutexGuard<'_, Beliefs> {
        self.beliefs.lock().unwrap_or_else(PoisonError::into_inner)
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
            from: user(from),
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
            self.beliefs().has_fault |= !is_accepted;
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
            latitude: if self.truth.inside.contains(&of) { 50.0 } else { 50.01 },
            longitude: 4.0,
            altitude_m: alert,
            ..Fix::default()
        };
        Report { fix: Some(fix), ..Report::default() }.body(SERVICE)
    }

    pub fn report(&mut self, from: usize) -> Result<()> {
        self.send(from, "MESSAGE", Vec::new(), self.position(from, None))
    }

    fn set_affiliated(&mut self, user: usize, affiliated: bool) {
        if toggle(&mut self.truth.affiliated, user, affiliated) {
            self.beliefs().rejoined.insert(user);
        }
    }

    pub fn affiliate(&mut self, from: usize, on: bool) -> Result<()> {
        self.set_affiliated(from, on);
        self.publish(from, Topic::Affiliation, &[uri("g")][..on.into()])
    }

    /// One client does one thing, at random.
    pub fn act(&mut self) -> Result<()> {
        let (from, on) = (self.rng.usize(..USERS), self.rng.u8(..3) > 0);
        match self.rng.u8(..4) {
            0 => self.affiliate(from, on),
            1 => {
                toggle(&mut self.truth.wants_aliases, from, on);
                self.publish(from, Topic::Alias, &[uri("open"), uri("scarce")][..2 * usize::from(on)])
            }
            2 => {
                toggle(&mut self.truth.inside, from, on);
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
