//! Point in a large polygon, beside GEOS's prepared geometry.

use std::{f64::consts::TAU, hint::black_box, time::Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use geos::{CoordSeq, Geom};
use mcx_geofence::{Bounds, Geometry, Point, Shape};

use super::row;

const VERTICES: usize = 40_000;
const POINTS: usize = 200_000;

/// A ring whose radius is a sum of waves. With `roughness` 0 they fall off as a coast's do, and the
/// higher it is, the more edges a line of latitude meets.
fn ring(roughness: f64, rng: &mut Rng) -> Vec<Vec<f64>> {
    let waves: Vec<(f64, f64)> =
        (1..=14).map(|octave| (f64::from(1 << octave) + 1.0, TAU * rng.f64())).collect();
    let vertex = |index: usize| {
        let angle = TAU * (index % VERTICES) as f64 / VERTICES as f64;
        let swell: f64 = waves
            .iter()
            .map(|(count, phase)| (count * angle + phase).sin() / count.powf(0.85 - roughness))
            .sum();
        let radius = (0.4 * swell).exp();
        vec![4.0 + radius * angle.cos(), 50.0 + radius * angle.sin()]
    };
    (0..=VERTICES).map(vertex).collect()
}

/// Nanoseconds for each point, the best of five rounds, and the answers.
fn time<P>(points: &[P], contains: impl Fn(&P) -> bool) -> (f64, Vec<bool>) {
    let round = |_| {
        let started = Instant::now();
        let answers: Vec<bool> = points.iter().map(|point| contains(black_box(point))).collect();
        (started.elapsed().as_secs_f64() * 1e9 / points.len() as f64, answers)
    };
    (0..5).map(round).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
}

pub fn run() -> Result<()> {
    let mut rng = Rng::with_seed(1);
    for (name, roughness) in [("smooth", 0.0), ("jagged", 0.35)] {
        let ring = ring(roughness, &mut rng);
        let bounds =
            Bounds::of(&ring.iter().map(|vertex| Point::new(vertex[0], vertex[1])).collect::<Vec<_>>());
        let mut between = |low: f64, high: f64| low + (high - low) * rng.f64();
        let points: Vec<_> = (0..POINTS)
            .map(|_| Point::new(between(bounds.west, bounds.east), between(bounds.south, bounds.north)))
            .collect();

        // Making GEOS's points is not timed.
        let polygon = geos::Geometry::create_polygon(
            geos::Geometry::create_linear_ring(CoordSeq::new_from_vec(&ring)?)?,
            Vec::new(),
        )?;
        let prepared = polygon.to_prepared_geom()?;
        let point = |point: &Point| {
            geos::Geometry::create_point(CoordSeq::new_from_vec(&[[point.longitude, point.latitude]])?)
        };
        let their_points = points.iter().map(point).collect::<Result<Vec<_>, _>>()?;
        let (theirs, wanted) = time(&their_points, |point| prepared.contains(point).unwrap_or_default());

        let shape = Shape::new(&Geometry::Polygon { coordinates: vec![ring] }, 0.0)?;
        let (ours, found) = time(&points, |&point| shape.contains(point));
        ensure!(found == wanted && found.contains(&true), "mcx and GEOS disagree on the {name} polygon");
        let figures = format!("{ours:.0} ns: {:.1} × as fast as GEOS {}", theirs / ours, geos::version()?);
        row(&format!("Point in a {name} polygon of {VERTICES} vertices"), figures);
    }
    Ok(())
}
