//! How long before a stretch a train is warned of it, with `approach_s` 60.

use std::{collections::BTreeSet, ops::Range, path::Path};

use anyhow::{Context, Result};
use fastrand::Rng;
use mcx_geofence::{Geometry, Point};
use mcx_procedures::EventKind;
use serde_json::json;

use super::{
    Lines, features,
    node::Node,
    route::{Route, after, between, first_moment},
};

const APPROACH_S: f64 = 60.0;
const BUFFER_M: f64 = 25.0;
/// A ride begins at least this long before the warning is due, and before the tunnel.
const RUN_UP_S: f64 = 120.0;
/// It is outside all tunnels for so long, so that the server has heard of the train.
const IN_THE_OPEN_S: f64 = 30.0;
/// It has room for a ride at the highest speed.
const SHORTEST_LINE_M: f64 = 40_000.0;

#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    pub stretches: usize,
    pub period_s: f64,
    /// No fix comes from a tunnel, and each warning falls due in one.
    pub has_tunnels: bool,
    /// Otherwise the server has to work out speed and heading.
    pub reports_motion: bool,
}

#[derive(Debug, Default)]
pub struct Warnings {
    /// For each train that was warned before it reached the stretch, how long before.
    pub lead_s: Vec<f64>,
    pub missed: usize,
    /// Rides with anything but one entry and then one exit.
    pub unsteady: usize,
    pub lines: BTreeSet<String>,
}

impl Warnings {
    /// The share of all trains that were warned 54 to 90 s ahead.
    pub fn in_time(&self) -> f64 {
        let in_time = self.lead_s.iter().filter(|lead| (54.0..=90.0).contains(*lead)).count();
        in_time as f64 / (self.lead_s.len() + self.missed) as f64
    }
}

/// A long section of a line, in one direction.
struct Course {
    line: String,
    route: Route,
    tunnels: Vec<Range<f64>>,
}

pub struct Bench {
    node: Node,
    courses: Vec<Course>,
}

impl Bench {
    pub fn new(lines: &Lines, geodata: &Path) -> Result<Self> {
        let (tunnels, mut courses) = (features(&geodata.join("rail/fr-tunnels.geojson"))?, Vec::new());
        for (id, line) in lines {
            for route in Route::all_of(line)?.into_iter().filter(|route| route.length_m() >= SHORTEST_LINE_M)
            {
                let on_route = |tunnel: &serde_json::Value| {
                    let points: Vec<Vec<f64>> =
                        serde_json::from_value(tunnel["geometry"]["coordinates"].clone()).ok()?;
                    let [(a, off_a), (b, off_b)] = [points.first()?, points.last()?]
                        .map(|end| route.nearest(Point::new(end[0], end[1])));
                    (off_a.max(off_b) < 100.0).then_some(a.min(b)..a.max(b))
                };
                let own = tunnels.iter().filter(|tunnel| tunnel["properties"]["code_ligne"] == **id);
                let (tunnels, length_m): (Vec<_>, _) = (own.filter_map(on_route).collect(), route.length_m());
                let mirrored =
                    tunnels.iter().map(|tunnel| length_m - tunnel.end..length_m - tunnel.start).collect();
                courses.push(Course {
                    line: id.clone(),
                    route: Route::through(route.points(length_m, 0.0))?,
                    tunnels: mirrored,
                });
                courses.push(Course { line: id.clone(), route, tunnels });
            }
        }
        let mut node = Node::with(lines, first_moment())?;
        node.add_user("train")?;
        Ok(Self { node, courses })
    }

    pub fn run(&mut self, conditions: Conditions, seed: u64) -> Result<Warnings> {
        let (mut rng, mut warnings) = (Rng::with_seed(seed), Warnings::default());
        while warnings.lead_s.len() + warnings.missed < conditions.stretches {
            let speed_ms = between(&mut rng, 80.0, 320.0) / 3.6;
            let (course, from_m, due_m) = self.draw(&mut rng, conditions.has_tunnels)?;
            let (start_m, edge_m) = (from_m - RUN_UP_S * speed_ms, due_m + APPROACH_S * speed_ms);
            let stretch = edge_m + BUFFER_M..edge_m + between(&mut rng, 200.0, 1000.0);
            let is_at_start = |tunnel: &Range<f64>| {
                tunnel.start < start_m + IN_THE_OPEN_S * speed_ms && start_m < tunnel.end
            };
            let starts_in_the_open =
                !conditions.has_tunnels || !self.courses[course].tunnels.iter().any(is_at_start);
            if starts_in_the_open
                && start_m > 0.0
                && stretch.end + 30.0 * speed_ms < self.courses[course].route.length_m()
            {
                self.ride(&Ride { course, start_m, stretch, speed_ms }, conditions, &mut rng, &mut warnings)?;
            }
        }
        Ok(warnings)
    }

    /// A course, the place before which the run-up lies, and where the warning is due. Each metre of tunnel is as likely as any other.
    fn draw(&self, rng: &mut Rng, in_tunnel: bool) -> Result<(usize, f64, f64)> {
        if !in_tunnel {
            let course = rng.usize(..self.courses.len());
            let due_m = rng.f64() * self.courses[course].route.length_m();
            return Ok((course, due_m, due_m));
        }
        let tunnels = || {
            self.courses
                .iter()
                .enumerate()
                .flat_map(|(at, course)| course.tunnels.iter().map(move |tunnel| (at, tunnel)))
        };
        let mut left_m = rng.f64() * tunnels().map(|(_, tunnel)| tunnel.end - tunnel.start).sum::<f64>();
        let found = tunnels().find(|(_, tunnel)| {
            left_m -= tunnel.end - tunnel.start;
            left_m <= 0.0
        });
        found
            .map(|(course, tunnel)| (course, tunnel.start, tunnel.end + left_m))
            .context("there is no tunnel")
    }

    fn ride(
        &mut self,
        ride: &Ride,
        conditions: Conditions,
        rng: &mut Rng,
        warnings: &mut Warnings,
    ) -> Result<()> {
        let (Course { line, route, tunnels }, node) = (&self.courses[ride.course], &mut self.node);
        // Nothing of the last ride is remembered after an hour.
        node.run_until(after(node.now, 3600.0));
        let coordinates = route
            .points(ride.stretch.start, ride.stretch.end)
            .iter()
            .map(|at| vec![at.longitude, at.latitude])
            .collect();
        let area = json!({"kind": "emergency-alert", "geometry": Geometry::LineString { coordinates }, "buffer_m": BUFFER_M, "approach_s": APPROACH_S as u32});
        let (began, mut seconds, mut fixes_beyond) = (node.now, rng.f64() * conditions.period_s, 0);
        let mut area = Some(area);
        while fixes_beyond < 3 && seconds < 1800.0 {
            let metres = ride.start_m + ride.speed_ms * seconds;
            if !conditions.has_tunnels || !tunnels.iter().any(|tunnel| tunnel.contains(&metres)) {
                let mut fix = route.fix_at(metres, after(began, seconds), rng);
                if conditions.reports_motion {
                    // A report has whole km/h and whole degrees.
                    (fix.speed_kmh, fix.heading_deg) = (
                        Some((ride.speed_ms * 3.6).round() as f32),
                        Some(route.bearing_at(metres).round() as f32),
                    );
                }
                node.report("train", fix)?;
                // Only now, lest the last ride's position be judged.
                area.take().map_or(Ok(()), |area| node.set("areas", "stretch", Some(area)))?;
                fixes_beyond += u32::from(metres > ride.stretch.end + 200.0);
            }
            seconds += conditions.period_s;
        }
        let crossings: Vec<_> = node.events.drain(..).filter(|event| event.area.is_some()).collect();
        node.set("areas", "stretch", None)?;
        node.run_until(node.now);
        node.events.clear();

        let arrival = after(began, (ride.stretch.start - BUFFER_M - ride.start_m) / ride.speed_ms);
        match crossings
            .first()
            .map(|entry| (arrival - entry.time).as_seconds_f64())
            .filter(|lead_s| *lead_s > 0.0)
        {
            Some(lead_s) => warnings.lead_s.push(lead_s),
            None => warnings.missed += 1,
        }
        let is_steady =
            crossings.iter().map(|event| event.kind).eq([EventKind::AreaEntered, EventKind::AreaLeft]);
        warnings.unsteady += usize::from(!is_steady);
        warnings.lines.insert(line.clone());
        Ok(())
    }
}

struct Ride {
    course: usize,
    start_m: f64,
    stretch: Range<f64>,
    speed_ms: f64,
}
