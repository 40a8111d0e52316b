//! A client's PUBLISH of its affiliations (§9.2.2.2.3) or functional aliases (§9A.2.2.2.3).

use mcx_model::{Id, Permission};
use mcx_wire::{
    Error, FOREVER, Outgoing, Refusal, Response, Service, Uri,
    body::digest,
    info::{ALIAS_STATUS, Info},
    pidf::{Entry, Presence, Topic, Tuple},
    request::Publish,
};

use super::{Originator, Statement, authorisation::no_body};
use crate::{
    Server,
    controlling::{AliasRefusal, AliasRequest},
    courier::Purpose,
    state::{
        Client, Party,
        records::{Activation, Affiliation, Publication, Published, Status},
        table::Filed,
    },
};

/// The most affiliations, and the most activations, of one user in one service over all clients.
pub(crate) const MAX_HOLDINGS: usize = 2000;

impl Server {
    pub(super) fn publish_presence(
        &mut self,
        from: &Originator,
        info: &Info,
        publish: &Publish,
    ) -> Result<Response, Refusal> {
        let service = from.party().service;
        let matched = self.matched(service, std::slice::from_ref(&from.client.address), publish)?;
        let kind = match (&publish.presence, &matched) {
            (Some(presence), _) if presence.topic == Topic::Alias => Published::Aliases,
            (None, Some(found)) if found.kind == Published::Settings => {
                return Err(Refusal::UnknownEntityTag);
            }
            (None, Some(found)) => found.kind,
            (None, None) if info.request_type.as_deref() == Some(ALIAS_STATUS) => Published::Aliases,
            _ => Published::Affiliations,
        };
        let served = self.served_user(from, info, matched.as_ref(), kind)?;
        let presence = publish.presence.as_ref();
        if kind == Published::Aliases && service == Service::Mcptt && publish.expires != Some(0) {
            let listed = |uri: &Uri| {
                self.directory
                    .aliases
                    .find(uri, service)
                    .is_some_and(|(alias, _)| self.directory.may_hold(&served, &alias.id))
            };
            if !presence
                .iter()
                .flat_map(|presence| &presence.tuples)
                .flat_map(Tuple::uris)
                .all(|uri| listed(&uri))
            {
                return Err(Refusal::AliasDenied);
            }
        }
        let expires = Self::lasting_expiry(publish.expires, Some(&from.user))?;
        let mc_id = self.directory.users.of(&served).map(|user| &user.mc_id);
        if presence.is_some_and(|presence| presence.entity.as_ref() != mc_id) {
            return Ok(self.accept_silently(service, expires));
        }
        let is_own = served == *from.party() && !self.settings.peer_functions.contains(&from.client.address);
        let tuple = presence.and_then(|presence| self.publishers_tuple(from, info, presence));
        let client_id = tuple.map(|tuple| tuple.id.clone()).filter(|id| !id.is_empty());
        let client_id =
            client_id.or(matched.as_ref().map(|found| found.scope.clone())).or(info.client_id.clone());
        if presence.is_none() && expires > 0 {
            return self.extend(&matched.ok_or_else(no_body)?, expires);
        }
        let client_ids = match client_id {
            Some(client_id) => vec![client_id],
            None if expires == 0 => self.clients_holding(&served, is_own.then_some(&from.client.address)),
            None => return Err(Error::Malformed("the PIDF has no tuple with the client ID".into()).into()),
        };
        let wish = tuple.filter(|_| expires > 0).cloned().unwrap_or_default();
        let mut response = None;
        for client_id in client_ids {
            let address =
                if is_own { Some(from.client.address.clone()) } else { self.address_of(&served, &client_id) };
            let client = served.at(&address.ok_or(Refusal::UserUnknown)?);
            let mut statement = Statement::new(&served, kind, &client_id, &from.client.address, expires);
            statement.p_id = presence.and_then(|presence| presence.p_id.clone());
            match kind {
                Published::Aliases => {
                    statement.takeover_possible = self.wish_aliases(from, &client, &client_id, &wish, expires)
                }
                _ => self.wish_groups(&client, &client_id, &wish.uris(), expires),
            }
            response = Some(self.accept(statement));
        }
        Ok(response.unwrap_or_else(|| self.accept_silently(service, expires)))
    }

    /// Step 1: the user whom the request is about, if the originator may act for them.
    fn served_user(
        &self,
        from: &Originator,
        info: &Info,
        matched: Option<&Publication>,
        kind: Published,
    ) -> Result<Party, Refusal> {
        let served = match &info.request_uri {
            Some(named) => self.directory.users.find(named, from.party().service).map(|(party, _)| party),
            None => Some(matched.map_or_else(|| from.party().clone(), Filed::party)),
        };
        let right = match kind {
            Published::Aliases => Permission::ActivateFunctionalAliasOtherUser,
            _ => Permission::RequestToAffiliateOtherUsers,
        };
        if served.as_ref() != Some(from.party()) && !from.user.may(right) {
            return Err(Refusal::NotAuthorised);
        }
        served.ok_or(Refusal::UserUnknown)
    }

    /// A client that builds its PUBLISH from the last NOTIFY may list the user's other clients too.
    fn publishers_tuple<'p>(
        &self,
        from: &Originator,
        info: &Info,
        presence: &'p Presence,
    ) -> Option<&'p Tuple> {
        let own = info.client_id.clone().or_else(|| self.client_id_of(&from.client));
        presence.tuples.iter().find(|tuple| Some(&tuple.id) == own.as_ref()).or(presence.tuples.first())
    }

    /// The IDs of the user's clients, at `address` if given, that have an affiliation or an activation.
    fn clients_holding(&self, party: &Party, address: Option<&Uri>) -> Vec<String> {
        let affiliated = self.tables.affiliations.of(party).iter().map(|row| (&row.client_id, &row.address));
        let activated = self.tables.activations.of(party).iter().map(|row| (&row.client_id, &row.address));
        let here =
            affiliated.chain(activated).filter(|(_, found)| address.is_none_or(|address| *found == address));
        here.map(|(client_id, _)| client_id.clone())
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// A refresh (RFC 3903 §4.3).
    fn extend(&mut self, publication: &Publication, expires: u32) -> Result<Response, Refusal> {
        let (party, expires_at) = (publication.party(), self.after(expires));
        if expires < FOREVER && publication.kind == Published::Aliases {
            for row in self.tables.activations.select(&party, |row| row.client_id == publication.scope) {
                self.put(Activation { expires_at, ..row });
            }
        } else if expires < FOREVER {
            for row in self.tables.affiliations.select(&party, |row| row.client_id == publication.scope) {
                self.put(Affiliation { expires_at, ..row });
            }
        }
        Ok(self.refresh(publication, expires))
    }

    /// Steps 5 to 7: `wanted` is the client's whole list. Over N2, the last new groups are left out.
    fn wish_groups(&mut self, client: &Client, client_id: &str, wanted: &[Uri], expires: u32) {
        let party = &client.party;
        let wanted: Vec<Id> = wanted
            .iter()
            .filter_map(|uri| Some(self.directory.groups.find(uri, party.service)?.0.id))
            .collect();
        // An operator may have affiliated a client whose ID was not yet known, under its address.
        let is_this_client =
            |row: &Affiliation| row.client_id == client_id || row.client_id == client.address.as_str();
        for omitted in
            self.tables.affiliations.select(party, |row| is_this_client(row) && !wanted.contains(&row.group))
        {
            self.leave(omitted);
        }
        for group in &wanted {
            if self.has_room_for(party, Some(group)) {
                self.join(client, client_id, group, expires);
            }
        }
    }

    /// Returns the aliases that were refused but could be taken over.
    fn wish_aliases(
        &mut self,
        from: &Originator,
        client: &Client,
        client_id: &str,
        wish: &Tuple,
        expires: u32,
    ) -> Vec<Uri> {
        let party = &client.party;
        let wanted: Vec<_> =
            wish.uris().iter().filter_map(|uri| self.directory.aliases.find(uri, party.service)).collect();
        let is_omitted = |row: &Activation| {
            row.client_id == client_id && !wanted.iter().any(|(alias, _)| alias.id == row.functional_alias)
        };
        for omitted in self.tables.activations.select(party, is_omitted) {
            self.deactivate(&omitted);
        }
        let may_take_over = from.user.may(Permission::TakeoverFunctionalAliasOtherUser);
        let mut possible = Vec::new();
        for (alias, definition) in wanted {
            let request = AliasRequest {
                client,
                client_id,
                alias: &alias.id,
                take_over: wish.take_over,
                may_take_over,
                expires,
            };
            if self.tables.activations.of(party).len() < MAX_HOLDINGS
                && self.activate(&request) == Err(AliasRefusal::TakeOverPossible)
            {
                possible.push(definition.uri.clone());
            }
        }
        possible
    }

    /// Whether N2 lets the user be affiliated to `group`, which may be unknown (step 6).
    pub(crate) fn has_room_for(&self, party: &Party, group: Option<&Id>) -> bool {
        let held = self.tables.affiliations.of(party);
        let limit = self.directory.users.of(party).and_then(|user| user.max_affiliations);
        let staying = || held.iter().filter(|row| row.status != Status::Deaffiliating).map(|row| &row.group);
        staying().any(|held| Some(held) == group)
            || (held.len() < MAX_HOLDINGS
                && limit.is_none_or(|limit| staying().collect::<crate::Set<_>>().len() < limit as usize))
    }

    /// The other server's controlling function that owns `group`.
    pub(crate) fn remote_controller(&self, group: &str, service: Service) -> Option<&Uri> {
        let psi = self.directory.groups.get(group, service)?.controlling_psi.as_ref();
        psi.filter(|psi| self.settings.identities.controlling.as_ref() != Some(psi))
    }

    /// Membership of another server's group is for that server to judge.
    pub(crate) fn may_affiliate(&self, party: &Party, group: &str) -> bool {
        self.remote_controller(group, party.service).is_some()
            || (self.settings.identities.controlling.is_some() && self.directory.is_member(party, group))
    }

    /// Asks the group's controlling function to affiliate one client, and says whether it may succeed.
    pub(crate) fn join(&mut self, client: &Client, client_id: &str, group: &Id, expires: u32) -> bool {
        let is_remote = self.remote_controller(group, client.party.service).is_some();
        let may = self.may_affiliate(&client.party, group);
        if may {
            self.add_affiliation(
                client,
                client_id,
                group,
                if is_remote { Status::Affiliating } else { Status::Affiliated },
                expires,
            );
        }
        may
    }

    pub(crate) fn leave(&mut self, affiliation: Affiliation) {
        let is_told = self.directory.users.of(&affiliation.party()).is_some();
        if is_told && self.remote_controller(&affiliation.group, affiliation.service).is_some() {
            self.put(Affiliation { status: Status::Deaffiliating, ..affiliation });
        } else {
            self.remove_affiliation(&affiliation);
        }
    }

    /// §9.2.2.2.6: one PUBLISH per user and group, listing all the clients that stay.
    pub(crate) fn publish_to_remote_groups(&mut self, party: &Party) {
        for unsettled in self.tables.affiliations.select(party, |row| row.status != Status::Affiliated) {
            let group = unsettled.group;
            let staying = self
                .tables
                .affiliations
                .select(party, |row| row.group == group && row.status != Status::Deaffiliating);
            let clients: Vec<String> = staying.into_iter().map(|row| row.client_id).collect();
            let user = self.directory.users.of(party).cloned();
            let definition = self.directory.groups.get(&group, party.service).cloned();
            let (Some(user), Some(definition), Some(controller)) =
                (user, definition, self.remote_controller(&group, party.service).cloned())
            else {
                // The group has become one of ours.
                self.group_publication_landed(party, &group, &clients, &Response::ok());
                continue;
            };
            let (lane, content) = (format!("publish {group}"), digest(&clients.join("\n")));
            if !self.may_send(party, &lane, content) {
                continue;
            }
            let entries = clients
                .iter()
                .map(|client| Entry { holder: Some(client.clone()), ..Entry::default() })
                .collect();
            let tuples = vec![Tuple::new(user.mc_id.as_str(), entries)];
            let presence = Presence::new(
                Topic::Affiliation,
                &definition.group_id,
                tuples,
                Some(self.new_id().to_string()),
            );
            let info = Info { calling_user_id: Some(user.mc_id.clone()), ..Info::to(&definition.group_id) };
            let body = info.body(party.service).and(Some(presence.body(party.service)));
            let request = Outgoing::from_function(
                "PUBLISH",
                party.service,
                &self.settings.identities.participating,
                &controller,
                body,
            )
            .with("Event", "presence")
            .with("Expires", if clients.is_empty() { 0 } else { FOREVER });
            self.send(party, lane, content, Purpose::GroupPublication { group, clients }, request);
        }
    }

    /// A refusal ends the affiliation of all the user's clients. Silence or overload is tried again:
    /// the client has had its 200, and would otherwise miss the group's alerts without knowing.
    pub(crate) fn group_publication_landed(
        &mut self,
        party: &Party,
        group: &Id,
        clients: &[String],
        response: &Response,
    ) {
        if response.status == 408 || (500..600).contains(&response.status) {
            return;
        }
        for row in self.tables.affiliations.select(party, |row| row.group == *group) {
            match (response.is_success(), row.status, clients.contains(&row.client_id)) {
                (false, ..) | (true, Status::Deaffiliating, false) => self.remove_affiliation(&row),
                (true, Status::Affiliating, true) => {
                    self.put(Affiliation { status: Status::Affiliated, ..row })
                }
                _ => {}
            }
        }
    }
}
