//! Whom `reach:120` stops in made-up traffic on the French network, beside a plain radius.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result};
use fastrand::Rng;
use mcx_geofence::{Point, angle_between};
use mcx_procedures::EventKind;
use serde_json::json;

use super::{
    FRANCE, Lines, features,
    node::Node,
    route::{Route, after, between, first_moment},
};

const REACH_S: f64 = 120.0;
/// A train that comes this near to the place within that time is in danger.
const DANGER_M: f64 = 40.0;
/// Trains report this often, and have done so for a while.
const PERIOD_S: f64 = 10.0;
const HISTORY_S: f64 = 40.0;
/// No train gets further in the time that is simulated.
const ROUTE_M: f64 = 16_000.0;

#[derive(Debug, Default)]
pub struct Outcome {
    /// Over all incidents: the trains in danger, those of them that were not told, and all that were told.
    pub in_danger: usize,
    pub missed: usize,
    pub stopped: usize,
    /// The smallest radius that misses nobody in any incident, and the trains within it.
    pub radius_m: f64,
    pub stopped_by_radius: usize,
}

/// Its times count from the incident.
struct Train {
    route: Route,
    speed_ms: f64,
    /// From `change_at_s` on, it speeds up or brakes at this rate until it has `new_speed_ms`.
    change_at_s: f64,
    rate_ms2: f64,
    new_speed_ms: f64,
}

impl Train {
    /// One in five stands. Each may change its speed by up to 72 km/h, before the incident or after.
    fn draw(rng: &mut Rng, route: Route, top_ms: f64) -> Self {
        let speed_ms = if rng.u8(..5) == 0 { 0.0 } else { between(rng, 0.4, 1.0) * top_ms };
        let new_speed_ms = (speed_ms + between(rng, -20.0, 20.0)).clamp(0.0, top_ms);
        Self {
            route,
            speed_ms,
            change_at_s: between(rng, -HISTORY_S, REACH_S),
            rate_ms2: between(rng, 0.1, 0.5),
            new_speed_ms,
        }
    }

    fn metres_at(&self, seconds: f64) -> f64 {
        let (change_ms, since_s) = (self.new_speed_ms - self.speed_ms, (seconds - self.change_at_s).max(0.0));
        let changing_s = since_s.min(change_ms.abs() / self.rate_ms2);
        let gained_m = self.rate_ms2.copysign(change_ms) * changing_s * (since_s - changing_s / 2.0);
        self.speed_ms * (seconds + HISTORY_S) + gained_m
    }

    fn point_at(&self, seconds: f64) -> Point {
        self.route.point_at(self.metres_at(seconds))
    }

    fn comes_near(&self, place: Point) -> bool {
        let (from_m, to_m) = (self.metres_at(0.0), self.metres_at(REACH_S));
        (0..=((to_m - from_m) / 20.0) as u32)
            .any(|step| self.route.point_at(from_m + 20.0 * f64::from(step)).distance_m(place) <= DANGER_M)
    }
}

/// Sections by line.
type Sections<'l> = BTreeMap<&'l str, Vec<Route>>;

/// From a place on a section, and at its end on to whatever line goes on from there, if the route gets long enough.
fn draw_route(rng: &mut Rng, node: &Node, sections: &Sections<'_>, first: &Route) -> Result<Option<Route>> {
    let (mut section, mut from_m, mut is_forward) = (first, rng.f64() * first.length_m(), rng.bool());
    let mut points = Vec::new();
    for _ in 0..10 {
        points.extend(section.points(
            from_m,
            (from_m + if is_forward { ROUTE_M } else { -ROUTE_M }).clamp(0.0, section.length_m()),
        ));
        let route = Route::through(points.clone())?;
        if route.length_m() >= ROUTE_M - 1.0 {
            return Ok(Some(route));
        }
        let (end, bearing, mut onward) =
            (route.point_at(route.length_m()), route.bearing_at(route.length_m()), Vec::new());
        for other in node.network().near(end, 20.0).iter().flat_map(|(place, _)| &sections[&*place.line]) {
            let (along_m, off_m) = other.nearest(end);
            let turn = angle_between(bearing, other.bearing_at(along_m));
            let room_m = if turn < 90.0 { other.length_m() - along_m } else { along_m };
            onward.extend((off_m < 25.0 && room_m > 50.0 && turn.min(180.0 - turn) < 30.0).then_some((
                other,
                along_m,
                turn < 90.0,
            )));
        }
        let Some(next) = rng.choice(onward) else { break };
        (section, from_m, is_forward) = next;
    }
    Ok(None)
}

pub fn measure(lines: &Lines, geodata: &Path, trains: usize, incidents: usize, seed: u64) -> Result<Outcome> {
    let mut top_kmh: BTreeMap<String, f64> = BTreeMap::new();
    for properties in features(&geodata.join(FRANCE))?.iter().map(|feature| &feature["properties"]) {
        let top = top_kmh.entry(properties["code_ligne"].as_str().unwrap_or_default().into()).or_insert(40.0);
        *top = top.max(properties["v_max"].as_f64().unwrap_or(0.0));
    }
    let sections: Sections<'_> =
        lines.iter().map(|(id, line)| Ok((&**id, Route::all_of(line)?))).collect::<Result<_>>()?;
    let all: Vec<(&str, &Route)> =
        sections.iter().flat_map(|(id, routes)| routes.iter().map(move |route| (*id, route))).collect();
    let total_m: f64 = all.iter().map(|(_, route)| route.length_m()).sum();
    let (mut rng, mut node, mut traffic) =
        (Rng::with_seed(seed), Node::with(lines, first_moment())?, Vec::new());
    while traffic.len() < trains {
        let mut left_m = rng.f64() * total_m;
        let found = all.iter().find(|(_, route)| {
            left_m -= route.length_m();
            left_m <= 0.0
        });
        let (id, section) = found.context("there are no lines")?;
        let route = draw_route(&mut rng, &node, &sections, section)?;
        traffic.extend(route.map(|route| Train::draw(&mut rng, route, top_kmh[*id] / 3.6)));
    }

    let (now, mut reports) = (after(node.now, HISTORY_S), Vec::new());
    for (number, train) in traffic.iter().enumerate() {
        node.add_user(&format!("t{number}"))?;
        let first_s = rng.f64() * PERIOD_S - HISTORY_S;
        for seconds in (0..(HISTORY_S / PERIOD_S) as u32).map(|count| first_s + f64::from(count) * PERIOD_S) {
            reports
                .push((number, train.route.fix_at(train.metres_at(seconds), after(now, seconds), &mut rng)));
        }
    }
    reports.sort_by_key(|(_, fix)| fix.time);
    reports.into_iter().try_for_each(|(number, fix)| node.report(&format!("t{number}"), fix))?;
    node.run_until(now);

    let (mut outcome, mut distances) = (Outcome::default(), Vec::new());
    let places: Vec<Point> = traffic.iter().map(|train| train.point_at(0.0)).collect();
    for incident in 0..incidents {
        // Somewhere on the way of a train, so that incidents are where the traffic is.
        let (route, along_m) = (&traffic[rng.usize(..trains)].route, rng.f64() * ROUTE_M);
        let (place, fix) = (route.point_at(along_m), route.fix_at(along_m, now, &mut rng));
        let id = format!("alert{incident}");
        let alert = json!({"id": id, "service": "mcptt", "group_uri": format!("sip:{id}@mcx.example"), "originator": "driver",
            "originator_uri": "sip:driver@mcx.example", "location": {"emergency": true, "fix": fix}, "criteria": format!("reach:{REACH_S}"),
            "node": "node", "raised_at": now});
        node.events.clear();
        node.set("alerts", &id, Some(alert))?;
        node.run_until(now);
        let told: Vec<_> = node
            .events
            .drain(..)
            .filter(|event| event.kind == EventKind::AlertDelivered)
            .filter_map(|event| event.user)
            .collect();
        outcome.stopped += told.len();
        let is_in_range = |number: &usize| {
            (places[*number].latitude - place.latitude).abs() < 0.15
                && (places[*number].longitude - place.longitude).abs() < 0.25
        };
        for number in (0..trains).filter(is_in_range) {
            let metres = places[number].distance_m(place);
            distances.push(metres);
            if traffic[number].comes_near(place) {
                outcome.in_danger += 1;
                outcome.missed += usize::from(!told.iter().any(|user| **user == format!("t{number}")));
                outcome.radius_m = outcome.radius_m.max(metres);
            }
        }
        node.set("alerts", &id, None)?;
        node.run_until(now);
    }
    outcome.stopped_by_radius = distances.iter().filter(|metres| **metres <= outcome.radius_m).count();
    Ok(outcome)
}
