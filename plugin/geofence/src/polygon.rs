//! Point in polygon, by casting a ray at the edges of one band of latitude only.

use std::ops::{Range, RangeInclusive};

use crate::{Bounds, Point};

/// A polygon with its holes. Inside is decided by the even-odd rule, so winding does not matter.
#[derive(Debug)]
pub(crate) struct Polygon {
    pub(crate) bounds: Bounds,
    bands_per_degree: f64,
    /// Where each band starts in `edges`, and where the last ends.
    starts: Box<[u32]>,
    /// The first vertex of each edge, band after band.
    edges: Box<[u32]>,
}

impl Polygon {
    /// `rings` are consecutive ranges of `vertices`.
    pub(crate) fn new(vertices: &[Point], rings: &[Range<usize>]) -> Self {
        // Not just the first ring's: an area that an earlier release stored may have a hole first.
        let bounds = Bounds::of(&vertices[rings[0].start..rings[rings.len() - 1].end]);
        let edges = || rings.iter().flat_map(|ring| ring.start..ring.end - 1);
        let count = edges().count() as f64;
        let height = (bounds.north - bounds.south).max(f64::EPSILON);
        let climb: f64 =
            edges().map(|edge| (vertices[edge + 1].latitude - vertices[edge].latitude).abs()).sum();
        // An edge is listed in each band that it spans. This many bands keeps the list under about
        // four entries an edge, whatever the shape.
        let bands = if count < 16.0 {
            1
        } else {
            (3.0 * count * height / climb.max(height)).min(count).ceil() as usize
        };
        let mut polygon = Self {
            bounds,
            bands_per_degree: bands as f64 / height,
            starts: vec![0; bands + 1].into(),
            edges: Box::default(),
        };
        let mut entries: Vec<(u32, u32)> = Vec::new();
        for edge in edges() {
            entries.extend(
                polygon.bands_of(vertices[edge], vertices[edge + 1]).map(|band| (band as u32, edge as u32)),
            );
        }
        entries.sort_unstable();
        for (band, start) in polygon.starts.iter_mut().enumerate() {
            *start = entries.partition_point(|&(of, _)| (of as usize) < band) as u32;
        }
        polygon.edges = entries.into_iter().map(|(_, edge)| edge).collect();
        polygon
    }

    fn band(&self, latitude: f64) -> usize {
        (((latitude - self.bounds.south) * self.bands_per_degree) as usize).min(self.starts.len() - 2)
    }

    fn bands_of(&self, a: Point, b: Point) -> RangeInclusive<usize> {
        self.band(a.latitude.min(b.latitude))..=self.band(a.latitude.max(b.latitude))
    }

    pub(crate) fn contains(&self, vertices: &[Point], point: Point) -> bool {
        if !self.bounds.contains(point) {
            return false;
        }
        let band = self.band(point.latitude);
        let edges = &self.edges[self.starts[band] as usize..self.starts[band + 1] as usize];
        edges.iter().fold(false, |inside, &edge| {
            let (a, b) = (vertices[edge as usize], vertices[edge as usize + 1]);
            let (rise, ahead) = (b.latitude - a.latitude, point.latitude - a.latitude);
            let spans = (a.latitude > point.latitude) != (b.latitude > point.latitude);
            let to_the_east = ((b.longitude - a.longitude) * ahead > (point.longitude - a.longitude) * rise)
                == (rise > 0.0);
            inside ^ (spans & to_the_east)
        })
    }
}
