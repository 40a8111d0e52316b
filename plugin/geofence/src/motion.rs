//! Speed and heading, derived for a client that reports none.

use mcx_wire::location::Fix;

use crate::sample::{LONGEST_GAP_S, Sample, TOP_SPEED_MS};

/// Speed is measured over this long, which evens out a receiver's jitter.
const SPEED_SPAN_S: f64 = 5.0;
/// A first, rough speed comes sooner.
const FIRST_SPEED_SPAN_S: f64 = 0.9;
/// A heading is kept until the client has moved this far, clear of the noise.
const HEADING_SPAN_M: f64 = 25.0;
const FIRST_HEADING_SPAN_M: f64 = 10.0;
/// With a coarse fix at either end, a move counts only if it is this many times their errors.
const CLEAR_MOVE: f64 = 4.0;
/// While coarse fixes hide the motion, the last values hold for this long. Then they are unknown.
const HIDDEN_MOTION_S: f64 = 60.0;

/// The fixes from which speed and heading are being measured.
#[derive(Debug, Clone)]
pub(crate) struct Motion {
    speed_base: Sample,
    heading_base: Sample,
}

impl Motion {
    pub(crate) fn starting_at(sample: Sample) -> Self {
        Self { speed_base: sample, heading_base: sample }
    }

    /// The speed in km/h and the heading in degrees at `new`. `last` is the fix before it.
    pub(crate) fn derive(&mut self, last: &Fix, new: &Sample) -> (Option<f32>, Option<f32>) {
        let is_long_hidden =
            is_blurred(&self.speed_base, new) && new.seconds_since(&self.speed_base) > HIDDEN_MOTION_S;
        let (speed, heading) = if is_long_hidden { (None, None) } else { (last.speed_kmh, last.heading_deg) };
        (self.speed(speed, new), self.heading(heading, new))
    }

    fn speed(&mut self, known: Option<f32>, new: &Sample) -> Option<f32> {
        let base = self.speed_base;
        let seconds = new.seconds_since(&base);
        let our_clock_went_back = seconds < 0.0;
        if our_clock_went_back {
            self.speed_base = *new;
            return known;
        }
        if is_blurred(&base, new) {
            if is_better_base(&base, new) || seconds > LONGEST_GAP_S {
                self.speed_base = *new;
            }
            return known;
        }
        if seconds < if known.is_some() { SPEED_SPAN_S } else { FIRST_SPEED_SPAN_S } {
            return known;
        }
        self.speed_base = *new;
        let speed_ms = base.point.distance_m(new.point) / seconds;
        (speed_ms <= TOP_SPEED_MS && seconds <= LONGEST_GAP_S).then_some((speed_ms * 3.6) as f32)
    }

    fn heading(&mut self, known: Option<f32>, new: &Sample) -> Option<f32> {
        let base = self.heading_base;
        if is_blurred(&base, new) {
            if is_better_base(&base, new) {
                self.heading_base = *new;
            }
            return known;
        }
        let span_m = if known.is_some() { HEADING_SPAN_M } else { FIRST_HEADING_SPAN_M };
        if base.point.distance_m(new.point) < span_m.max(new.accuracy_m.into()) {
            return known;
        }
        self.heading_base = *new;
        Some(base.point.bearing_deg(new.point) as f32)
    }
}

/// Whether the way between two fixes may be mostly the error of a coarse one.
fn is_blurred(base: &Sample, new: &Sample) -> bool {
    let error_m = f64::from(base.accuracy_m + new.accuracy_m);
    (base.is_coarse() || new.is_coarse()) && base.point.distance_m(new.point) < CLEAR_MOVE * error_m
}

fn is_better_base(base: &Sample, new: &Sample) -> bool {
    !new.is_coarse() || new.accuracy_m < base.accuracy_m / 2.0
}
