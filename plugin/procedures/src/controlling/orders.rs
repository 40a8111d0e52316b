//! Actions that an operator asks for through the API. One node carries each out.

use mcx_model::{AlertDetails, Id, Order};
use mcx_wire::{FOREVER, Service, Time, Uri, location::Report};
use serde::{Deserialize, Serialize};

use super::{Controlling, adhoc::TOO_MANY};
use crate::{
    addressing::{Addressing, Wish},
    alerts::{adhoc_group, new_alert},
    effect::{Effect, Write},
    location,
    messages::AffiliationRequest,
    records::{Alert, Cancellation, Entity, Filed},
    table::Removal,
};

const NO_USER: &str = "the user does not exist in this service";
const NOT_BOUND: &str = "the user has no public_id and no authorised client";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OrderRow {
    order: Order,
    expires_at: Time,
    /// The id of what was made, if anything, or why it was refused.
    outcome: Option<Result<Option<Id>, String>>,
}

impl Controlling<'_> {
    pub(crate) fn take_order(&mut self, id: &Id, row: OrderRow) {
        if row.outcome.is_none() && self.cluster.takes_order(id) {
            let outcome = Some(self.carry_out(id, &row.order));
            let write = Write::put("orders", id.to_string(), &OrderRow { outcome, ..row }, self.step.stamp());
            self.step.effect(Effect::Store(write));
        }
    }

    fn known_user(&self, user: &Id, service: Service) -> Result<Entity, &'static str> {
        self.directory.users().get(user, service).ok_or(NO_USER)?;
        Ok(Entity::new(user, service))
    }

    fn carry_out(&mut self, id: &Id, order: &Order) -> Result<Option<Id>, String> {
        match order {
            Order::RaiseAlert { service, group, originator, details } => {
                let user = self.known_user(originator, *service)?;
                return Ok(Some(self.raise_by_order(id, &user, group, details)?));
            }
            Order::RaiseAlertByCriteria { service, criteria, originator, details } => {
                let user = self.known_user(originator, *service)?;
                return self.raise_adhoc_by_order(id, &user, criteria, details).map(Some);
            }
            Order::CancelAlert { alert, actor, by } => {
                self.cancel_by_order(alert, actor.clone(), by.as_ref())
            }
            Order::Affiliate { service, user, group } => {
                self.affiliate_all(&self.known_user(user, *service)?, group)?
            }
            Order::Deaffiliate { service, user, group } => {
                let user = Entity::new(user, *service);
                self.affiliations
                    .leave(self.step, self.directory, &user, Removal::Asked, |row| row.group == *group);
            }
            Order::DeactivateAlias { service, user, alias } => {
                let user = Entity::new(user, *service);
                let held = self.aliases.table().of(&user);
                if held.iter().any(|row| row.functional_alias == *alias && row.by_area.is_some()) {
                    return Err(
                        "the user is in an area that gives the alias, and would get it again at once".into(),
                    );
                }
                self.aliases
                    .deactivate(self.step, &user, Removal::Asked, |row| row.functional_alias == *alias);
            }
            Order::RequestLocation { service, user } => {
                let user = self.known_user(user, *service)?;
                let requests = location::poll(self.directory, self.clients, &user, id);
                if requests.is_empty() {
                    return Err(NOT_BOUND.into());
                }
                self.notices.queue_all(self.step, requests);
            }
        }
        Ok(None)
    }

    fn raise_by_order(
        &mut self,
        order: &Id,
        user: &Entity,
        group: &Id,
        details: &AlertDetails,
    ) -> Result<Id, &'static str> {
        // Another node may have carried the order out too.
        if let Some(same) = self.alerts.made_by(user, order) {
            return Ok(same.id.clone());
        }
        let definition = self
            .directory
            .groups()
            .get(group, user.service)
            .ok_or("the group does not exist in this service")?;
        if !self.directory.controls(&Entity::new(group, user.service)) {
            return Err("another server controls the group");
        }
        if definition.disabled {
            return Err("the group is disabled");
        }
        if !definition.takes_alerts(user.service) {
            return Err("the group takes no emergency alerts");
        }
        let mut alert = self.alert_by_order(order, user, Some(group), &definition.group_id, details)?;
        // What the user's own radio has said of its place and role is not lost.
        if let Some(own) = self.alerts.current(user.service, &alert.series()) {
            alert.location = own
                .location
                .clone()
                .filter(|_| own.address.is_some() || details.fix.is_none())
                .or(alert.location);
            alert.functional_alias.clone_from(&own.functional_alias);
        }
        let id = alert.id.clone();
        self.raise(alert);
        Ok(id)
    }

    /// It stands even if nobody matches yet, for those who come later.
    fn raise_adhoc_by_order(
        &mut self,
        order: &Id,
        user: &Entity,
        criteria: &str,
        details: &AlertDetails,
    ) -> Result<Id, String> {
        if let Some(same) = self.alerts.made_by(user, order) {
            return Ok(same.id.clone());
        }
        if self.has_too_many_adhoc() {
            return Err(TOO_MANY.into());
        }
        let group = adhoc_group(user, order, self.directory.controlling_psi().host())
            .ok_or("no group can be made")?;
        let mut alert = self.alert_by_order(order, user, None, &group, details)?;
        let wish = Wish { service: user.service, criteria, fix: details.fix, serving_cell: None };
        let addressing = Addressing::new(self.situation(), wish);
        if let Some(why) = addressing.fault {
            return Err(format!("criteria: {why}"));
        }
        alert.criteria = Some(criteria.to_owned()).filter(|criteria| !criteria.is_empty());
        alert.set_scope(addressing.text(), addressing.rules);
        let id = alert.id.clone();
        self.raise(alert);
        Ok(id)
    }

    fn alert_by_order(
        &mut self,
        order: &Id,
        user: &Entity,
        group: Option<&Id>,
        group_uri: &Uri,
        details: &AlertDetails,
    ) -> Result<Alert, &'static str> {
        let profile = self.directory.users().of(user).ok_or(NO_USER)?;
        Ok(Alert {
            fingerprint: Some(order.to_string()),
            raised_by: details.actor.clone(),
            additional_information: details.text.clone(),
            location: details
                .fix
                .map(|fix| Report { emergency: true, fix: Some(fix), ..Report::default() }.relayed()),
            ..new_alert(self.step, user, profile, group, group_uri)
        })
    }

    /// Ends the alert, and any earlier one that it would have superseded had its node known of it.
    fn cancel_by_order(&mut self, id: &Id, actor: Option<String>, by: Option<&Id>) {
        let Some(alert) = self.alerts.get(id).filter(|alert| alert.is_outstanding()).cloned() else { return };
        let by_uri = by.and_then(|by| Some(self.directory.users().get(by, alert.service)?.mc_id.clone()));
        let cancellation = Cancellation { actor, ..Cancellation::default() };
        self.cancel(
            &alert,
            Cancellation { by: by.cloned(), by_uri, names_originator: true, ..cancellation.clone() },
        );
        // The operator has not seen any later alert, so that one stands.
        let until = alert.stamp().next();
        self.alerts.withdraw(self.step, &alert.entity(), alert.target(), until, cancellation);
    }

    /// A mandatory affiliation of every client of the user.
    fn affiliate_all(&mut self, user: &Entity, group: &Id) -> Result<(), &'static str> {
        let addresses = self.clients.bound_addresses(self.directory, user);
        if addresses.is_empty() {
            return Err(NOT_BOUND);
        }
        if !self.directory.may_affiliate(user, group) {
            return Err("the user is no member of the group in this service");
        }
        if !self.affiliations.has_room_for(self.directory, user, Some(group)) {
            return Err("the user has reached max_affiliations");
        }
        for client in addresses.iter().map(|address| user.at(address)) {
            let client_id = self
                .affiliations
                .client_id_of(self.clients, &client)
                .unwrap_or_else(|| client.address.to_string());
            self.affiliations.join(
                self.step,
                self.directory,
                AffiliationRequest { client: &client, client_id: &client_id, group, expires: FOREVER },
            );
        }
        Ok(())
    }
}
