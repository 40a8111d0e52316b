//! Who holds a functional alias (§9A.2.2.3.3).

use std::collections::VecDeque;

use mcx_model::Id;
use mcx_wire::{FOREVER, Service, Time, Uri};

use crate::{
    Map, Set,
    clients::distinct,
    directory::Directory,
    effect::{Effect, EventKind},
    records::{Activation, Client, Entity, Filed, Update, Version},
    step::Step,
    table::{Origin, Removal, Table},
};

/// The most activations of one user in one service, over all clients.
const MAX_ACTIVATIONS: usize = 2000;

pub(crate) struct AliasRequest<'a> {
    pub(crate) client: &'a Client,
    pub(crate) client_id: &'a str,
    pub(crate) alias: &'a Id,
    pub(crate) take_over: bool,
    pub(crate) may_take_over: bool,
    pub(crate) expires: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum AliasRefusal {
    Forbidden,
    /// The limit is reached, and the same request with `take-over` would succeed.
    TakeOverPossible,
}

#[derive(Debug, Default)]
pub(crate) struct Aliases {
    activations: Table<Activation>,
    /// Users and aliases with an activation that Postgres has yet to rule on, oldest first.
    unsettled: VecDeque<Entity>,
    /// For each alias, the clients in its areas who could not have it, and get it when a place is free.
    waiting: Map<Id, Set<Client>>,
}

impl Aliases {
    pub(crate) fn table(&self) -> &Table<Activation> {
        &self.activations
    }

    pub(crate) fn active(&self, directory: &Directory, user: &Entity) -> Vec<Uri> {
        let held =
            self.activations.of(user).iter().filter(|row| directory.may_hold(user, &row.functional_alias));
        distinct(
            held.filter_map(|row| Some(&directory.aliases().get(&row.functional_alias, user.service)?.uri)),
        )
    }

    pub(crate) fn holds(&self, user: &Entity, alias: &Id) -> bool {
        self.activations.of(user).iter().any(|row| row.functional_alias == *alias)
    }

    /// The users who hold an alias, oldest first.
    fn holders(&self, service: Service, alias: &str) -> Vec<Entity> {
        let mut rows: Vec<&Activation> = self.activations.about(service, alias).collect();
        rows.sort_by_key(|row| (row.since, &row.user));
        let mut seen = Set::default();
        rows.into_iter().filter(|row| seen.insert(&row.user)).map(Filed::entity).collect()
    }

    pub(crate) fn activate(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        request: &AliasRequest<'_>,
    ) -> Result<(), AliasRefusal> {
        let (Client { user, address }, alias) = (request.client, request.alias);
        if !directory.may_hold(user, alias) || self.activations.of(user).len() >= MAX_ACTIVATIONS {
            return Err(AliasRefusal::Forbidden);
        }
        if !self.holds(user, alias) {
            self.make_room(step, directory, request)?;
        }
        let is_it = |row: &&Activation| row.functional_alias == *alias && row.client_id == request.client_id;
        let held = self.activations.of(user).iter().find(is_it);
        let (held_since, by_area) = (held.map(|held| held.since), held.and_then(|held| held.by_area));
        let since = held_since.unwrap_or(step.time());
        let activation = Activation {
            user: user.id.clone(),
            service: user.service,
            functional_alias: alias.clone(),
            client_id: request.client_id.into(),
            address: address.clone(),
            by_area,
            since,
            expires_at: step.expiry(since, if by_area.is_some() { FOREVER } else { request.expires }),
            written_at: Version::default(),
        };
        self.activations.affirm(step, activation);
        if held_since.is_none() {
            step.emit(EventKind::AliasActivated, user, |event| event.functional_alias = Some(alias.clone()));
            // Another node may have given the last place away in the same instant. Postgres keeps
            // the first to commit, and nobody is told before it has.
            for waiting in [user.clone(), Entity::new(alias, user.service)] {
                self.unsettled.push_back(waiting);
                step.effect(Effect::Settle);
            }
        }
        Ok(())
    }

    /// Gives the client the aliases of the areas that it is in, and ends those of the areas that it has left.
    /// Entering displaces no holder.
    pub(crate) fn follow_areas(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        client: &Client,
        client_id: &str,
        wanted: &[&Id],
    ) {
        let is_here = |row: &Activation| row.address == client.address;
        self.deactivate(step, &client.user, Removal::Asked, |row| {
            is_here(row) && row.by_area.is_some() && !wanted.contains(&&row.functional_alias)
        });
        self.stop_waiting(client, wanted);
        for &alias in wanted {
            let is_it = |row: &Activation| is_here(row) && row.functional_alias == *alias;
            let request = AliasRequest {
                client,
                client_id,
                alias,
                take_over: false,
                may_take_over: false,
                expires: FOREVER,
            };
            let has_it = self.activations.of(&client.user).iter().any(is_it)
                || self.activate(step, directory, &request).is_ok();
            if has_it {
                self.waiting.get_mut(alias).map(|waiting| waiting.remove(client));
            } else if self.waiting.entry(alias.clone()).or_default().insert(client.clone()) {
                step.emit(EventKind::AliasRefused, &client.user, |event| {
                    event.functional_alias = Some(alias.clone());
                    event.reason = Some(
                        "the user is in the alias's area, but the alias has reached max_activations".into(),
                    );
                });
            }
            for row in self.activations.select(&client.user, |row| is_it(row) && row.by_area.is_none()) {
                let expires_at = step.expiry(row.since, FOREVER);
                self.activations.put(step, Activation { by_area: Some(true), expires_at, ..row });
            }
        }
    }

    /// The client waits for no alias but those that are still `wanted`.
    pub(crate) fn stop_waiting(&mut self, client: &Client, wanted: &[&Id]) {
        self.waiting.retain(|alias, clients| {
            if !wanted.contains(&alias) {
                clients.remove(client);
            }
            !clients.is_empty()
        });
    }

    pub(crate) fn waiting_for(&self, alias: &Id) -> impl Iterator<Item = Entity> {
        self.waiting.get(alias).into_iter().flatten().map(|client| client.user.clone())
    }

    /// Checks the alias's limit for a new holder. A take-over displaces the oldest one.
    fn make_room(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        request: &AliasRequest<'_>,
    ) -> Result<(), AliasRefusal> {
        let (service, alias) = (request.client.user.service, request.alias);
        let definition = directory.aliases().get(alias, service).ok_or(AliasRefusal::Forbidden)?;
        let may_take_over = definition.allow_takeover && request.may_take_over;
        if request.take_over && !may_take_over {
            return Err(AliasRefusal::Forbidden);
        }
        let Some(limit) = definition.max_activations else { return Ok(()) };
        let holders = self.holders(service, alias);
        if holders.len() < limit as usize {
            return Ok(());
        }
        if !request.take_over {
            return Err(if may_take_over { AliasRefusal::TakeOverPossible } else { AliasRefusal::Forbidden });
        }
        self.deactivate(step, &holders[0], Removal::Asked, |row| row.functional_alias == *alias);
        Ok(())
    }

    /// Ends the user's activations that `test` picks, and gives their aliases.
    pub(crate) fn deactivate(
        &mut self,
        step: &mut Step,
        user: &Entity,
        removal: Removal,
        test: impl Fn(&Activation) -> bool,
    ) -> Vec<Id> {
        let ended = self.activations.select(user, test);
        for row in &ended {
            self.activations.remove(step, row, removal);
            let alias = row.functional_alias.clone();
            step.emit(EventKind::AliasDeactivated, user, |event| event.functional_alias = Some(alias));
        }
        ended.into_iter().map(|row| row.functional_alias).collect()
    }

    /// A client has refreshed what its activations depend on, perhaps at a new address or with a new expiry.
    pub(crate) fn refresh(
        &mut self,
        step: &mut Step,
        client: &Client,
        client_id: &str,
        expires_at: Option<Time>,
    ) {
        for row in self.activations.select(&client.user, |row| row.client_id == client_id) {
            let expires_at = expires_at.filter(|_| row.by_area.is_none()).unwrap_or(row.expires_at);
            self.activations.affirm(step, Activation { address: client.address.clone(), expires_at, ..row });
        }
    }

    pub(crate) fn renumber(&mut self, step: &mut Step, client: &Client, address: &Uri) {
        for row in self.activations.select(&client.user, |row| row.address == client.address) {
            self.activations.put(step, Activation { address: address.clone(), ..row });
        }
    }

    /// Ends those that have expired, or that the provisioning no longer allows.
    pub(crate) fn prune(&mut self, step: &mut Step, directory: &Directory, user: &Entity) {
        for row in self.activations.of(user).to_vec() {
            let is_allowed =
                directory.may_hold(user, &row.functional_alias) && self.is_within_limit(directory, &row);
            if (!is_allowed && step.may_judge(user, row.stamp())) || step.has_come(user, row.expires_at) {
                self.deactivate(step, user, Removal::Lapsed, |other| *other == row);
            }
        }
    }

    /// When an operator lowers the limit, the newest holders go.
    fn is_within_limit(&self, directory: &Directory, activation: &Activation) -> bool {
        let (service, alias) = (activation.service, &activation.functional_alias);
        let Some(limit) = directory.aliases().get(alias, service).and_then(|alias| alias.max_activations)
        else {
            return true;
        };
        let is_over_limit = self.activations.entities_about(service, alias).nth(limit as usize).is_some();
        !is_over_limit
            || self
                .holders(service, alias)
                .iter()
                .take(limit as usize)
                .any(|holder| holder.id == activation.user)
    }

    pub(crate) fn is_settled(&self, entity: &Entity) -> bool {
        !self.unsettled.contains(entity)
    }

    /// Postgres has ruled on the oldest activation. Gives whose it was.
    pub(crate) fn settle(&mut self) -> Option<Entity> {
        self.unsettled.pop_front()
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<Activation>, origin: Origin) -> bool {
        self.activations.apply(step, update, origin)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::{client, directory, id};

    #[test]
    fn a_full_alias_is_had_only_by_a_take_over_with_the_right_to_it() {
        let (aliases, step, directory) =
            (&mut Aliases::default(), &mut Step::for_test(), &directory(json!({})));
        let (ann, bob, alias) = (&client("ann"), &client("bob"), &id("driver"));
        let plain = |client| AliasRequest {
            client,
            client_id: "cab",
            alias,
            take_over: false,
            may_take_over: false,
            expires: 60,
        };
        for (request, outcome, holder) in [
            (plain(ann), Ok(()), ann),
            (plain(bob), Err(AliasRefusal::Forbidden), ann),
            (AliasRequest { take_over: true, ..plain(bob) }, Err(AliasRefusal::Forbidden), ann),
            (AliasRequest { may_take_over: true, ..plain(bob) }, Err(AliasRefusal::TakeOverPossible), ann),
            (AliasRequest { take_over: true, may_take_over: true, ..plain(bob) }, Ok(()), bob),
        ] {
            assert_eq!(aliases.activate(step, directory, &request), outcome);
            assert_eq!(aliases.holders(Service::Mcptt, alias), std::slice::from_ref(&holder.user));
        }
    }
}
