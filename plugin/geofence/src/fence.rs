//! Decides whether a client is in an area, given whether it was before.

use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};
use mcx_wire::Time;
use serde::{Deserialize, Serialize};

use crate::{Criteria, Miss, Shape, Subject, Track, sample::coarse_error_m, subject::TOP_APPROACH_MS};

/// A crossing that the client has not acknowledged by then is no longer news.
const CROSSING_SHELF_LIFE: TimeDelta = TimeDelta::seconds(30);
/// An approach is recorded again each time the client has come this much nearer.
const APPROACH_STEP_M: f64 = 50.0;

/// A shape with the rules for being in it.
#[derive(Debug, Clone, Default)]
pub struct Fence {
    /// Absent while the area follows somebody whose position is unknown.
    pub shape: Option<Arc<Shape>>,
    pub criteria: Criteria,
    pub exit_margin_m: f64,
    pub dwell_s: u32,
    pub approach_s: u32,
    pub crossing: bool,
    /// A coarse fix enters only if its whole circle of error is inside.
    pub needs_sure_entry: bool,
    pub valid_from: Option<Time>,
    pub valid_until: Option<Time>,
}

/// How a client stands to an area that it has met.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "state", rename_all = "lowercase")]
pub enum Stay {
    Inside,
    /// On course for the area; `distance_m` is the nearest it has been.
    Approaching {
        distance_m: f64,
    },
    /// The whole area lay between two fixes.
    Crossed {
        until: DateTime<Utc>,
    },
    /// Inside, but not yet for long enough, by our clock (`until`) or by the client's.
    Dwelling {
        until: DateTime<Utc>,
        until_dated: Option<DateTime<Utc>>,
    },
}

impl Stay {
    /// Whether the client counts as in the area.
    pub fn is_in(self) -> bool {
        !matches!(self, Self::Dwelling { .. })
    }

    /// When it must be judged again, even with no new fix.
    pub fn deadline(self) -> Option<Time> {
        match self {
            Self::Crossed { until } | Self::Dwelling { until, .. } => Some(until),
            _ => None,
        }
    }
}

impl Fence {
    /// How far from the shape a client can be and still enter.
    pub fn reach_m(&self) -> f64 {
        f64::from(self.approach_s) * TOP_APPROACH_MS
    }

    fn is_valid(&self, now: Time) -> bool {
        self.valid_from.is_none_or(|from| from <= now) && self.valid_until.is_none_or(|until| now < until)
    }

    /// The next time after `now` at which the area starts or ceases to be valid.
    pub fn next_change(&self, now: Time) -> Option<Time> {
        [self.valid_from, self.valid_until].into_iter().flatten().find(|&time| time > now)
    }

    /// How the client stands now, given how it stood `before`.
    pub fn assess(&self, subject: &Subject<'_>, before: Option<Stay>, now: Time) -> Option<Stay> {
        if !self.is_valid(now) || self.criteria.lasting_misses(subject).next().is_some() {
            return None;
        }
        let shape = self.shape.as_deref()?;
        let Some(track) = subject.track else { return before };
        before.and_then(|stay| self.keep(shape, track, subject.told, stay, now)).or_else(|| {
            let stay = self.meet(shape, track, subject, before.is_none(), now)?;
            let may_enter = self.entry_misses(subject).next().is_none() && !self.is_too_coarse(shape, track);
            may_enter.then_some(stay)
        })
    }

    /// Everything that keeps the client from entering.
    pub fn misses(&self, subject: &Subject<'_>, now: Time) -> Vec<Miss> {
        let place = match (&self.shape, subject.track) {
            (Some(shape), Some(track)) => match self.meet(shape, track, subject, true, now) {
                None => Some(Miss::Outside),
                Some(_) => self.is_too_coarse(shape, track).then_some(Miss::CoarseFix),
            },
            _ => Some(Miss::NoPosition),
        };
        let validity = (!self.is_valid(now)).then_some(Miss::Validity);
        place
            .into_iter()
            .chain(validity)
            .chain(self.criteria.lasting_misses(subject))
            .chain(self.entry_misses(subject))
            .collect()
    }

    fn is_too_coarse(&self, shape: &Shape, track: &Track) -> bool {
        let Some(error_m) = coarse_error_m(track.fix()) else { return false };
        self.needs_sure_entry && !shape.contains_circle(track.point(), error_m)
    }

    fn entry_misses(&self, subject: &Subject<'_>) -> impl Iterator<Item = Miss> {
        let line_deg = self.criteria.direction.and_then(|_| {
            let here = subject.track?.point();
            let behind = subject.came_from.map_or(0.0, |from| from.distance_m(here));
            self.shape.as_ref()?.bearing_near(here, self.reach_m() + behind + 1.0)
        });
        self.criteria.entry_misses(subject, line_deg)
    }

    /// Whether a stay goes on. The client has left only when it is surely beyond the exit margin.
    fn keep(&self, shape: &Shape, track: &Track, told: bool, stay: Stay, now: Time) -> Option<Stay> {
        let margin = self.exit_margin_m + f64::from(track.fix().accuracy_m.unwrap_or(0.0));
        let within = |metres: f64| shape.distance_m(track.point(), metres + margin);
        match stay {
            Stay::Inside => within(0.0).map(|_| stay),
            // A train that brakes for the warning stays warned until it draws away again.
            Stay::Approaching { distance_m } => within(distance_m).map(|now_m| match now_m {
                0.0 => Stay::Inside,
                _ if now_m < distance_m - APPROACH_STEP_M => Stay::Approaching { distance_m: now_m },
                _ => stay,
            }),
            // Here and below, a deadline is cut short if our clock has been set back since it was made.
            Stay::Crossed { until } => {
                let stay = Stay::Crossed { until: until.min(now + CROSSING_SHELF_LIFE) };
                (!told && now < until).then_some(stay).or_else(|| within(0.0).map(|_| Stay::Inside))
            }
            Stay::Dwelling { until, until_dated } => {
                let until = until.min(now + TimeDelta::seconds(self.dwell_s.into()));
                let served = now >= until || until_dated.is_some_and(|until| track.fix().time >= Some(until));
                let is_inside = within(0.0)? == 0.0;
                if served && is_inside && !self.is_too_coarse(shape, track) {
                    return Some(Stay::Inside);
                }
                Some(Stay::Dwelling { until, until_dated })
            }
        }
    }

    /// Whether the client meets the shape, criteria aside.
    fn meet(
        &self,
        shape: &Shape,
        track: &Track,
        subject: &Subject<'_>,
        is_stranger: bool,
        now: Time,
    ) -> Option<Stay> {
        let here = track.point();
        if shape.contains(here) {
            let dwell = TimeDelta::seconds(self.dwell_s.into());
            let dwelling =
                Stay::Dwelling { until: now + dwell, until_dated: track.fix().time.map(|time| time + dwell) };
            return Some(if self.dwell_s == 0 { Stay::Inside } else { dwelling });
        }
        if let Some((ahead, metres)) = subject.course(self.approach_s)
            && shape.meets_path(here, ahead)
        {
            return Some(Stay::Approaching { distance_m: shape.distance_m(here, metres).unwrap_or(metres) });
        }
        let from = subject.came_from.filter(|_| self.crossing && is_stranger)?;
        (!shape.contains(from) && shape.meets_path(from, here))
            .then_some(Stay::Crossed { until: now + CROSSING_SHELF_LIFE })
    }
}

#[cfg(test)]
mod tests {
    use mcx_wire::location::Fix;

    use super::*;
    use crate::{Geometry, Point};

    const NOW: Time = Time::UNIX_EPOCH;
    const CENTER: Point = Point { longitude: 4.0, latitude: 50.0 };

    fn alert_area(geometry: &Geometry, buffer_m: f64) -> Fence {
        let shape = Some(Arc::new(Shape::new(geometry, buffer_m).unwrap()));
        Fence { shape, needs_sure_entry: true, ..Fence::default() }
    }

    fn circle(radius_m: f64) -> Fence {
        alert_area(&Geometry::point(CENTER), radius_m)
    }

    fn track(east_m: f64, accuracy_m: f32) -> Track {
        let Point { longitude, latitude } = CENTER.moved(90.0, east_m);
        Track::new(Fix { latitude, longitude, accuracy_m: Some(accuracy_m), ..Fix::default() }, NOW)
    }

    fn judge(fence: &Fence, track: &Track, before: Option<Stay>, now: Time) -> Option<Stay> {
        fence.assess(&Subject { track: Some(track), ..Subject::default() }, before, now)
    }

    #[test]
    fn a_coarse_fix_enters_only_where_it_is_surely_inside() {
        for (radius_m, east_m, enters) in
            [(200.0, 50.0, false), (5000.0, 2100.0, false), (5000.0, 1900.0, true)]
        {
            let (fence, track) = (circle(radius_m), track(east_m, 3000.0));
            assert_eq!(judge(&fence, &track, None, NOW).is_some(), enters);
            let misses = fence.misses(&Subject { track: Some(&track), ..Subject::default() }, NOW);
            assert_eq!(misses, if enters { vec![] } else { vec![Miss::CoarseFix] });
        }
    }

    #[test]
    fn a_border_between_two_parts_of_an_area_is_no_doubt() {
        let part = |west: f64, east: f64| {
            vec![[[west, 49.0], [east, 49.0], [east, 51.0], [west, 51.0], [west, 49.0]].map(Vec::from).into()]
        };
        let fence =
            alert_area(&Geometry::MultiPolygon { coordinates: vec![part(3.0, 4.0), part(4.0, 5.0)] }, 0.0);
        assert_eq!(judge(&fence, &track(10.0, 3000.0), None, NOW), Some(Stay::Inside));
    }

    #[test]
    fn an_ordinary_fix_enters_a_corridor_narrower_than_its_error() {
        let line = Geometry::LineString { coordinates: vec![vec![4.0, 49.9], vec![4.0, 50.1]] };
        assert_eq!(judge(&alert_area(&line, 10.0), &track(8.0, 100.0), None, NOW), Some(Stay::Inside));
    }

    #[test]
    fn a_coarse_fix_ends_no_stay_and_completes_no_dwell() {
        let (fence, later) = (Fence { dwell_s: 10, ..circle(200.0) }, NOW + TimeDelta::seconds(11));
        let (ordinary, coarse) = (track(0.0, 8.0), track(0.0, 3000.0));
        assert_eq!(judge(&fence, &coarse, Some(Stay::Inside), NOW), Some(Stay::Inside));
        let dwelling = judge(&fence, &ordinary, None, NOW);
        assert_eq!(judge(&fence, &coarse, dwelling, later), dwelling);
        assert_eq!(judge(&fence, &ordinary, dwelling, later), Some(Stay::Inside));
    }

    #[test]
    fn a_dwell_does_not_wait_for_our_clock_to_catch_up() {
        let (fence, track) = (Fence { dwell_s: 10, ..circle(200.0) }, track(0.0, 8.0));
        let begun = judge(&fence, &track, None, NOW + TimeDelta::hours(1));
        let corrected = judge(&fence, &track, begun, NOW);
        assert_eq!(judge(&fence, &track, corrected, NOW + TimeDelta::seconds(10)), Some(Stay::Inside));
    }
}
