//! The client that an area judges, and the reasons why it may not be in.

use mcx_wire::{Uri, location::CellId};
use serde::Serialize;

use crate::{Point, Rails, Track};

/// The fastest approach that is looked for: 600 km/h.
pub const TOP_APPROACH_MS: f64 = 167.0;

/// The client being judged.
#[derive(Debug, Clone, Copy, Default)]
pub struct Subject<'a> {
    pub track: Option<&'a Track>,
    /// The previous position, while a new fix is being judged.
    pub came_from: Option<Point>,
    /// Present if it is on a railway track.
    pub rails: Option<&'a dyn Rails>,
    pub serving_cell: Option<CellId>,
    pub aliases: &'a [Uri],
    pub in_emergency: bool,
    pub group_in_emergency: bool,
    /// The client has acknowledged being in.
    pub told: bool,
}

impl Subject<'_> {
    /// The point that the present course reaches in `seconds`, and how far that is.
    pub(crate) fn course(&self, seconds: u32) -> Option<(Point, f64)> {
        let track = self.track.filter(|_| seconds > 0)?;
        let metres = track.speed_ms()?.min(TOP_APPROACH_MS) * f64::from(seconds);
        Some((track.point().moved(track.fix().heading_deg?.into(), metres), metres))
    }
}

/// Why a client is not in an area. A criterion goes by the name of its field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Miss {
    Outside,
    NoPosition,
    /// The fix is inside an alert area, but too coarse to be sure of that.
    CoarseFix,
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
