//! A region: polygons, lines and points, widened by a buffer. A circle is a buffered point and a
//! corridor a buffered line.

use std::ops::Range;

use rstar::{AABB, RTree, RTreeObject};

use crate::{
    Bounds, Geometry, InvalidGeometry, Point,
    point::{edges_cross, metres_per_degree, nearest_on_edge},
    polygon::Polygon,
};

/// Edges per run: the unit in which edges are indexed.
const RUN_LENGTH: usize = 16;
/// A shape with no more runs than this is scanned instead of indexed.
const FEW_RUNS: usize = 8;
/// A circle is tested at a point every so many degrees.
const PROBE_STEP_DEG: usize = 15;

/// Consecutive vertices.
#[derive(Debug, Clone)]
struct Run {
    vertices: Range<u32>,
    bounds: Bounds,
    is_ring: bool,
}

impl RTreeObject for Run {
    type Envelope = AABB<[f64; 2]>;

    fn envelope(&self) -> Self::Envelope {
        self.bounds.envelope()
    }
}

#[derive(Debug)]
enum Runs {
    Few(Box<[Run]>),
    Many(Box<RTree<Run>>),
}

#[derive(Debug)]
pub struct Shape {
    vertices: Box<[Point]>,
    runs: Runs,
    polygons: Box<[Polygon]>,
    bounds: Bounds,
    buffer_m: f64,
}

impl Shape {
    pub fn new(geometry: &Geometry, buffer_m: f64) -> Result<Self, InvalidGeometry> {
        let outline = geometry.outline()?;
        if buffer_m == 0.0 && outline.is_flat() {
            return Err(InvalidGeometry("it encloses nothing: its corners lie on one line".into()));
        }
        let (mut vertices, mut runs, mut polygons) = (Vec::new(), Vec::new(), Vec::new());
        let mut add = |vertices: &mut Vec<Point>, path: &[Point], is_ring: bool| {
            let whole = vertices.len()..vertices.len() + path.len();
            vertices.extend(path);
            for start in (whole.start..whole.end - 1).step_by(RUN_LENGTH) {
                let end = whole.end.min(start + RUN_LENGTH + 1);
                runs.push(Run {
                    vertices: start as u32..end as u32,
                    bounds: Bounds::of(&vertices[start..end]),
                    is_ring,
                });
            }
            whole
        };
        for path in outline.points.iter().map(|&point| vec![point; 2]).chain(outline.lines) {
            add(&mut vertices, &path, false);
        }
        for rings in &outline.polygons {
            let rings: Vec<_> = rings.iter().map(|ring| add(&mut vertices, ring, true)).collect();
            polygons.push(Polygon::new(&vertices, &rings));
        }
        let runs = if runs.len() <= FEW_RUNS {
            Runs::Few(runs.into())
        } else {
            Runs::Many(RTree::bulk_load(runs).into())
        };
        Ok(Self {
            bounds: Bounds::of(&vertices),
            vertices: vertices.into(),
            runs,
            polygons: polygons.into(),
            buffer_m,
        })
    }

    /// Circles around `centers`, or `None` if there are none.
    pub fn around(centers: impl IntoIterator<Item = Point>, radius_m: f64) -> Option<Self> {
        Self::new(
            &Geometry::GeometryCollection { geometries: centers.into_iter().map(Geometry::point).collect() },
            radius_m,
        )
        .ok()
    }

    /// Boxes that together cover the shape, and hug a corridor rather than span it.
    pub fn cover(&self) -> Vec<Bounds> {
        let mut cover: Vec<_> = self.polygons.iter().map(|polygon| polygon.bounds).collect();
        self.each_run(self.bounds, |run| cover.extend((!run.is_ring).then_some(run.bounds)));
        cover.into_iter().map(|bounds| bounds.widened(self.buffer_m)).collect()
    }

    fn each_run(&self, window: Bounds, visit: impl FnMut(&Run)) {
        match &self.runs {
            Runs::Few(runs) => runs.iter().filter(|run| run.bounds.meets(&window)).for_each(visit),
            Runs::Many(tree) => tree.locate_in_envelope_intersecting(window.envelope()).for_each(visit),
        }
    }

    /// Visits the edges that may meet `window`, moved to its side of the antimeridian.
    fn each_edge(&self, window: Bounds, mut visit: impl FnMut([Point; 2])) {
        for shift in window.shifts_onto(self.bounds) {
            self.each_run(window.shifted(shift), |run| {
                for edge in self.vertices[run.vertices.start as usize..run.vertices.end as usize].windows(2) {
                    visit([edge[0].shifted(-shift), edge[1].shifted(-shift)]);
                }
            });
        }
    }

    fn encloses(&self, point: Point) -> bool {
        let mut copies = Bounds::of(&[point]).shifts_onto(self.bounds).map(|shift| point.shifted(shift));
        copies.any(|point| self.polygons.iter().any(|polygon| polygon.contains(&self.vertices, point)))
    }

    /// The nearest edge and its distance, if that is at most `reach_m`.
    fn nearest_edge(&self, point: Point, reach_m: f64) -> Option<([Point; 2], f64)> {
        let scale = metres_per_degree(point.latitude);
        let mut best: Option<([Point; 2], Point, f64)> = None;
        self.each_edge(Bounds::of(&[point]).widened(reach_m), |edge| {
            let (nearest, squared) = nearest_on_edge(point, edge, scale);
            if best.is_none_or(|(.., least)| squared < least) {
                best = Some((edge, nearest, squared));
            }
        });
        best.map(|(edge, nearest, _)| (edge, point.distance_m(nearest)))
            .filter(|&(_, distance)| distance <= reach_m)
    }

    /// A quick test that is never false if the shape is within `metres`.
    pub fn may_be_within(&self, point: Point, metres: f64) -> bool {
        Bounds::of(&[point]).widened(metres + self.buffer_m).shifts_onto(self.bounds).next().is_some()
    }

    /// A quick test that is never false for an edge that passes within `metres` of the shape.
    pub fn sieve(&self, metres: f64) -> impl Fn(Point, Point) -> bool {
        let around = self.bounds.widened(metres + self.buffer_m);
        move |from, to| Bounds::of(&[from, to.near(from)]).shifts_onto(around).next().is_some()
    }

    pub fn contains(&self, point: Point) -> bool {
        self.encloses(point) || (self.buffer_m > 0.0 && self.nearest_edge(point, self.buffer_m).is_some())
    }

    /// Whether the shape holds a whole circle, judged at points on its rim and halfway out. The distance
    /// to the nearest edge would not do, since an edge may run between two parts of the shape.
    pub(crate) fn contains_circle(&self, center: Point, radius_m: f64) -> bool {
        let holds_ring = |metres: f64| {
            let mut bearings = (0..360).step_by(PROBE_STEP_DEG);
            bearings.all(|bearing| self.contains(center.moved(f64::from(bearing), metres)))
        };
        self.contains(center) && holds_ring(radius_m) && holds_ring(radius_m / 2.0)
    }

    /// How far outside the shape `point` is, 0 inside, or `None` if farther than `limit_m`.
    pub fn distance_m(&self, point: Point, limit_m: f64) -> Option<f64> {
        if self.encloses(point) {
            return Some(0.0);
        }
        self.nearest_edge(point, self.buffer_m + limit_m)
            .map(|(_, distance)| (distance - self.buffer_m).max(0.0))
    }

    /// The direction of the line where it is nearest to `point`, if the shape is within `limit_m`.
    pub(crate) fn bearing_near(&self, point: Point, limit_m: f64) -> Option<f64> {
        let ([a, b], _) = self.nearest_edge(point, self.buffer_m + limit_m)?;
        (a != b).then(|| a.bearing_deg(b))
    }

    /// Whether the straight path between two points touches the shape.
    pub(crate) fn meets_path(&self, from: Point, to: Point) -> bool {
        let path = [from, to.near(from)];
        let mut touched = self.contains(from) || self.contains(to);
        self.each_edge(Bounds::of(&path).widened(self.buffer_m), |edge| {
            let in_buffer = |end: Point| {
                nearest_on_edge(end, path, metres_per_degree(end.latitude)).1 <= self.buffer_m.powi(2)
            };
            touched = touched || edges_cross(path, edge) || edge.into_iter().any(in_buffer);
        });
        touched
    }

    /// The share of the straight path between two points at which it first touches the shape, to half a metre.
    pub fn entry_on(&self, from: Point, to: Point) -> Option<f64> {
        let to = to.near(from);
        let is_near =
            Bounds::of(&[from, to]).widened(self.buffer_m).shifts_onto(self.bounds).next().is_some();
        if !is_near || !self.meets_path(from, to) {
            return None;
        }
        if self.contains(from) {
            return Some(0.0);
        }
        let (mut outside, mut inside, length_m) = (0.0, 1.0, from.distance_m(to));
        while (inside - outside) * length_m > 0.5 {
            let middle = (outside + inside) / 2.0;
            if self.meets_path(from, from.towards(to, middle)) { inside = middle } else { outside = middle }
        }
        Some(inside)
    }
}
