//! A second story: a train loses its fixes in a tunnel, and must be warned in time while nodes crash,
//! reload and take it over. It must hear no exit until a fix says so.

use std::time::Duration;

use mcx_model::AreaKind;
use mcx_wire::location::Fix;
use serde_json::json;

use crate::{
    Summary,
    faults::Fault,
    mix::pick,
    world::{World, note},
};

const APPROACH_S: f64 = 30.0;
const PERIOD_S: f64 = 2.0;
const RUN_UP_S: f64 = 30.0;
/// Faults begin this long before the tunnel, if the radio reports its speed. If it does not, a node
/// that is sent only the very last fix cannot know the speed (docs/track.md), so they begin within it.
const FAULTS_FROM_S: f64 = -4.0;
/// How long a node may take to notice that another has died, or to start, and then to send.
const RECOVERY_S: f64 = 8.0;
const LOOK: Duration = Duration::from_millis(200);
/// The line runs north from 50° N, 4° E for so long, and then east.
const BEND_M: f64 = 3000.0;

fn place(metres: f64) -> [f64; 2] {
    [4.0 + (metres - BEND_M).max(0.0) / 71_660.0, 50.0 + metres.min(BEND_M) / 111_229.0]
}

impl World {
    pub fn play_tunnel(&mut self) -> Result<Summary, String> {
        let speed_ms = 25.0 + 60.0 * self.rng.f64();
        // Times count from the last fix before the tunnel.
        let due_s = 5.0 + 200.0 * self.rng.f64();
        let metres_at = |seconds: f64| (RUN_UP_S + seconds) * speed_ms;
        let radio = self.lay_track(metres_at(due_s + APPROACH_S))?;
        let (portal, exit_s) = (self.now.as_secs_f64() + RUN_UP_S, due_s + APPROACH_S + 20.0);
        note!(
            self,
            "== at {portal:.1} the train enters a tunnel, at {speed_ms:.0} m/s; its warning is due {due_s:.1} s later"
        );

        let reports_speed = self.rng.bool();
        let faults_from_s = if reports_speed { FAULTS_FROM_S } else { 0.5 };
        let mut strikes: Vec<f64> = (0..3).map(|_| faults_from_s + (due_s + 15.0) * self.rng.f64()).collect();
        strikes.push(due_s * (0.9 + 0.1 * self.rng.f64()) - 1.0);
        // The warning may come early by what is allowed for an error in the speed, and late only by a fault.
        let (earliest_s, mut latest_s) = (0.94 * (due_s + APPROACH_S) - APPROACH_S - 1.0, due_s + 1.0);
        let (mut next_fix_s, mut was_warned) = (-RUN_UP_S, false);
        loop {
            let seconds = self.now.as_secs_f64() - portal;
            if seconds >= next_fix_s {
                self.report_from(radio, metres_at(seconds), reports_speed.then_some(speed_ms));
                next_fix_s = if next_fix_s + PERIOD_S > 0.0 && seconds < exit_s {
                    exit_s.max(latest_s + 20.0)
                } else {
                    seconds + PERIOD_S
                };
            }
            for _ in strikes.extract_if(.., |at| *at <= seconds).collect::<Vec<_>>() {
                let down_s = self.strike_a_node(radio);
                latest_s = latest_s.max(seconds + down_s + RECOVERY_S);
                next_fix_s = if next_fix_s > 0.0 { next_fix_s.max(latest_s + 1.0) } else { next_fix_s };
            }
            self.run_until(self.now + LOOK)?;
            let is_warned = self.radios[radio].beliefs.areas.iter().any(|(kind, _)| *kind == AreaKind::Group);
            let has_fixes_again = seconds > exit_s && next_fix_s <= seconds + PERIOD_S && seconds > latest_s;
            match (is_warned, was_warned) {
                (true, _) if seconds < earliest_s => {
                    return Err(format!("the train was warned at {seconds:.1} s, before {earliest_s:.1}"));
                }
                (false, false) if seconds > latest_s => {
                    return Err(format!("the train was not warned by {latest_s:.1} s"));
                }
                (false, true) if has_fixes_again => {
                    return Ok(Summary { simulated_s: self.now.as_secs(), ..self.summary });
                }
                (false, true) => return Err(format!("an estimate caused an exit at {seconds:.1} s")),
                (true, _) if seconds > exit_s.max(latest_s) + 60.0 => {
                    return Err("the train has passed, and heard no exit".into());
                }
                _ => was_warned |= is_warned,
            }
        }
    }

    /// Starts the nodes and one radio, with a line and an area that begins so far along it. Gives the radio.
    fn lay_track(&mut self, edge_m: f64) -> Result<usize, String> {
        self.provisioning.areas.fill(None);
        self.provisioning.groups[0].is_open = true;
        self.provisioning.store(&mut self.postgres);
        let line =
            json!({"geometry": {"type": "LineString", "coordinates": ([0.0, BEND_M, 60_000.0].map(place))}});
        let center = json!({"type": "Point", "coordinates": place(edge_m + 20.0)});
        self.postgres.provision("lines", "l", Some(line));
        let area = json!({"kind": "group", "group": "g0", "geometry": center, "buffer_m": 20, "approach_s": APPROACH_S as u32});
        self.postgres.provision("areas", "ahead", Some(area));
        (0..self.nodes.len()).for_each(|node| self.start_node(node));
        self.run_until(Duration::from_secs(3))?;
        self.boot(0);
        self.run_until(self.now + Duration::from_secs(30)).map(|()| 0)
    }

    fn report_from(&mut self, radio: usize, metres: f64, speed_ms: Option<f64>) {
        let [longitude, latitude] = place(metres);
        let speed_kmh = speed_ms.map(|speed| (speed * 3.6).round() as f32);
        let heading_deg = speed_ms.map(|_| if metres < BEND_M { 0.0 } else { 90.0 });
        self.report(
            radio,
            Fix { latitude, longitude, speed_kmh, heading_deg, time: Some(self.time()), ..Fix::default() },
        );
    }

    /// Mostly it is the node that the radio reports to. Gives for how long the radio may have no node.
    pub fn strike_a_node(&mut self, radio: usize) -> f64 {
        let node =
            if self.rng.u8(..4) == 0 { self.rng.usize(..self.nodes.len()) } else { self.radios[radio].home };
        let others_serve = (0..self.nodes.len())
            .any(|other| other != node && self.process(other).is_some_and(|process| process.is_serving()));
        // With another node to take over, it may stay away for good. Otherwise an authorisation would lapse.
        let longest_s = if others_serve && self.rng.bool() { 600.0 } else { 5.0 };
        let (fault, lasting) = (
            pick(&mut self.rng, &[Fault::Kill, Fault::Kill, Fault::Reload]),
            Duration::from_secs_f64(longest_s * self.rng.f64()),
        );
        if self.strike(fault, node, lasting) {
            note!(self, "== {fault:?} (node{node}) for {lasting:.1?}");
            self.summary.faults += 1;
        }
        lasting.as_secs_f64().min(5.0)
    }
}
