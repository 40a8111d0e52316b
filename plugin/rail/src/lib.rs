//! Railway lines, their network, and which track a client is on, with no I/O. docs/lines.md and docs/track.md have the rules.
//!
//! A [`Line`] is made of *sections*, which are its unbroken pieces. A place on it is given by its
//! *chainage*, the measured metres from the line's first vertex. Kilometre points are only labels for that.
//!
//! The modules are listed in layers, and each uses only those listed before it.
#![forbid(unsafe_code)]

mod path;

mod kilometres;

mod line;

mod sections;

mod junctions;

mod walk;

mod network;

mod odometer;

mod candidates;

mod matching;

mod train;

#[cfg(test)]
mod tests;

pub use junctions::{Connection, End};
pub use line::{InvalidLine, Line, Post};
pub use matching::{Match, Observation};
pub use network::{KilometrePoint, Network};
pub use train::{Estimate, Train};

/// With no random seed, the same inputs always give the same order.
type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;
