//! The rules that hold once faults have ended and all is quiet.

use std::{collections::BTreeSet, time::Duration};

use chrono::TimeDelta;
use mcx_model::{AreaKind, Order};
use mcx_wire::Time;
use serde_json::Value;

use super::{
    log::Disturbance,
    outcomes::Holding,
    record::{Record, is_in, number, text, time},
    safety::Series,
    whereabouts::Places,
};
use crate::{
    provisioning::{ALIASES, Area, Center, GROUPS, place_at},
    radio::{ADHOC_REACH, Radio},
    world::World,
};

/// So near to the moment at which an area changes by itself, either state is right.
const MOMENT: TimeDelta = TimeDelta::seconds(3);

type Verdict = Result<(), String>;

macro_rules! require {
    ($holds:expr, $($words:tt)*) => {
        if !$holds {
            return Err(format!($($words)*));
        }
    };
}

/// Whether something may be so, and whether it may not be. At least one is true.
#[derive(Debug, Clone, Copy)]
struct Maybe {
    yes: bool,
    no: bool,
}

impl Maybe {
    fn surely(is_so: bool) -> Self {
        Self { yes: is_so, no: !is_so }
    }

    fn and(self, other: Self) -> Self {
        Self { yes: self.yes && other.yes, no: self.no || other.no }
    }

    fn or(self, other: Self) -> Self {
        Self { yes: self.yes || other.yes, no: self.no && other.no }
    }

    fn allows(self, is_so: bool) -> bool {
        if is_so { self.yes } else { self.no }
    }

    fn is_before(now: Time, end: Time) -> Self {
        Self { yes: now < end + MOMENT, no: now > end - MOMENT }
    }
}

/// Whether any of the devices is within `reach` of a center that counts.
fn is_near(devices: &[Places], centers: &[(usize, Maybe)], reach: usize) -> Maybe {
    let at = |place: &Option<usize>| {
        let near =
            centers.iter().filter(|(center, _)| place.is_some_and(|place| place.abs_diff(*center) <= reach));
        near.fold(Maybe::surely(false), |found, (_, counts)| found.or(*counts))
    };
    let device = |places: &Places| Maybe {
        yes: places.iter().any(|place| at(place).yes),
        no: places.iter().any(|place| at(place).no),
    };
    devices.iter().map(device).fold(Maybe::surely(false), Maybe::or)
}

fn series_of(alert: &Value) -> Series {
    (text(alert, "group_uri").to_owned(), text(alert, "originator_uri").to_owned())
}

impl World {
    pub fn check_settled(&self) -> Verdict {
        require!(
            self.are_all_serving() && !(self.has_postgres_everywhere() && self.is_in_trouble()),
            "a node is not serving"
        );
        let record = &Record::of(self);
        self.check_alerts_on_record(record)?;
        self.check_aliases_on_record(record)?;
        self.check_anchors(record)?;
        for (at, radio) in
            self.radios.iter().enumerate().filter(|(_, radio)| self.provisioning.is_served(radio.user))
        {
            require!(radio.is_authorised, "{} has not been authorised", radio.client_id);
            self.check_holdings(record, at)?;
            let twins = self.at_same_address(at);
            let devices: Vec<Places> = twins.map(|twin| self.possible_places(twin)).collect();
            if !self.is_excused(at) {
                require!(
                    radio.beliefs.is_configured,
                    "{} has had no reporting configuration since it started",
                    radio.client_id
                );
                self.check_alerts_believed(record, radio, &devices)?;
                if !self.model.has_alerted_while_renamed(at, radio.started_at) {
                    self.check_own_alerts(record, radio)?;
                }
                self.check_areas_believed(record, radio, &devices)?;
            }
        }
        self.check_nodes(record)
    }

    /// The nodes owe nothing to a radio whose user was deleted, or for which they took a log-off
    /// while it was running. Nothing is asked of its beliefs until it has started afresh.
    fn is_excused(&self, at: usize) -> bool {
        let radio = &self.radios[at];
        let is_after_start = |moment: Duration| moment >= radio.started_at;
        let was_deleted = self.model.disturbances.iter().any(|&(found, at)| {
            found == Disturbance::User(radio.user) && is_after_start(self.model.known_by(at))
        });
        let twins = self.at_same_address(at);
        was_deleted
            || twins
                .flat_map(|twin| self.lapses(twin))
                .any(|lapse| lapse.is_log_off && is_after_start(lapse.until))
    }

    pub fn start_excused_radios_afresh(&mut self) {
        for at in 0..self.radios.len() {
            if self.is_excused(at) {
                self.reboot(at, Duration::from_secs(1));
            }
        }
    }

    fn check_nodes(&self, record: &Record) -> Verdict {
        for (at, process) in self.nodes.iter().filter_map(|node| node.process.as_ref()).enumerate() {
            let (status, outstanding) = (process.status(), record.outstanding.len());
            require!(
                status["outstanding_alerts"] == outstanding,
                "node{at} does not have the {outstanding} alerts on record: {status}"
            );
            require!(
                status["other_nodes"] == self.nodes.len() - 1,
                "node{at} does not know all the others: {status}"
            );
            require!(status["requests_in_flight"] == 0, "node{at} is still sending: {status}");
        }
        require!(!self.transactions.is_any_open(), "requests are still on their way");
        if self.has_postgres_everywhere() {
            require!(
                self.nodes.iter().all(|node| node.disk.0.borrow().journal.is_empty()),
                "a journal is not empty"
            );
            let doubts = record.postgres.all("doubts");
            require!(doubts.is_empty(), "a doubt is left: {}", doubts[0]);
        }
        Ok(())
    }

    /// No 200 was given for something that did not happen, and nothing happened unasked.
    fn check_alerts_on_record(&self, record: &Record) -> Verdict {
        for (user, group) in (0..self.mix.users).flat_map(|user| (0..GROUPS).map(move |group| (user, group)))
        {
            let is_it = |alert: &Value| {
                number(alert, "originator") == Some(user) && number(alert, "group") == Some(group)
            };
            let is_outstanding = record.outstanding.iter().any(is_it);
            let is_possible = if self.provisioning.groups[group].exists {
                self.model.may_alert_end(&record.postgres, user, group, is_outstanding)
            } else {
                !is_outstanding
            };
            require!(
                is_possible,
                "u{user}'s alert on g{group} is wrongly {}",
                if is_outstanding { "outstanding" } else { "not outstanding" }
            );
        }
        for (sent, group) in
            self.model.requests.iter().filter_map(|sent| Some((sent, sent.adhoc_group.as_ref()?)))
        {
            let is_outstanding =
                record.outstanding.iter().any(|alert| text(alert, "group_uri") == group.as_str());
            require!(
                self.model.may_adhoc_end(sent, group, is_outstanding),
                "u{}'s ad hoc alert {group} is outstanding: {is_outstanding}",
                sent.user
            );
        }
        for given in &self.model.orders {
            let outcome = record.postgres.get("orders", &given.id).unwrap_or_default()["outcome"].take();
            require!(!outcome.is_null() || !given.must_be_answered, "no node carried out {}", given.id);
            let is_done = outcome.get("Ok").is_some();
            if let (Order::CancelAlert { alert, .. }, true) = (&given.order, is_done) {
                require!(
                    record.outstanding.iter().all(|other| text(other, "id") != &**alert),
                    "{} was confirmed, but its alert stands",
                    given.id
                );
            }
        }
        Ok(())
    }

    fn check_aliases_on_record(&self, record: &Record) -> Verdict {
        for service in &self.mix.services {
            let holders: BTreeSet<_> = record
                .holders(ALIASES[1])
                .filter(|row| is_in(row, *service))
                .map(|row| text(row, "user"))
                .collect();
            require!(holders.len() <= 1, "the alias with one place is held by {holders:?}");
        }
        Ok(())
    }

    fn check_holdings(&self, record: &Record, at: usize) -> Verdict {
        let (radio, all) = (&self.radios[at], &self.provisioning);
        let name = &radio.client_id;
        for group in 0..GROUPS {
            let held_by = record.affiliated_at(radio, group);
            let is_held = held_by.contains(&&**name);
            // The operator's affiliation of an address with no known client ID serves its radio too.
            let is_held_by_address = held_by.contains(&radio.address.as_str());
            let is_possible = if all.is_member(radio.user, group) {
                let may_end =
                    |is_held| self.may_holding_end(&record.postgres, at, Holding::Group(group), is_held);
                may_end(is_held) || (is_held_by_address && may_end(true))
            } else {
                !is_held
            };
            require!(
                is_possible,
                "{name} is wrongly {}affiliated to g{group}",
                if is_held { "" } else { "not " }
            );
        }
        let is_held = record.holders(ALIASES[0]).any(|row| text(row, "client_id") == name);
        let may_hold = all.has_aliases && all.users[radio.user].may_hold_aliases;
        let is_possible = if may_hold {
            self.may_holding_end(&record.postgres, at, Holding::Alias, is_held)
        } else {
            !is_held
        };
        require!(is_possible, "{name} wrongly {} the alias", if is_held { "holds" } else { "lacks" });
        Ok(())
    }

    fn check_alerts_believed(&self, record: &Record, radio: &Radio, devices: &[Places]) -> Verdict {
        let (name, service) = (&radio.client_id, self.provisioning.users[radio.user].service);
        for series in radio.beliefs.alerts.keys() {
            let stands =
                record.outstanding.iter().any(|alert| is_in(alert, service) && series_of(alert) == *series);
            require!(stands, "{name} believes in the alert {series:?}, which has ended");
        }
        for alert in record
            .outstanding
            .iter()
            .filter(|alert| is_in(alert, service) && number(alert, "originator") != Some(radio.user))
        {
            let (series, fix) = (series_of(alert), &alert["location"]["fix"]);
            let heard = radio.beliefs.alerts.get(&series);
            let Some(group) = number(alert, "group") else {
                let center = place_at(fix["latitude"].as_f64().unwrap_or_default());
                let is_right =
                    is_near(devices, &[(center, Maybe::surely(true))], ADHOC_REACH).allows(heard.is_some());
                require!(
                    is_right,
                    "{name} at {devices:?} believes in the ad hoc alert {series:?} around {center}: {}",
                    heard.is_some()
                );
                continue;
            };
            let is_due = !record.affiliated_at(radio, group).is_empty();
            require!(heard.is_some() || !is_due, "{name} has not heard the alert {series:?}");
        }
        Ok(())
    }

    fn check_own_alerts(&self, record: &Record, radio: &Radio) -> Verdict {
        let (name, believed) =
            (&radio.client_id, radio.client.as_ref().map(|client| client.own_alerts()).unwrap_or_default());
        let own: Vec<&Value> = record
            .outstanding
            .iter()
            .filter(|alert| number(alert, "originator") == Some(radio.user) && !alert["group"].is_null())
            .collect();
        for group in believed {
            require!(
                own.iter().any(|alert| text(alert, "group_uri") == group.as_str()),
                "{name} believes in its own alert on {group}, which has ended"
            );
        }
        for alert in own.iter().filter(|alert| text(alert, "client_id") == name) {
            let Some(sent) = alert["location"]["fix"]["altitude_m"]
                .as_u64()
                .map(|request| &self.model.requests[request as usize])
            else {
                continue;
            };
            // A radio that restarts is reminded by a node that knows of the alert, under the identities that it had.
            let is_renamed =
                self.model.disturbances.iter().any(|(found, _)| *found == Disturbance::Identity(radio.user));
            let is_reminded = !is_renamed
                && sent
                    .executions
                    .iter()
                    .all(|execution| self.model.known_by(execution.at) < radio.started_at);
            let knows = believed.iter().any(|group| group.as_str() == text(alert, "group_uri"));
            require!(
                knows || !(sent.at >= radio.started_at || is_reminded),
                "{name} does not know that its alert on {} stands",
                alert["group_uri"]
            );
        }
        Ok(())
    }

    fn check_areas_believed(&self, record: &Record, radio: &Radio, devices: &[Places]) -> Verdict {
        let all = &self.provisioning;
        let kinds = [AreaKind::Group, AreaKind::EmergencyAlert];
        let present = kinds
            .into_iter()
            .flat_map(|kind| (0..GROUPS).map(move |group| (kind, all.group_id(group).to_string())));
        for key in present.chain(radio.beliefs.areas.iter().cloned()) {
            let areas = all
                .areas
                .iter()
                .flatten()
                .filter(|area| (area.kind, all.group_id(area.group).to_string()) == key);
            let is_inside = areas
                .map(|area| self.is_in_area(record, radio, devices, area))
                .fold(Maybe::surely(false), Maybe::or);
            let believes = radio.beliefs.areas.contains(&key);
            require!(
                is_inside.allows(believes),
                "{} at {devices:?} wrongly believes that it is {} {key:?}",
                radio.client_id,
                if believes { "in" } else { "outside" }
            );
        }
        Ok(())
    }

    fn is_in_area(&self, record: &Record, radio: &Radio, devices: &[Places], area: &Area) -> Maybe {
        let (now, service) = (self.time(), self.provisioning.users[radio.user].service);
        let holds_alias = record.holders(ALIASES[0]).any(|row| number(row, "user") == Some(radio.user));
        let has_emergency = record
            .outstanding
            .iter()
            .any(|alert| is_in(alert, service) && number(alert, "group") == Some(area.group));
        let is_center = area.center == Center::User(radio.user)
            || (area.center == Center::Holders && (holds_alias || has_lost_alias(record, radio.user)));
        let applies = self.provisioning.is_member(radio.user, area.group)
            && (holds_alias || !area.needs_alias)
            && (has_emergency || !area.needs_emergency)
            && !(is_center && area.kind == AreaKind::EmergencyAlert);
        let has_started = area.valid_from.map_or(Maybe::surely(true), |from| Maybe::is_before(from, now));
        let goes_on = area.valid_until.map_or(Maybe::surely(true), |until| Maybe::is_before(now, until));
        let mut is_there = is_near(devices, &self.centers(record, area), area.reach);
        // Only a position ends a stay. So a radio whose position was lost stays in an area that has moved on.
        let may_be_lost = |places: &Places| places.contains(&None) && places.len() > 1;
        is_there.yes |= !matches!(area.center, Center::Place(_)) && devices.iter().any(may_be_lost);
        Maybe::surely(applies).and(has_started).and(goes_on).and(is_there)
    }

    fn centers(&self, record: &Record, area: &Area) -> Vec<(usize, Maybe)> {
        let is_followed = |user: usize| match area.center {
            Center::Place(_) => false,
            Center::User(followed) => user == followed,
            Center::Holders if record.holders(ALIASES[0]).next().is_none() => has_lost_alias(record, user),
            Center::Holders => record.holders(ALIASES[0]).any(|row| number(row, "user") == Some(user)),
        };
        let mut centers = if let Center::Place(place) = area.center {
            vec![(place, Maybe::surely(true))]
        } else {
            Vec::new()
        };
        for anchor in record.anchors.iter().filter(|anchor| number(anchor, "user").is_some_and(is_followed)) {
            let lapse = area
                .lapse_after_s
                .map(|seconds| time(anchor, "received_at") + TimeDelta::seconds(seconds.into()));
            let counts = lapse.map_or(Maybe::surely(true), |lapse| Maybe::is_before(self.time(), lapse));
            centers.extend(places_of(anchor).into_iter().map(|place| (place, counts)));
        }
        centers
    }

    /// An area that follows a user is where the user last reported from.
    fn check_anchors(&self, record: &Record) -> Verdict {
        for area in self.provisioning.areas.iter().flatten() {
            let Center::User(user) = area.center else { continue };
            let radios = (0..self.radios.len()).filter(|&at| self.radios[at].user == user);
            let possible: Places = radios.flat_map(|at| self.possible_places(at)).collect();
            let anchor = record.anchors.iter().find(|anchor| number(anchor, "user") == Some(user));
            let place = anchor.map(|anchor| places_of(anchor)[0]);
            require!(
                possible.contains(&place) || !self.provisioning.is_served(user),
                "u{user} is followed to {place:?}, but is at {possible:?}"
            );
        }
        Ok(())
    }
}

fn has_lost_alias(record: &Record, user: usize) -> bool {
    let has_lost_it = |anchor: &Value| {
        anchor["lost_aliases"].as_array().is_some_and(|lost| lost.contains(&ALIASES[0].into()))
    };
    record.anchors.iter().any(|anchor| number(anchor, "user") == Some(user) && has_lost_it(anchor))
}

/// The device that was heard last comes first.
fn places_of(anchor: &Value) -> Vec<usize> {
    let others = anchor["other_devices"].as_array().into_iter().flatten().map(|point| &point[1]);
    std::iter::once(&anchor["latitude"]).chain(others).filter_map(Value::as_f64).map(place_at).collect()
}
