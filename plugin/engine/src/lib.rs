//! One node: it feeds the procedures, and carries out their effects in an order that survives a crash.
//!
//! It does no I/O and reads no clock. Kamailio is behind [`Host`] and Postgres behind [`Store`], so
//! the simulator runs this same code against models of both.
#![forbid(unsafe_code)]

mod bulletins;
mod clock;
mod commit_queue;
mod committer;
mod engine;
mod handover;
mod hops;
mod intake;
mod pacer;
mod peers;
mod ports;

pub use committer::{Committer, Journal, WriterReport};
pub use engine::{Engine, Health};
pub use hops::{HopAction, Hops, Probing, Target, Transaction, Way};
pub use pacer::Capacity;
pub use ports::{
    Batch, Beat, Host, Input, News, NodeRow, PlainReport, Pulse, Queue, Reading, RowKey, Store, Want,
};

/// With no random seed, the same inputs always give the same outputs in the same order.
type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
