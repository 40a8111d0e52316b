//! What `ops/lab`, `ops/demo`, `ops/chaos` and `ops/bench` run once they have built it.

use std::{path::PathBuf, process::ExitCode, sync::atomic::Ordering::Relaxed};

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use mcx_tools::{
    INTERRUPTED, bench, chaos, demo,
    lab::{Lab, Options},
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
}

#[derive(Subcommand)]
enum Action {
    /// Start an empty lab in the background, and write lab.json.
    Up(Options),
    /// Start postgres, api, core, node0, node1… again.
    Start { name: String },
    /// Stop one cleanly.
    Stop { name: String },
    /// Send SIGKILL to all its processes.
    Kill { name: String },
    /// Stop everything, and discard the database.
    Down,
}

fn run() -> Result<()> {
    let command = Command::parse();
    ctrlc::set_handler(|| INTERRUPTED.store(true, Relaxed))?;
    match command {
        Command::Chaos(options) => chaos::run(options),
        Command::Bench(options) => bench::run(&options),
        Command::Demo { once } => demo::run(once),
        Command::Lab { dir, action } => {
            let dir = dir.context("give --dir")?;
            match action {
                Action::Up(options) => Lab::up(&dir, options)
                    .map(|lab| println!("The lab is up: see {}", lab.directory.join("lab.json").display())),
                Action::Start { name } => Lab::open(&dir)?.start(&name),
                Action::Stop { name } => Lab::open(&dir)?.stop(&name),
                Action::Kill { name } => Lab::open(&dir)?.kill(&name),
                Action::Down => Lab::open(&dir)?.down(),
            }
        }
    }
}

fn main() -> ExitCode {
    run().inspect_err(|error| eprintln!("error: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
