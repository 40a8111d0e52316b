//! Decides whether a client is in an area, given whether it was before.

use std::sync::Arc;

use chrono::{DateTime, TimeDelta, Utc};
use mcx_wire::{Time, Uri};
use serde::{Deserialize, Serialize};

use crate::{Bounds, Criteria, Point, Shape, Track};

/// A crossing that the client has not acknowledged by then is no longer news.
const CROSSING_SHELF_LIFE: TimeDelta = TimeDelta::seconds(30);
/// An approach is recorded again each time the client has come this much nearer.
const APPROACH_STEP_M: f64 = 50.0;
/// The fastest approach that is looked for: 600 km/h.
const TOP_APPROACH_MS: f64 = 167.0;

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
    pub valid_from: Option<Time>,
    pub valid_until: Option<Time>,
}

/// The client being judged.
#[derive(Debug, Clone, Copy, Default)]
pub struct Subject<'a> {
    pub track: Option<&'a Track>,
    /// The previous position, while a new fix is being judged.
    pub came_from: Option<Point>,
    pub aliases: &'a [Uri],
    pub in_emergency: bool,
    pub group_in_emergency: bool,
    /// The client has acknowledged being in.
    pub told: bool,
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

/// Why a client is not in an area. A criterion goes by the name of its field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Miss {
    Outside,
    NoPosition,
    Validity,
    Services,
    Membership,
    /// The area is an alert area around this very user.
    Followed,
    FunctionalAliases,
    InEmergency,
    GroupInEmergency,
    SpeedKmh,
    HeadingDeg,
    Direction,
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

impl Subject<'_> {
    /// The point that the present course reaches in `seconds`, and how far that is.
    fn course(&self, seconds: u32) -> Option<(Point, f64)> {
        let track = self.track.filter(|_| seconds > 0)?;
        let metres = (f64::from(track.fix().speed_kmh?) / 3.6).min(TOP_APPROACH_MS) * f64::from(seconds);
        Some((track.point().moved(track.fix().heading_deg?.into(), metres), metres))
    }

    /// A box around the way that the client came, and the way that it will go in `seconds`.
    pub fn way(&self, seconds: u32) -> Option<Bounds> {
        let here = self.track?.point();
        let ahead = self.course(seconds).map_or(0.0, |(_, metres)| metres);
        Some(Bounds::of(&[here, self.came_from.unwrap_or(here).near(here)]).widened(ahead))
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
            self.entry_misses(subject).next().is_none().then_some(stay)
        })
    }

    /// Everything that keeps the client from entering.
    pub fn misses(&self, subject: &Subject<'_>, now: Time) -> Vec<Miss> {
        let place = match (&self.shape, subject.track) {
            (Some(shape), Some(track)) => {
                self.meet(shape, track, subject, true, now).is_none().then_some(Miss::Outside)
            }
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
            Stay::Crossed { until } => {
                (!told && now < until).then_some(stay).or_else(|| within(0.0).map(|_| Stay::Inside))
            }
            Stay::Dwelling { until, until_dated } => {
                let served = now >= until || until_dated.is_some_and(|until| track.fix().time >= Some(until));
                within(0.0).map(|metres| if served && metres == 0.0 { Stay::Inside } else { stay })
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
