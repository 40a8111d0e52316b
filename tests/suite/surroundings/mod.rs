//! A carrier's real surroundings: other hosts, an IMS core, and trouble with the next hop, Postgres and the API's peers.

mod bodies;
mod certificates;
mod hosts;
mod ims;
mod next_hop;
mod oidc;
mod postgres;
mod strays;
mod webhooks;

use mcx_tools::wait_until;

use crate::world::{PATIENCE, World};

fn yard(options: mcx_tools::lab::Options) -> World {
    let mut w = World::real(options);
    w.yard();
    w
}

/// Starts the node again with these parameters.
fn reconfigure(w: &mut World, parameters: &[(&str, &str)]) {
    parameters.iter().for_each(|(name, value)| w.host().lab.set_parameter("node0", name, value).unwrap());
    w.restart();
}

/// Waits until the node serves this line among its metrics.
#[track_caller]
fn awaits_metric(w: &mut World, line: &str) {
    let node = mcx_tools::Api::new(&format!("http://{}", w.host().lab.nodes[0].metrics), "");
    let has_it = || {
        let text = node.send("GET", "/metrics", &[], &[])?.body;
        Ok(text.as_str().is_some_and(|text| text.lines().any(|found| found == line)).then_some(()))
    };
    wait_until(line, PATIENCE, has_it).unwrap();
}
