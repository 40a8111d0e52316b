//! The participating and controlling functions of MCPTT, MCData and MCVideo, free of I/O.
//!
//! A [`Server`] takes inputs and the time, and hands out [`Effect`]s. A request only changes
//! records. What is sent follows from the records: whenever those of a user change, the server
//! compares what each of the user's clients should know with what it has acknowledged, and sends the
//! difference. Retries, late entry, restarts and take-over by another node are all that one step.
//!
//! The modules are listed below in layers, and each uses only those listed before it. A *part* keeps
//! its state private, reads other parts through shared references, and reports what has changed. Only
//! `server` knows them all.
//!
//! Clause numbers are those of TS 24.379 unless another document is named.
#![forbid(unsafe_code)]

// Plain data, and what every part writes with.
mod time;

mod records;

mod effect;

mod step;

mod table;

// The parts.
mod directory;

mod documents;

mod cluster;

mod recently_told;
mod sending;

mod self_test;
mod troubles;

mod clients;

mod messages;

mod publications;

mod affiliations;

mod aliases;

mod alias_bindings;

mod groups;

mod alerts;

mod ground;
mod positions;

mod areas;

mod situation;

mod addressing;
mod notices;

mod area_notices;

mod deliveries;

mod doubts;
mod participants;
mod recorder;

mod strays;

mod location;

mod subscriptions;

mod agenda;

mod inventory;

// What works with several parts, and is lent just those for the time of one input.
mod scheduler;

mod tracking;

mod controlling;

mod participating;

mod audience;
mod explain;
mod watching;

mod status;

// The way in.
mod change;

mod server;

#[cfg(test)]
mod fixtures;

use std::collections::BTreeSet;

pub use agenda::Work;
pub use alerts::{split_clauses, split_term};
pub use audience::{Concerned, Draft, Obstacle, Whereabouts};
pub use change::{Change, Source, TABLES};
pub use cluster::{Membership, Peer, Reach};
pub use directory::{SelfTestSettings, Settings};
pub use effect::{Effect, Event, EventKind, Position, Ticket, Write};
pub use explain::{Probe, Verdict};
pub use groups::GroupMark;
use mcx_model::Id;
use mcx_wire::{Error, Refusal, Service};
pub use positions::{Located, Slot};
pub use records::Device;
pub use server::Server;
pub use status::Query;
pub use time::{Now, Stamp};
pub use tracking::Sighting;
pub use watching::{Attempt, RefusedAlert};

/// The hasher has no random seed, so that the same inputs always give the same effects in the same
/// order. The keys are provisioned or asserted by the core, so no client can choose ones that collide.
type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
type Set<K> = std::collections::HashSet<K, foldhash::fast::FixedState>;
type Ids<K> = Map<K, BTreeSet<Id>>;

/// Adds `id` to the set under `key`, or takes it out, leaving no empty set behind.
fn index<K: std::hash::Hash + Eq>(ids: &mut Ids<K>, key: K, id: &Id, present: bool) {
    if present {
        ids.entry(key).or_default().insert(id.clone());
    } else if ids.get_mut(&key).is_some_and(|ids| ids.remove(id) && ids.is_empty()) {
        ids.remove(&key);
    }
}

fn missing(service: Service, element: &str) -> Refusal {
    Error::Malformed(format!("the info body has no <{service}-{element}>")).into()
}
