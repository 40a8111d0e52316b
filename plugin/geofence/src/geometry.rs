//! Geometry as operators give it: GeoJSON (RFC 7946 §3.1), or a 3GPP ellipsoid arc.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Bounds, Point};

/// The most vertices of one geometry.
pub const MAX_VERTICES: usize = 1_000_000;

/// Longitude and latitude in WGS 84 degrees. An altitude may follow, and is ignored.
pub type Position = Vec<f64>;

/// A GeoJSON geometry in WGS 84 degrees, longitude first. Rings may wind either way.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type")]
pub enum Geometry {
    Point {
        coordinates: Vec<f64>,
    },
    MultiPoint {
        coordinates: Vec<Vec<f64>>,
    },
    LineString {
        coordinates: Vec<Vec<f64>>,
    },
    MultiLineString {
        coordinates: Vec<Vec<Vec<f64>>>,
    },
    Polygon {
        coordinates: Vec<Vec<Vec<f64>>>,
    },
    MultiPolygon {
        coordinates: Vec<Vec<Vec<Vec<f64>>>>,
    },
    #[schema(no_recursion)]
    GeometryCollection {
        geometries: Vec<Geometry>,
    },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidGeometry(pub(crate) String);

fn invalid<T>(why: impl Into<String>) -> Result<T, InvalidGeometry> {
    Err(InvalidGeometry(why.into()))
}

/// A checked geometry. No edge jumps at the antimeridian: longitudes run on past ±180 instead.
#[derive(Debug, Default)]
pub(crate) struct Outline {
    pub(crate) points: Vec<Point>,
    pub(crate) lines: Vec<Vec<Point>>,
    pub(crate) polygons: Vec<Vec<Vec<Point>>>,
}

impl Geometry {
    pub fn point(point: Point) -> Self {
        Self::Point { coordinates: vec![point.longitude, point.latitude] }
    }

    /// Visits every position.
    pub fn each_position(&mut self, visit: &mut impl FnMut(&mut Position)) {
        match self {
            Self::Point { coordinates } => visit(coordinates),
            Self::MultiPoint { coordinates } | Self::LineString { coordinates } => {
                coordinates.iter_mut().for_each(visit)
            }
            Self::MultiLineString { coordinates } | Self::Polygon { coordinates } => {
                coordinates.iter_mut().flatten().for_each(visit);
            }
            Self::MultiPolygon { coordinates } => coordinates.iter_mut().flatten().flatten().for_each(visit),
            Self::GeometryCollection { geometries } => {
                geometries.iter_mut().for_each(|part| part.each_position(visit))
            }
        }
    }

    /// The box around its positions as they are given, if it has any.
    pub fn extent(&self) -> Option<Bounds> {
        fn around<'a>(positions: impl IntoIterator<Item = &'a Position>) -> Option<Bounds> {
            let boxes = positions.into_iter().filter_map(|position| position.first_chunk());
            boxes.map(|&[x, y]| Bounds { west: x, south: y, east: x, north: y }).reduce(Bounds::joined)
        }
        match self {
            Self::Point { coordinates } => around([coordinates]),
            Self::MultiPoint { coordinates } | Self::LineString { coordinates } => around(coordinates),
            Self::MultiLineString { coordinates } | Self::Polygon { coordinates } => {
                around(coordinates.iter().flatten())
            }
            Self::MultiPolygon { coordinates } => around(coordinates.iter().flatten().flatten()),
            Self::GeometryCollection { geometries } => {
                geometries.iter().filter_map(Self::extent).reduce(Bounds::joined)
            }
        }
    }

    /// Whether it has points or lines, which enclose nothing without a buffer.
    pub fn needs_buffer(&self) -> bool {
        match self {
            Self::Polygon { .. } | Self::MultiPolygon { .. } => false,
            Self::GeometryCollection { geometries } => geometries.iter().any(Self::needs_buffer),
            _ => true,
        }
    }

    pub fn is_line(&self) -> bool {
        matches!(self, Self::LineString { .. } | Self::MultiLineString { .. })
    }

    pub(crate) fn outline(&self) -> Result<Outline, InvalidGeometry> {
        let mut outline = Outline::default();
        self.add_to(&mut outline)?;
        let paths = outline.lines.iter().chain(outline.polygons.iter().flatten());
        match outline.points.len() + paths.map(Vec::len).sum::<usize>() {
            0 => invalid("it has no coordinates"),
            count if count > MAX_VERTICES => {
                invalid(format!("it has {count} vertices; the limit is {MAX_VERTICES}"))
            }
            _ => Ok(outline),
        }
    }

    fn add_to(&self, outline: &mut Outline) -> Result<(), InvalidGeometry> {
        match self {
            Self::Point { coordinates } => outline.points.push(point(coordinates)?),
            Self::MultiPoint { coordinates } => outline.points.extend(points(coordinates)?),
            Self::LineString { coordinates } => outline.lines.push(line(coordinates)?),
            Self::MultiLineString { coordinates } => {
                outline
                    .lines
                    .extend(coordinates.iter().map(|part| line(part)).collect::<Result<Vec<_>, _>>()?);
            }
            Self::Polygon { coordinates } => outline.polygons.push(polygon(coordinates)?),
            Self::MultiPolygon { coordinates } => {
                outline
                    .polygons
                    .extend(coordinates.iter().map(|part| polygon(part)).collect::<Result<Vec<_>, _>>()?);
            }
            Self::GeometryCollection { geometries } => {
                return geometries.iter().try_for_each(|part| part.add_to(outline));
            }
        }
        Ok(())
    }

    /// The vertices of a `LineString`, each with its distance along the line in metres.
    pub fn chainage(&self) -> Result<Vec<(Point, f64)>, InvalidGeometry> {
        let Self::LineString { coordinates } = self else { return invalid("it is not a LineString") };
        let vertices = line(coordinates)?;
        let (mut previous, mut total) = (vertices[0], 0.0);
        let measure = |vertex: Point| {
            total += std::mem::replace(&mut previous, vertex).distance_m(vertex);
            (vertex, total)
        };
        Ok(vertices.into_iter().map(measure).collect())
    }

    /// The point `metres` along a [`chainage`](Self::chainage).
    pub fn point_along(chainage: &[(Point, f64)], metres: f64) -> Point {
        let next = chainage.partition_point(|&(_, along)| along < metres).clamp(1, chainage.len() - 1);
        let ((a, start), (b, end)) = (chainage[next - 1], chainage[next]);
        a.towards(b, if end > start { (metres - start) / (end - start) } else { 0.0 }).on_map()
    }
}

fn position(point: Point) -> Position {
    vec![crate::point::short_way(point.longitude), point.latitude]
}

fn point(position: &[f64]) -> Result<Point, InvalidGeometry> {
    // Published data sets overshoot the edge of the map by a rounding error.
    const SLACK: f64 = 1e-6;
    match *position {
        [longitude, latitude, ..] if longitude.abs() <= 180.0 + SLACK && latitude.abs() <= 90.0 + SLACK => {
            Ok(Point::new(longitude.clamp(-180.0, 180.0), latitude.clamp(-90.0, 90.0)))
        }
        [x, y, ..] => {
            invalid(format!("[{x}, {y}] is not a longitude (-180 to 180) and a latitude (-90 to 90)"))
        }
        _ => invalid("a position needs a longitude and a latitude"),
    }
}

fn points(positions: &[Position]) -> Result<Vec<Point>, InvalidGeometry> {
    positions.iter().map(|position| point(position)).collect()
}

/// Makes each edge go the short way round, except, if `keep_full_width`, those from -180 to 180.
fn unwrapped(path: &[Point], keep_full_width: bool) -> Vec<Point> {
    let mut shift = 0.0;
    let later = path.windows(2).map(|edge| {
        let step = edge[1].longitude - edge[0].longitude;
        if step.abs() > 180.0 && !(keep_full_width && step.abs() == 360.0) {
            shift -= 360f64.copysign(step);
        }
        edge[1].shifted(shift)
    });
    path.first().copied().into_iter().chain(later).collect()
}

fn within_one_turn(path: Vec<Point>) -> Result<Vec<Point>, InvalidGeometry> {
    let bounds = Bounds::of(&path);
    if bounds.west < -540.0 || bounds.east > 540.0 {
        invalid("it winds round the Earth more than once")
    } else {
        Ok(path)
    }
}

fn line(positions: &[Position]) -> Result<Vec<Point>, InvalidGeometry> {
    match positions.len() {
        0 => invalid("it has no coordinates"),
        1 => invalid("a line needs at least 2 positions"),
        _ => within_one_turn(unwrapped(&points(positions)?, false)),
    }
}

fn ring(positions: &[Position]) -> Result<Vec<Point>, InvalidGeometry> {
    let given = points(positions)?;
    if given.len() < 4 {
        return invalid("a ring needs at least 4 positions, the last the same as the first");
    }
    if given.first() != given.last() {
        return invalid("a ring is not closed: its last position must be the same as its first");
    }
    let is_usable = |ring: &[Point]| ring.first() == ring.last() && encloses_something(ring);
    // An edge from -180 to 180 is a step across the antimeridian in an uncut ring, but the whole
    // width of the map in a ring such as Antarctica's.
    let short = unwrapped(&given, false);
    let mut ring = if is_usable(&short) { short } else { unwrapped(&given, true) };
    let (first, last) = (ring[0], ring[ring.len() - 1]);
    if first != last {
        let pole = 90f64.copysign(ring.iter().map(|point| point.latitude).sum());
        ring.extend([Point::new(last.longitude, pole), Point::new(first.longitude, pole), first]);
    }
    within_one_turn(ring)
}

fn encloses_something(ring: &[Point]) -> bool {
    let from_first = |point: Point| (point.longitude - ring[0].longitude, point.latitude - ring[0].latitude);
    ring.windows(2).any(|edge| {
        let ((ax, ay), (bx, by)) = (from_first(edge[0]), from_first(edge[1]));
        (ax * by - ay * bx).abs() > 1e-16
    })
}

pub(crate) fn polygon(rings: &[Vec<Position>]) -> Result<Vec<Vec<Point>>, InvalidGeometry> {
    let mut rings = rings.iter().map(|positions| ring(positions)).collect::<Result<Vec<_>, _>>()?;
    let Some(outer) = rings.first().map(|ring| Bounds::of(ring)) else {
        return invalid("it has no coordinates");
    };
    for hole in &mut rings[1..] {
        let shift = Bounds::of(hole).shifts_onto(outer).next().unwrap_or(0.0);
        hole.iter_mut().for_each(|point| *point = point.shifted(shift));
    }
    Ok(rings)
}

impl Outline {
    /// Whether it is nothing but polygons whose corners lie on one line.
    pub(crate) fn is_flat(&self) -> bool {
        self.points.is_empty()
            && self.lines.is_empty()
            && !self.polygons.iter().any(|rings| encloses_something(&rings[0]))
    }
}

/// A sector of a ring around a point (TS 23.032 §5.7), in metres and degrees.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct EllipsoidArc {
    /// Longitude and latitude.
    #[schema(min_items = 2, max_items = 2)]
    pub center: [f64; 2],
    #[serde(default)]
    #[schema(minimum = 0)]
    pub inner_radius_m: f64,
    /// The outer radius.
    #[schema(exclusive_minimum = 0, maximum = 500000)]
    pub radius_m: f64,
    /// Where the sector starts, clockwise from north.
    #[schema(minimum = 0, maximum = 360)]
    pub offset_angle_deg: f64,
    /// How far it extends clockwise; 360 is the whole ring.
    #[schema(exclusive_minimum = 0, maximum = 360)]
    pub included_angle_deg: f64,
}

impl EllipsoidArc {
    /// A polygon that follows the arc to within about 0.25 m.
    pub fn geometry(&self) -> Result<Geometry, InvalidGeometry> {
        let center = point(&self.center)?;
        if !(0.0..self.radius_m).contains(&self.inner_radius_m) || self.radius_m > 500_000.0 {
            return invalid("radius_m must be above inner_radius_m, which is 0 or more, and at most 500000");
        }
        let angles = 0.0..=360.0;
        if !angles.contains(&self.offset_angle_deg)
            || !angles.contains(&self.included_angle_deg)
            || self.included_angle_deg == 0.0
        {
            return invalid(
                "offset_angle_deg must be 0 to 360, and included_angle_deg above 0 and at most 360",
            );
        }
        let step_deg = (2.0 / self.radius_m).sqrt().to_degrees().min(10.0);
        let steps = (self.included_angle_deg / step_deg).ceil() as u32;
        let (start, end) = (self.offset_angle_deg, self.offset_angle_deg + self.included_angle_deg);
        let path = |steps: u32, from: [f64; 2], to: [f64; 2]| {
            (0..steps).map(move |step| {
                let [angle, radius] =
                    [0, 1].map(|i| from[i] + (to[i] - from[i]) * f64::from(step) / f64::from(steps));
                position(center.moved(angle, radius))
            })
        };
        let closed = |mut ring: Vec<Position>| {
            ring.push(ring[0].clone());
            ring
        };
        let (inner, outer) = (self.inner_radius_m, self.radius_m);
        let rim = path(steps, [start, outer], [end, outer]);
        let hub = path(if inner > 0.0 { steps } else { 0 }, [end, inner], [start, inner]);
        let coordinates = if self.included_angle_deg == 360.0 {
            [rim.collect(), hub.collect()]
                .into_iter()
                .filter(|ring: &Vec<_>| !ring.is_empty())
                .map(closed)
                .collect()
        } else {
            let spoke = ((outer - inner) / 2000.0).ceil() as u32;
            let (down, up) =
                (path(spoke, [end, outer], [end, inner]), path(spoke, [start, inner], [start, outer]));
            vec![closed(rim.chain(down).chain(hub).chain(up).collect())]
        };
        Ok(Geometry::Polygon { coordinates })
    }
}
