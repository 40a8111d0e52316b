//! Runs a [`Client`] on the network.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Mutex, PoisonError,
        mpsc::{self, Receiver, Sender},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use mcx_wire::{Outgoing, Time, Uri, body::Parts, info::Info, location::Fix};

use crate::{Client, Endpoint, Event, Packet, Peer, Profile, Purpose, Request};

/// How the client reaches the network.
#[derive(Debug, Clone)]
pub struct Network {
    pub server: Peer,
    pub listen: SocketAddr,
    /// Sent in From, and as both the preferred and the asserted identity: a core replaces the
    /// latter, and a server that trusts this address takes it.
    pub public_id: Uri,
}

struct Shared {
    client: Mutex<Client>,
    endpoint: Endpoint,
    network: Network,
    events: Sender<Event>,
}

pub struct Ue {
    shared: Arc<Shared>,
    events: Receiver<Event>,
}

impl Ue {
    pub fn start(profile: Profile, network: Network) -> Result<Self> {
        let (endpoint, incoming) =
            Endpoint::bind(network.listen).with_context(|| format!("cannot listen on {}", network.listen))?;
        let (sender, events) = mpsc::channel();
        let shared =
            Arc::new(Shared { client: Mutex::new(Client::new(profile)), endpoint, network, events: sender });
        let weak = Arc::downgrade(&shared);
        std::thread::spawn(move || {
            for (request, shared) in
                incoming.into_iter().map_while(|request| Some((request, weak.upgrade()?)))
            {
                shared.with(|client| {
                    let message = request.packet.message();
                    // Where several clients share the address that a server sends to, each takes its own.
                    if message.method() == "MESSAGE"
                        && message.headers.uris("To").next().is_some_and(|to| to != shared.network.public_id)
                    {
                        return request.reply(480);
                    }
                    let result = client.handle_request(&message);
                    request.reply(if result.is_ok() { 200 } else { 400 });
                    let _ = shared.events.send(
                        result.map_or_else(|why| Event::Unreadable { why: why.to_string() }, Event::Received),
                    );
                });
            }
        });
        Ok(Self { shared, events })
    }

    pub fn address(&self) -> SocketAddr {
        self.shared.endpoint.address()
    }

    /// Lets `act` use the client, then sends what that has caused.
    pub fn with<T>(&self, act: impl FnOnce(&mut Client) -> T) -> T {
        self.shared.with(act)
    }

    /// Registers with a SIP core that takes no credentials, so that it can route requests here.
    pub fn register(&self) {
        let identity = &self.shared.network.public_id;
        let headers = format!("Contact: <{}>\r\nExpires: 86400\r\n", self.shared.contact());
        self.shared.send(
            Purpose::Register,
            "REGISTER",
            &format!("sip:{}", identity.host()),
            identity,
            &headers,
            "",
        );
    }

    /// The next event, if one comes in time.
    pub fn next_event(&self, patience: Duration) -> Option<Event> {
        self.events.recv_timeout(patience).ok()
    }

    /// Shows events to `observe` until `pick` takes one. A refused request ends the wait with an error.
    pub fn wait_for<T>(
        &self,
        what: &str,
        patience: Duration,
        mut observe: impl FnMut(&Event),
        mut pick: impl FnMut(&Event) -> Option<T>,
    ) -> Result<T> {
        let deadline = Instant::now() + patience;
        loop {
            let event = self
                .next_event(deadline.saturating_duration_since(Instant::now()))
                .with_context(|| format!("{what} did not come within {patience:?}"))?;
            observe(&event);
            match (pick(&event), &event) {
                (Some(found), _) => return Ok(found),
                (None, Event::Answered { status: 300.., .. }) => bail!("{event}"),
                _ => {}
            }
        }
    }

    /// Rides along `fixes` at `speed_up` times their pace, and shows events to `observe` on the way.
    /// The fixes keep their intervals, so that the server derives the true speeds. Until a
    /// configuration has come, or if `every_fix`, each one is reported.
    pub fn drive(&self, fixes: &[Fix], speed_up: f64, every_fix: bool, mut observe: impl FnMut(&Event)) {
        let (started, departure) = (Instant::now(), chrono::Utc::now());
        let first = fixes.first().and_then(|fix| fix.time).unwrap_or_default();
        for fix in fixes {
            let elapsed = fix.time.unwrap_or(first) - first;
            let (due, time): (_, Time) =
                (started + elapsed.to_std().unwrap_or_default().div_f64(speed_up), departure + elapsed);
            while let Some(event) = self.next_event(due.saturating_duration_since(Instant::now())) {
                observe(&event);
            }
            let fix = Fix { time: Some(time), ..*fix };
            let is_reported = self.with(|client| {
                if every_fix || !client.is_configured() {
                    client.report_at(fix)
                } else {
                    client.move_to(fix, time)
                }
                client.has_requests()
            });
            // One report at a time, as a handset does, however fast the ride.
            if is_reported {
                let is_report =
                    |event: &Event| matches!(event, Event::Answered { purpose: Purpose::Report { .. }, .. });
                let mut events = self.events.iter().inspect(|event| observe(event));
                events.find(is_report);
            }
        }
    }
}

impl Shared {
    fn with<T>(self: &Arc<Self>, act: impl FnOnce(&mut Client) -> T) -> T {
        let mut client = self.client.lock().unwrap_or_else(PoisonError::into_inner);
        let (result, requests, psi) = (act(&mut client), client.take_requests(), client.profile.psi.clone());
        drop(client);
        for Request { purpose, method, headers, body } in requests {
            let identity = format!("<{}>", self.network.public_id);
            let mut request = Outgoing {
                method,
                from: self.network.public_id.clone(),
                to: psi.clone(),
                headers,
                body: Some(body),
                dialog: None,
            };
            request = request.with("P-Preferred-Identity", &identity).with("P-Asserted-Identity", &identity);
            if method == "SUBSCRIBE" {
                request = request.with("Contact", format!("<{}>", self.contact()));
            }
            self.send(
                purpose,
                method,
                psi.as_str(),
                &psi,
                &request.header_block(),
                request.body.as_ref().map_or("", |body| &body.text),
            );
        }
        result
    }

    fn contact(&self) -> String {
        format!(
            "sip:ue@{}{}",
            self.endpoint.address(),
            if self.network.server.tcp { ";transport=tcp" } else { "" }
        )
    }

    fn send(
        self: &Arc<Self>,
        purpose: Purpose,
        method: &str,
        uri: &str,
        to: &Uri,
        headers: &str,
        body: &str,
    ) {
        let (from, tag, call_id) = (&self.network.public_id, fastrand::u64(..), fastrand::u128(..));
        let headers = format!(
            "From: <{from}>;tag={tag:x}\r\nTo: <{to}>\r\nCall-ID: {call_id:x}\r\nCSeq: 1 {method}\r\n{headers}"
        );
        let weak = Arc::downgrade(self);
        self.endpoint.send(self.network.server, method, uri, &headers, body.as_bytes(), move |response| {
            if let Some(shared) = weak.upgrade() {
                shared.with(|client| shared.answered(client, purpose, response.as_ref()));
            }
        });
    }

    fn answered(&self, client: &mut Client, purpose: Purpose, response: Option<&Packet>) {
        let (message, service) = (response.map(Packet::message), client.profile.service);
        client.handle_response(&purpose, message.as_ref());
        let info = message.as_ref().and_then(|message| {
            Info::parse(service, Parts::of(message).ok()?.get(service.names().info_type)?).ok()
        });
        let (status, warning) =
            response.map_or((408, None), |response| (response.status(), response.header("Warning")));
        let _ = self.events.send(Event::Answered {
            purpose,
            status,
            warning,
            adhoc_group: info.and_then(|info| info.calling_group_id),
        });
    }
}
