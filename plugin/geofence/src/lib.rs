//! Shapes on the Earth, their index, and the motion of a client, with no I/O.
//!
//! Coordinates are WGS 84 degrees and distances are metres on the ellipsoid. An edge is straight in
//! longitude and latitude, as in GeoJSON (RFC 7946 §3.1.1).
#![forbid(unsafe_code)]

mod approach;
mod bounds;
mod criteria;
mod fence;
mod geometry;
mod index;
mod motion;
mod point;
mod polygon;
mod rails;
mod rings;
mod sample;
mod shape;
mod subject;
mod track;

pub use approach::Lead;
pub use bounds::Bounds;
pub use criteria::{Criteria, Direction, HeadingSector, SpeedRange};
pub use fence::{Fence, Stay};
pub use geometry::{EllipsoidArc, Geometry, InvalidGeometry, MAX_VERTICES, Position};
pub use index::{Cell, Grid, Index};
pub use point::{Point, angle_between, metres_per_degree};
pub use rails::{CARRY_S, LOOK_AHEAD_S, MOVING_MS, Rails, SPEED_ERROR, Ways};
pub use sample::{is_coarse, is_usable};
pub use shape::Shape;
pub use subject::{Miss, Subject, TOP_APPROACH_MS};
pub use track::{Outcome, Track};
