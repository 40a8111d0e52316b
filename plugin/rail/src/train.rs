//! A client that is on a track: where it is, and what lies on its ways.

use mcx_geofence::{CARRY_S, MOVING_MS, Point, Rails, SPEED_ERROR, Shape, Ways};
use mcx_wire::Time;

use crate::{
    matching::{Match, Standing},
    network::{KilometrePoint, Network},
    sections::Position,
    walk::{Leg, walk},
};

/// What two fixes' errors may add to the way between them.
const SLACK_M: f64 = 50.0;
/// A fix that is further from the line than this may be right, and the line drawn beside the real track.
const RECEIVER_NOISE_M: f64 = 10.0;

#[derive(Debug, Clone, Copy)]
pub struct Train<'a> {
    network: &'a Network,
    matched: &'a Match,
}

/// Where a train is if it has kept its speed since its last fix.
#[derive(Debug, Clone, PartialEq)]
pub struct Estimate {
    /// One for each way that it can have taken; there is at least one. That which stays on its line comes first.
    pub places: Vec<KilometrePoint>,
    /// How far that may be out at a steady speed. A train that brakes is further back.
    pub uncertainty_m: f64,
}

impl<'a> Train<'a> {
    /// `None` if the client is not on a track.
    pub fn new(network: &'a Network, matched: &'a Match) -> Option<Self> {
        (matched.standing != Standing::Off && matched.is_current(network))
            .then_some(Self { network, matched })
    }

    fn best(&self) -> Position {
        self.matched.candidates[0].at
    }

    /// Where its last fix puts it.
    pub fn place(&self) -> KilometrePoint {
        self.network.kilometre_point(self.best().section, self.best().chainage_m)
    }

    /// The direction of the track in which it travels, if that is known.
    pub fn heading_deg(&self) -> Option<f64> {
        self.matched.knows_direction.then(|| self.network.sections.bearing(self.best()))
    }

    fn starts(&self, ways: Ways) -> impl Iterator<Item = Position> {
        let is_either = ways == Ways::Both || !self.matched.knows_direction;
        let ahead = self.matched.candidates.iter().map(|candidate| candidate.at);
        ahead.flat_map(move |at| [Some(at), is_either.then(|| at.reversed())]).flatten()
    }

    /// `None` if it stands, while its fix is younger than `fresh_s`, and when it has been silent for too long.
    pub fn estimate(&self, now: Time, fresh_s: f64) -> Option<Estimate> {
        let silent_s = (now - self.seen()).as_seconds_f64();
        let speed_ms = self.speed_ms().filter(|&speed| speed >= MOVING_MS && self.matched.knows_direction)?;
        if !(fresh_s..=CARRY_S).contains(&silent_s) {
            return None;
        }
        let way_m = speed_ms * silent_s;
        let mut last_legs = walk(&self.network.sections, [self.best()], way_m);
        last_legs.retain(|leg| leg.is_open_end || leg.after_m + leg.length_m() >= way_m - 1e-3);
        last_legs.sort_by_key(|leg| (leg.is_open_end, leg.from.section != self.best().section));
        let mut places: Vec<_> =
            last_legs.iter().map(|leg| self.network.kilometre_point(leg.from.section, leg.to_m)).collect();
        places.dedup();
        let uncertainty_m = (self.doubt_m() + SPEED_ERROR * way_m).ceil();
        (!places.is_empty()).then_some(Estimate { places, uncertainty_m })
    }

    /// The pieces of track that it can get to, from its last fix until `seconds` after `now`. There are
    /// none if it stands, or has been silent for too long.
    pub fn way_ahead(&self, now: Time, seconds: f64) -> Vec<Vec<Point>> {
        let silent_s = (now - self.seen()).as_seconds_f64().max(0.0);
        let speed_ms = self.speed_ms().filter(|&speed| speed >= MOVING_MS && silent_s <= CARRY_S);
        let metres = speed_ms.unwrap_or(0.0) * (silent_s + seconds);
        let legs = walk(&self.network.sections, self.starts(Ways::Ahead), metres);
        let points = |leg: &Leg| self.points_of(leg).into_iter().map(|(point, _)| point).collect();
        legs.iter().filter(|leg| leg.length_m() > 0.0).map(points).collect()
    }

    fn points_of(&self, leg: &Leg) -> Vec<(Point, f64)> {
        self.network.sections[leg.from.section].path().between(leg.from.chainage_m, leg.to_m)
    }

    fn distance_from(
        &self,
        starts: impl IntoIterator<Item = Position>,
        shape: &Shape,
        limit_m: f64,
        counts: &dyn Fn(Point, f64) -> bool,
    ) -> Option<f64> {
        // Whoever keeps that far beside the line, on a second track or a road, must not slip past a narrow shape.
        let offset_m = self.matched.candidates[0].offset_m;
        let sides_m = if offset_m > RECEIVER_NOISE_M { &[0.0, offset_m, -offset_m][..] } else { &[0.0] };
        let is_near = shape.sieve(offset_m);
        let mut least: Option<f64> = None;
        for leg in walk(&self.network.sections, starts, limit_m) {
            if least.is_some_and(|least| least <= leg.after_m) {
                continue;
            }
            let mut points = self.points_of(&leg);
            if leg.is_open_end {
                // The track may well go on where the stored line ends.
                let (end, left_m) = (Position { chainage_m: leg.to_m, ..leg.from }, limit_m - leg.after_m);
                let beyond = self
                    .network
                    .sections
                    .point(end)
                    .moved(self.network.sections.bearing(end), left_m - leg.length_m());
                points.push((beyond, left_m));
            }
            let entry_on = |edge: &[(Point, f64)], side_m: f64| {
                let ((from, from_m), (to, to_m)) = (edge[0], edge[1]);
                let beside = |point: Point| match side_m {
                    0.0 => point,
                    _ => point.moved(from.bearing_deg(to) + 90.0_f64.copysign(side_m), side_m.abs()),
                };
                let (start, end) = (beside(from), beside(to));
                let share = shape.entry_on(start, end).filter(|_| from != to)?;
                counts(start.towards(end.near(start), share), from.bearing_deg(to))
                    .then_some(from_m + share * (to_m - from_m))
            };
            let entry = points.windows(2).filter(|edge| is_near(edge[0].0, edge[1].0)).find_map(|edge| {
                sides_m.iter().filter_map(|&side_m| entry_on(edge, side_m)).reduce(f64::min)
            });
            least = least.into_iter().chain(entry.map(|entry_m| leg.after_m + entry_m)).reduce(f64::min);
        }
        least
    }
}

impl Rails for Train<'_> {
    fn point(&self) -> Point {
        self.network.sections.point(self.best())
    }

    fn seen(&self) -> Time {
        self.matched.seen.received
    }

    fn speed_ms(&self) -> Option<f64> {
        self.matched.speed_ms
    }

    fn is_astray(&self) -> bool {
        matches!(self.matched.standing, Standing::Astray { .. })
    }

    fn doubt_m(&self) -> f64 {
        // A fix that is so far to the side may be as far out along the track.
        let off_m = 2.0 * self.matched.candidates[0].offset_m;
        if let Standing::Astray { error, .. } = self.matched.standing { error.metres + off_m } else { off_m }
    }

    fn distance_to(
        &self,
        shape: &Shape,
        ways: Ways,
        limit_m: f64,
        counts: &dyn Fn(Point, f64) -> bool,
    ) -> Option<f64> {
        self.distance_from(self.starts(ways), shape, limit_m, counts)
    }

    fn has_passed(&self, shape: &Shape, counts: &dyn Fn(Point, f64) -> bool) -> Option<bool> {
        let (from, step_m) = self.matched.came_from.zip(self.matched.candidates[0].step_m)?;
        if step_m < 0.0 {
            return None;
        }
        // Seen from both fixes, so that no branch counts which it has not taken.
        let before_m = self.distance_from([from], shape, step_m, counts);
        let after_m = self.distance_from([self.best().reversed()], shape, step_m, &|_, _| true);
        Some(before_m.zip(after_m).is_some_and(|(before_m, after_m)| before_m + after_m <= step_m + SLACK_M))
    }
}
