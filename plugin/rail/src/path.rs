//! The course of one section, and how to find the places on it that are near a point.

use std::ops::Range;

use mcx_geofence::{Bounds, Geometry, Point, metres_per_degree};

/// Edges are indexed in runs of so many.
const RUN_LENGTH: usize = 8;
/// A bearing is taken over this far to each side, which evens out kinks in the data.
const BEARING_SPAN_M: f64 = 15.0;

/// At least two vertices, each with its chainage.
#[derive(Debug)]
pub(crate) struct Path(Box<[(Point, f64)]>);

/// The place on one edge that is nearest to a point.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Foot {
    edge: usize,
    pub(crate) chainage_m: f64,
    /// How far the point is from it.
    pub(crate) offset_m: f64,
}

impl Path {
    /// `vertices` come from [`Geometry::chainage`].
    pub(crate) fn new(vertices: Vec<(Point, f64)>, start_m: f64) -> Self {
        Self(vertices.into_iter().map(|(point, along)| (point, start_m + along)).collect())
    }

    pub(crate) fn start_m(&self) -> f64 {
        self.0[0].1
    }

    pub(crate) fn end_m(&self) -> f64 {
        self.0[self.0.len() - 1].1
    }

    /// Beyond an end, this is that end.
    pub(crate) fn point_at(&self, chainage_m: f64) -> Point {
        Geometry::point_along(&self.0, chainage_m.clamp(self.start_m(), self.end_m()))
    }

    pub(crate) fn bearing_at(&self, chainage_m: f64, is_forward: bool) -> f64 {
        let span = if is_forward { BEARING_SPAN_M } else { -BEARING_SPAN_M };
        self.point_at(chainage_m - span).bearing_deg(self.point_at(chainage_m + span))
    }

    /// The points from one chainage to another, in that order, each with its distance from the first.
    pub(crate) fn between(&self, from_m: f64, to_m: f64) -> Vec<(Point, f64)> {
        let first = self.0.partition_point(|&(_, along)| along <= from_m.min(to_m));
        let end = self.0.partition_point(|&(_, along)| along < from_m.max(to_m));
        let mut points = vec![(self.point_at(from_m), from_m)];
        points.extend(&self.0[first..end.max(first)]);
        if from_m > to_m {
            points[1..].reverse();
        }
        points.push((self.point_at(to_m), to_m));
        points.into_iter().map(|(point, along)| (point.on_map(), (along - from_m).abs())).collect()
    }

    /// The number of each run, and the box around it.
    pub(crate) fn runs(&self) -> impl Iterator<Item = (usize, Bounds)> {
        (0..(self.0.len() - 1).div_ceil(RUN_LENGTH)).map(|run| {
            let Range { start, end } = self.edges_of(run);
            let points: Vec<Point> = self.0[start..=end].iter().map(|&(point, _)| point).collect();
            (run, Bounds::of(&points))
        })
    }

    fn edges_of(&self, run: usize) -> Range<usize> {
        run * RUN_LENGTH..((run + 1) * RUN_LENGTH).min(self.0.len() - 1)
    }

    /// The chainages at which a run starts and ends.
    pub(crate) fn span_of(&self, run: usize) -> Range<f64> {
        let Range { start, end } = self.edges_of(run);
        self.0[start].1..self.0[end].1
    }

    /// The foot of `point` on each edge of a run that is within `radius_m`.
    pub(crate) fn feet(&self, run: usize, point: Point, radius_m: f64) -> impl Iterator<Item = Foot> {
        let [east, north] = metres_per_degree(point.latitude);
        self.edges_of(run).filter_map(move |edge| {
            let ((a, start_m), (b, end_m)) = (self.0[edge], self.0[edge + 1]);
            let from_a =
                |to: Point| [(to.longitude - a.longitude) * east, (to.latitude - a.latitude) * north];
            let ([ex, ey], [px, py]) = (from_a(b), from_a(point.near(a)));
            let squared = ex * ex + ey * ey;
            let share = if squared > 0.0 { ((px * ex + py * ey) / squared).clamp(0.0, 1.0) } else { 0.0 };
            let offset_m = ((px - share * ex).powi(2) + (py - share * ey).powi(2)).sqrt();
            let chainage_m = (start_m + share * (end_m - start_m)).min(end_m);
            (offset_m <= radius_m).then_some(Foot { edge, chainage_m, offset_m })
        })
    }
}

/// Leaves the nearest foot of each time that a path passes the point. A loop passes it twice. `K` tells
/// the paths apart.
pub(crate) fn keep_one_for_each_pass<K: Ord + Copy>(feet: &mut Vec<(K, Foot)>, radius_m: f64) {
    feet.sort_unstable_by_key(|(path, foot)| (*path, foot.edge));
    feet.dedup_by(|(path, next), (kept_path, kept)| {
        let is_same_pass = path == kept_path
            && next.edge <= kept.edge + 1
            && next.chainage_m - kept.chainage_m <= 4.0 * radius_m;
        if is_same_pass {
            *kept = Foot { edge: next.edge, ..if next.offset_m < kept.offset_m { *next } else { *kept } };
        }
        is_same_pass
    });
}
