//! The procedures with a made-up clock, and a map in place of Postgres.

use std::collections::{BTreeMap, VecDeque};

use chrono::TimeDelta;
use mcx_procedures::{Effect, Event, Membership, Server, Settings, TABLES, Ticket};
use mcx_wire::{Identities, Response, Time, sip::Message};
use serde_json::{Value, json};

use crate::messages::{CF, PEER, PF};

pub struct Simulation {
    server: Server,
    pub now: Time,
    rows: BTreeMap<(String, String), String>,
    pub sent: VecDeque<(u64, String)>,
    replies: Vec<Response>,
    events: Vec<Event>,
    /// Requests are answered, but the work that follows from them waits for [`catch_up`](Self::catch_up).
    pub is_behind: bool,
    /// How many slices of work the procedures have done.
    pub slices: usize,
}

fn settings() -> Settings {
    let identities = Identities::new(PF.parse().unwrap(), CF.parse().ok());
    Settings {
        node: "node0".parse().unwrap(),
        identities,
        peer_functions: vec![PEER.parse().unwrap()],
        max_authorizations: 8,
        incident_history_s: 300,
        self_test: None,
    }
}

impl Simulation {
    pub fn new() -> Self {
        let now = "2026-03-01T08:00:00Z".parse().unwrap();
        Self {
            server: Server::new(settings(), 1, now),
            now,
            rows: BTreeMap::new(),
            sent: VecDeque::new(),
            replies: Vec::new(),
            events: Vec::new(),
            is_behind: false,
            slices: 0,
        }
    }

    fn set(&mut self, table: &str, id: &str, row: Option<String>) {
        let source = TABLES.iter().find(|source| source.table == table).unwrap();
        self.server.apply((source.read)(id, row.as_deref()).unwrap(), self.now);
        self.store(table, id, row);
    }

    fn store(&mut self, table: &str, id: &str, row: Option<String>) {
        match row {
            Some(row) => self.rows.insert((table.into(), id.into()), row),
            None => self.rows.remove(&(table.into(), id.into())),
        };
    }

    pub fn provision(&mut self, path: &str, body: Option<&Value>) {
        match path.split('/').collect::<Vec<_>>()[..] {
            [_, _, group, "members", user] => {
                self.set("group_members", &format!("{group}/{user}"), body.map(|_| "{}".into()))
            }
            [_, kind, id] => {
                self.set(&kind.replace('-', "_"), id, body.map(Value::to_string));
                for (field, table) in [("members", "group_members"), ("users", "functional_alias_users")] {
                    for user in body.and_then(|body| body[field].as_array()).into_iter().flatten() {
                        self.set(table, &format!("{id}/{}", user.as_str().unwrap()), Some("{}".into()));
                    }
                }
            }
            _ => panic!("{path}"),
        }
        self.pass(0.0);
    }

    pub fn count(&self, table: &str) -> usize {
        self.rows.keys().filter(|(found, _)| found == table).count()
    }

    /// The data of the events of this type so far.
    pub fn events(&self, kind: &str) -> Vec<Value> {
        self.events.iter().filter(|event| event.kind.name() == kind).map(|event| json!(event)).collect()
    }

    /// A crash: all that is not in the rows is lost.
    pub fn restart(&mut self) {
        (self.server, self.sent) =
            (Server::new(settings(), fastrand::u64(..), self.now).loading(), VecDeque::new());
        for source in TABLES {
            for ((_, id), row) in
                self.rows.clone().into_iter().filter(|((table, _), _)| table == source.table)
            {
                let mut row: Value = serde_json::from_str(&row).unwrap();
                row["id"] = json!(id);
                if !["cancelled", "superseded", "abandoned"].iter().any(|closed| row["state"] == *closed) {
                    self.set(source.table, &id, Some(row.to_string()));
                }
            }
        }
        self.server.start();
        self.pass(0.0);
    }

    pub fn request(&mut self, bytes: &[u8]) -> String {
        match mcx_wire::classify(&Message::parse(bytes).unwrap(), &settings().identities) {
            Ok(None) => return "SIP/2.0 501 Not MCX\r\n\r\n".into(),
            Ok(Some(request)) => self.server.handle(Ticket(0), request, self.now),
            Err((service, refusal)) => self.replies.push(refusal.response(service, "mcx.example")),
        }
        self.pass(0.0);
        let response = self.replies.pop().unwrap();
        let to = response.tag.as_ref().map(|tag| format!("To: <{PF}>;tag={tag}\r\n")).unwrap_or_default();
        format!(
            "SIP/2.0 {} -\r\n{to}{}\r\n{}",
            response.status,
            response.header_block(),
            response.body.map(|body| body.text).unwrap_or_default()
        )
    }

    pub fn answer(&mut self, number: u64, status: u16) {
        self.server.handle_outcome(number, Response::new(status), self.now);
        self.pass(0.0);
    }

    /// The next hop has failed with the request that was last sent to `name`. Gives that request's number.
    pub fn abandon_last_to(&mut self, name: &str) -> u64 {
        let start = format!("MESSAGE sip:{name}@");
        let at = self.sent.iter().rposition(|(_, text)| text.starts_with(&start)).unwrap();
        let (number, _) = self.sent.remove(at).unwrap();
        self.server.abandon(number, self.now);
        self.pass(0.0);
        number
    }

    /// The hop may have passed that request on by now.
    pub fn recheck(&mut self, number: u64) {
        self.server.recheck(number, false, self.now);
        self.pass(0.0);
    }

    pub fn mark(&mut self, group: &str, mark: mcx_procedures::GroupMark) {
        self.server.mark_group(mcx_wire::Service::Mcptt, &group.parse().unwrap(), mark, self.now);
        self.pass(0.0);
    }

    /// Postgres is away, and there is another node.
    pub fn cut_off(&mut self) {
        let cut_off_since = Some(self.now.into());
        self.server.set_membership(
            Membership { cut_off_since, may_overlap: true, ..Membership::default() },
            self.now,
        );
    }

    /// Nothing more is read from Postgres, so the provisioning may be out of date from now on.
    pub fn stop_reading(&mut self) {
        self.server.set_read_at(mcx_procedures::Now::from(self.now).uptime);
    }

    /// A restart beside another node, with a journal that began then.
    pub fn restart_with_journal(&mut self, since: Time) {
        self.restart();
        self.server.repeat_alerts_from_outage(since.into());
        self.pass(0.0);
    }

    pub fn catch_up(&mut self) {
        self.is_behind = false;
        self.pass(0.0);
    }

    pub fn pass(&mut self, seconds: f64) {
        self.now += TimeDelta::microseconds((seconds * 1e6) as i64 + 1);
        loop {
            let due = if self.is_behind { None } else { self.server.advance(self.now) };
            self.slices += usize::from(due == Some(self.now));
            let effects = self.server.take_effects();
            if effects.is_empty() && due != Some(self.now) {
                return;
            }
            for effect in effects {
                match effect {
                    Effect::Store(write) => self.store(&write.table, &write.id, write.whole_row()),
                    Effect::Reply(_, response) => self.replies.push(response),
                    Effect::Send { number, request, .. } => {
                        let body = request.body.as_ref().map_or("", |body| &body.text);
                        self.sent.push_back((
                            number,
                            format!(
                                "{} {} SIP/2.0\r\n{}\r\n{body}",
                                request.method,
                                request.request_uri(),
                                request.header_block()
                            ),
                        ));
                    }
                    Effect::Settle => self.server.settle(),
                    Effect::Event(event) => self.events.push(*event),
                    Effect::Admit(..) => {}
                }
            }
        }
    }
}
