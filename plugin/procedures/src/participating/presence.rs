//! A client's PUBLISH of its affiliations (§9.2.2.2.3) or functional aliases (§9A.2.2.2.3).

use std::collections::BTreeSet;

use mcx_model::{Id, Permission};
use mcx_wire::{
    Error, FOREVER, Refusal, Response, Service, Uri,
    info::{ALIAS_STATUS, Info},
    pidf::{Presence, Topic, Tuple},
    request::Publish,
};

use super::Participating;
use crate::{
    aliases::{AliasRefusal, AliasRequest},
    clients::Originator,
    messages::AffiliationRequest,
    publications::{Statement, accept_silently, lasting_expiry, no_body},
    records::{Binding, Client, Entity, Filed, Publication, Published},
    table::Removal,
};

/// All that one client wants.
struct Wish<'a> {
    client: &'a Client,
    client_id: &'a str,
    tuple: &'a Tuple,
    expires: u32,
}

impl Participating<'_> {
    pub(crate) fn publish_presence(
        &mut self,
        from: &Originator,
        info: &Info,
        publish: &Publish,
    ) -> Result<Response, Refusal> {
        let (service, publisher, presence) =
            (from.user().service, &from.client.address, publish.presence.as_ref());
        let matched =
            self.publications.matched(self.step.time(), service, std::slice::from_ref(publisher), publish)?;
        let kind = kind_of(info, presence, matched.as_ref())?;
        let served = self.served_user(from, info, matched.as_ref(), kind)?;
        if kind == Published::Aliases && service == Service::Mcptt && publish.expires != Some(0) {
            self.check_aliases(&served, presence)?;
        }
        let expires = lasting_expiry(publish.expires, Some(&from.profile))?;
        let mc_id = self.directory.users().of(&served).map(|profile| &profile.mc_id);
        if presence.is_some_and(|presence| presence.entity.as_ref() != mc_id) {
            return Ok(accept_silently(self.step, service, expires));
        }
        if let Some(response) = self.publications.answer_copy(self.step, &served, publish, expires) {
            return Ok(response);
        }
        if presence.is_none() && expires > 0 {
            return Ok(self.refresh(&matched.ok_or_else(no_body)?, expires));
        }
        let is_from_own_client = served == *from.user() && !self.directory.is_peer_function(publisher);
        let own_address = is_from_own_client.then_some(publisher);
        let is_removal = expires == 0;
        let tuple = presence.and_then(|presence| self.publishers_tuple(from, info, presence));
        let named = client_named(tuple, matched.as_ref(), info);
        let is_senders_own = |client_id: &&str| self.is_only_senders(from, info, &served, client_id);
        let client_ids = match named.filter(|client_id| !is_senders_own(client_id)) {
            Some(client_id) => [client_id.to_owned()].into(),
            None if is_removal => {
                match own_address.and_then(|_| self.client_at_contact(&from.client, publish)) {
                    Some(client_id) => [client_id].into(),
                    None => self.clients_holding(&served, own_address),
                }
            }
            None if named.is_some() => self.all_clients(&served)?,
            None => return Err(Error::Malformed("the PIDF has no tuple with the client ID".into()).into()),
        };
        let nothing = Tuple::default();
        let tuple = if is_removal { &nothing } else { tuple.unwrap_or(&nothing) };
        let mut response = None;
        for client_id in &client_ids {
            let address = own_address
                .cloned()
                .or_else(|| self.affiliations.address_of(self.directory, self.clients, &served, client_id));
            let wish =
                Wish { client: &served.at(&address.ok_or(Refusal::UserUnknown)?), client_id, tuple, expires };
            let mut takeover_possible = Vec::new();
            match kind {
                Published::Aliases => takeover_possible = self.wish_aliases(from, &wish),
                _ => self.wish_groups(&wish),
            }
            let statement = Statement {
                user: &served,
                kind,
                scope: client_id,
                publisher,
                request: publish,
                takeover_possible,
                expires,
            };
            response = Some(self.publications.accept(self.step, statement));
        }
        Ok(response.unwrap_or_else(|| accept_silently(self.step, service, expires)))
    }

    /// Step 1: the user whom the request is about, if the originator may act for them.
    fn served_user(
        &self,
        from: &Originator,
        info: &Info,
        matched: Option<&Publication>,
        kind: Published,
    ) -> Result<Entity, Refusal> {
        let served = match &info.request_uri {
            Some(named) => self.directory.users().find(named, from.user().service).map(|(user, _)| user),
            None => Some(matched.map_or_else(|| from.user().clone(), Filed::entity)),
        };
        let right = match kind {
            Published::Aliases => Permission::ActivateFunctionalAliasOtherUser,
            _ => Permission::RequestToAffiliateOtherUsers,
        };
        if served.as_ref() != Some(from.user()) && !from.profile.may(right) {
            return Err(Refusal::NotAuthorised);
        }
        served.ok_or(Refusal::UserUnknown)
    }

    /// In MCPTT, one alias that the user may not hold refuses the whole request.
    fn check_aliases(&self, user: &Entity, presence: Option<&Presence>) -> Result<(), Refusal> {
        for uri in presence.iter().flat_map(|presence| &presence.tuples).flat_map(Tuple::uris) {
            let alias = self.directory.aliases().find(&uri, user.service);
            if !alias.is_some_and(|(alias, _)| self.directory.may_hold(user, &alias.id)) {
                return Err(Refusal::AliasDenied);
            }
        }
        Ok(())
    }

    /// A client that builds its PUBLISH from the last NOTIFY may list the user's other clients too.
    fn publishers_tuple<'p>(
        &self,
        from: &Originator,
        info: &Info,
        presence: &'p Presence,
    ) -> Option<&'p Tuple> {
        let own =
            info.client_id.clone().or_else(|| self.affiliations.client_id_of(self.clients, &from.client));
        presence.tuples.iter().find(|tuple| Some(&tuple.id) == own.as_ref()).or(presence.tuples.first())
    }

    /// Whether a request about another user has the sender's own client ID, which is none of that user's.
    fn is_only_senders(&self, from: &Originator, info: &Info, served: &Entity, client_id: &str) -> bool {
        let is_of = |user: &Entity| {
            self.clients.bindings().get(user, client_id).is_some()
                || self.clients_holding(user, None).contains(client_id)
        };
        served != from.user()
            && !is_of(served)
            && (info.client_id.as_deref() == Some(client_id) || is_of(from.user()))
    }

    /// The IDs of all the user's clients. An address stands in for one that is not known yet.
    fn all_clients(&self, user: &Entity) -> Result<BTreeSet<String>, Refusal> {
        let mut ids = self.clients_holding(user, None);
        ids.extend(self.clients.bindings().of(user).iter().map(|binding| binding.client_id.to_string()));
        if ids.is_empty() {
            ids.insert(self.directory.public_id(user).ok_or(Refusal::UserUnknown)?.to_string());
        }
        Ok(ids)
    }

    /// Of several handsets at one address, the one that has the request's `Contact`.
    fn client_at_contact(&self, client: &Client, publish: &Publish) -> Option<String> {
        let contact = publish.handset.contact?;
        let has_it = |binding: &&Binding| {
            binding.handset.as_ref().is_some_and(|held| held.marks.contact == Some(contact))
        };
        self.clients.bindings_at(client).nth(1)?;
        Some(self.clients.bindings_at(client).find(has_it)?.client_id.to_string())
    }

    /// The IDs of the user's clients, at `address` if given, that have an affiliation or an activation.
    fn clients_holding(&self, user: &Entity, address: Option<&Uri>) -> BTreeSet<String> {
        let affiliated = self.affiliations.table().of(user).iter().map(|row| (&row.client_id, &row.address));
        let activated = self.aliases.table().of(user).iter().map(|row| (&row.client_id, &row.address));
        let here =
            affiliated.chain(activated).filter(|(_, found)| address.is_none_or(|address| *found == address));
        here.map(|(client_id, _)| client_id.to_string()).collect()
    }

    /// RFC 3903 §4.3.
    fn refresh(&mut self, publication: &Publication, expires: u32) -> Response {
        let (user, client_id) = (publication.entity(), &publication.scope);
        let address = self.affiliations.address_of(self.directory, self.clients, &user, client_id);
        if expires < FOREVER
            && let Some(address) = address
        {
            let client = user.at(&address);
            let expires_at = Some(self.step.after(expires));
            match publication.kind {
                Published::Aliases => self.aliases.refresh(self.step, &client, client_id, expires_at),
                _ => self.affiliations.refresh(self.step, &client, client_id, expires_at),
            }
        }
        self.publications.refresh(self.step, publication, expires)
    }

    /// Steps 5 to 7. Over N2, the last new groups are left out.
    fn wish_groups(&mut self, wish: &Wish<'_>) {
        let Wish { client, client_id, expires, .. } = *wish;
        let find = |uri: &Uri| Some(self.directory.groups().find(uri, client.user.service)?.0.id);
        let wanted: Vec<Id> = wish.tuple.uris().iter().filter_map(find).collect();
        // An operator may have affiliated a client whose ID was not yet known, under its address.
        let is_this_client = |held: &str| held == client_id || held == client.address.as_str();
        let held = self.affiliations.table().of(&client.user);
        let is_last_client =
            |group: &Id| held.iter().all(|row| row.group != *group || is_this_client(&row.client_id));
        let must_stay = |group: &Id| {
            self.alias_bindings.forbid_leaving(
                self.directory,
                self.aliases,
                self.affiliations,
                &client.user,
                group,
            ) && is_last_client(group)
        };
        let mut leaving: Vec<Id> =
            held.iter().filter(|row| is_this_client(&row.client_id)).map(|row| row.group.clone()).collect();
        leaving.retain(|group| !wanted.contains(group) && !must_stay(group));
        self.affiliations.leave(self.step, self.directory, &client.user, Removal::Asked, |row| {
            is_this_client(&row.client_id) && leaving.contains(&row.group)
        });
        for group in &wanted {
            self.affiliations.join(
                self.step,
                self.directory,
                AffiliationRequest { client, client_id, group, expires },
            );
        }
    }

    /// Gives the aliases that were refused but could be taken over.
    fn wish_aliases(&mut self, from: &Originator, wish: &Wish<'_>) -> Vec<Uri> {
        let Wish { client, client_id, expires, tuple } = *wish;
        let wanted: Vec<_> = tuple
            .uris()
            .iter()
            .filter_map(|uri| self.directory.aliases().find(uri, client.user.service))
            .collect();
        let is_wanted = |held: &Id| wanted.iter().any(|(alias, _)| alias.id == *held);
        self.aliases.deactivate(self.step, &client.user, Removal::Asked, |row| {
            let is_this_client = row.client_id == client_id || row.client_id == client.address.as_str();
            is_this_client && row.by_area.is_none() && !is_wanted(&row.functional_alias)
        });
        let may_take_over = from.profile.may(Permission::TakeoverFunctionalAliasOtherUser);
        let mut possible = Vec::new();
        for (alias, definition) in &wanted {
            let request = AliasRequest {
                client,
                client_id,
                alias: &alias.id,
                take_over: tuple.take_over,
                may_take_over,
                expires,
            };
            if self.aliases.activate(self.step, self.directory, &request)
                == Err(AliasRefusal::TakeOverPossible)
            {
                possible.push(definition.uri.clone());
            }
        }
        possible
    }
}

/// The client ID that a PUBLISH is about: that of its tuple, else of the publication that it names, else of its info body.
fn client_named<'a>(
    tuple: Option<&'a Tuple>,
    matched: Option<&'a Publication>,
    info: &'a Info,
) -> Option<&'a str> {
    match (tuple, matched) {
        (Some(tuple), _) if !tuple.id.is_empty() => Some(&tuple.id),
        (_, Some(publication)) => Some(&publication.scope),
        _ => info.client_id.as_deref(),
    }
}

fn is_blank(presence: &Presence) -> bool {
    presence.p_id.is_none() && presence.tuples.iter().all(|tuple| tuple.entries.is_empty())
}

fn kind_of(
    info: &Info,
    presence: Option<&Presence>,
    matched: Option<&Publication>,
) -> Result<Published, Refusal> {
    match (presence, matched) {
        (Some(presence), _) if presence.topic == Topic::Alias => Ok(Published::Aliases),
        // With no namespace, an empty list of aliases looks like an empty list of groups.
        (Some(presence), Some(found)) if found.kind == Published::Aliases && is_blank(presence) => {
            Ok(Published::Aliases)
        }
        (None, Some(found)) if found.kind == Published::Settings => Err(Refusal::UnknownEntityTag),
        (None, Some(found)) => Ok(found.kind),
        (None, None) if info.request_type.as_deref() == Some(ALIAS_STATUS) => Ok(Published::Aliases),
        _ => Ok(Published::Affiliations),
    }
}
