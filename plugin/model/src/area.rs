//! Areas.

use std::{ops::RangeInclusive, sync::Arc};

use chrono::{DateTime, Datelike, Utc};
use mcx_geofence::{Criteria, EllipsoidArc, Fence, Geometry, Lead, Shape};
use mcx_wire::location::CellId;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Id, Invalid, Services, check_text, require};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum AreaKind {
    /// A group geographic area: a client that enters affiliates to the group.
    Group,
    /// An emergency alert area: a client that enters raises an alert.
    EmergencyAlert,
    /// Causes no notice; ad hoc alerts name it.
    AdHoc,
    /// Causes no notice; the server activates a functional alias for a client while that is inside.
    FunctionalAlias,
}

impl AreaKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Group => "group",
            Self::EmergencyAlert => "emergency-alert",
            Self::AdHoc => "ad-hoc",
            Self::FunctionalAlias => "functional-alias",
        }
    }
}

/// Its place is given by exactly one of `geometry`, `arc`, `stretch`, `follow` and `cells`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({
    "kind": "emergency-alert", "group": "yard", "buffer_m": 500,
    "geometry": {"type": "Point", "coordinates": [4.4844, 50.8986]},
    "criteria": {"speed_kmh": {"min": 30}, "heading_deg": {"from": 315, "to": 45}}
})))]
pub struct Area {
    pub kind: AreaKind,
    /// The area applies to this group's members only, and its notices name the group. Kind `group`
    /// needs one.
    pub group: Option<Id>,
    /// The id of the alias that an area of kind `functional-alias` gives. The area applies only to the users who may activate it.
    pub functional_alias: Option<Id>,
    /// A label for people.
    #[schema(max_length = 256)]
    pub name: Option<String>,
    /// With `stretch`, the server fills this in.
    pub geometry: Option<Geometry>,
    pub arc: Option<EllipsoidArc>,
    pub stretch: Option<Stretch>,
    pub follow: Option<Follow>,
    /// A client is inside while its last report names one of these as its serving cell.
    #[schema(min_items = 1, max_items = 100000)]
    pub cells: Option<Vec<CellId>>,
    /// With `follow` only: the area is shown as stale this long after the followed user's last fix, and
    /// stays in force. 120 if absent.
    #[schema(minimum = 15, maximum = 2592000)]
    pub stale_after_s: Option<u32>,
    /// With `follow` only: the area stops following a user this long after their last fix, until their
    /// next one. If absent, it never does.
    #[schema(minimum = 15, maximum = 2592000)]
    pub lapse_after_s: Option<u32>,
    /// Widens the place: a point becomes a circle, a line a corridor of this half-width.
    #[schema(minimum = 0, maximum = 500000)]
    pub buffer_m: Option<f64>,
    /// How far outside a client must be to have left.
    #[serde(default = "Area::default_exit_margin_m")]
    #[schema(minimum = 0, maximum = 100000, default = 15)]
    pub exit_margin_m: f64,
    /// How long a client must be inside to have entered.
    #[schema(maximum = 86400)]
    pub dwell_s: Option<u32>,
    /// A client also counts as in when it will reach the area within this time: along the track if it is on one, or else straight on.
    #[schema(maximum = 600)]
    pub approach_s: Option<u32>,
    /// Notify an entry and an exit when the whole area lay between two fixes.
    #[serde(default)]
    pub crossing: bool,
    pub valid_from: Option<DateTime<Utc>>,
    pub valid_until: Option<DateTime<Utc>>,
    #[serde(default)]
    pub criteria: Criteria,
    #[serde(default)]
    pub services: Services,
}

/// The part of a stored line between two kilometre points. Its direction is from `from_km` to `to_km`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Stretch {
    pub line: Id,
    pub from_km: f64,
    pub to_km: f64,
}

/// Whose position the area is a circle around.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Follow {
    User(Id),
    /// Every user who holds this functional alias.
    FunctionalAlias(Id),
}

impl Area {
    pub const DEFAULT_STALE_AFTER_S: u32 = 120;
    /// The limits of `stale_after_s` and `lapse_after_s`: 15 s to 30 days. The recorded time of a
    /// followed user's last fix may be 10 s behind, so less would take a reporting user for a silent one.
    pub const SILENCE_LIMITS_S: RangeInclusive<u32> = 15..=2_592_000;

    pub fn default_exit_margin_m() -> f64 {
        15.0
    }

    /// Checks the area and compiles it. A `stretch` must have been resolved into `geometry`.
    pub fn fence(&self) -> Result<Fence, Invalid> {
        let buffer_m = self.buffer_m.unwrap_or(0.0);
        let (dwell_s, approach_s) = (self.dwell_s.unwrap_or(0), self.approach_s.unwrap_or(0));
        require(
            self.kind != AreaKind::Group || self.group.is_some(),
            "group",
            "an area of kind group needs one",
        )?;
        require(
            (self.kind == AreaKind::FunctionalAlias) == self.functional_alias.is_some(),
            "functional_alias",
            "an area of kind functional-alias needs one, and no other may have one",
        )?;
        check_text("name", self.name.as_deref())?;
        require((0.0..=500_000.0).contains(&buffer_m), "buffer_m", "must be 0 to 500000")?;
        require((0.0..=100_000.0).contains(&self.exit_margin_m), "exit_margin_m", "must be 0 to 100000")?;
        require(dwell_s <= 86_400, "dwell_s", "must be at most 86400")?;
        require(approach_s <= 600, "approach_s", "must be at most 600")?;
        require(
            dwell_s == 0 || (approach_s == 0 && !self.crossing),
            "dwell_s",
            "cannot go with approach_s or crossing",
        )?;
        self.check_silence("stale_after_s", self.stale_after_s)?;
        self.check_silence("lapse_after_s", self.lapse_after_s)?;
        for (field, time) in [("valid_from", self.valid_from), ("valid_until", self.valid_until)] {
            require(
                time.is_none_or(|time| (1970..=9999).contains(&time.year())),
                field,
                "must be in 1970 to 9999",
            )?;
        }
        require(
            self.valid_until.is_none() || self.valid_from < self.valid_until,
            "valid_until",
            "must be after valid_from",
        )?;
        self.criteria.check().map_err(|(field, reason)| Invalid::new(format!("criteria.{field}"), reason))?;
        let is_corridor = self.geometry.as_ref().is_some_and(Geometry::is_line);
        require(
            self.criteria.direction.is_none() || is_corridor,
            "criteria.direction",
            "needs a line or a stretch",
        )?;
        let has_group = self.criteria.group_in_emergency.is_none() || self.group.is_some();
        require(has_group, "criteria.group_in_emergency", "needs an area with a group")?;
        let asks_for_estimates = approach_s > 0 || self.crossing;
        Ok(Fence {
            shape: self.shape(buffer_m)?.map(Arc::new),
            is_corridor,
            cells: self.sorted_cells(buffer_m > 0.0 || asks_for_estimates)?,
            criteria: self.criteria.clone(),
            exit_margin_m: self.exit_margin_m,
            dwell_s,
            lead: if asks_for_estimates { Lead::Approach(approach_s) } else { Lead::None },
            crossing: self.crossing,
            // Entering makes the client raise an alert, so doubt is not enough.
            needs_sure_entry: self.kind == AreaKind::EmergencyAlert && !asks_for_estimates,
            valid_from: self.valid_from,
            valid_until: self.valid_until,
        })
    }

    fn sorted_cells(&self, needs_shape: bool) -> Result<Box<[CellId]>, Invalid> {
        let Some(mut cells) = self.cells.clone() else { return Ok(Box::default()) };
        require((1..=100_000).contains(&cells.len()), "cells", "must be 1 to 100000")?;
        require(!needs_shape, "cells", "cannot go with buffer_m, approach_s or crossing")?;
        cells.sort_unstable();
        Ok(cells.into())
    }

    /// Checks a time that counts from a followed user's last fix.
    fn check_silence(&self, field: &'static str, seconds: Option<u32>) -> Result<(), Invalid> {
        let Some(seconds) = seconds else { return Ok(()) };
        require(self.follow.is_some(), field, "needs an area that follows")?;
        let limits = Self::SILENCE_LIMITS_S;
        require(limits.contains(&seconds), field, &format!("must be {} to {}", limits.start(), limits.end()))
    }

    fn shape(&self, buffer_m: f64) -> Result<Option<Shape>, Invalid> {
        let (field, shape) = match (&self.geometry, &self.arc, &self.follow, &self.cells) {
            (Some(geometry), None, None, None) => ("geometry", Shape::new(geometry, buffer_m).map(Some)),
            (None, Some(arc), None, None) => {
                ("arc", arc.geometry().and_then(|arc| Shape::new(&arc, buffer_m)).map(Some))
            }
            (None, None, Some(_), None) => ("follow", Ok(None)),
            (None, None, None, Some(_)) => ("cells", Ok(None)),
            _ => {
                return Err(Invalid::new(
                    "geometry",
                    "give exactly one of geometry, arc, stretch, follow and cells",
                ));
            }
        };
        let shape = shape.map_err(|why| Invalid::new(field, why))?;
        let is_thin = self.follow.is_some() || self.geometry.as_ref().is_some_and(Geometry::needs_buffer);
        require(
            buffer_m > 0.0 || !is_thin,
            "buffer_m",
            "must be above 0 for a point, a line or an area that follows",
        )?;
        Ok(shape)
    }
}
