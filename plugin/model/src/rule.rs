//! Alert rules, and what a controller changes about whom an alert is for.

use mcx_wire::Uri;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Id, Invalid, Services, check_text, require};

const MAX_LISTED: usize = 100;

/// Says who is addressed by an ad hoc alert that gives no criteria of its own. All the rules that apply count.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"name": "Railway emergency", "reach_s": 120, "participants": ["sip:controller.*@mcx.example"]})))]
pub struct AlertRule {
    /// A label for people.
    #[schema(max_length = 256)]
    pub name: Option<String>,
    /// It then applies only to alerts that have this word among their criteria.
    pub label: Option<Id>,
    /// It applies only where no other rule does, or an alert would otherwise be refused.
    #[serde(default)]
    pub fallback: bool,
    /// It applies to alerts that are raised in one of these; with none, anywhere.
    #[serde(default)]
    #[schema(max_items = 100)]
    pub initiating_areas: Vec<Id>,
    /// The clients in these are addressed.
    #[serde(default)]
    #[schema(max_items = 100)]
    pub areas: Vec<Id>,
    /// So are those that can get to the alert's place along the track in this time.
    #[schema(minimum = 1, maximum = 600)]
    pub reach_s: Option<u32>,
    /// And those within this distance of it.
    #[schema(minimum = 1, maximum = 500000)]
    pub radius_m: Option<f64>,
    /// Widens each of those places.
    #[schema(minimum = 0, maximum = 50000)]
    pub margin_m: Option<f64>,
    /// Told wherever they are: each is a user's id, or an alias's URI in which `*` stands for any text.
    #[serde(default)]
    #[schema(max_items = 100)]
    pub participants: Vec<String>,
    #[serde(default)]
    pub services: Services,
}

impl AlertRule {
    pub const LONGEST_REACH_S: u32 = 600;
    pub const WIDEST_RADIUS_M: f64 = 500_000.0;
    pub const WIDEST_MARGIN_M: f64 = 50_000.0;

    pub fn is_alias_pattern(participant: &str) -> bool {
        ["sip:", "sips:", "tel:"].iter().any(|scheme| participant.starts_with(scheme))
    }

    pub fn has_place(&self) -> bool {
        !self.areas.is_empty() || self.reach_s.is_some() || self.radius_m.is_some()
    }

    pub fn check(&self) -> Result<(), Invalid> {
        check_text("name", self.name.as_deref())?;
        for (field, count) in [
            ("initiating_areas", self.initiating_areas.len()),
            ("areas", self.areas.len()),
            ("participants", self.participants.len()),
        ] {
            require(count <= MAX_LISTED, field, &format!("must be at most {MAX_LISTED}"))?;
        }
        for (field, value, least, most) in [
            ("reach_s", self.reach_s.map(f64::from), 1.0, Self::LONGEST_REACH_S.into()),
            ("radius_m", self.radius_m, 1.0, Self::WIDEST_RADIUS_M),
            ("margin_m", self.margin_m, 0.0, Self::WIDEST_MARGIN_M),
        ] {
            let is_in_range = value.is_none_or(|value| (least..=most).contains(&value));
            require(is_in_range, field, &format!("must be {least} to {most}"))?;
        }
        for participant in &self.participants {
            let is_usable = match Self::is_alias_pattern(participant) {
                true => {
                    participant.replace('*', "0").parse::<Uri>().is_ok() && !participant.contains([',', '|'])
                }
                false => participant.parse::<Id>().is_ok(),
            };
            let why = format!("{participant:?} is neither a user's id nor an alias's URI without commas");
            require(is_usable, "participants", &why)?;
        }
        let is_tied_down = self.label.is_some() || !self.initiating_areas.is_empty();
        require(!(self.fallback && is_tied_down), "fallback", "cannot go with label or initiating_areas")?;
        let is_sure = !self.fallback || !self.participants.is_empty();
        require(is_sure, "participants", "a fallback needs these, since an alert may have no position")?;
        let addresses_somebody = self.has_place() || !self.participants.is_empty();
        require(addresses_somebody, "participants", "give these, or areas, reach_s or radius_m")
    }
}

/// A row of `alert_amendments`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Amendment {
    /// The alert whose own scope is replaced. One that supersedes it has both.
    pub alert: Id,
    pub scope: Option<String>,
    /// Users who are told wherever they are.
    pub recipients: Vec<Id>,
}

impl Amendment {
    /// The criteria in force for the alert with this id, which was raised with the scope `own`.
    pub fn applied_to(&self, id: &Id, own: Option<&str>) -> String {
        let own = own.filter(|_| self.scope.is_none() || self.alert != *id);
        let recipients: Vec<_> = self.recipients.iter().map(|user| format!("user:{user}")).collect();
        let clauses =
            [own.unwrap_or_default(), self.scope.as_deref().unwrap_or_default(), &recipients.join(", ")];
        clauses.into_iter().filter(|clause| !clause.is_empty()).collect::<Vec<_>>().join(" | ")
    }
}
