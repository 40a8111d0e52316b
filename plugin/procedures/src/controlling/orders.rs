//! Actions that an operator asks for through the API. One node carries each out.

use mcx_model::{Id, Order};
use mcx_wire::{FOREVER, Service, Time};
use serde::{Deserialize, Serialize};

use super::Controlling;
use crate::{
    alerts::new_alert,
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
            let outcome = Some(self.carry_out(id, &row.order).map_err(str::to_owned));
            let write = Write::put("orders", id.to_string(), &OrderRow { outcome, ..row }, self.step.stamp());
            self.step.effect(Effect::Store(write));
        }
    }

    fn known_user(&self, user: &Id, service: Service) -> Result<Entity, &'static str> {
        self.directory.users().get(user, service).ok_or(NO_USER)?;
        Ok(Entity::new(user, service))
    }

    fn carry_out(&mut self, id: &Id, order: &Order) -> Result<Option<Id>, &'static str> {
        match order {
            Order::RaiseAlert { service, group, originator } => {
                return self.raise_by_order(id, &self.known_user(originator, *service)?, group).map(Some);
            }
            Order::CancelAlert { alert } => self.cancel_by_order(alert),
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
                self.aliases
                    .deactivate(self.step, &user, Removal::Asked, |row| row.functional_alias == *alias);
            }
            Order::RequestLocation { service, user } => {
                let user = self.known_user(user, *service)?;
                let requests = location::poll(self.directory, self.clients, &user, id);
                if requests.is_empty() {
                    return Err(NOT_BOUND);
                }
                self.notices.queue_all(self.step, requests);
            }
        }
        Ok(None)
    }

    fn raise_by_order(&mut self, order: &Id, user: &Entity, group: &Id) -> Result<Id, &'static str> {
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
        if !definition.emergency_alerts || definition.preconfigured_group_use_only {
            return Err("the group takes no emergency alerts");
        }
        let profile = self.directory.users().of(user).ok_or(NO_USER)?;
        let alert = Alert {
            fingerprint: Some(order.to_string()),
            ..new_alert(self.step, user, profile, Some(group), &definition.group_id)
        };
        let id = alert.id.clone();
        self.raise(alert);
        Ok(id)
    }

    /// Ends the alert, and any earlier one that it would have superseded had its node known of it.
    fn cancel_by_order(&mut self, id: &Id) {
        let Some(alert) = self.alerts.get(id).filter(|alert| alert.is_outstanding()).cloned() else { return };
        self.cancel(&alert, Cancellation::default());
        // The operator has not seen any later alert, so that one stands.
        let until = alert.stamp().next();
        self.alerts.withdraw(self.step, &alert.entity(), alert.target(), until, Cancellation::default());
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
