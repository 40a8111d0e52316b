//! The promises of docs/reliability.md in a real incident, through Kamailio and Postgres.

mod clock;
mod devices;
mod following;
mod lapse;
mod partition;
pub mod radio;
mod reboot;
mod superseded;

use mcx_tools::lab::{Options, link::Cut};
use serde_json::{Value, json};

use crate::world::World;

/// The centre of the areas here.
const INSIDE: (f64, f64) = (50.0, 4.0);
/// 1.1 km to the north.
const OUTSIDE: (f64, f64) = (50.01, 4.0);
/// 5.5 km to the south: near enough that a step from here is not dropped as an impossible jump.
const FAR_AWAY: (f64, f64) = (49.95, 4.0);

const OUTSTANDING_ALERTS: &str = "SELECT FROM alerts WHERE ended_at IS NULL";

/// An area of the yard, 100 m around [`INSIDE`].
fn area(kind: &str) -> Value {
    json!({"kind": kind, "group": "yard", "buffer_m": 100, "geometry": {"type": "Point", "coordinates": [4, 50]}})
}

/// The node of [`two_nodes`] that keeps Postgres, and the one that [`cut_off`] takes it from.
const CONNECTED: usize = 0;
const CUT_OFF: usize = 1;
const CUT_OFF_NAME: &str = "node1";

/// Options for two nodes, either of which can lose Postgres alone.
fn two_nodes() -> Options {
    Options { nodes: 2, links: true, ..Options::default() }
}

/// Returns when [`CUT_OFF`] has been without Postgres for so long that it looks dead there.
fn cut_off(w: &mut World, cut: Cut) {
    w.barrier();
    let lab = &mut w.host().lab;
    lab.cut_off(CUT_OFF_NAME, cut).unwrap();
    lab.await_long_silence(CUT_OFF_NAME).unwrap();
}

/// Returns when [`CUT_OFF`] has Postgres again, and has stored its journal there.
fn join(w: &mut World) {
    let lab = &mut w.host().lab;
    lab.join(CUT_OFF_NAME).unwrap();
    lab.await_nodes("database: up").unwrap();
    lab.await_nodes("journal_bytes: 0").unwrap();
}
