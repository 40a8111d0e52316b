//! The fault harness: drives real nodes while it injects faults, and checks what the clients
//! were told against what the nodes had acknowledged.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, atomic::Ordering::Relaxed, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use mcx_ue::{Endpoint, Peer, Received};
use mcx_wire::{
    FOREVER, Outgoing, Service, Uri,
    body::Body,
    info::Info,
    location::{Fix, Report},
    pidf::{Entry, Presence, Topic, Tuple},
};
use serde_json::{Value, json};

use crate::{
    INTERRUPTED,
    lab::{Lab, Options, Temporary},
    wait_until,
};

const USERS: usize = 8;
const SERVICE: Service = Service::Mcptt;
const ALIAS_LIMIT: usize = 2;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    None,
    KillNode,
    RestartNode,
    StopPostgres,
    KillPostgres,
    FreezePostgres,
    CutConnections,
}

const FAULTS: [Fault; 7] = [
    Fault::KillNode,
    Fault::None,
    Fault::StopPostgres,
    Fault::RestartNode,
    Fault::FreezePostgres,
    Fault::CutConnections,
    Fault::KillPostgres,
];

/// What the nodes have acknowledged.
#[derive(Debug, Default)]
struct Truth {
    affiliated: BTreeSet<usize>,
    /// Each originator's outstanding alert. Alerts are numbered, and carry the number as their altitude.
    alerts: BTreeMap<usize, i16>,
    last_alert: i16,
    inside: BTreeSet<usize>,
    wants_alias: BTreeSet<usize>,
}

/// What the clients have been told.
#[derive(Debug, Default)]
struct Beliefs {
    /// By recipient and originator: the last alert heard, and whether it still stands.
    alerts: BTreeMap<(usize, usize), (i16, bool)>,
    inside: BTreeSet<usize>,
    heard: usize,
    violations: Vec<String>,
}

fn uri(text: impl AsRef<str>) -> Uri {
    format!("sip:{}@mcx.example", text.as_ref()).parse().expect("it is a URI")
}

fn user(number: usize) -> Uri {
    uri(format!("u{number}"))
}

fn number(uri: Option<&Uri>) -> Option<usize> {
    (0..USERS).find(|&number| Some(&user(number)) == uri)
}

impl Beliefs {
    fn take(&mut self, to: usize, received: Received) {
        self.heard += 1;
        match received {
            Received::GroupArea { inside, .. } => toggle(&mut self.inside, to, inside),
            Received::Emergency { info, fix } => {
                let Some(from) = number(info.calling_user_id.as_ref()) else { return };
                let (last, stands) = self.alerts.entry((to, from)).or_default();
                let alert = fix.and_then(|fix| fix.altitude_m);
                if alert.is_some_and(|alert| alert < *last || (alert == *last && !*stands)) {
                    self.violations.push(format!("u{to} heard alert {alert:?} of u{from} after its end"));
                }
                (*last, *stands) = (alert.unwrap_or(*last), alert.is_some());
            }
            _ => {}
        }
    }
}

fn toggle(set: &mut BTreeSet<usize>, member: usize, present: bool) {
    if present {
        set.insert(member)
    } else {
        set.remove(&member)
    };
}

struct Clients {
    endpoint: Endpoint,
    nodes: Vec<Peer>,
    truth: Truth,
    rng: Rng,
    requests: usize,
}

impl Clients {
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
            Ok(answer
                .recv_timeout(Duration::from_secs(1))
                .ok()
                .flatten()
                .filter(|packet| packet.status() == 200)
                .map(drop))
        })
    }

    fn publish(&mut self, from: usize, topic: Topic, wanted: Option<Uri>) -> Result<()> {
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

    fn report(&mut self, from: usize) -> Result<()> {
        self.send(from, "MESSAGE", Vec::new(), self.position(from, None))
    }

    fn act(&mut self) -> Result<()> {
        let (from, on) = (self.rng.usize(..USERS), self.rng.u8(..3) > 0);
        match self.rng.u8(..4) {
            0 => {
                toggle(&mut self.truth.affiliated, from, on);
                self.publish(from, Topic::Affiliation, on.then(|| uri("g")))
            }
            1 => {
                toggle(&mut self.truth.wants_alias, from, on);
                self.publish(from, Topic::Alias, on.then(|| uri("alias")))
            }
            2 => {
                toggle(&mut self.truth.inside, from, on);
                self.report(from)
            }
            _ => {
                let raises = self.truth.alerts.remove(&from).is_none();
                if raises {
                    self.truth.last_alert += 1;
                    self.truth.alerts.insert(from, self.truth.last_alert);
                    self.truth.affiliated.insert(from);
                }
                let info =
                    Info { alert_ind: Some(raises), client_id: Some("cab".into()), ..Info::to(&uri("g")) };
                let body =
                    info.body(SERVICE).and(raises.then(|| self.position(from, Some(self.truth.last_alert))));
                self.send(from, "MESSAGE", vec![("Accept-Contact", SERVICE.accept_icsi())], body)
            }
        }
    }
}

/// The rules that must hold once all is quiet.
fn check(lab: &Lab, truth: &Truth, beliefs: &Mutex<Beliefs>) -> Result<()> {
    let users = |path: &str, field: &str| -> Result<BTreeSet<usize>> {
        Ok(lab
            .client()
            .items(path)?
            .iter()
            .filter_map(|item| item[field].as_str()?.strip_prefix('u')?.parse().ok())
            .collect())
    };
    let (affiliated, holders, originators) =
        (users("/affiliations", "user")?, users("/activations", "user")?, users("/alerts", "originator")?);
    ensure!(affiliated == truth.affiliated, "affiliated are {affiliated:?}, not {:?}", truth.affiliated);
    ensure!(
        originators.iter().eq(truth.alerts.keys()),
        "alerts are outstanding from {originators:?}, not {:?}",
        truth.alerts
    );
    ensure!(
        holders.len() <= ALIAS_LIMIT && holders.is_subset(&truth.wants_alias),
        "the alias is held by {holders:?}"
    );
    let beliefs = beliefs.lock().ok().context("the clients have panicked")?;
    ensure!(
        beliefs.inside == truth.inside,
        "{:?} believe that they are inside, not {:?}",
        beliefs.inside,
        truth.inside
    );
    for (to, from) in
        (0..USERS).flat_map(|to| (0..USERS).map(move |from| (to, from))).filter(|(to, from)| to != from)
    {
        let believed = beliefs.alerts.get(&(to, from)).filter(|(_, stands)| *stands).map(|(alert, _)| alert);
        match truth.alerts.get(&from) {
            None => ensure!(believed.is_none(), "u{to} believes in a cancelled alert of u{from}"),
            alert => ensure!(
                believed == alert || !truth.affiliated.contains(&to),
                "u{to} has not heard alert {alert:?} of u{from}"
            ),
        }
    }
    Ok(())
}

/// Injects the fault, leaves it for `outage`, and mends it.
fn inject(lab: &mut Lab, fault: Fault, node: &str, outage: Duration) -> Result<()> {
    match fault {
        Fault::None => {}
        Fault::KillNode => lab.kill(node)?,
        Fault::RestartNode => lab.stop(node)?,
        Fault::StopPostgres => lab.stop("postgres")?,
        Fault::KillPostgres => lab.kill("postgres")?,
        Fault::FreezePostgres => lab.freeze("postgres", true),
        Fault::CutConnections => {
            let cut =
                "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name LIKE 'mcx %'";
            lab.cluster.connect()?.batch_execute(cut)?;
        }
    }
    thread::sleep(outage);
    lab.freeze("postgres", false);
    lab.start("postgres").and_then(|()| lab.start(node))
}

pub fn run(seed: u64, faults: usize, nodes: u8) -> Result<()> {
    let (endpoint, incoming) = Endpoint::bind(([127, 0, 0, 1], 0).into())?;
    let mut lab = Temporary::up(Options { nodes, core: Some(endpoint.address()), ..Options::default() })?;
    let names: Vec<_> = (0..USERS).map(|number| format!("u{number}")).collect();
    let rights = ["report-location", "activate-emergency-alert", "cancel-emergency-alert"];
    let configuration = json!({
        "users": names.iter().map(|name| (name, json!({"mc_id": uri(name), "public_id": uri(name), "permissions": rights}))).collect::<Value>(),
        "groups": {"g": {"group_id": uri("g"), "members": names, "emergency_alerts": true}},
        "functional_aliases": {"alias": {"uri": uri("alias"), "users": names, "max_activations": ALIAS_LIMIT}},
        "areas": {"a": {"kind": "group", "group": "g", "buffer_m": 100, "geometry": {"type": "Point", "coordinates": [4, 50]}}},
    });
    lab.client().expect("POST", "/configuration", &configuration)?;

    let beliefs = Arc::<Mutex<Beliefs>>::default();
    let told = beliefs.clone();
    thread::spawn(move || {
        for request in incoming {
            let message = request.packet.message();
            if let (Some(to), Ok(received), Ok(mut told)) =
                (number(message.request_uri().as_ref()), Received::classify(SERVICE, &message), told.lock())
            {
                told.take(to, received);
            }
            request.reply(200);
        }
    });
    // Over TCP, so that a request to a dead node is not sent again when it returns, long overtaken.
    let peers = lab.nodes.iter().map(|node| Peer { address: node.sip, tcp: true }).collect();
    let (mut rng, started) = (Rng::with_seed(seed), Instant::now());
    let mut clients =
        Clients { endpoint, nodes: peers, truth: Truth::default(), rng: rng.fork(), requests: 0 };
    let (mut injected, mut violated) = (BTreeMap::<Fault, usize>::new(), 0);
    for (round, fault) in FAULTS.into_iter().cycle().enumerate() {
        if injected.values().sum::<usize>() >= faults || INTERRUPTED.load(Relaxed) {
            break;
        }
        let (node, delay, outage) = (
            format!("node{}", rng.u8(..nodes)),
            Duration::from_millis(rng.u64(..100)),
            Duration::from_millis(rng.u64(..1500)),
        );
        let context = || format!("seed {seed}, round {round}: {fault:?} ({node}) for {outage:?}");
        thread::scope(|scope| {
            let injection = scope.spawn(|| {
                thread::sleep(delay);
                inject(&mut lab, fault, &node, outage)
            });
            while !injection.is_finished() {
                clients.act()?;
                thread::sleep(Duration::from_millis(20));
            }
            injection.join().ok().context("the injection panicked")?
        })
        .with_context(context)?;
        // Positions are soft state, which clients renew.
        (0..USERS).try_for_each(|user| clients.report(user))?;
        let settled = wait_until("quiet", PATIENCE / 3, || Ok(check(&lab, &clients.truth, &beliefs).ok()));
        settled.or_else(|_| check(&lab, &clients.truth, &beliefs)).with_context(context)?;
        let overtaken =
            beliefs.lock().map(|mut beliefs| std::mem::take(&mut beliefs.violations)).unwrap_or_default();
        if !overtaken.is_empty() {
            println!("{}: {}", context(), overtaken.join("; "));
            violated += 1;
        }
        *injected.entry(fault).or_default() += usize::from(fault != Fault::None);
    }
    let heard = beliefs.lock().map_or(0, |beliefs| beliefs.heard);
    injected.remove(&Fault::None);
    println!(
        "{:.0?}: {} requests, {} alerts, {heard} notices, {injected:?}",
        started.elapsed(),
        clients.requests,
        clients.truth.last_alert
    );
    ensure!(
        violated == 0,
        "every round ended in the right state, but in {violated} an alert came after its own end"
    );
    println!("No violation.");
    Ok(())
}
