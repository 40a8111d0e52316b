//! The fault harness: drives real nodes while it injects faults, and checks what the clients
//! were told against what the nodes had acknowledged.

mod clients;
mod history;

use std::{
    collections::BTreeMap,
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use mcx_ue::Endpoint;
use mcx_wire::Uri;
use serde_json::{Value, json};

use self::clients::Clients;
use crate::{
    INTERRUPTED,
    lab::{self, Lab, Temporary},
    wait_until,
};

const USERS: usize = 8;
const ALIAS_LIMIT: usize = 2;
const PATIENCE: Duration = Duration::from_secs(45);

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Decides the faults and the requests, but not how they interleave.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long, default_value_t = 200)]
    faults: usize,
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=8))]
    nodes: u8,
    /// A module parameter for every node; may be repeated.
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = lab::assignment)]
    parameters: Vec<(String, String)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    KillNode,
    RestartNode,
    /// It is killed, and stays away until the others have taken over.
    LoseNode,
    StopPostgres,
    KillPostgres,
    FreezePostgres,
    CutConnections,
    /// A node is killed with changes that only its journal has.
    KillNodeWithoutPostgres,
}

const ROUNDS: [Option<Fault>; 9] = [
    Some(Fault::KillNode),
    None,
    Some(Fault::StopPostgres),
    Some(Fault::RestartNode),
    Some(Fault::FreezePostgres),
    Some(Fault::CutConnections),
    Some(Fault::KillPostgres),
    Some(Fault::LoseNode),
    Some(Fault::KillNodeWithoutPostgres),
];

fn uri(text: impl AsRef<str>) -> Uri {
    format!("sip:{}@mcx.example", text.as_ref()).parse().expect("it is a URI")
}

fn user(number: usize) -> Uri {
    uri(format!("u{number}"))
}

fn number(uri: Option<&Uri>) -> Option<usize> {
    (0..USERS).find(|&number| Some(&user(number)) == uri)
}

fn provision(lab: &Lab) -> Result<()> {
    let names: Vec<_> = (0..USERS).map(|number| format!("u{number}")).collect();
    let rights = ["report-location", "activate-emergency-alert", "cancel-emergency-alert"];
    let configuration = json!({
        "users": names.iter().map(|name| (name, json!({"mc_id": uri(name), "public_id": uri(name), "permissions": rights}))).collect::<Value>(),
        "groups": {"g": {"group_id": uri("g"), "members": names, "emergency_alerts": true}},
        "functional_aliases": {
            "open": {"uri": uri("open"), "users": names},
            "scarce": {"uri": uri("scarce"), "users": names, "max_activations": ALIAS_LIMIT},
        },
        "areas": {"a": {"kind": "group", "group": "g", "buffer_m": 100, "geometry": {"type": "Point", "coordinates": [4, 50]}}},
    });
    lab.client().expect("POST", "/configuration", &configuration)?;
    lab.await_nodes(&format!("users: {USERS}"))
}

fn strike(lab: &mut Lab, fault: Fault, node: &str) -> Result<()> {
    match fault {
        Fault::KillNode | Fault::LoseNode => lab.kill(node)?,
        Fault::RestartNode => lab.stop(node)?,
        Fault::StopPostgres | Fault::KillNodeWithoutPostgres => lab.stop("postgres")?,
        Fault::KillPostgres => lab.kill("postgres")?,
        Fault::FreezePostgres => lab.freeze("postgres", true),
        Fault::CutConnections => lab.cluster.cut_nodes_off()?,
    }
    Ok(())
}

fn mend(lab: &mut Lab, node: &str) -> Result<()> {
    lab.freeze("postgres", false);
    lab.start("postgres").and_then(|()| lab.start(node))
}

/// Keeps the clients acting for as long as `work` takes.
fn amid_traffic(clients: &mut Clients, work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    thread::scope(|scope| {
        let work = scope.spawn(work);
        while !work.is_finished() {
            clients.act()?;
            thread::sleep(Duration::from_millis(20));
        }
        work.join().ok().context("the injection panicked")?
    })
}

/// Waits until `rules` hold, and fails with the one that does not.
fn settle(rules: impl Fn() -> Result<()>) -> Result<()> {
    wait_until("the rules", PATIENCE, || Ok(rules().ok())).or_else(|_| rules())
}

struct Round {
    fault: Option<Fault>,
    node: String,
    delay: Duration,
    outage: Duration,
}

impl Round {
    /// Gives how long the others took to make up for a node that was lost.
    fn play(&self, lab: &mut Lab, clients: &mut Clients) -> Result<Duration> {
        let (mut struck, mut take_over) = (Instant::now(), Duration::ZERO);
        let (node, is_brief) =
            (&*self.node, matches!(self.fault, Some(Fault::KillNode | Fault::RestartNode)));
        clients.beliefs().has_fault = self.fault.is_some();
        clients.beliefs().rejoined.clear();
        if self.fault == Some(Fault::LoseNode) {
            // No client reports meanwhile, since that would move it to another node without a take-over.
            (0..USERS).try_for_each(|user| clients.affiliate(user, true))?;
            clients.alert(0)?;
            struck = Instant::now();
            strike(lab, Fault::LoseNode, node)?;
            clients.alert(1)?;
        } else {
            amid_traffic(clients, || {
                thread::sleep(self.delay);
                self.fault.map_or(Ok(()), |fault| strike(lab, fault, node))?;
                thread::sleep(self.outage);
                if is_brief { mend(lab, node) } else { Ok(()) }
            })?;
        }
        let alerts = |clients: &Clients| clients.beliefs().check_alerts(&clients.truth);
        let beliefs =
            |clients: &Clients| alerts(clients).and_then(|()| clients.beliefs().check_areas(&clients.truth));
        match self.fault {
            Some(Fault::KillNodeWithoutPostgres) => lab.kill(node).and_then(|()| mend(lab, node))?,
            Some(Fault::LoseNode) => {
                settle(|| alerts(clients)).context("while the node is away")?;
                take_over = struck.elapsed();
            }
            Some(_) if !is_brief => settle(|| beliefs(clients)).context("while Postgres is away")?,
            _ => {}
        }
        amid_traffic(clients, || mend(lab, node))?;
        // Positions are soft state, which clients renew.
        (0..USERS).try_for_each(|user| clients.report(user))?;
        settle(|| history::check_record(lab, &clients.truth).and_then(|()| beliefs(clients)))?;
        let violations = clients.beliefs().violations.join("; ");
        ensure!(violations.is_empty(), violations);
        lab.await_nodes("database: up").map(|()| take_over)
    }
}

pub fn run(Options { seed, faults, nodes, parameters }: Options) -> Result<()> {
    let core = Endpoint::bind(([127, 0, 0, 1], 0).into())?;
    let options = lab::Options { nodes, core: Some(core.0.address()), parameters, ..lab::Options::default() };
    let mut lab = Temporary::up(options)?;
    provision(&lab)?;
    let (mut rng, started) = (Rng::with_seed(seed), Instant::now());
    let mut clients = Clients::new(&lab, core, rng.fork());
    let (mut injected, mut take_over) = (BTreeMap::<Fault, usize>::new(), Duration::ZERO);
    let rounds = ROUNDS.into_iter().filter(|&fault| nodes > 1 || fault != Some(Fault::LoseNode));
    for (number, fault) in rounds.cycle().enumerate() {
        if injected.values().sum::<usize>() >= faults || INTERRUPTED.load(Relaxed) {
            break;
        }
        let [delay, outage] = [100, 2500].map(|most| Duration::from_millis(rng.u64(..most)));
        let round = Round { fault, node: format!("node{}", rng.u8(..nodes)), delay, outage };
        let took = round.play(&mut lab, &mut clients).inspect_err(|_| lab.show_logs());
        let context = || format!("seed {seed}, round {number}: {fault:?} ({}) for {outage:?}", round.node);
        take_over = take_over.max(took.with_context(context)?);
        fault.into_iter().for_each(|fault| *injected.entry(fault).or_default() += 1);
    }
    let (requests, alerts, heard) = (clients.requests, clients.truth.last_alert, clients.beliefs().heard);
    println!(
        "{:.0?}: {requests} requests, {alerts} alerts, {heard} notices, {injected:?}",
        started.elapsed()
    );
    if injected.contains_key(&Fault::LoseNode) {
        println!("What a lost node owed was delivered within {take_over:.1?} of the kill.");
    }
    println!("No violation.");
    Ok(())
}
