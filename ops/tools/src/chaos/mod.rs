//! The fault harness: drives real nodes while it injects faults, and checks what the clients
//! were told against what the nodes had acknowledged.

mod clients;
mod faults;
mod history;
mod provisioning;
mod radios;
mod round;

use std::{
    collections::BTreeMap,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use mcx_ue::Endpoint;
use mcx_wire::{Service, Uri};

use self::{
    clients::Clients,
    faults::{Fault, ROUNDS},
    round::Round,
};
use crate::{
    INTERRUPTED,
    lab::{self, Temporary},
};

const SERVICE: Service = Service::Mcptt;
const USERS: usize = 8;
const ALIAS_LIMIT: usize = 2;

#[derive(Debug, clap::Args)]
pub struct Options {
    /// Decides the faults and the requests, but not how they interleave.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many faults to inject.
    #[arg(long, default_value_t = 200)]
    faults: usize,
    /// Inject each kind of fault once.
    #[arg(long, conflicts_with = "faults")]
    each_once: bool,
    /// Inject only this kind of fault; may be repeated.
    #[arg(long, value_name = "FAULT")]
    only: Vec<Fault>,
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=8))]
    nodes: u8,
    /// A module parameter for every node; may be repeated.
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = lab::assignment)]
    parameters: Vec<(String, String)>,
}

impl Options {
    fn includes(&self, fault: Fault) -> bool {
        let is_possible = self.nodes > 1 || fault != Fault::LoseNode;
        is_possible && (self.only.is_empty() || self.only.contains(&fault))
    }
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

pub fn run(options: Options) -> Result<()> {
    let rounds: Vec<_> =
        ROUNDS.into_iter().filter(|round| round.is_none_or(|fault| options.includes(fault))).collect();
    let kinds = rounds.iter().flatten().count();
    ensure!(kinds > 0, "that fault needs more than one node");
    let faults = if options.each_once { kinds } else { options.faults };
    let Options { seed, nodes, parameters, .. } = options;

    let core = Endpoint::bind(([127, 0, 0, 1], 0).into())?;
    let options = lab::Options {
        nodes,
        core: Some(core.0.address()),
        parameters,
        links: true,
        ..lab::Options::default()
    };
    let mut lab = Temporary::up(options)?;
    provisioning::provision(&lab)?;
    let (mut rng, started) = (Rng::with_seed(seed), Instant::now());
    let mut clients = Clients::new(&lab, core, rng.fork());
    let (mut injected, mut take_over) = (BTreeMap::<Fault, usize>::new(), Duration::ZERO);
    for (number, fault) in rounds.into_iter().cycle().enumerate() {
        if injected.values().sum::<usize>() >= faults || INTERRUPTED.load(Relaxed) {
            break;
        }
        let mut round = Round::draw(fault, nodes, &mut rng);
        let outcome = round.play(&mut lab, &mut clients).inspect_err(|_| lab.show_logs());
        outcome.with_context(|| format!("seed {seed}, round {number}: {round:?}"))?;
        take_over = take_over.max(round.take_over);
        if let Some(fault) = fault {
            *injected.entry(fault).or_default() += 1;
        }
    }
    let (requests, alerts, heard) =
        (clients.requests, clients.truth.last_alert, clients.radios().beliefs.heard);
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
