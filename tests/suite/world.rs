//! What a scenario acts on: the server, and the core through which every client is reached.

use std::{
    io::Write,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::mpsc::Receiver,
    time::{Duration, Instant},
};

use mcx_tools::lab::{Lab, Options, Temporary};
use mcx_ue::{Endpoint, Incoming, Peer};
use mcx_wire::{body::Parts, sip::Message};
use serde_json::{Value, json};

use crate::simulation::Simulation;

pub const PATIENCE: Duration = Duration::from_secs(30);
pub const SERVICES: [&str; 3] = ["mcptt", "mcdata", "mcvideo"];
pub const RIGHTS: [&str; 3] = ["report-location", "activate-emergency-alert", "cancel-emergency-alert"];

/// A file of the reference material beside the checkout, or `None` with a word that it is absent.
pub fn shared(path: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared").join(path);
    if !path.exists() {
        static SAID: std::sync::Once = std::sync::Once::new();
        // Not `eprintln!`, which the test runner hides when a test passes.
        let note =
            b"SKIPPED: checks against schemas, geodata and released data, because ../shared is absent\n";
        SAID.call_once(|| std::io::stderr().write_all(note).unwrap());
    }
    path.exists().then_some(path)
}

/// A SIP message as text.
pub struct Text(pub String);

/// A wait with a timeout is interrupted when another test's child process ends.
pub fn receive(socket: &std::net::UdpSocket) -> Text {
    let mut buffer = [0; 4096];
    loop {
        match socket.recv(&mut buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            length => return Text(String::from_utf8_lossy(&buffer[..length.unwrap()]).into()),
        }
    }
}

impl Text {
    #[track_caller]
    pub fn has(self, part: &str) -> Self {
        assert!(self.0.contains(part), "{part:?} is not in:\n{}", self.0);
        self
    }

    #[track_caller]
    pub fn lacks(self, part: &str) -> Self {
        assert!(!self.0.contains(part), "{part:?} is in:\n{}", self.0);
        self
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        self.has(&format!("SIP/2.0 {status} "))
    }

    /// The text of an element, wrapped or plain.
    pub fn value(&self, element: &str) -> Option<&str> {
        let start = self
            .0
            .split_once(&format!("{element}>"))
            .into_iter()
            .chain(self.0.split_once(&format!("{element} type=\"Normal\">")));
        start
            .min_by_key(|(before, _)| before.len())
            .and_then(|(_, rest)| rest.split_once("</")?.0.rsplit('>').next())
    }

    #[track_caller]
    pub fn says(self, element: &str, value: &str) -> Self {
        assert_eq!(self.value(element), Some(value), "<{element}> in:\n{}", self.0);
        self
    }

    pub fn header(&self, name: &str) -> String {
        Message::parse(self.0.as_bytes())
            .unwrap()
            .headers
            .get(name)
            .unwrap_or_else(|| panic!("no {name} in:\n{}", self.0))
            .into()
    }

    /// Checks each part that has an official schema.
    pub fn validated(self) -> Self {
        let is_rel17 = self.0.contains("mcpttinfo") && self.0.contains("<associated-group-id>");
        for part in Parts::of(&Message::parse(self.0.as_bytes()).unwrap()).unwrap().0 {
            let schema = match part.media_type.trim_start_matches("application/vnd.3gpp.") {
                "mcptt-info+xml" if is_rel17 => "loaders/mcpttinfo-hf0.xsd",
                "mcptt-info+xml" => "loaders/mcpttinfo-k00.xsd",
                "mcvideo-info+xml" => "loaders/mcvideoinfo.xsd",
                "mcptt-location-info+xml" => "mcpttlocation-24379-k00.xsd",
                _ => continue,
            };
            let Some(schema) = shared(&format!("schemas/{schema}")) else { continue };
            let mut xmllint = Command::new("xmllint");
            let mut child = xmllint
                .args(["--nonet", "--noout", "--schema"])
                .arg(schema)
                .arg("-")
                .stdin(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap();
            child.stdin.take().unwrap().write_all(part.content).unwrap();
            let output = child.wait_with_output().unwrap();
            assert!(output.status.success(), "{}\n{}", String::from_utf8_lossy(&output.stderr), self.0);
        }
        self
    }
}

/// The user and the group that [`World::barrier`] acts on.
pub fn provision_barrier(lab: &Lab) {
    let api = lab.client();
    api.expect("PUT", "/users/barrier", &json!({"mc_id": "sip:barrier@mcx.example"})).unwrap();
    api.expect("PUT", "/groups/barrier", &json!({"group_id": "sip:barrier@groups.example"})).unwrap();
}

pub struct Real {
    pub lab: Temporary,
    pub core: Endpoint,
    incoming: Receiver<Incoming>,
    waiting: Vec<Incoming>,
    pub node: usize,
    /// Where requests go instead of to that node.
    pub front: Option<SocketAddr>,
    pub tcp: bool,
}

/// Whether the request goes to `sip:<name>@…`.
fn is_for(name: &str, request: &str) -> bool {
    request.split(' ').nth(1).unwrap().starts_with(&format!("sip:{name}@"))
}

impl Real {
    /// Answers the next request to `sip:<name>@…`, if one has come or comes before the deadline.
    pub fn answer_by(&mut self, deadline: Instant, name: &str, status: u16) -> Option<Text> {
        loop {
            if let Some(at) = self.waiting.iter().position(|request| is_for(name, &request.packet.text())) {
                let request = self.waiting.remove(at);
                request.reply(status);
                return Some(Text(request.packet.text()));
            }
            let patience = deadline.saturating_duration_since(Instant::now());
            self.waiting.push(self.incoming.recv_timeout(patience).ok()?);
        }
    }
}

enum Backend {
    Pure(Box<Simulation>),
    Real(Box<Real>),
}

pub struct World {
    backend: Backend,
    pub service: &'static str,
}

impl World {
    pub fn pure() -> Self {
        Self { backend: Backend::Pure(Box::new(Simulation::new())), service: "mcptt" }
    }

    pub fn real(options: Options) -> Self {
        let (core, incoming) = Endpoint::bind(([127, 0, 0, 1], 0).into()).unwrap();
        // Behind the S-CSCF, the endpoint is only the radios.
        let lab = Temporary::up(Options { core: (!options.ims).then(|| core.address()), ..options }).unwrap();
        let front = lab.hss.map(|_| lab.core);
        provision_barrier(&lab);
        Self {
            backend: Backend::Real(Box::new(Real {
                lab,
                core,
                incoming,
                waiting: Vec::new(),
                node: 0,
                front,
                tcp: false,
            })),
            service: "mcptt",
        }
    }

    pub fn host(&mut self) -> &mut Real {
        let Backend::Real(real) = &mut self.backend else { panic!("this needs a real lab") };
        real
    }

    pub fn simulation(&mut self) -> &mut Simulation {
        let Backend::Pure(simulation) = &mut self.backend else { panic!("this needs the made-up clock") };
        simulation
    }

    /// Where the radios really are, if the core is the S-CSCF, which needs to reach them.
    pub fn address_behind_scscf(&self) -> Option<SocketAddr> {
        let Backend::Real(real) = &self.backend else { return None };
        real.lab.hss.map(|_| real.core.address())
    }

    /// Moves the made-up clock on. A real one moves by itself, while the test waits for what is due.
    pub fn lets_pass(&mut self, seconds: f64) {
        if let Backend::Pure(simulation) = &mut self.backend {
            simulation.pass(seconds);
        }
    }

    /// Requests go to this node from now on.
    pub fn on(&mut self, node: usize) -> &mut Self {
        self.host().node = node;
        self
    }

    /// Returns when every node has seen all earlier writes, and one has stored all its own: an action that
    /// changes nothing goes through the same log, and the same queue of writes.
    pub fn barrier(&mut self) {
        let Backend::Real(real) = &self.backend else { return };
        let (lab, api) = (&real.lab, real.lab.client());
        api.expect("POST", "/users/barrier/deaffiliate", &json!({"group": "barrier"})).unwrap();
        if lab.nodes.len() > 1 && (0..lab.nodes.len()).all(|node| lab.is_running(&format!("node{node}"))) {
            let count = api.items("/groups").unwrap().len() + 1;
            let name = format!("barrier-{}", fastrand::u64(..));
            api.expect(
                "PUT",
                &format!("/groups/{name}"),
                &json!({"group_id": format!("sip:{name}@groups.example")}),
            )
            .unwrap();
            lab.await_nodes(&format!("groups: {count}")).unwrap();
        }
    }

    /// The header that shows which node sent a request.
    pub fn via(&mut self, node: usize) -> String {
        format!("Via: SIP/2.0/UDP {}", self.host().lab.nodes[node].sip)
    }

    /// Makes `name` a client of that node, by a report from `place`.
    pub fn settle(&mut self, name: &str, node: usize, place: (f64, f64)) {
        self.on(node).report(name, place, "");
        self.awaits_rows(
            &format!("SELECT FROM clients WHERE \"user\" = '{name}' AND node = 'node{node}'"),
            1,
        );
        self.barrier();
    }

    fn provision(&mut self, path: &str, body: Option<&Value>) {
        match &mut self.backend {
            Backend::Pure(simulation) => simulation.provision(path, body),
            Backend::Real(real) => drop(
                real.lab
                    .client()
                    .expect(if body.is_some() { "PUT" } else { "DELETE" }, path, body.unwrap_or(&Value::Null))
                    .unwrap(),
            ),
        }
        self.barrier();
    }

    pub fn put(&mut self, path: &str, body: Value) {
        self.provision(path, Some(&body));
    }

    pub fn delete(&mut self, path: &str) {
        self.provision(path, None);
    }

    /// A user with the usual rights, unless `more` says otherwise.
    pub fn user(&mut self, name: &str, more: Value) {
        let mut user = json!({"mc_id": format!("sip:{name}@mcx.example"), "public_id": format!("sip:{name}@ims.example"), "permissions": RIGHTS});
        user.as_object_mut().unwrap().extend(more.as_object().cloned().unwrap());
        self.put(&format!("/users/{name}"), user);
    }

    pub fn group(&mut self, name: &str, members: &[&str]) {
        self.put(&format!("/groups/{name}"), json!({"group_id": format!("sip:{name}@mcx.example"), "members": members, "emergency_alerts": true}));
    }

    /// Users ann, bob and cy in the group yard, and eve outside it.
    pub fn yard(&mut self) {
        ["ann", "bob", "cy", "eve"]
            .into_iter()
            .for_each(|name| self.user(name, json!({"organization": "North & <Rail>"})));
        self.group("yard", &["ann", "bob", "cy"]);
    }

    /// `$` in the headers and the body stands for the service. From and Call-ID are added unless given.
    pub fn send(
        &mut self,
        identity: &str,
        method: &str,
        uri: &str,
        headers: &str,
        body: impl AsRef<[u8]>,
    ) -> Text {
        let dialog = format!(
            "From: <{identity}>;tag=t\r\nTo: <{uri}>\r\nCall-ID: {}\r\nCSeq: 1 {method}\r\n",
            fastrand::u64(..)
        );
        let dialog = if headers.contains("Call-ID") { "" } else { &dialog };
        let headers =
            format!("{dialog}P-Asserted-Identity: <{identity}>\r\n{}", headers.replace('$', self.service));
        let body =
            body.as_ref().split(|&byte| byte == b'$').collect::<Vec<_>>().join(self.service.as_bytes());
        let text = match &mut self.backend {
            Backend::Pure(simulation) => simulation
                .request(&[format!("{method} {uri} SIP/2.0\r\n{headers}\r\n").as_bytes(), &body].concat()),
            Backend::Real(real) => {
                let peer =
                    Peer { address: real.front.unwrap_or(real.lab.nodes[real.node].sip), tcp: real.tcp };
                real.core.request(peer, method, uri, &headers, &body).expect("no answer").text()
            }
        };
        Text(text).validated()
    }

    /// The next request to `sip:<name>@…`, which gets 200.
    #[track_caller]
    pub fn hears(&mut self, name: &str) -> Text {
        self.answers(name, 200)
    }

    #[track_caller]
    pub fn answers(&mut self, name: &str, status: u16) -> Text {
        self.answers_unchecked(name, status).validated()
    }

    /// The same for a request that departs from the schemas on purpose.
    #[track_caller]
    pub fn answers_unchecked(&mut self, name: &str, status: u16) -> Text {
        match &mut self.backend {
            Backend::Pure(simulation) => {
                let at = simulation
                    .sent
                    .iter()
                    .position(|(_, text)| is_for(name, text))
                    .expect("nothing was sent");
                let (number, text) = simulation.sent.remove(at).unwrap();
                simulation.answer(number, status);
                Text(text)
            }
            Backend::Real(real) => {
                real.answer_by(Instant::now() + PATIENCE, name, status).expect("nothing was sent")
            }
        }
    }

    /// Nothing more has been sent to anybody.
    #[track_caller]
    pub fn is_quiet(&mut self) {
        self.barrier();
        let unexpected: Vec<String> = match &mut self.backend {
            Backend::Pure(simulation) => simulation.sent.drain(..).map(|(_, text)| text).collect(),
            Backend::Real(real) => real
                .waiting
                .drain(..)
                .chain(real.incoming.try_iter())
                .map(|request| request.packet.text())
                .collect(),
        };
        assert!(unexpected.is_empty(), "{}", unexpected.join("\n\n"));
    }

    /// The data of the events of this type, once there are so many.
    #[track_caller]
    pub fn events(&mut self, kind: &str, count: usize) -> Vec<Value> {
        let found = match &self.backend {
            Backend::Pure(simulation) => simulation.events(kind),
            Backend::Real(real) => {
                let read = || {
                    Ok(Some(real.lab.client().items(&format!("/events?type=mcx.{kind}"))?)
                        .filter(|all| all.len() >= count))
                };
                mcx_tools::wait_until(kind, PATIENCE, read)
                    .unwrap()
                    .iter()
                    .map(|event| event["data"].clone())
                    .collect()
            }
        };
        assert_eq!(found.len(), count, "{found:?}");
        found
    }

    /// SIGKILL once every answer is on record, and a new start.
    pub fn restart(&mut self) {
        if let Backend::Pure(simulation) = &mut self.backend {
            return simulation.restart();
        }
        self.answers_are_on_record();
        self.host().lab.kill("node0").and_then(|()| self.host().lab.start("node0")).unwrap();
    }

    pub fn answers_are_on_record(&mut self) {
        self.awaits_rows(
            "SELECT FROM deliveries WHERE sender <> '' UNION ALL SELECT FROM area_states WHERE sender <> ''
            UNION ALL SELECT FROM notices WHERE sender <> '' UNION ALL SELECT FROM subscriptions WHERE notified IS NULL",
            0,
        );
    }

    /// Waits until the query gives so many rows.
    #[track_caller]
    pub fn awaits_rows(&mut self, query: &str, rows: usize) {
        let mut database = self.host().lab.cluster.connect().unwrap();
        let has_them = || Ok((database.query(query, &[])?.len() == rows).then_some(()));
        mcx_tools::wait_until(&format!("{rows} of {query}"), PATIENCE, has_them).unwrap();
    }
}
