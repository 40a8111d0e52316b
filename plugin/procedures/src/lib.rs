//! The participating and controlling functions of MCPTT, MCData and MCVideo, free of I/O.
//!
//! A [`Server`] takes inputs and the time, and hands out [`Effect`]s. A request only changes
//! records. What is sent follows from the records: whenever those of a user change, the server
//! compares what each of the user's clients should know with what it has acknowledged, and sends the
//! difference. Retries, late entry, restarts and take-over by another node are all that one step.
//!
//! Clause numbers are those of TS 24.379 unless another document is named.
#![forbid(unsafe_code)]

mod agenda;
mod bulletin;
mod change;
mod cluster;
mod controlling;
mod courier;
mod effect;
mod explain;
mod orders;
mod participating;
mod reconcile;
mod server;
mod state;
mod status;
mod subscription;

pub use change::{Change, Source, TABLES};
pub use cluster::{Cluster, Peers};
pub use controlling::GroupMark;
pub use effect::{Effect, Event, EventKind, Position, Write};
pub use explain::{Probe, Verdict};
pub use server::{Server, Settings, Ticket};
pub use state::tracks::Slot;
pub use status::Query;

type Map<K, V> = foldhash::HashMap<K, V>;
type Set<K> = foldhash::HashSet<K>;
