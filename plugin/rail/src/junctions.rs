//! Where the end of a section leads: as its line declares, or else to whatever it touches.

use mcx_geofence::angle_between;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::sections::{Position, SectionId, Sections};

/// An end joins every track that is this near. If there is none, it joins those within [`LONGEST_GAP_M`].
const TOUCHING_M: f64 = 2.0;
pub(crate) const LONGEST_GAP_M: f64 = 60.0;
/// No train turns a right angle, but lines are often drawn that way. A sharper turn would need a reversal.
const SHARPEST_TURN_DEG: f64 = 100.0;
/// A track must go on for so long beyond a junction.
const SHORTEST_WAY_M: f64 = 1.0;
/// An end leads into at most so many ways, the nearest.
const MOST_WAYS: usize = 32;
/// A train joins a track this far beyond the junction. At a right angle, where it may turn either way, that
/// keeps it from turning straight back into the track that it came from.
const BEYOND_M: f64 = 0.01;

/// A line's first vertex or its last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = LineEnd)]
pub enum End {
    Start,
    End,
}

/// Trains can pass, either way, between one end of a line and another line.
#[derive(Debug, Clone, PartialEq)]
pub struct Connection {
    pub at: End,
    pub line: String,
    /// `None` for wherever the other line passes that end.
    pub to: Option<End>,
}

/// Where a train that leaves a section at `way_out` can go on, among the sections that pass `is_eligible`.
pub(crate) fn touching(
    sections: &Sections,
    way_out: Position,
    is_eligible: impl Fn(SectionId) -> bool,
) -> Vec<Position> {
    let bearing = sections.bearing(way_out);
    let mut found = Vec::new();
    for (section, foot) in sections.near(sections.point(way_out), LONGEST_GAP_M) {
        let is_itself =
            section == way_out.section && (foot.chainage_m - way_out.chainage_m).abs() < LONGEST_GAP_M;
        if is_itself || !is_eligible(section) {
            continue;
        }
        for is_forward in [true, false] {
            let chainage_m = foot.chainage_m + if is_forward { BEYOND_M } else { -BEYOND_M };
            let onward = Position { section, chainage_m, is_forward };
            let way_m = (sections.way_out(section, is_forward).chainage_m - foot.chainage_m).abs();
            if way_m >= SHORTEST_WAY_M
                && angle_between(bearing, sections.bearing(onward)) <= SHARPEST_TURN_DEG
            {
                found.push((onward, foot.offset_m));
            }
        }
    }
    if found.iter().any(|&(_, offset_m)| offset_m <= TOUCHING_M) {
        found.retain(|&(_, offset_m)| offset_m <= TOUCHING_M);
    }
    found.sort_by(|(_, a), (_, b)| a.total_cmp(b));
    found.into_iter().take(MOST_WAYS).map(|(onward, _)| onward).collect()
}
