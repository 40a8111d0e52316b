//! What `ops/lab`, `ops/demo`, `ops/chaos` and `ops/bench` run once they have built it.

use std::{net::Ipv4Addr, path::PathBuf, process::ExitCode, sync::atomic::Ordering::Relaxed};

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use mcx_tools::{
    INTERRUPTED, bench, chaos, demo,
    lab::{Lab, Options, hss, link},
};

#[derive(Parser)]
#[command(bin_name = "ops")]
enum Command {
    /// A private Postgres, Kamailio nodes and mcx-admin, on free loopback ports.
    Lab {
        /// The lab's directory, for lab.json, configurations and logs.
        #[arg(long, global = true)]
        dir: Option<PathBuf>,
        #[command(subcommand)]
        action: Action,
    },
    /// Play the railway story, then keep the trains running until Ctrl-C.
    Demo {
        /// Stop after the story.
        #[arg(long)]
        once: bool,
    },
    /// Inject faults into the nodes and their Postgres, and check what clients were told.
    Chaos(chaos::Options),
    /// Measure the product beside its baselines.
    Bench(bench::Options),
    /// Be a node's link to Postgres, between two loopback ports. The lab starts this.
    #[command(hide = true)]
    Link { listen: u16, postgres: u16, kbit_s: Option<u32> },
    /// Be the HSS, on a loopback port. The lab starts this.
    #[command(hide = true)]
    Hss { listen: u16 },
}

#[derive(Subcommand)]
enum Action {
    /// Start an empty lab in the background, and write lab.json.
    Up(Box<Options>),
    /// Start postgres, api, core, node0, link0… again.
    Start { name: String },
    /// Stop one cleanly.
    Stop { name: String },
    /// Send SIGKILL to all its processes.
    Kill { name: String },
    /// Set a node's wall clock so many seconds ahead of the true time. The lab needs --clocks.
    Clock {
        name: String,
        #[arg(allow_negative_numbers = true)]
        seconds: i64,
    },
    /// Print an MC access token for a provisioned user, which is good for a day.
    Token { user: String },
    /// Stop everything, and discard the database.
    Down,
}

fn run() -> Result<()> {
    let command = Command::parse();
    // These have nothing to take down, so a signal may simply end them.
    if !matches!(command, Command::Link { .. } | Command::Hss { .. }) {
        ctrlc::set_handler(|| INTERRUPTED.store(true, Relaxed))?;
    }
    match command {
        Command::Hss { listen } => hss::serve((Ipv4Addr::LOCALHOST, listen).into()),
        Command::Link { listen, postgres, kbit_s } => {
            link::relay((Ipv4Addr::LOCALHOST, listen).into(), (Ipv4Addr::LOCALHOST, postgres).into(), kbit_s)
        }
        Command::Chaos(options) => chaos::run(options),
        Command::Bench(options) => bench::run(&options),
        Command::Demo { once } => demo::run(once),
        Command::Lab { dir, action } => {
            let dir = dir.context("give --dir")?;
            match action {
                Action::Up(options) => Lab::up(&dir, *options)
                    .map(|lab| println!("The lab is up: see {}", lab.directory.join("lab.json").display())),
                Action::Start { name } => Lab::open(&dir)?.start(&name),
                Action::Stop { name } => Lab::open(&dir)?.stop(&name),
                Action::Kill { name } => Lab::open(&dir)?.kill(&name),
                Action::Clock { name, seconds } => Lab::open(&dir)?.set_clock(&name, seconds),
                Action::Token { user } => {
                    Lab::open(&dir)?.access_token(&user).map(|token| println!("{token}"))
                }
                Action::Down => Lab::open(&dir)?.down(),
            }
        }
    }
}

fn main() -> ExitCode {
    run().inspect_err(|error| eprintln!("error: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
