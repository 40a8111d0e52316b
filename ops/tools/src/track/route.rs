//! The true way of a made-up train, and the fixes that its receiver gives.

use anyhow::Result;
use chrono::TimeDelta;
use fastrand::Rng;
use mcx_geofence::{Geometry, Point};
use mcx_model::Line;
use mcx_wire::{Time, location::Fix};

/// The receiver's error to the east and to the north, as a standard deviation.
const NOISE_M: f64 = 5.0;

pub fn first_moment() -> Time {
    Time::UNIX_EPOCH + TimeDelta::days(20_500)
}

pub fn after(time: Time, seconds: f64) -> Time {
    time + TimeDelta::milliseconds((seconds * 1000.0) as i64)
}

pub fn between(rng: &mut Rng, low: f64, high: f64) -> f64 {
    low + (high - low) * rng.f64()
}

/// Vertices, each with its distance from the first.
#[derive(Debug, Clone)]
pub struct Route(pub Vec<(Point, f64)>);

impl Route {
    pub fn through(points: impl IntoIterator<Item = Point>) -> Result<Self> {
        let coordinates = points.into_iter().map(|point| vec![point.longitude, point.latitude]).collect();
        Ok(Self(Geometry::LineString { coordinates }.chainage()?))
    }

    /// One for each unbroken section of a line.
    pub fn all_of(line: &Line) -> Result<Vec<Self>> {
        let parts = match &line.geometry {
            Geometry::MultiLineString { coordinates } => coordinates.clone(),
            Geometry::LineString { coordinates } => vec![coordinates.clone()],
            _ => Vec::new(),
        };
        parts
            .into_iter()
            .map(|coordinates| Ok(Self(Geometry::LineString { coordinates }.chainage()?)))
            .collect()
    }

    pub fn length_m(&self) -> f64 {
        self.0[self.0.len() - 1].1
    }

    pub fn point_at(&self, metres: f64) -> Point {
        Geometry::point_along(&self.0, metres.clamp(0.0, self.length_m()))
    }

    pub fn bearing_at(&self, metres: f64) -> f64 {
        self.point_at(metres - 10.0).bearing_deg(self.point_at(metres + 10.0))
    }

    /// The points from one distance to another, which may be the smaller.
    pub fn points(&self, from_m: f64, to_m: f64) -> Vec<Point> {
        let is_within = |(_, along): &&(Point, f64)| from_m.min(to_m) < *along && *along < from_m.max(to_m);
        let mut inner: Vec<Point> = self.0.iter().filter(is_within).map(|(point, _)| *point).collect();
        if from_m > to_m {
            inner.reverse();
        }
        [vec![self.point_at(from_m)], inner, vec![self.point_at(to_m)]].concat()
    }

    /// The distance along it of the place that is nearest to `point`, to 5 m, and how far that is from the point.
    pub fn nearest(&self, point: Point) -> (f64, f64) {
        let mut best = (0.0, f64::MAX);
        for edge in self.0.windows(2) {
            let ((a, from_m), (_, to_m)) = (edge[0], edge[1]);
            if (a.latitude - point.latitude).abs() * 110_000.0 > to_m - from_m + 500.0
                || a.distance_m(point) > to_m - from_m + 500.0
            {
                continue;
            }
            for step in 0..=((to_m - from_m) / 10.0) as u32 {
                let along = from_m + 10.0 * f64::from(step);
                let metres = self.point_at(along).distance_m(point);
                best = if metres < best.1 { (along, metres) } else { best };
            }
        }
        best
    }

    /// A noisy fix with neither speed nor heading.
    pub fn fix_at(&self, metres: f64, time: Time, rng: &mut Rng) -> Fix {
        // Box and Muller's way to a normal distribution in the plane.
        let error_m = NOISE_M * (-2.0 * (1.0 - rng.f64()).ln()).sqrt();
        let Point { longitude, latitude } = self.point_at(metres).moved(360.0 * rng.f64(), error_m);
        Fix { latitude, longitude, time: Some(time), ..Fix::default() }
    }
}
