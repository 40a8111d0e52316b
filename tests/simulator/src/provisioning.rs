//! What the operator has set up, and how it stands in Postgres.
//!
//! The world is a row of places 200 m apart, so that nobody is ever near the edge of an area.

use fastrand::Rng;
use mcx_model::AreaKind;
use mcx_wire::{Service, Time, Uri};
use serde_json::{Value, json};

use crate::{mix::pick, postgres::Postgres, world::uri};

pub const PLACES: usize = 6;
pub const GROUPS: usize = 2;
pub const AREAS: usize = 3;
/// The first has no limit; the second has one place.
pub const ALIASES: [&str; 2] = ["open", "scarce"];
const PLACE_DEG: f64 = 200.0 / 111_229.0;
pub const LONGITUDE: f64 = 4.0;

pub fn latitude(place: usize) -> f64 {
    50.0 + place as f64 * PLACE_DEG
}

pub fn place_at(latitude: f64) -> usize {
    ((latitude - 50.0) / PLACE_DEG).round() as usize
}

/// The radius that takes in so many places on each side.
pub fn radius_m(reach: usize) -> usize {
    100 + 200 * reach
}

/// An identity that has been changed so many times. None is ever used twice.
fn identity(kind: &str, number: usize, changes: u32) -> Uri {
    uri(&format!("{kind}{number}.{changes}"))
}

#[derive(Debug, Clone)]
pub struct User {
    pub exists: bool,
    /// The one that its radios use, and whether it may.
    pub service: Service,
    pub has_service: bool,
    pub has_public_id: bool,
    pub has_rights: bool,
    pub renamed: u32,
    pub renumbered: u32,
    pub may_hold_aliases: bool,
}

#[derive(Debug, Clone)]
pub struct Group {
    pub exists: bool,
    pub takes_alerts: bool,
    pub is_open: bool,
    pub renamed: u32,
    pub members: Vec<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Center {
    Place(usize),
    User(usize),
    /// Whoever holds the first alias.
    Holders,
}

#[derive(Debug, Clone)]
pub struct Area {
    pub kind: AreaKind,
    pub group: usize,
    pub center: Center,
    pub reach: usize,
    pub lapse_after_s: Option<u32>,
    pub valid_from: Option<Time>,
    pub valid_until: Option<Time>,
    pub needs_alias: bool,
    pub needs_emergency: bool,
}

impl Area {
    pub fn draw(rng: &mut Rng, users: usize, now: Time) -> Self {
        let (place, user) = (Center::Place(rng.usize(..PLACES)), Center::User(rng.usize(..users)));
        let center = pick(rng, &[place, place, place, place, user, Center::Holders]);
        let mut soon =
            |longest_s| (rng.u8(..5) == 0).then(|| now + chrono::TimeDelta::seconds(rng.i64(1..longest_s)));
        let (valid_from, valid_until) = (soon(30), soon(1000));
        Self {
            kind: pick(rng, &[AreaKind::Group, AreaKind::Group, AreaKind::EmergencyAlert]),
            group: rng.usize(..GROUPS),
            center,
            reach: rng.usize(..2),
            lapse_after_s: (center != place && rng.bool()).then(|| rng.u32(15..120)),
            valid_from,
            valid_until: valid_until.filter(|until| Some(*until) > valid_from),
            needs_alias: rng.u8(..8) == 0,
            needs_emergency: rng.u8(..8) == 0,
        }
    }

    fn row(&self) -> Value {
        let mut row = json!({"kind": self.kind, "group": format!("g{}", self.group), "buffer_m": radius_m(self.reach),
            "lapse_after_s": self.lapse_after_s, "valid_from": self.valid_from, "valid_until": self.valid_until,
            "criteria": {"group_in_emergency": self.needs_emergency.then_some(true)}});
        match self.center {
            Center::Place(place) => {
                row["geometry"] = json!({"type": "Point", "coordinates": [LONGITUDE, latitude(place)]})
            }
            Center::User(user) => row["follow"] = json!({"user": format!("u{user}")}),
            Center::Holders => row["follow"] = json!({"functional_alias": ALIASES[0]}),
        }
        if self.needs_alias {
            row["criteria"]["functional_aliases"] = json!([uri(ALIASES[0])]);
        }
        row
    }
}

#[derive(Debug, Clone)]
pub struct Provisioning {
    pub users: Vec<User>,
    pub groups: Vec<Group>,
    pub areas: Vec<Option<Area>>,
    pub has_aliases: bool,
    pub reporting_period_s: Option<u32>,
}

impl Provisioning {
    pub fn mc_id(&self, user: usize) -> Uri {
        identity("u", user, self.users[user].renamed)
    }

    pub fn public_id(&self, user: usize) -> Uri {
        identity("u", user, 1000 + self.users[user].renumbered)
    }

    pub fn group_id(&self, group: usize) -> Uri {
        identity("g", group, self.groups[group].renamed)
    }

    pub fn is_served(&self, user: usize) -> bool {
        self.users[user].exists && self.users[user].has_service
    }

    pub fn is_member(&self, user: usize, group: usize) -> bool {
        let group = &self.groups[group];
        self.is_served(user) && group.exists && (group.is_open || group.members[user])
    }

    /// Writes whatever differs, in one transaction.
    pub fn store(&self, postgres: &mut Postgres) {
        let present = |is_present: bool| is_present.then(|| json!({}));
        for (number, user) in self.users.iter().enumerate() {
            postgres.provision("users", &format!("u{number}"), user.exists.then(|| self.user_row(number)));
            for alias in ALIASES {
                let may_hold = user.exists && user.may_hold_aliases && self.has_aliases;
                postgres.provision(
                    "functional_alias_users",
                    &format!("{alias}/u{number}"),
                    present(may_hold),
                );
            }
            for (at, group) in self.groups.iter().enumerate() {
                postgres.provision(
                    "group_members",
                    &format!("g{at}/u{number}"),
                    present(user.exists && group.exists && group.members[number]),
                );
            }
        }
        for (number, group) in self.groups.iter().enumerate() {
            let row = json!({"group_id": self.group_id(number), "emergency_alerts": group.takes_alerts, "open": group.is_open});
            postgres.provision("groups", &format!("g{number}"), group.exists.then_some(row));
        }
        for (alias, limit) in ALIASES.into_iter().zip([None, Some(1)]) {
            postgres.provision(
                "functional_aliases",
                alias,
                self.has_aliases.then(|| json!({"uri": uri(alias), "max_activations": limit})),
            );
        }
        for (number, area) in self.areas.iter().enumerate() {
            postgres.provision("areas", &format!("a{number}"), area.as_ref().map(Area::row));
        }
        let profile = self
            .reporting_period_s
            .map(|seconds| json!({"normal": {"minimum_interval_s": seconds, "period_s": seconds}}));
        postgres.provision("location_profiles", "default", profile);
    }

    fn user_row(&self, number: usize) -> Value {
        let user = &self.users[number];
        let mut permissions = vec!["report-location"];
        if user.has_rights {
            permissions.extend([
                "activate-emergency-alert",
                "cancel-emergency-alert",
                "cancel-emergency-alert-any-user",
            ]);
            permissions
                .extend(["activate-adhoc-group-emergency-alert", "cancel-adhoc-group-emergency-alert"]);
        }
        let services: Vec<_> =
            Service::ALL.into_iter().filter(|service| user.has_service || *service != user.service).collect();
        json!({"mc_id": self.mc_id(number), "public_id": user.has_public_id.then(|| self.public_id(number)), "permissions": permissions, "services": services})
    }
}

/// The number in an id such as `u3`, or in a URI such as `sip:g1.0@x`.
pub fn number_in(text: &str) -> Option<usize> {
    let name = text.trim_start_matches("sip:").strip_prefix(['u', 'g'])?;
    name.split(['.', '@']).next()?.parse().ok()
}
