//! Actions that an operator asks for through the API. One node carries each out.

use mcx_model::{Id, Order};
use mcx_wire::{FOREVER, Service, Time};
use serde::{Deserialize, Serialize};

use crate::{
    Effect, Server, Write,
    state::{Party, alerts::Cancellation},
};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct OrderRow {
    order: Order,
    expires_at: Time,
    /// The id of what was made, if anything, or why it was refused.
    outcome: Option<Result<Option<Id>, String>>,
}

impl Server {
    pub(crate) fn take_order(&mut self, id: &Id, row: Option<OrderRow>) {
        if let Some(row) = row.filter(|row| row.outcome.is_none() && self.is_mine(None, id)) {
            let outcome = Some(self.carry_out(&row.order).map_err(str::to_owned));
            self.effects.push(Effect::Store(Write::put(
                "orders",
                id.to_string(),
                &OrderRow { outcome, ..row },
            )));
        }
    }

    fn known_user(&self, user: &Id, service: Service) -> Result<Party, &'static str> {
        self.directory
            .users
            .get(user, service)
            .map(|_| Party::new(user, service))
            .ok_or("the user does not exist in this service")
    }

    fn carry_out(&mut self, order: &Order) -> Result<Option<Id>, &'static str> {
        match order {
            Order::RaiseAlert { service, group, originator } => {
                let party = self.known_user(originator, *service)?;
                let definition = self
                    .directory
                    .groups
                    .get(group, *service)
                    .ok_or("the group does not exist in this service")?;
                let (_, definition) = self
                    .own_group(&definition.group_id, *service)
                    .ok_or("another server controls the group")?;
                let user = self
                    .directory
                    .users
                    .of(&party)
                    .filter(|_| definition.emergency_alerts && !definition.preconfigured_group_use_only);
                let user = user.ok_or("the group takes no emergency alerts")?.clone();
                let alert = self.new_alert(&party, &user, Some(group), &definition.group_id);
                let id = alert.id.clone();
                self.raise_alert(alert);
                return Ok(Some(id));
            }
            Order::CancelAlert { alert } => {
                if let Some(alert) = self.alerts.get(alert).filter(|alert| alert.is_outstanding()).cloned() {
                    self.cancel_alert(&alert, Cancellation::default(), None);
                }
            }
            Order::Affiliate { service, user, group } => {
                self.affiliate_all(&self.known_user(user, *service)?, group)?
            }
            Order::Deaffiliate { service, user, group } => {
                for affiliation in
                    self.tables.affiliations.select(&Party::new(user, *service), |row| row.group == *group)
                {
                    self.leave(affiliation);
                }
            }
            Order::DeactivateAlias { service, user, alias } => {
                for activation in self
                    .tables
                    .activations
                    .select(&Party::new(user, *service), |row| row.functional_alias == *alias)
                {
                    self.deactivate(&activation);
                }
            }
            Order::RequestLocation { service, user } => {
                let request_id = self.new_id();
                self.poll(&self.known_user(user, *service)?, &request_id).then_some(()).ok_or(NOT_BOUND)?;
            }
        }
        Ok(None)
    }

    /// A mandatory affiliation of every client of the user.
    fn affiliate_all(&mut self, party: &Party, group: &Id) -> Result<(), &'static str> {
        let addresses = self.bound_addresses(party);
        let checks = [
            (!addresses.is_empty(), NOT_BOUND),
            (self.may_affiliate(party, group), "the user is no member of the group in this service"),
            (self.has_room_for(party, Some(group)), "the user has reached max_affiliations"),
        ];
        checks.into_iter().try_for_each(|(holds, why)| holds.then_some(()).ok_or(why))?;
        for client in addresses.iter().map(|address| party.at(address)) {
            let client_id = self.client_id_of(&client).unwrap_or_else(|| client.address.to_string());
            self.join(&client, &client_id, group, FOREVER);
        }
        Ok(())
    }
}

const NOT_BOUND: &str = "the user has no public_id and no authorised client";
