//! What an area needs to know of a client that is on a railway track. `mcx-rail` knows it.

use mcx_wire::Time;

use crate::{Point, Shape};

/// How long a moving client is carried on after its last fix.
pub const CARRY_S: f64 = 600.0;
/// How far into the future a judgement looks for what will be due. A client that stays silent must be
/// judged again at least this often.
pub const LOOK_AHEAD_S: f64 = 30.0;
/// A slower client stands or walks, and is not carried on: about 11 km/h.
pub const MOVING_MS: f64 = 3.0;
/// A train may be faster than its known speed by this share. So its uncertainty grows with time.
pub const SPEED_ERROR: f64 = 0.04;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ways {
    /// In the direction of travel, or both if that is unknown.
    Ahead,
    Both,
}

/// In the methods, `counts` is asked whether a way counts that meets the shape at some point, on some bearing.
pub trait Rails: std::fmt::Debug {
    /// Where on the track the client most probably was when it was last [seen](Self::seen).
    fn point(&self) -> Point;
    fn seen(&self) -> Time;
    fn speed_ms(&self) -> Option<f64>;
    /// Whether its fixes have left the track, and are distrusted.
    fn is_astray(&self) -> bool;
    /// How wrong its last fix may be, to judge by how far that is from the track.
    fn doubt_m(&self) -> f64;
    /// The length of the shortest way to the shape, from any track that the client may have been on.
    fn distance_to(
        &self,
        shape: &Shape,
        ways: Ways,
        limit_m: f64,
        counts: &dyn Fn(Point, f64) -> bool,
    ) -> Option<f64>;
    /// Whether the way between its last two fixes met the shape, if that way is known.
    fn has_passed(&self, shape: &Shape, counts: &dyn Fn(Point, f64) -> bool) -> Option<bool>;
}
