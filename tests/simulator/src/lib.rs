//! A deterministic simulation of one to three nodes and their clients.
//!
//! The nodes are the real engine and procedures, and the clients are `mcx-ue`'s real logic. Postgres,
//! the journals, the network and every clock are models, in one thread. All that happens follows from
//! the seed, so a failure can be run again exactly.
//!
//! A run is a few rounds. In each, clients and an operator act while faults strike; then the faults
//! end, and what the clients believe must come to agree with what `model` expects, with no fresh
//! report to help. In some rounds Postgres stays away from some nodes, and it must agree even so.
#![forbid(unsafe_code)]

mod faults;
mod incident;
mod mix;
mod model;
mod network;
mod node;
mod operator;
mod postgres;
mod provisioning;
mod radio;
mod tunnel;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::world::World;

/// What a run that passed has done.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Summary {
    /// Faults of nodes, Postgres, links, clocks and clients. Lost packets are not counted.
    pub faults: u64,
    pub edits: u64,
    pub requests: u64,
    /// Requests that reached a client.
    pub notices: u64,
    pub simulated_s: u64,
    /// Of every message and its time.
    pub digest: u64,
}

impl std::ops::AddAssign for Summary {
    fn add_assign(&mut self, other: Self) {
        self.faults += other.faults;
        self.edits += other.edits;
        self.requests += other.requests;
        self.notices += other.notices;
        self.simulated_s += other.simulated_s;
        self.digest ^= other.digest;
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Story {
    /// Rounds in which anything may happen.
    #[default]
    Rounds,
    /// A train is warned in a tunnel, while nodes crash.
    Tunnel,
    /// A controller widens, narrows and ends an alert, while nodes crash.
    Incident,
}

/// Runs one seed, and gives the broken rule if there is one.
pub fn run(story: Story, seed: u64) -> Result<Summary, String> {
    play(story, &mut World::new(seed, false))
}

/// The same, with a line for each thing that happened.
pub fn replay(story: Story, seed: u64) -> (Result<Summary, String>, Vec<String>) {
    let mut world = World::new(seed, true);
    (play(story, &mut world), world.take_history())
}

fn play(story: Story, world: &mut World) -> Result<Summary, String> {
    let play = || match story {
        Story::Rounds => world.play(),
        Story::Tunnel => world.play_tunnel(),
        Story::Incident => world.play_incident(),
    };
    catch_unwind(AssertUnwindSafe(play)).unwrap_or_else(|_| Err("a panic".into()))
}
