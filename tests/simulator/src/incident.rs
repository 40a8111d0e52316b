//! A third story: an ad hoc alert is raised under an alert rule, and a controller widens it, narrows it, adds
//! recipients and ends it while nodes crash. After each act, exactly those whom it addresses must know of it.

use std::{collections::BTreeSet, time::Duration};

use mcx_model::{AlertDetails, Order};
use mcx_wire::location::Fix;
use serde_json::json;

use crate::{
    Summary,
    provisioning::{LONGITUDE, PLACES, latitude, radius_m},
    world::{CHECK_INTERVAL, LONGEST_SETTLING, Round, World, note},
};

const ACTS: usize = 5;
/// The user who raises the alert, and the rule's fixed participant.
const RAISER: usize = 0;
const CONTROLLER: usize = 1;
/// By then an order has been carried out, or has expired.
const ORDER_PATIENCE: Duration = Duration::from_secs(10);
const ORDER_ATTEMPTS: usize = 10;

/// Whom the alert is for, as the story knows it.
struct Addressed {
    /// Each user's.
    places: Vec<usize>,
    /// How many places on each side of the raiser's.
    reach: usize,
    added: BTreeSet<usize>,
}

impl Addressed {
    fn users(&self) -> BTreeSet<usize> {
        let is_near = |user: &usize| self.places[*user].abs_diff(self.places[RAISER]) <= self.reach;
        let near = (0..self.places.len()).filter(is_near);
        near.chain(self.added.iter().copied()).chain([CONTROLLER]).filter(|user| *user != RAISER).collect()
    }
}

fn fix_at(place: usize) -> Fix {
    Fix { latitude: latitude(place), longitude: LONGITUDE, ..Fix::default() }
}

impl World {
    pub fn play_incident(&mut self) -> Result<Summary, String> {
        let places = (0..self.mix.users).map(|_| self.rng.usize(..PLACES)).collect();
        let mut addressed = Addressed { places, reach: self.rng.usize(..3), added: BTreeSet::new() };
        self.set_the_scene(&addressed)?;
        self.press_the_button(addressed.places[RAISER]);
        self.await_hearers(&addressed.users())?;
        let alert = self.postgres.all("alerts").pop().ok_or("no alert is stored")?;
        let id = alert["id"].as_str().ok_or("the alert has no id")?;
        let mut scope = None;
        for _ in 0..ACTS {
            if self.rng.u8(..3) == 0 {
                addressed.added.insert(self.rng.usize(RAISER + 1..self.mix.users));
            } else {
                addressed.reach = self.rng.usize(..PLACES);
                scope = Some(format!("radius:{} | user:u{CONTROLLER}", radius_m(addressed.reach)));
            }
            self.perhaps_strike()?;
            let recipients: Vec<_> = addressed.added.iter().map(|user| format!("u{user}")).collect();
            note!(self, "== the controller makes it {scope:?}, with {recipients:?}");
            self.postgres.provision(
                "alert_amendments",
                id,
                Some(json!({"alert": id, "scope": scope, "recipients": recipients})),
            );
            self.summary.edits += 1;
            self.notify_nodes(None);
            self.perhaps_strike()?;
            self.await_hearers(&addressed.users())?;
        }
        self.end_alert(id)?;
        self.await_hearers(&BTreeSet::new())?;
        Ok(Summary { simulated_s: self.now.as_secs(), ..self.summary })
    }

    /// Each user has one radio, which has the user's number, and all use one service.
    fn set_the_scene(&mut self, addressed: &Addressed) -> Result<(), String> {
        let service = self.provisioning.users[RAISER].service;
        self.provisioning.users.iter_mut().for_each(|user| user.service = service);
        self.provisioning.areas.fill(None);
        self.provisioning.store(&mut self.postgres);
        self.radios.retain(|radio| radio.client_id.ends_with("-0"));
        self.radios.iter_mut().for_each(|radio| radio.has_twin = false);
        let rule = json!({"fallback": self.rng.bool(), "radius_m": radius_m(addressed.reach), "participants": [format!("u{CONTROLLER}")]});
        note!(self, "== the rule is {rule}, and the users are at {:?}", addressed.places);
        self.postgres.provision("alert_rules", "r", Some(rule));
        (0..self.nodes.len()).for_each(|node| self.start_node(node));
        self.run_until(Duration::from_secs(3))?;
        (0..self.radios.len()).for_each(|radio| self.boot(radio));
        self.run_until(self.now + Duration::from_secs(30))?;
        for (radio, place) in addressed.places.iter().enumerate() {
            self.report(radio, Fix { time: Some(self.time()), ..fix_at(*place) });
        }
        self.run_until(self.now + CHECK_INTERVAL)
    }

    /// On the radio, or through the API.
    fn press_the_button(&mut self, place: usize) {
        if self.rng.bool() {
            // The client refuses what its profile does not allow, which is nothing here.
            let _ = self.radios[RAISER].client.as_mut().map(|client| client.adhoc_alert(""));
            return self.send_requests(RAISER);
        }
        let order = Order::RaiseAlertByCriteria {
            service: self.provisioning.users[RAISER].service,
            criteria: String::new(),
            originator: format!("u{RAISER}").parse().expect("it is an id"),
            details: AlertDetails { fix: Some(fix_at(place)), ..AlertDetails::default() },
        };
        self.order_now(order);
    }

    fn order_now(&mut self, order: Order) {
        self.give_order(order, Round::Turmoil);
        self.summary.edits += 1;
        self.notify_nodes(None);
    }

    /// Within a moment of an act, before or after.
    fn perhaps_strike(&mut self) -> Result<(), String> {
        let moment = self.now + Duration::from_millis(self.rng.u64(..200));
        self.run_until(moment)?;
        if self.rng.u8(..3) == 0 {
            let radio = self.rng.usize(..self.radios.len());
            self.strike_a_node(radio);
        }
        Ok(())
    }

    /// A controller whose action is not confirmed tries again.
    fn end_alert(&mut self, id: &str) -> Result<(), String> {
        for _ in 0..ORDER_ATTEMPTS {
            let (alert, by) = (id.parse().expect("it is an id"), format!("u{CONTROLLER}").parse().ok());
            self.order_now(Order::CancelAlert { alert, actor: Some("token:desk".into()), by });
            self.perhaps_strike()?;
            self.run_until(self.now + ORDER_PATIENCE)?;
            if self.postgres.get("alerts", id).is_some_and(|alert| !alert["ended_at"].is_null()) {
                return Ok(());
            }
        }
        Err("the controller cannot end the alert".into())
    }

    /// Waits until exactly these users know of the alert, at two checks in a row.
    fn await_hearers(&mut self, expected: &BTreeSet<usize>) -> Result<(), String> {
        let (deadline, mut was_right) = (self.now + LONGEST_SETTLING, false);
        loop {
            self.run_until(self.now + CHECK_INTERVAL)?;
            let knowing = self.radios.iter().filter(|radio| !radio.beliefs.alerts.is_empty());
            let found: BTreeSet<usize> = knowing.map(|radio| radio.user).collect();
            match found == *expected {
                true if was_right => return Ok(()),
                false if self.now >= deadline => {
                    return Err(format!("the users {found:?} know of the alert, and {expected:?} should"));
                }
                is_right => was_right = is_right,
            }
        }
    }
}
