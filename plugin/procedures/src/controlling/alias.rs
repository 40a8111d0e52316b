//! Who holds a functional alias (§9A.2.2.3.3).

use mcx_model::Id;
use mcx_wire::{Service, Uri};

use crate::{
    Effect, EventKind, Server,
    participating::distinct,
    state::{Client, Party, records::Activation, table::Filed},
};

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

impl Server {
    pub(crate) fn activate(&mut self, request: &AliasRequest<'_>) -> Result<(), AliasRefusal> {
        let (Client { party, address }, alias) = (request.client, request.alias);
        let definition = self
            .directory
            .aliases
            .get(alias, party.service)
            .filter(|_| self.directory.may_hold(party, alias));
        let definition = definition.ok_or(AliasRefusal::Forbidden)?;
        let may_take_over = definition.allow_takeover && request.may_take_over;
        if !self.tables.activations.of(party).iter().any(|row| row.functional_alias == *alias) {
            if request.take_over && !may_take_over {
                return Err(AliasRefusal::Forbidden);
            }
            let holders = definition.max_activations.map(|limit| (self.holders(party.service, alias), limit));
            if let Some((holders, _)) = holders.filter(|(holders, limit)| holders.len() >= *limit as usize) {
                if !request.take_over {
                    return Err(if may_take_over {
                        AliasRefusal::TakeOverPossible
                    } else {
                        AliasRefusal::Forbidden
                    });
                }
                for displaced in
                    self.tables.activations.select(&holders[0], |row| row.functional_alias == *alias)
                {
                    self.deactivate(&displaced);
                }
            }
        }
        let held = self
            .tables
            .activations
            .of(party)
            .iter()
            .find(|row| row.functional_alias == *alias && row.client_id == request.client_id);
        let (is_new, since) = (held.is_none(), held.map_or(self.now, |held| held.since));
        self.put(Activation {
            user: party.id.clone(),
            service: party.service,
            functional_alias: alias.clone(),
            client_id: request.client_id.to_owned(),
            address: address.clone(),
            since,
            expires_at: self.expiry(since, request.expires),
        });
        if is_new {
            self.emit(EventKind::AliasActivated, party, |event| event.functional_alias = Some(alias.clone()));
            // Another node may have given the last place away in the same instant. Postgres keeps
            // the first to commit, and nobody is told before it has.
            for waiting in [party.clone(), Party::new(alias, party.service)] {
                self.unsettled.push_back(waiting);
                self.effects.push(Effect::Settle);
            }
        }
        Ok(())
    }

    pub(crate) fn deactivate(&mut self, activation: &Activation) {
        self.delete(activation);
        let alias = activation.functional_alias.clone();
        self.emit(EventKind::AliasDeactivated, &activation.party(), |event| {
            event.functional_alias = Some(alias)
        });
    }

    /// The users who hold an alias, oldest first.
    fn holders(&self, service: Service, alias: &str) -> Vec<Party> {
        let mut rows: Vec<&Activation> = self.tables.activations.about(service, alias).collect();
        rows.sort_by_key(|row| (row.since, &row.user));
        let mut seen = crate::Set::default();
        rows.into_iter().filter(|row| seen.insert(&row.user)).map(Filed::party).collect()
    }

    /// When an operator lowers the limit, the newest holders go.
    pub(crate) fn is_within_limit(&self, activation: &Activation) -> bool {
        let (service, alias) = (activation.service, &activation.functional_alias);
        let limit = self.directory.aliases.get(alias, service).and_then(|alias| alias.max_activations);
        limit.is_none_or(|limit| {
            self.tables.activations.parties_about(service, alias).nth(limit as usize).is_none()
                || self
                    .holders(service, alias)
                    .iter()
                    .take(limit as usize)
                    .any(|holder| holder.id == activation.user)
        })
    }

    pub(crate) fn active_aliases(&self, party: &Party) -> Vec<Uri> {
        let held = self
            .tables
            .activations
            .of(party)
            .iter()
            .filter(|row| self.directory.may_hold(party, &row.functional_alias));
        distinct(
            held.filter_map(|row| {
                Some(&self.directory.aliases.get(&row.functional_alias, party.service)?.uri)
            }),
        )
    }
}
