//! Decides whether a client is in an area, given whether it was before.

use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};
use mcx_wire::{Time, location::CellId};
use serde::{Deserialize, Serialize};

use crate::{
    CARRY_S, Criteria, Lead, Miss, Point, Shape, Subject, Track, approach::Approach, sample::coarse_error_m,
    subject::TOP_APPROACH_MS,
};

/// A crossing that the client has not acknowledged by then is no longer news.
const CROSSING_SHELF_LIFE: TimeDelta = TimeDelta::seconds(30);
/// An approach is recorded again each time the client has come this much nearer.
const APPROACH_STEP_M: f64 = 50.0;
/// A way along the track may be so many times as long as it seemed when the approach was recorded.
const DETOUR: f64 = 1.5;

/// A shape with the rules for being in it.
#[derive(Debug, Clone, Default)]
pub struct Fence {
    /// Absent if it is made of cells, and while it follows somebody whose position is unknown.
    pub shape: Option<Arc<Shape>>,
    /// The shape is a widened line.
    pub is_corridor: bool,
    /// Sorted.
    pub cells: Box<[CellId]>,
    pub criteria: Criteria,
    pub exit_margin_m: f64,
    pub dwell_s: u32,
    pub lead: Lead,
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
    /// On course for the area, or estimated to have reached it; `distance_m` is the nearest that a fix has been.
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

/// How a client meets a shape.
struct Meeting {
    stay: Stay,
    /// It does so on a way along the track, which has the direction that the criteria ask for.
    is_along_track: bool,
}

impl Fence {
    /// The stay of a client of which it is known only that it was in: it may be anywhere on its approach.
    pub fn furthest_stay(&self) -> Stay {
        Stay::Approaching { distance_m: f64::from(self.lead.seconds()) * TOP_APPROACH_MS }
    }

    /// A quick test that is never false if a train that has gone silent at `point` may be carried near enough.
    pub fn may_be_reached_from(&self, point: Point) -> bool {
        let range_m = self.lead.range_m() + CARRY_S * TOP_APPROACH_MS;
        self.shape.as_ref().is_some_and(|shape| shape.may_be_within(point, range_m))
    }

    fn is_valid(&self, now: Time) -> bool {
        self.valid_from.is_none_or(|from| from <= now) && self.valid_until.is_none_or(|until| now < until)
    }

    fn concerns(&self, subject: &Subject<'_>, now: Time) -> bool {
        self.is_valid(now) && self.criteria.lasting_misses(subject).next().is_none()
    }

    /// The next time after `now` at which the area starts or ceases to be valid.
    pub fn next_change(&self, now: Time) -> Option<Time> {
        [self.valid_from, self.valid_until].into_iter().flatten().find(|&time| time > now)
    }

    /// How the client stands now, given how it stood `before`.
    pub fn assess(&self, subject: &Subject<'_>, before: Option<Stay>, now: Time) -> Option<Stay> {
        if !self.concerns(subject, now) {
            return None;
        }
        if !self.cells.is_empty() {
            return self.assess_cell(subject, before, now);
        }
        let shape = self.shape.as_deref()?;
        let Some(track) = subject.track else { return before };
        before.and_then(|stay| self.keep(shape, track, subject, stay, now)).or_else(|| {
            // A warning that has not got through, as in a tunnel, does not stand in for a crossing.
            let is_stranger =
                before.is_none_or(|stay| matches!(stay, Stay::Approaching { .. }) && !subject.told);
            let meeting = self.meet(shape, track, subject, is_stranger, now)?;
            let may_enter = self.entry_misses(subject, meeting.is_along_track).next().is_none()
                && !self.is_too_coarse(shape, track);
            may_enter.then_some(meeting.stay)
        })
    }

    /// Whether the client would be in if the shape were wider by `metres`.
    pub fn is_within(&self, subject: &Subject<'_>, metres: f64, was_in: bool, now: Time) -> bool {
        let (Some(shape), Some(track)) = (&self.shape, subject.track) else { return false };
        let metres = if was_in { metres + self.exit_margin_m } else { metres };
        self.concerns(subject, now)
            && shape.distance_m(track.point(), metres).is_some()
            && (was_in || self.entry_misses(subject, false).next().is_none())
    }

    /// When a client that is not in will be, if no fix comes before. It looks [`LOOK_AHEAD_S`](crate::LOOK_AHEAD_S) ahead.
    pub fn next_entry(&self, subject: &Subject<'_>, now: Time) -> Option<Time> {
        let shape = self.shape.as_deref().filter(|_| self.concerns(subject, now))?;
        let due = self.approach(shape, subject, now)?.due;
        (now < due).then_some(due)
    }

    /// Only another cell is evidence that the client has left.
    fn assess_cell(&self, subject: &Subject<'_>, before: Option<Stay>, now: Time) -> Option<Stay> {
        let Some(cell) = subject.serving_cell else { return before };
        self.cells.binary_search(&cell).ok()?;
        let dwell_end = now + TimeDelta::seconds(self.dwell_s.into());
        let until = match before {
            Some(Stay::Dwelling { until, .. }) => until.min(dwell_end),
            Some(_) => now,
            None if self.entry_misses(subject, false).next().is_some() => return None,
            None => dwell_end,
        };
        Some(if until <= now { Stay::Inside } else { Stay::Dwelling { until, until_dated: None } })
    }

    /// Everything that keeps the client from entering.
    pub fn misses(&self, subject: &Subject<'_>, now: Time) -> Vec<Miss> {
        let mut is_along_track = false;
        let place = match (&self.shape, subject.track, subject.serving_cell) {
            (Some(shape), Some(track), _) => match self.meet(shape, track, subject, true, now) {
                Some(meeting) => {
                    is_along_track = meeting.is_along_track;
                    self.is_too_coarse(shape, track).then_some(Miss::CoarseFix)
                }
                None => Some(Miss::Outside),
            },
            (_, _, Some(cell)) if !self.cells.is_empty() => {
                (!self.cells.contains(&cell)).then_some(Miss::Outside)
            }
            _ => Some(Miss::NoPosition),
        };
        let validity = (!self.is_valid(now)).then_some(Miss::Validity);
        place
            .into_iter()
            .chain(validity)
            .chain(self.criteria.lasting_misses(subject))
            .chain(self.entry_misses(subject, is_along_track))
            .collect()
    }

    fn is_too_coarse(&self, shape: &Shape, track: &Track) -> bool {
        let Some(error_m) = coarse_error_m(track.fix()) else { return false };
        self.needs_sure_entry && !shape.contains_circle(track.point(), error_m)
    }

    fn entry_misses(&self, subject: &Subject<'_>, is_along_track: bool) -> impl Iterator<Item = Miss> {
        let line_deg = self.criteria.direction.filter(|_| !is_along_track).and_then(|_| {
            let here = subject.track?.point();
            let behind = subject.came_from.map_or(0.0, |from| from.distance_m(here));
            self.shape.as_ref()?.bearing_near(here, self.lead.range_m() + behind + 1.0)
        });
        self.criteria.entry_misses(subject, line_deg)
    }

    /// Whether a way that meets the shape at `point`, on that bearing, has the direction that the criteria ask for.
    fn has_direction(&self, shape: &Shape, point: Point, bearing_deg: f64) -> bool {
        let Some(direction) = self.criteria.direction else { return true };
        shape.bearing_near(point, 1.0).is_none_or(|line_deg| direction.is_that_of(bearing_deg, line_deg))
    }

    /// Whether a stay goes on. The client has left only when it is surely beyond the exit margin.
    fn keep(
        &self,
        shape: &Shape,
        track: &Track,
        subject: &Subject<'_>,
        stay: Stay,
        now: Time,
    ) -> Option<Stay> {
        let (told, rails) = (subject.told, self.lead.rails(subject));
        // A fix is doubted by its distance from the track only if the client is taken for a train: it moves, or has leapt.
        let doubted = subject.rails.filter(|doubted| rails.is_some() || doubted.is_astray());
        let accuracy_m = f64::from(track.fix().accuracy_m.unwrap_or(0.0));
        let margin = self.exit_margin_m + accuracy_m.max(doubted.map_or(0.0, |rails| rails.doubt_m()));
        let within = |metres: f64| shape.distance_m(track.point(), metres + margin);
        match stay {
            Stay::Inside => within(0.0).map(|_| stay),
            Stay::Approaching { .. } if shape.contains(track.point()) => Some(Stay::Inside),
            // A train that brakes for the warning stays warned until it has passed, turned off or drawn away.
            Stay::Approaching { distance_m } => {
                let now_m = match rails {
                    Some((rails, ways)) => {
                        let carried_m = self.lead.progress(rails.speed_ms(), rails.seen()).furthest_m(now);
                        let limit_m = carried_m.max(DETOUR * distance_m) + margin;
                        let straight = || if rails.is_astray() { within(distance_m) } else { within(0.0) };
                        rails.distance_to(shape, ways, limit_m, &|_, _| true).or_else(straight)?
                    }
                    None => within(distance_m)?,
                };
                Some(if now_m < distance_m - APPROACH_STEP_M {
                    Stay::Approaching { distance_m: now_m }
                } else {
                    stay
                })
            }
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
    ) -> Option<Meeting> {
        let (here, rails) = (track.point(), self.lead.rails(subject).map(|(rails, _)| rails));
        let meeting = |stay, is_along_track| Some(Meeting { stay, is_along_track });
        if shape.contains(here) {
            let dwell = TimeDelta::seconds(self.dwell_s.into());
            let dwelling =
                Stay::Dwelling { until: now + dwell, until_dated: track.fix().time.map(|time| time + dwell) };
            return meeting(if self.dwell_s == 0 { Stay::Inside } else { dwelling }, false);
        }
        if rails.is_none_or(|rails| rails.is_astray())
            && let Some((ahead, metres)) = subject.course(self.lead.seconds())
            && shape.meets_path(here, ahead)
        {
            let distance_m = shape.distance_m(here, metres).unwrap_or(metres);
            return meeting(Stay::Approaching { distance_m }, false);
        }
        if let Some(Approach { distance_m, due }) = self.approach(shape, subject, now)
            && due <= now
        {
            return meeting(Stay::Approaching { distance_m }, rails.is_some());
        }
        let from = subject.came_from.filter(|from| self.crossing && is_stranger && !shape.contains(*from))?;
        let along_track =
            rails.and_then(|rails| rails.has_passed(shape, &|at, deg| self.has_direction(shape, at, deg)));
        if !along_track.unwrap_or_else(|| shape.meets_path(from, here)) {
            return None;
        }
        meeting(Stay::Crossed { until: now + CROSSING_SHELF_LIFE }, along_track.is_some())
    }

    /// The shape on the way of a client that is carried on between its fixes.
    fn approach(&self, shape: &Shape, subject: &Subject<'_>, now: Time) -> Option<Approach> {
        match self.lead.rails(subject) {
            Some(_) => {
                self.lead.along_track(shape, subject, &|at, deg| self.has_direction(shape, at, deg), now)
            }
            None if self.is_corridor => self.lead.in_line_with(shape, subject, now),
            None => None,
        }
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
