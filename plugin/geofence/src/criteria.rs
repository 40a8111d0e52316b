//! Who an area concerns, beyond where they are (§6.3.2.4.1, NOTE).

use mcx_wire::Uri;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Miss, Subject, angle_between};

/// A client whose course differs from a corridor's by more is crossing it, and goes neither forward nor backward.
const ALONG_DEG: f64 = 60.0;

/// All that are given must hold. Speed, heading and direction gate the entry only.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Criteria {
    /// One of the user's active aliases must match one of these; `*` stands for any text.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub functional_aliases: Vec<String>,
    /// Whether the user is in the emergency state: has an outstanding alert, or reports as such.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_emergency: Option<bool>,
    /// Whether the area's group has an outstanding alert or an emergency in progress.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group_in_emergency: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub speed_kmh: Option<SpeedRange>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub heading_deg: Option<HeadingSector>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<Direction>,
    /// A speed or heading that is unknown fails its criterion. By default it passes.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub require_motion: bool,
}

/// Both ends are included, and either may be left out.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct SpeedRange {
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0)]
    pub min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 0)]
    pub max: Option<f64>,
}

/// Clockwise from `from` to `to`, in degrees from north: 315 to 45 is northward.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HeadingSector {
    #[schema(minimum = 0, maximum = 360)]
    pub from: f64,
    #[schema(minimum = 0, maximum = 360)]
    pub to: f64,
}

/// Travel along a corridor: forward is the order of its line's vertices.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Forward,
    Backward,
}

impl Direction {
    /// Whether a course goes this way along a corridor whose own direction is `line_deg`.
    pub(crate) fn is_that_of(self, course_deg: f64, line_deg: f64) -> bool {
        let wanted_deg = if self == Self::Forward { line_deg } else { line_deg + 180.0 };
        angle_between(course_deg, wanted_deg) <= ALONG_DEG
    }
}

impl Criteria {
    /// The field that is wrong, and why.
    pub fn check(&self) -> Result<(), (&'static str, &'static str)> {
        let is_pattern = |pattern: &String| {
            (1..=512).contains(&pattern.len()) && pattern.bytes().all(|byte| byte.is_ascii_graphic())
        };
        if self.functional_aliases.len() > 100 || !self.functional_aliases.iter().all(is_pattern) {
            return Err((
                "functional_aliases",
                "must be at most 100 patterns of 1 to 512 printable ASCII characters",
            ));
        }
        if self
            .speed_kmh
            .is_some_and(|range| !(0.0..=range.max.unwrap_or(f64::MAX)).contains(&range.min.unwrap_or(0.0)))
        {
            return Err(("speed_kmh", "min must be 0 or more, and no more than max"));
        }
        if self
            .heading_deg
            .is_some_and(|sector| ![sector.from, sector.to].iter().all(|angle| (0.0..=360.0).contains(angle)))
        {
            return Err(("heading_deg", "from and to must be 0 to 360"));
        }
        Ok(())
    }

    /// The criteria that must hold all the time and do not.
    pub fn lasting_misses(&self, subject: &Subject<'_>) -> impl Iterator<Item = Miss> + use<> {
        let has_alias = self.functional_aliases.is_empty()
            || subject
                .aliases
                .iter()
                .any(|alias| self.functional_aliases.iter().any(|pattern| alias_matches(pattern, alias)));
        missed([
            (has_alias, Miss::FunctionalAliases),
            (self.in_emergency.is_none_or(|wanted| wanted == subject.in_emergency), Miss::InEmergency),
            (
                self.group_in_emergency.is_none_or(|wanted| wanted == subject.group_in_emergency),
                Miss::GroupInEmergency,
            ),
        ])
    }

    /// The criteria that gate the entry and do not hold. `line_deg` is the corridor's direction.
    pub fn entry_misses(
        &self,
        subject: &Subject<'_>,
        line_deg: Option<f64>,
    ) -> impl Iterator<Item = Miss> + use<> {
        let fix = subject.track.map(|track| track.fix());
        let (speed, heading) = (fix.and_then(|fix| fix.speed_kmh), fix.and_then(|fix| fix.heading_deg));
        let holds = |value: Option<f32>, test: &dyn Fn(f64) -> bool| {
            value.map_or(!self.require_motion, |value| test(value.into()))
        };
        let in_range = |range: SpeedRange| {
            holds(speed, &|kmh| range.min.unwrap_or(0.0) <= kmh && kmh <= range.max.unwrap_or(f64::MAX))
        };
        let in_sector = |sector: HeadingSector| {
            let width = if sector.to - sector.from == 360.0 {
                360.0
            } else {
                (sector.to - sector.from).rem_euclid(360.0)
            };
            holds(heading, &|degrees| (degrees - sector.from).rem_euclid(360.0) <= width)
        };
        let along = |direction: Direction| {
            holds(heading, &|degrees| line_deg.is_none_or(|line| direction.is_that_of(degrees, line)))
        };
        missed([
            (self.speed_kmh.is_none_or(in_range), Miss::SpeedKmh),
            (self.heading_deg.is_none_or(in_sector), Miss::HeadingDeg),
            (self.direction.is_none_or(along), Miss::Direction),
        ])
    }
}

fn missed(checks: [(bool, Miss); 3]) -> impl Iterator<Item = Miss> {
    checks.into_iter().filter_map(|(holds, miss)| (!holds).then_some(miss))
}

fn alias_matches(pattern: &str, alias: &Uri) -> bool {
    let matches = |text: &str| {
        let mut pieces = pattern.split('*');
        let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else { return false };
        let Some(last) = pieces.next_back() else { return rest.is_empty() };
        pieces
            .try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1))
            .is_some_and(|rest| rest.ends_with(last))
    };
    matches(alias.as_str()) || matches(&alias.key())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_star_is_special_in_a_pattern() {
        let alias = "sip:driver.4711@mcx.example".parse().unwrap();
        for pattern in ["*", "sip:driver.*@mcx.example", "sip:*.47*1@*", "sip:driver.4711@mcx.example"] {
            assert!(alias_matches(pattern, &alias), "{pattern}");
        }
        for pattern in
            ["sip:driver.471.@mcx.example", "sip:driver", "*guard*", "sip:driver.4711@mcx.example*example"]
        {
            assert!(!alias_matches(pattern, &alias), "{pattern}");
        }
    }
}
