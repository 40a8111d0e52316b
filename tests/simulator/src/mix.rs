//! What the seed draws for a whole run, so that each run stresses something else.

use std::time::Duration;

use fastrand::Rng;
use mcx_wire::Service;

use crate::{faults::Fault, operator::Edit, radio::Act};

#[derive(Debug)]
pub struct Mix {
    pub nodes: usize,
    /// Whether the nodes have `node_uri`, and so send each other bulletins.
    pub has_bulletins: bool,
    pub users: usize,
    /// Each user's radios use one of these.
    pub services: Vec<Service>,
    /// The chance that a packet is lost while faults strike.
    pub loss: f64,
    /// The longest that a packet takes.
    pub latency: Duration,
    /// The mean times between two faults, two acts of clients, and two of the operator.
    pub fault_gap: Duration,
    pub act_gap: Duration,
    pub edit_gap: Duration,
    /// Each kind comes as many times as its weight.
    pub faults: Vec<Fault>,
    pub acts: Vec<Act>,
    pub edits: Vec<Edit>,
}

impl Mix {
    pub fn draw(rng: &mut Rng) -> Self {
        let millis = |rng: &mut Rng, choices: &[u64]| Duration::from_millis(pick(rng, choices));
        Self {
            nodes: pick(rng, &[1, 2, 2, 2, 3, 3]),
            has_bulletins: rng.u8(..5) > 0,
            users: rng.usize(3..=5),
            services: (0..pick(rng, &[1, 1, 1, 2])).map(|_| pick(rng, &Service::ALL)).collect(),
            loss: pick(rng, &[0.0, 0.0, 0.02, 0.2]),
            latency: millis(rng, &[2, 20, 120]),
            fault_gap: millis(rng, &[250, 400, 1000, 3000]),
            act_gap: millis(rng, &[200, 400, 1000]),
            edit_gap: millis(rng, &[1500, 5000, 20_000]),
            faults: weighted(rng, Fault::ALL),
            acts: weighted(rng, Act::ALL),
            edits: weighted(rng, Edit::ALL),
        }
    }
}

pub fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

/// A run leaves many kinds out altogether, which lets the others meet more often.
fn weighted<T: Clone>(rng: &mut Rng, kinds: &[T]) -> Vec<T> {
    let mut drawn = vec![pick(rng, kinds)];
    for kind in kinds {
        drawn.extend(std::iter::repeat_n(kind.clone(), pick(rng, &[0, 0, 1, 1, 4])));
    }
    drawn
}
