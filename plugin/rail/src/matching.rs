//! Which tracks a client may be on, which way it is going and how fast, from its fixes so far.

use mcx_geofence::{CARRY_S, MOVING_MS, Point, TOP_APPROACH_MS, angle_between, is_coarse};
use mcx_wire::{Time, location::Fix};

use crate::{
    candidates::{self, Candidate, Step},
    network::{Network, ON_TRACK_M},
    odometer::Odometer,
    sections::Position,
};

/// A client whose heading differs from the track's by more is crossing it.
const ALIGNED_DEG: f64 = 35.0;
/// Below this speed, a reported heading is noise.
const REPORTED_HEADING_MS: f64 = 1.0;
/// A client that has run along a track for this long is not taken off it by a leap.
const ESTABLISHED_S: f64 = 10.0;
/// How long fixes are distrusted after they have leapt off the track.
const ASTRAY_S: f64 = 120.0;
/// No vehicle leaves its course by more than noise and this acceleration explain.
const NOISE_M: f64 = 30.0;
const SHARPEST_SWERVE_MS2: f64 = 5.0;

/// One fix that a client's track has accepted.
#[derive(Debug, Clone, Copy)]
pub struct Observation {
    /// Its speed and heading may have been derived from the fixes before it.
    pub fix: Fix,
    pub received: Time,
    pub is_speed_reported: bool,
    pub is_heading_reported: bool,
    /// It is from train detection or a dispatcher, and not from the client's receiver.
    pub is_from_ground: bool,
}

impl Observation {
    /// A fix that was stored, of which nothing more is known.
    pub fn stored(fix: Fix, received: Time) -> Self {
        Self { fix, received, is_speed_reported: true, is_heading_reported: true, is_from_ground: false }
    }

    /// A fix whose speed and heading, if it has any, were derived.
    pub fn bare(fix: Fix, received: Time) -> Self {
        Self { is_speed_reported: false, is_heading_reported: false, ..Self::stored(fix, received) }
    }

    fn point(&self) -> Point {
        (&self.fix).into()
    }

    fn accuracy_m(&self) -> f64 {
        self.fix.accuracy_m.unwrap_or(0.0).into()
    }

    fn speed_ms(&self) -> Option<f64> {
        self.fix.speed_kmh.map(|kmh| f64::from(kmh) / 3.6)
    }

    /// Its heading, unless it is so slow that this may be noise, or was derived from sparse positions from the ground.
    fn course_deg(&self) -> Option<f64> {
        if self.is_from_ground && !self.is_heading_reported {
            return None;
        }
        let slowest_ms = if self.is_heading_reported { REPORTED_HEADING_MS } else { MOVING_MS };
        self.fix
            .heading_deg
            .filter(|_| self.speed_ms().is_none_or(|speed| speed >= slowest_ms))
            .map(f64::from)
    }

    /// By the client's clock, if both are dated in order.
    fn dated_since(&self, earlier: &Self) -> Option<f64> {
        Some((self.fix.time? - earlier.fix.time?).as_seconds_f64()).filter(|seconds| *seconds >= 0.0)
    }

    fn seconds_since(&self, earlier: &Self) -> f64 {
        self.dated_since(earlier)
            .unwrap_or_else(|| (self.received - earlier.received).as_seconds_f64().max(0.0))
    }
}

/// How a client stands to the tracks near it.
///
/// | From | Next fix | To |
/// |---|---|---|
/// | Any | Near a track, and not across it | `On` |
/// | `On`, with a known direction | Elsewhere, where no vehicle could have got to | `Astray` |
/// | `Astray`, for under [`ASTRAY_S`] | Elsewhere, but on a track once its error is taken off | `Astray` |
/// | Any other | Elsewhere | `Off` |
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    On {
        for_s: f64,
    },
    /// Its fixes have leapt off the track. Such an error lasts, so it is measured once and taken off each.
    Astray {
        for_s: f64,
        error: Error,
    },
    /// It is judged as if there were no tracks. Candidates are kept for when it comes nearer.
    Off,
}

/// From where a client is to where its fix says.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Error {
    longitude: f64,
    latitude: f64,
    pub(crate) metres: f64,
}

impl Error {
    fn between(truth: Point, fix: Point) -> Self {
        let (longitude, latitude) =
            (fix.near(truth).longitude - truth.longitude, fix.latitude - truth.latitude);
        Self { longitude, latitude, metres: truth.distance_m(fix) }
    }

    fn taken_off(self, seen: Observation) -> Observation {
        let (longitude, latitude) = (seen.fix.longitude - self.longitude, seen.fix.latitude - self.latitude);
        Observation { fix: Fix { longitude, latitude, ..seen.fix }, ..seen }
    }
}

#[derive(Debug, Clone)]
pub struct Match {
    /// The best comes first, and there always is one.
    pub(crate) candidates: Vec<Candidate>,
    /// The fix that they rest on, with its error taken off if it is astray.
    pub(crate) seen: Observation,
    pub(crate) standing: Standing,
    pub(crate) knows_direction: bool,
    pub(crate) speed_ms: Option<f64>,
    /// The best candidate for the fix before.
    pub(crate) came_from: Option<Position>,
    odometer: Odometer,
}

impl Match {
    /// The match after one more fix, or `None` if no track is near.
    pub fn after(earlier: Option<Self>, network: &Network, new: Observation) -> Option<Self> {
        let earlier =
            earlier.filter(|held| held.is_current(network) && new.seconds_since(&held.seen) <= CARRY_S);
        // In a tunnel, receivers fall back on the cell. That ends no estimate.
        if is_coarse(&new.fix) && !new.is_from_ground {
            return earlier.map(|held| Self { came_from: None, ..held });
        }
        match earlier {
            Some(earlier) => earlier.advance(network, new),
            None => Self::first(network, new),
        }
    }

    /// Whether none of its lines has been changed since.
    pub fn is_current(&self, network: &Network) -> bool {
        let mut positions = self.candidates.iter().map(|candidate| candidate.at).chain(self.came_from);
        positions.all(|at| network.sections.has(at.section))
    }

    /// The lines of its candidates, the best first.
    pub fn lines<'n>(&self, network: &'n Network) -> impl Iterator<Item = &'n str> {
        self.candidates.iter().map(|candidate| &*network.sections[candidate.at.section].line_id)
    }

    fn first(network: &Network, seen: Observation) -> Option<Self> {
        let candidates =
            candidates::next(&network.sections, &[], seen.point(), seen.accuracy_m(), Step::default());
        if candidates.is_empty() {
            return None;
        }
        let mut first = Self {
            candidates,
            seen,
            standing: Standing::Off,
            knows_direction: false,
            speed_ms: None,
            came_from: None,
            odometer: Odometer::default(),
        };
        if first.keep_those_it_runs_on(network) {
            first.standing = Standing::On { for_s: 0.0 };
            first.measure_motion(network);
        }
        Some(first)
    }

    fn advance(self, network: &Network, new: Observation) -> Option<Self> {
        let seconds = new.seconds_since(&self.seen);
        let as_given = self.moved_to(network, new);
        if as_given.as_ref().is_some_and(|next| next.standing != Standing::Off) {
            return as_given;
        }
        let Some(error) = self.error_of(network, &new) else { return as_given };
        let for_s = if let Standing::Astray { for_s, .. } = self.standing { for_s + seconds } else { 0.0 };
        match self.moved_to(network, error.taken_off(new)) {
            Some(next) if next.standing != Standing::Off && for_s < ASTRAY_S => {
                Some(Self { standing: Standing::Astray { for_s, error }, ..next })
            }
            _ => as_given,
        }
    }

    /// The match if `new` is right. It is either `On` or `Off`.
    fn moved_to(&self, network: &Network, new: Observation) -> Option<Self> {
        let seconds = new.seconds_since(&self.seen);
        let straight_m = self.seen.point().distance_m(new.point());
        let step = Step { straight_m, expected_m: self.speed_ms.unwrap_or(0.0) * seconds, seconds };
        let candidates =
            candidates::next(&network.sections, &self.candidates, new.point(), new.accuracy_m(), step);
        if candidates.is_empty() {
            return None;
        }
        let mut next = Self { candidates, seen: new, came_from: Some(self.candidates[0].at), ..*self };
        if !next.keep_those_it_runs_on(network) {
            let odometer = Odometer::default();
            return Some(Self {
                standing: Standing::Off,
                knows_direction: false,
                speed_ms: None,
                odometer,
                ..next
            });
        }
        next.standing = Standing::On {
            for_s: match self.standing {
                Standing::On { for_s } => for_s + seconds,
                Standing::Astray { .. } => ESTABLISHED_S,
                Standing::Off => 0.0,
            },
        };
        // A way that is due to a jump, or to the difference between two sources, says nothing about the speed.
        let is_travelled = |step_m: &f64| {
            step_m.abs() <= TOP_APPROACH_MS * seconds.max(1.0) + NOISE_M
                && new.is_from_ground == self.seen.is_from_ground
        };
        match (next.candidates[0].step_m.filter(is_travelled), self.standing) {
            (Some(step_m), Standing::On { .. }) => next.odometer.add(step_m, seconds),
            (None, Standing::On { .. }) => next.odometer = Odometer::default(),
            _ => {}
        }
        next.measure_motion(network);
        Some(next)
    }

    /// Says whether the fix is on any candidate. If so, it drops those that the client is only crossing.
    /// A branch that it can have got to stays, however sharply the map draws it, but is not the best.
    fn keep_those_it_runs_on(&mut self, network: &Network) -> bool {
        let (seen, near_m) = (self.seen, ON_TRACK_M + self.seen.accuracy_m());
        // A derived heading lags in a curve, and is wild after a bad fix. The way along the track is better evidence.
        let was_on = matches!(self.standing, Standing::On { .. });
        let is_telling = |step_m: f64| self.knows_direction || (was_on && step_m.abs() > 2.0 * ON_TRACK_M);
        let is_aligned = |candidate: &Candidate| match seen.course_deg() {
            _ if !seen.is_heading_reported && candidate.step_m.is_some_and(is_telling) => true,
            Some(course) => {
                let angle = angle_between(course, network.sections.bearing(candidate.at));
                angle.min(180.0 - angle) <= ALIGNED_DEG
            }
            None => true,
        };
        let is_on = |candidate: &Candidate| candidate.offset_m <= near_m && is_aligned(candidate);
        let runs_on_any = self.candidates.iter().any(is_on);
        if runs_on_any {
            self.candidates.retain(|candidate| is_aligned(candidate) || candidate.step_m.is_some());
            self.candidates.sort_by_key(|candidate| !is_aligned(candidate));
        }
        runs_on_any
    }

    /// The error of a fix that lies where the client cannot have got to.
    fn error_of(&self, network: &Network, new: &Observation) -> Option<Error> {
        let seconds = new.dated_since(&self.seen).filter(|_| self.knows_direction)?;
        let bearing_deg = network.sections.bearing(self.candidates[0].at);
        let straight_on = self.seen.point().moved(bearing_deg, self.speed_ms? * seconds);
        let possible_m = NOISE_M + new.accuracy_m() + SHARPEST_SWERVE_MS2 * seconds.powi(2) / 2.0;
        let is_possible = |seen: &Observation| straight_on.distance_m(seen.point()) <= possible_m;
        match self.standing {
            _ if is_possible(new) => None,
            Standing::Astray { error, .. } if is_possible(&error.taken_off(*new)) => Some(error),
            Standing::On { for_s } if for_s < ESTABLISHED_S => None,
            _ => Some(Error::between(straight_on, new.point())),
        }
    }

    /// What the client reports goes before what is measured along the track, and that before what was derived without it.
    fn measure_motion(&mut self, network: &Network) {
        let Self { seen, odometer, .. } = *self;
        let by_heading = || {
            let course = seen.course_deg()?;
            Some(angle_between(course, network.sections.bearing(self.candidates[0].at)) < 90.0)
        };
        let is_going_forward = match seen.is_heading_reported {
            true => by_heading().or(odometer.is_going_forward()),
            false => odometer.is_going_forward().or_else(|| by_heading().filter(|_| !self.knows_direction)),
        };
        if is_going_forward == Some(false) {
            self.odometer.turn_round();
            self.came_from = self.came_from.map(Position::reversed);
            for candidate in &mut self.candidates {
                (candidate.at, candidate.step_m) =
                    (candidate.at.reversed(), candidate.step_m.map(|step_m| -step_m));
            }
        }
        self.knows_direction |= is_going_forward.is_some();
        let reported = seen.speed_ms().filter(|_| seen.is_speed_reported);
        self.speed_ms = reported
            .or(odometer.speed_ms())
            .or(self.speed_ms)
            .or(seen.speed_ms())
            .map(|speed| speed.min(TOP_APPROACH_MS));
    }
}
