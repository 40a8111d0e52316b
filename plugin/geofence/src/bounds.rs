//! Boxes in longitude and latitude. Longitudes run past ±180 where a box spans the antimeridian.

use rstar::AABB;

use crate::Point;

/// No degree of latitude is shorter, nor is a degree of longitude shorter than this times cos(latitude).
const SHORTEST_DEGREE_M: f64 = 110_500.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bounds {
    pub west: f64,
    pub south: f64,
    pub east: f64,
    pub north: f64,
}

impl Bounds {
    pub fn of(points: &[Point]) -> Self {
        let empty = Self { west: f64::MAX, south: f64::MAX, east: f64::MIN, north: f64::MIN };
        points.iter().fold(empty, |bounds, point| Self {
            west: bounds.west.min(point.longitude),
            south: bounds.south.min(point.latitude),
            east: bounds.east.max(point.longitude),
            north: bounds.north.max(point.latitude),
        })
    }

    /// A box that holds every point within `metres` of this one.
    pub fn widened(self, metres: f64) -> Self {
        if metres == 0.0 {
            return self;
        }
        let degrees = metres / SHORTEST_DEGREE_M;
        let (south, north) = (self.south - degrees, self.north + degrees);
        let poleward = south.abs().max(north.abs()).min(90.0);
        let sideways = (degrees / poleward.to_radians().cos()).min(180.0);
        Self { west: self.west - sideways, south, east: self.east + sideways, north }
    }

    pub fn contains(&self, point: Point) -> bool {
        (self.west..=self.east).contains(&point.longitude)
            && (self.south..=self.north).contains(&point.latitude)
    }

    /// The smallest box around both.
    pub fn joined(self, other: Self) -> Self {
        Self {
            west: self.west.min(other.west),
            south: self.south.min(other.south),
            east: self.east.max(other.east),
            north: self.north.max(other.north),
        }
    }

    pub(crate) fn meets(&self, other: &Self) -> bool {
        self.west <= other.east
            && other.west <= self.east
            && self.south <= other.north
            && other.south <= self.north
    }

    pub(crate) fn shifted(self, degrees: f64) -> Self {
        Self { west: self.west + degrees, east: self.east + degrees, ..self }
    }

    /// The shifts in longitude that bring this box onto `other`.
    pub(crate) fn shifts_onto(self, other: Self) -> impl Iterator<Item = f64> {
        [0.0, 360.0, -360.0].into_iter().filter(move |&shift| self.shifted(shift).meets(&other))
    }

    /// The copies of this box that lie on the map from -180 to 180.
    pub(crate) fn on_map(self) -> impl Iterator<Item = Self> {
        let map = Self { west: -180.0, south: -90.0, east: 180.0, north: 90.0 };
        self.shifts_onto(map).map(move |shift| self.shifted(shift))
    }

    pub(crate) fn envelope(&self) -> AABB<[f64; 2]> {
        AABB::from_corners([self.west, self.south], [self.east, self.north])
    }
}
