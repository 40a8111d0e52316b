//! A client's position and motion, from fixes that may be late, wrongly dated or plain wrong.

use chrono::TimeDelta;
use mcx_wire::{Time, location::Fix};

use crate::Point;

/// Nothing that carries a client goes faster: 720 km/h.
const TOP_SPEED_MS: f64 = 200.0;
/// How far a fix may stray beyond what speed and stated accuracy explain.
const STRAY_M: f64 = 100.0;
/// The same for fixes with no time of their own, whose arrival says little about when they were taken.
const UNDATED_STRAY_M: f64 = 30_000.0;
/// A client's clock may be this far ahead of ours before its dates are distrusted.
const CLOCK_SLACK: TimeDelta = TimeDelta::seconds(5);
/// Across a longer silence nothing is assumed about the way taken.
const LONGEST_GAP_S: f64 = 300.0;

/// What became of a fix.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outcome {
    /// The client is now there. `from` is where it was, if it plausibly came straight.
    Moved { from: Option<Point> },
    /// Older than the last one.
    Stale,
    /// An impossible jump, held back until a second fix confirms it.
    Suspect,
}

#[derive(Debug, Clone, Copy)]
struct Sample {
    point: Point,
    accuracy_m: f32,
    dated: Option<Time>,
    received: Time,
}

impl Sample {
    fn new(fix: &Fix, received: Time) -> Self {
        Self { point: fix.into(), accuracy_m: fix.accuracy_m.unwrap_or(0.0), dated: fix.time, received }
    }

    fn is_future(&self) -> bool {
        self.dated.is_some_and(|dated| dated > self.received + CLOCK_SLACK)
    }

    /// The seconds from `earlier` by the client's clock, where both are dated in order.
    fn dated_since(&self, earlier: &Self) -> Option<f64> {
        Some((self.dated? - earlier.dated?).as_seconds_f64()).filter(|seconds| *seconds >= 0.0)
    }

    fn seconds_since(&self, earlier: &Self) -> f64 {
        self.dated_since(earlier).unwrap_or_else(|| (self.received - earlier.received).as_seconds_f64())
    }

    fn could_follow(&self, earlier: &Self) -> bool {
        let stray = if self.dated_since(earlier).is_some() { STRAY_M } else { UNDATED_STRAY_M };
        // Dates are often whole seconds.
        let reach = TOP_SPEED_MS * self.seconds_since(earlier).max(1.0);
        earlier.point.distance_m(self.point)
            <= reach + stray + f64::from(self.accuracy_m + earlier.accuracy_m)
    }
}

#[derive(Debug, Clone)]
pub struct Track {
    fix: Fix,
    received: Time,
    /// The latest date that was not in the future when it came.
    newest: Option<Time>,
    suspect: Option<Box<Sample>>,
    speed_base: Sample,
    heading_base: Point,
}

impl Track {
    pub fn new(fix: Fix, received: Time) -> Self {
        let sample = Sample::new(&fix, received);
        let newest = fix.time.filter(|_| !sample.is_future());
        Self { fix, received, newest, suspect: None, speed_base: sample, heading_base: sample.point }
    }

    /// The last accepted fix, with derived speed and heading where the client gave none.
    pub fn fix(&self) -> &Fix {
        &self.fix
    }

    pub fn point(&self) -> Point {
        (&self.fix).into()
    }

    pub fn received(&self) -> Time {
        self.received
    }

    pub fn advance(&mut self, fix: Fix, now: Time) -> Outcome {
        let (last, new) = (Sample::new(&self.fix, self.received), Sample::new(&fix, now));
        if self.is_stale(&last, &new) {
            return Outcome::Stale;
        }
        if !new.could_follow(&last) {
            let Some(first) = self.suspect.replace(Box::new(new)).filter(|first| new.could_follow(first))
            else {
                return Outcome::Suspect;
            };
            let Point { longitude, latitude } = first.point;
            let first_fix = Fix { latitude, longitude, time: first.dated, ..Fix::default() };
            *self = Self { newest: self.newest, ..Self::new(first_fix, first.received) };
            self.accept(fix, new);
            return Outcome::Moved { from: None };
        }
        let continuous = new.seconds_since(&last) <= LONGEST_GAP_S;
        if continuous {
            self.accept(fix, new);
        } else {
            let newest = self.newest;
            *self = Self::new(fix, now);
            self.newest = self.newest.max(newest);
        }
        Outcome::Moved { from: continuous.then_some(last.point) }
    }

    fn is_stale(&self, last: &Sample, new: &Sample) -> bool {
        let Some(dated) = new.dated else { return false };
        // A clock that runs ahead still orders its own fixes, but one wild date must not outrank the rest.
        let behind_own_clock = new.is_future()
            && last.dated.is_some_and(|last| dated < last && (last - dated).as_seconds_f64() < LONGEST_GAP_S);
        behind_own_clock || self.newest.is_some_and(|newest| dated < newest)
    }

    fn accept(&mut self, mut fix: Fix, new: Sample) {
        let (speed, heading) = (self.derive_speed(&new), self.derive_heading(&new));
        // A receiver that stands still has no course, whatever it reports.
        let standing = fix.speed_kmh == Some(0.0) && heading.is_some();
        fix.heading_deg = if standing { heading } else { fix.heading_deg.or(heading) };
        fix.speed_kmh = fix.speed_kmh.or(speed);
        if !new.is_future() {
            self.newest = self.newest.max(new.dated);
        }
        (self.fix, self.received, self.suspect) = (fix, new.received, None);
    }

    /// Measures over 5 s, which evens out a receiver's jitter. A first, rough value comes sooner.
    fn derive_speed(&mut self, new: &Sample) -> Option<f32> {
        let (seconds, metres) =
            (new.seconds_since(&self.speed_base), self.speed_base.point.distance_m(new.point));
        if seconds < if self.fix.speed_kmh.is_some() { 5.0 } else { 0.9 } {
            return self.fix.speed_kmh;
        }
        self.speed_base = *new;
        (metres / seconds <= TOP_SPEED_MS && seconds <= LONGEST_GAP_S)
            .then_some((metres / seconds * 3.6) as f32)
    }

    /// Keeps the last heading until the client has moved clear of the noise.
    fn derive_heading(&mut self, new: &Sample) -> Option<f32> {
        let least_m = if self.fix.heading_deg.is_some() { 25.0 } else { 10.0 };
        if self.heading_base.distance_m(new.point) < f64::from(new.accuracy_m).max(least_m) {
            return self.fix.heading_deg;
        }
        Some(std::mem::replace(&mut self.heading_base, new.point).bearing_deg(new.point) as f32)
    }
}
