//! Points, and true distances and bearings between them.

use geo::{Bearing, Destination, Distance, Geodesic};
use mcx_wire::location::Fix;

const EQUATORIAL_RADIUS_M: f64 = 6_378_137.0;
const ECCENTRICITY_SQUARED: f64 = 6.694_379_990_14e-3;
/// For a move of up to this far, below this latitude, a plane errs by under a centimetre.
const PLANE_M: f64 = 100.0;
const PLANE_LATITUDE: f64 = 80.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl From<&Fix> for Point {
    fn from(fix: &Fix) -> Self {
        Self::new(fix.longitude, fix.latitude)
    }
}

/// A difference of longitudes, taken the short way round.
pub(crate) fn short_way(degrees: f64) -> f64 {
    if degrees.abs() <= 180.0 { degrees } else { (degrees + 180.0).rem_euclid(360.0) - 180.0 }
}

/// The angle between two bearings, 0 to 180 degrees.
pub fn angle_between(one_deg: f64, other_deg: f64) -> f64 {
    short_way(one_deg - other_deg).abs()
}

impl Point {
    pub fn new(longitude: f64, latitude: f64) -> Self {
        Self { longitude, latitude }
    }

    fn geo(self) -> geo::Point {
        geo::Point::new(short_way(self.longitude), self.latitude)
    }

    /// Metres east and north to `other`, if it is so near that a plane errs by under a centimetre.
    fn offset(self, other: Self) -> Option<[f64; 2]> {
        let (east, north) = (short_way(other.longitude - self.longitude), other.latitude - self.latitude);
        (east.abs() < 0.15 && north.abs() < 0.1).then(|| {
            let [x, y] = metres_per_degree(self.latitude + north / 2.0);
            [east * x, north * y]
        })
    }

    pub fn distance_m(self, other: Self) -> f64 {
        match self.offset(other) {
            Some([east, north]) => (east * east + north * north).sqrt(),
            None => Geodesic.distance(self.geo(), other.geo()),
        }
    }

    /// Degrees clockwise from north, 0 to 360.
    pub fn bearing_deg(self, other: Self) -> f64 {
        match self.offset(other) {
            Some([east, north]) => east.atan2(north).to_degrees().rem_euclid(360.0),
            None => Geodesic.bearing(self.geo(), other.geo()),
        }
    }

    pub fn moved(self, bearing_deg: f64, distance_m: f64) -> Self {
        if distance_m.abs() <= PLANE_M && self.latitude.abs() < PLANE_LATITUDE {
            let ((east, north), [x, y]) =
                (bearing_deg.to_radians().sin_cos(), metres_per_degree(self.latitude));
            return Self::new(self.longitude + distance_m * east / x, self.latitude + distance_m * north / y)
                .on_map();
        }
        let point = Geodesic.destination(self.geo(), bearing_deg, distance_m);
        Self::new(point.x(), point.y())
    }

    /// The same place, with the longitude that is nearest to `reference` in the plane.
    pub fn near(self, reference: Self) -> Self {
        let difference = self.longitude - reference.longitude;
        if difference.abs() <= 180.0 {
            return self;
        }
        self.shifted(((short_way(difference) - difference) / 360.0).round() * 360.0)
    }

    /// The same place, with a longitude from -180 to 180.
    pub fn on_map(self) -> Self {
        Self::new(short_way(self.longitude), self.latitude)
    }

    pub(crate) fn shifted(self, degrees: f64) -> Self {
        Self::new(self.longitude + degrees, self.latitude)
    }

    /// The point `share` of the way along the edge to `other`.
    pub fn towards(self, other: Self, share: f64) -> Self {
        Self::new(
            self.longitude + (other.longitude - self.longitude) * share,
            self.latitude + (other.latitude - self.latitude) * share,
        )
    }
}

/// The length of a degree of longitude and of latitude.
pub fn metres_per_degree(latitude: f64) -> [f64; 2] {
    let (sin, cos) = latitude.to_radians().sin_cos();
    let w = 1.0 - ECCENTRICITY_SQUARED * sin * sin;
    let normal = EQUATORIAL_RADIUS_M.to_radians() / w.sqrt();
    [normal * cos, normal * (1.0 - ECCENTRICITY_SQUARED) / w]
}

/// The point of the edge from `a` to `b` that is nearest to `point`, and its squared distance, in a
/// plane of the given `scale`.
pub(crate) fn nearest_on_edge(point: Point, [a, b]: [Point; 2], scale: [f64; 2]) -> (Point, f64) {
    let from_a = |to: Point| [(to.longitude - a.longitude) * scale[0], (to.latitude - a.latitude) * scale[1]];
    let ([ex, ey], [px, py]) = (from_a(b), from_a(point));
    let length = ex * ex + ey * ey;
    let share = if length > 0.0 { ((px * ex + py * ey) / length).clamp(0.0, 1.0) } else { 0.0 };
    (a.towards(b, share), (px - share * ex).powi(2) + (py - share * ey).powi(2))
}

/// Whether two edges cross at a point inside both.
pub(crate) fn edges_cross([a, b]: [Point; 2], [c, d]: [Point; 2]) -> bool {
    let side = |from: Point, to: Point, point: Point| {
        (to.longitude - from.longitude) * (point.latitude - from.latitude)
            - (to.latitude - from.latitude) * (point.longitude - from.longitude)
    };
    side(a, b, c) * side(a, b, d) < 0.0 && side(c, d, a) * side(c, d, b) < 0.0
}
