//! When a client that is outside a shape will be near enough to be warned of it.

use chrono::TimeDelta;
use mcx_wire::Time;

use crate::{
    Bounds, Point, Shape, Subject, angle_between,
    rails::{CARRY_S, LOOK_AHEAD_S, MOVING_MS, Rails, SPEED_ERROR, Ways},
    subject::TOP_APPROACH_MS,
};

/// What a train may gain in speed, and how quickly, where it counts what it *can* reach.
const SPEED_GAIN_MS: f64 = 20.0;
const ACCELERATION_MS2: f64 = 0.5;
/// What a train of unknown speed is then taken to run at: 160 km/h.
const UNKNOWN_SPEED_MS: f64 = 44.4;
/// A client off the stored tracks is carried on towards a corridor only if it heads along it to within this.
const IN_LINE_DEG: f64 = 10.0;
/// How far the other tracks that a client may be on are from the likeliest, beyond the doubt about its fix.
const OTHER_TRACKS_M: f64 = 400.0;

/// How early a client counts as in.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Lead {
    /// Not before a fix is inside.
    #[default]
    None,
    /// When it will be there within so many seconds at its present speed. With 0, when it is estimated to be there.
    Approach(u32),
    /// When it can be there within so many seconds, even if it speeds up or starts to move.
    Reach(u32),
}

/// A shape that lies on a client's way.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Approach {
    /// From its last fix.
    pub(crate) distance_m: f64,
    pub(crate) due: Time,
}

/// A client's progress since its last fix.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Progress {
    seen: Time,
    /// With the allowance for its error; 0 for a client that is not carried on.
    speed_ms: f64,
    /// It counts as in this far before the shape.
    lead_m: f64,
}

impl Progress {
    /// How far from its last fix a shape may be for the client to be due within [`LOOK_AHEAD_S`]. That is
    /// as far as at the fix itself once the client has been silent for too long.
    pub(crate) fn horizon_m(&self, now: Time) -> f64 {
        if self.silent_s(now) > CARRY_S { self.lead_m } else { self.furthest_m(now) }
    }

    /// The same, but it never shrinks, since an estimate causes no exit.
    pub(crate) fn furthest_m(&self, now: Time) -> f64 {
        self.lead_m + self.speed_ms * (self.silent_s(now) + LOOK_AHEAD_S).min(CARRY_S)
    }

    fn silent_s(&self, now: Time) -> f64 {
        (now - self.seen).as_seconds_f64().max(0.0)
    }

    fn approach(&self, distance_m: f64, now: Time) -> Approach {
        if distance_m <= self.lead_m || self.speed_ms == 0.0 {
            return Approach { distance_m, due: now };
        }
        let wait_ms = (distance_m - self.lead_m) / self.speed_ms * 1000.0;
        Approach { distance_m, due: self.seen + TimeDelta::milliseconds(wait_ms as i64) }
    }
}

impl Lead {
    pub fn seconds(self) -> u32 {
        match self {
            Self::None => 0,
            Self::Approach(seconds) | Self::Reach(seconds) => seconds,
        }
    }

    /// How far from a shape a client can have reported, and be due before it is [next judged](LOOK_AHEAD_S).
    pub fn range_m(self) -> f64 {
        match self {
            Self::None => 0.0,
            _ => (f64::from(self.seconds()) + LOOK_AHEAD_S) * TOP_APPROACH_MS,
        }
    }

    pub(crate) fn progress(self, speed_ms: Option<f64>, seen: Time) -> Progress {
        let seconds = f64::from(self.seconds());
        let (speed_ms, gain_m) = match self {
            Self::Reach(_) => {
                // It may have been speeding up ever since its last report.
                let seconds = seconds + LOOK_AHEAD_S / 2.0;
                let rising_s = seconds.min(SPEED_GAIN_MS / ACCELERATION_MS2);
                (
                    speed_ms.unwrap_or(UNKNOWN_SPEED_MS),
                    ACCELERATION_MS2 * rising_s * (seconds - rising_s / 2.0),
                )
            }
            _ => (speed_ms.unwrap_or(0.0), 0.0),
        };
        let top_ms = speed_ms.min(TOP_APPROACH_MS) * (1.0 + SPEED_ERROR);
        let is_carried = speed_ms >= MOVING_MS && self != Self::None;
        Progress { seen, speed_ms: if is_carried { top_ms } else { 0.0 }, lead_m: top_ms * seconds + gain_m }
    }

    /// The client's track, if it is to be judged along that. One that stands or walks is not, unless it
    /// counts where it could go.
    pub(crate) fn rails<'a>(self, subject: &Subject<'a>) -> Option<(&'a dyn Rails, Ways)> {
        let rails = subject.rails?;
        let is_moving = rails.speed_ms().is_some_and(|speed| speed >= MOVING_MS);
        match self {
            _ if is_moving => Some((rails, Ways::Ahead)),
            Self::Reach(_) => Some((rails, Ways::Both)),
            _ => None,
        }
    }

    /// Along any way that a train can take, and that `counts`.
    pub(crate) fn along_track(
        self,
        shape: &Shape,
        subject: &Subject<'_>,
        counts: &dyn Fn(Point, f64) -> bool,
        now: Time,
    ) -> Option<Approach> {
        let (rails, ways) = self.rails(subject).filter(|_| self != Self::None)?;
        let progress = self.progress(rails.speed_ms(), rails.seen());
        let limit_m = progress.horizon_m(now);
        if !shape.may_be_within(rails.point(), limit_m + rails.doubt_m() + OTHER_TRACKS_M) {
            return None;
        }
        Some(progress.approach(rails.distance_to(shape, ways, limit_m, counts)?, now))
    }

    /// Straight on, for a client that heads along a corridor: that shows a track, although no line is stored.
    pub(crate) fn in_line_with(self, corridor: &Shape, subject: &Subject<'_>, now: Time) -> Option<Approach> {
        let track = subject.track.filter(|_| self.seconds() > 0)?;
        let (here, heading) = (track.point(), f64::from(track.fix().heading_deg?));
        let progress = self.progress(track.speed_ms().filter(|&speed| speed >= MOVING_MS), track.received());
        let limit_m = progress.horizon_m(now);
        let ahead = here.moved(heading, limit_m).near(here);
        let share = corridor.entry_on(here, ahead)?;
        let angle = angle_between(heading, corridor.bearing_near(here.towards(ahead, share), 1.0)?);
        (angle.min(180.0 - angle) <= IN_LINE_DEG).then(|| progress.approach(share * limit_m, now))
    }
}

impl Subject<'_> {
    /// A box around the way that the client came, and around all that it may be due to be warned of `seconds` ahead.
    pub fn way(&self, seconds: u32, now: Time) -> Option<Bounds> {
        let (track, lead) = (self.track?, Lead::Approach(seconds));
        let here = track.point();
        let from = self.came_from.unwrap_or(here).near(here);
        let straight_m = lead.progress(track.speed_ms(), track.received()).horizon_m(now);
        let straight = Bounds::of(&[here, from]).widened(straight_m);
        let Some(rails) = self.rails else { return Some(straight) };
        let ahead_m = lead.progress(rails.speed_ms(), rails.seen()).horizon_m(now);
        // A curve between two fixes may stray as far as they are apart.
        let along_m = ahead_m.max(from.distance_m(here)) + rails.doubt_m() + OTHER_TRACKS_M;
        Some(straight.joined(Bounds::of(&[rails.point().near(here)]).widened(along_m)))
    }
}
