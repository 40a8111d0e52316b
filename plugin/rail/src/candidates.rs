//! The tracks that a client may be on after one more fix, and how well each explains all the fixes so
//! far. This is one forward step of a hidden Markov model (the Viterbi algorithm), with costs in place
//! of probabilities.

use mcx_geofence::{Point, TOP_APPROACH_MS, angle_between};

use crate::{
    sections::{Position, Sections},
    walk::{Leg, walk},
};

/// The most candidates that are kept.
const MOST: usize = 16;
/// Tracks are looked for this far around a fix, and then, if there is none, as far as [`WIDEST_SEARCH_M`].
const NARROW_SEARCH_M: f64 = 60.0;
const WIDEST_SEARCH_M: f64 = 400.0;
/// A good receiver's error, as a standard deviation.
const LEAST_ERROR_M: f64 = 3.0;
/// A receiver's error may last for minutes, so no number of fixes rules out a track that is this near.
const LASTING_ERROR_M: f64 = 20.0;
/// The cost of getting to a track to which no way leads from an earlier candidate.
const LEAP: f64 = 12.0;
/// The most that one fix counts against a track.
const WORST_FIT: f64 = 6.0;
/// Fixes that have begun to drift may drift on, so the search is wider than the last offset by this factor.
const DRIFT: f64 = 1.2;
/// Beyond this distance from the nearest track, a fix is taken to be poor, and its error grows with the square.
const GOOD_FIX_M: f64 = 10.0;
/// A track is in doubt while it is at most so many times as far from the fix as the nearest.
const DOUBT_RATIO: f64 = 3.0;
/// The way along the track between two fixes may be so many times the straight one.
const DETOUR: f64 = 1.5;
/// Fixes may come in a burst, so the time between them leaves this much of the way unexplained.
const BURST_M: f64 = 2000.0;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Candidate {
    /// All candidates face the same way: that of travel, where that is known.
    pub(crate) at: Position,
    /// How far the fix is from it.
    pub(crate) offset_m: f64,
    /// The way along the track from the last fix, below 0 if backward. `None` after a leap.
    pub(crate) step_m: Option<f64>,
    /// 0 for the best.
    cost: f64,
}

/// How the client has got to a fix from the one before.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Step {
    pub(crate) straight_m: f64,
    /// What its speed would have made of the time.
    pub(crate) expected_m: f64,
    pub(crate) seconds: f64,
}

/// The best comes first.
pub(crate) fn next(
    sections: &Sections,
    earlier: &[Candidate],
    point: Point,
    accuracy_m: f64,
    step: Step,
) -> Vec<Candidate> {
    let last_offset_m = earlier.first().map_or(0.0, |best| best.offset_m);
    let radius_m = (NARROW_SEARCH_M + accuracy_m + DRIFT * last_offset_m).min(WIDEST_SEARCH_M);
    let mut feet = sections.near(point, radius_m);
    if feet.is_empty() && radius_m < WIDEST_SEARCH_M {
        feet = sections.near(point, WIDEST_SEARCH_M);
    }
    let Some(nearest_m) = feet.iter().map(|(_, foot)| foot.offset_m).reduce(f64::min) else {
        return Vec::new();
    };

    // A fix that is far from every track says little about which one it is.
    let error_m = LEAST_ERROR_M.max(accuracy_m).max(nearest_m * nearest_m / GOOD_FIX_M).max(nearest_m);
    // Fixes in quick succession share their error, and so count as one.
    let weight = if earlier.is_empty() { 1.0 } else { step.seconds.clamp(0.2, 1.0) };
    let misfit = |offset_m: f64| {
        weight * ((offset_m.powi(2) - nearest_m.powi(2)) / (2.0 * error_m.powi(2))).min(WORST_FIT)
    };
    let facing = earlier.first().map(|best| sections.bearing(best.at));
    let mut candidates: Vec<Candidate> = Vec::with_capacity(feet.len());
    for (section, foot) in &feet {
        let at = Position { section: *section, chainage_m: foot.chainage_m, is_forward: true };
        let cost = if earlier.is_empty() { 0.0 } else { LEAP };
        candidates.push(Candidate { at, offset_m: foot.offset_m, step_m: None, cost });
    }

    let slack_m = NARROW_SEARCH_M + 2.0 * (nearest_m + last_offset_m);
    let possible_m = TOP_APPROACH_MS * step.seconds + BURST_M;
    let limit_m = (DETOUR * step.straight_m.max(step.expected_m)).min(possible_m) + slack_m;
    for before in earlier {
        for (start, sign) in [(before.at, 1.0), (before.at.reversed(), -1.0)] {
            for leg in walk(sections, [start], limit_m) {
                candidates
                    .iter_mut()
                    .for_each(|candidate| candidate.consider(before, &leg, sign, step, slack_m));
            }
        }
    }
    candidates.iter_mut().for_each(|candidate| candidate.cost += misfit(candidate.offset_m));
    candidates.sort_by(|a, b| a.cost.total_cmp(&b.cost));

    let (least, in_doubt_m) = (candidates[0].cost, LASTING_ERROR_M + accuracy_m + DOUBT_RATIO * nearest_m);
    candidates.retain(|candidate| candidate.offset_m <= in_doubt_m || candidate.cost - least < LEAP / 2.0);
    candidates.truncate(MOST);
    let best = candidates[0];
    let facing = facing.filter(|_| best.step_m.is_none()).unwrap_or_else(|| sections.bearing(best.at));
    for candidate in &mut candidates {
        candidate.cost -= least;
        if candidate.step_m.is_none() && angle_between(facing, sections.bearing(candidate.at)) > 90.0 {
            candidate.at = candidate.at.reversed();
        }
    }
    candidates
}

impl Candidate {
    /// Takes the way from `before` over `leg`, if it leads here and is the best so far. `sign` is -1 if it goes backward.
    fn consider(&mut self, before: &Self, leg: &Leg, sign: f64, step: Step, slack_m: f64) {
        let Some(way_m) = leg.distance_to(self.at.section, self.at.chainage_m) else { return };
        let surprise_m = (way_m - step.straight_m).abs().min((way_m - step.expected_m).abs());
        let cost = before.cost + surprise_m / (slack_m + step.straight_m);
        if cost < self.cost {
            self.at.is_forward = leg.from.is_forward == (sign > 0.0);
            (self.step_m, self.cost) = (Some(sign * way_m), cost);
        }
    }
}
