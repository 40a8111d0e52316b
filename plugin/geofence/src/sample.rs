//! One fix as a track weighs it: where, how exact, and when by the client's clock and by ours.

use std::ops::RangeInclusive;

use chrono::TimeDelta;
use mcx_wire::{Time, location::Fix};

use crate::Point;

/// Nothing that carries a client goes faster: 720 km/h.
pub(crate) const TOP_SPEED_MS: f64 = 200.0;
/// Across a longer silence nothing is assumed about the way taken.
pub(crate) const LONGEST_GAP_S: f64 = 300.0;
/// A fix that states a larger error is coarse. Satellites give tens of metres, a radio cell far more.
const COARSE_M: f32 = 100.0;
/// How far a fix may stray beyond what speed and stated accuracy explain.
const STRAY_M: f64 = 100.0;
/// The same for fixes with no time of their own, whose arrival says little about when they were taken.
const UNDATED_STRAY_M: f64 = 30_000.0;
/// A client's clock may be this far ahead of ours before its dates are distrusted.
const CLOCK_SLACK: TimeDelta = TimeDelta::seconds(5);
/// Dates that are closer together say nothing about their pace.
const SHORTEST_PACE_S: f64 = 0.9;
/// The seconds between two arrivals for each second between their dates, for a clock that is running.
const PACE: RangeInclusive<f64> = 0.6..=1.6;
/// About 10 m. The wire format has no exact zero: its nearest values are a metre away.
const NULL_ISLAND_DEG: f64 = 1e-4;

/// Whether a fix is a place at all. A receiver that has no position often reports 0,0.
pub fn is_usable(fix: &Fix) -> bool {
    let (latitude, longitude) = (fix.latitude.abs(), fix.longitude.abs());
    let is_on_earth = latitude <= 90.0 && longitude <= 180.0;
    let is_zero = latitude < NULL_ISLAND_DEG && longitude < NULL_ISLAND_DEG;
    is_on_earth && !is_zero
}

/// Whether it states an error that satellites do not have.
pub fn is_coarse(fix: &Fix) -> bool {
    coarse_error_m(fix).is_some()
}

/// The stated error of a coarse fix, or `None` for an ordinary one.
pub(crate) fn coarse_error_m(fix: &Fix) -> Option<f64> {
    fix.accuracy_m.filter(|&metres| metres > COARSE_M).map(f64::from)
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) point: Point,
    pub(crate) accuracy_m: f32,
    /// By the client's clock.
    pub(crate) dated: Option<Time>,
    /// By ours, which may be corrected at any moment.
    pub(crate) received: Time,
}

impl Sample {
    pub(crate) fn new(fix: &Fix, received: Time) -> Self {
        Self { point: fix.into(), accuracy_m: fix.accuracy_m.unwrap_or(0.0), dated: fix.time, received }
    }

    pub(crate) fn is_coarse(&self) -> bool {
        self.accuracy_m > COARSE_M
    }

    pub(crate) fn is_future(&self) -> bool {
        self.dated.is_some_and(|dated| dated > self.received + CLOCK_SLACK)
    }

    /// The seconds from `earlier` by the client's clock, where both are dated in order.
    fn dated_since(&self, earlier: &Self) -> Option<f64> {
        Some((self.dated? - earlier.dated?).as_seconds_f64()).filter(|seconds| *seconds >= 0.0)
    }

    fn received_since(&self, earlier: &Self) -> f64 {
        (self.received - earlier.received).as_seconds_f64()
    }

    /// By the client's clock, or else by ours. Negative if ours has been set back meanwhile.
    pub(crate) fn seconds_since(&self, earlier: &Self) -> f64 {
        self.dated_since(earlier).unwrap_or_else(|| self.received_since(earlier))
    }

    pub(crate) fn could_follow(&self, earlier: &Self) -> bool {
        let stray = if self.dated_since(earlier).is_some() { STRAY_M } else { UNDATED_STRAY_M };
        // Dates are often whole seconds.
        let reach = TOP_SPEED_MS * self.seconds_since(earlier).max(1.0);
        earlier.point.distance_m(self.point)
            <= reach + stray + f64::from(self.accuracy_m + earlier.accuracy_m)
    }

    pub(crate) fn is_too_soon_for_pace(&self, earlier: &Self) -> bool {
        self.dated_since(earlier).is_some_and(|seconds| seconds < SHORTEST_PACE_S)
    }

    /// Whether the two arrived about as far apart as they are dated. Stored fixes come much faster.
    pub(crate) fn keeps_pace_with(&self, earlier: &Self) -> bool {
        let Some(dated_s) = self.dated_since(earlier) else { return false };
        dated_s >= SHORTEST_PACE_S && PACE.contains(&(self.received_since(earlier) / dated_s))
    }
}
