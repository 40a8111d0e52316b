//! Service authorisation, its lapse, and log-off (§7.3).

use mcx_wire::{FOREVER, Refusal, Response, Service, Uri, info::Info, request::Publish};

use super::Participating;
use crate::{
    clients::{Authorisation, Originator},
    messages::AffiliationRequest,
    publications::{Statement, accept_silently, granted, is_ahead_of, no_body},
    records::{Binding, Changed, Client, Entity, Filed, Handset, Publication, Published},
    table::Removal,
};

/// For a PUBLISH or REGISTER that asks for no particular time.
pub(super) const DEFAULT_EXPIRES: u32 = 3600;

impl Participating<'_> {
    /// §7.3.3 to §7.3.5. A PUBLISH that names no earlier one comes from a client that has just started.
    pub(crate) fn publish_settings(
        &mut self,
        service: Service,
        senders: &[Uri],
        info: &Info,
        publish: &Publish,
    ) -> Result<Response, Refusal> {
        let matched = self.publications.matched(self.step.time(), service, senders, publish)?;
        let matched = matched.filter(|found| found.kind == Published::Settings);
        let from = self.settings_publisher(service, senders, info, publish, matched.as_ref())?;
        let (user, expires) =
            (from.user(), granted(publish.expires.unwrap_or(DEFAULT_EXPIRES), Some(&from.profile)));
        if let Some(response) = self.publications.answer_copy(self.step, user, publish, expires) {
            return Ok(self.with_other_devices(user, response));
        }
        let named = info.client_id.clone().or(matched.as_ref().map(|found| found.scope.to_string()));
        let known = named.or_else(|| self.affiliations.client_id_of(self.clients, &from.client));
        let client_id = &known.unwrap_or_else(|| from.client.address.to_string());
        if expires == 0 {
            self.log_off(user, client_id);
            return Ok(accept_silently(self.step, service, 0));
        }
        let has_token = info.access_token.is_some();
        // One that this node has missed may have been a start, of which this refresh would wipe out the record.
        let is_start = matched.is_none_or(|held| is_ahead_of(publish, &held));
        self.authorise(&Authorisation {
            from: &from,
            client_id,
            expires,
            has_token,
            by_register: false,
            registration: None,
            handset: Handset { marks: publish.handset, ..Handset::default() },
            is_start,
        })?;
        let statement = Statement {
            user,
            kind: Published::Settings,
            scope: client_id,
            publisher: &from.client.address,
            request: publish,
            takeover_possible: Vec::new(),
            expires,
        };
        let response = self.publications.accept(self.step, statement);
        Ok(self.with_other_devices(user, response))
    }

    fn settings_publisher(
        &self,
        service: Service,
        senders: &[Uri],
        info: &Info,
        publish: &Publish,
        matched: Option<&Publication>,
    ) -> Result<Originator, Refusal> {
        if publish.if_match.is_some() && matched.is_none() && !publish.has_body {
            return Err(Refusal::UnknownEntityTag);
        }
        // A token may well have expired by the time that its client logs off.
        let is_log_off_without_token = publish.expires == Some(0) && publish.authorised.is_none();
        if info.access_token.is_some() && !is_log_off_without_token {
            return self.token_holder(service, publish.authorised.as_ref(), &senders[0]);
        }
        let from = match matched {
            Some(found) => {
                let profile = self.directory.users().of(&found.entity()).ok_or(Refusal::UserUnknown)?.clone();
                Originator { client: found.entity().at(&found.publisher), profile }
            }
            None if !publish.has_body && publish.expires != Some(0) => return Err(no_body()),
            None => self.identify(service, senders, info)?,
        };
        if info.request_uri.as_ref().is_some_and(|named| *named != from.profile.mc_id) {
            return Err(Refusal::UserUnknown);
        }
        Ok(from)
    }

    fn with_other_devices(&self, user: &Entity, response: Response) -> Response {
        if self.clients.bindings().of(user).len() <= 1 {
            return response;
        }
        response.with_body(Info { multiple_devices_ind: Some(true), ..Info::default() }.body(user.service))
    }

    pub(super) fn token_holder(
        &self,
        service: Service,
        mc_id: Option<&Uri>,
        address: &Uri,
    ) -> Result<Originator, Refusal> {
        if !address.is_routable() {
            return Err(Refusal::AuthorisationFailed);
        }
        let found = mc_id.and_then(|mc_id| self.directory.users().find(mc_id, service));
        let (user, profile) = found.ok_or(Refusal::AuthorisationFailed)?;
        Ok(Originator { client: user.at(address), profile })
    }

    /// A client that has just started gets its implicit affiliations (§9.2.2.2.15).
    pub(super) fn authorise(&mut self, request: &Authorisation<'_>) -> Result<(), Refusal> {
        let (client, client_id) = (&request.from.client, request.client_id);
        self.clients.bind(self.step, self.directory, self.cluster, request)?;
        self.refresh_holdings(client, client_id);
        if !request.is_start {
            return Ok(());
        }
        for group in &request.from.profile.implicit_affiliations {
            self.affiliations.join(
                self.step,
                self.directory,
                AffiliationRequest { client, client_id, group, expires: FOREVER },
            );
        }
        Ok(())
    }

    /// Writes afresh what lasts as long as the binding. So a node that has missed this refresh, and
    /// lets the binding lapse, cannot take them with it.
    pub(super) fn refresh_holdings(&mut self, client: &Client, client_id: &str) {
        self.affiliations.refresh(self.step, client, client_id, None);
        self.aliases.refresh(self.step, client, client_id, None);
    }

    /// §7.3.5.
    pub(super) fn log_off(&mut self, user: &Entity, client_id: &str) {
        let Some(binding) = self.clients.bindings().get(user, client_id).cloned() else { return };
        self.unbind(&binding, Removal::Asked);
        let client = user.at(&binding.address);
        if self.clients.bindings_at(&client).next().is_none() {
            self.step.report(Changed::LoggedOff(client));
        }
    }

    pub(super) fn lapse(&mut self, binding: &Binding, removal: Removal) {
        let aliases = self.unbind(binding, removal);
        self.step.report(Changed::AliasesLapsed { user: binding.entity(), aliases });
    }

    /// The binding goes, and with it all that the client had asked for. Gives the aliases that it held.
    fn unbind(&mut self, binding: &Binding, removal: Removal) -> Vec<mcx_model::Id> {
        let (user, client_id) = (&binding.entity(), &binding.client_id);
        self.clients.unbind(self.step, binding, removal);
        self.affiliations.leave(self.step, self.directory, user, removal, |row| row.client_id == *client_id);
        self.publications.remove_client(self.step, user, client_id, removal);
        self.aliases.deactivate(self.step, user, removal, |row| row.client_id == *client_id)
    }

    /// Ends what is left of a client that is no longer bound.
    pub(crate) fn end_holdings(&mut self, client: &Client) {
        for binding in self.clients.bindings_at(client).cloned().collect::<Vec<_>>() {
            self.unbind(&binding, Removal::Lapsed);
        }
        self.affiliations.leave(self.step, self.directory, &client.user, Removal::Lapsed, |row| {
            row.address == client.address
        });
        self.aliases
            .deactivate(self.step, &client.user, Removal::Lapsed, |row| row.address == client.address);
    }

    /// Ends what has expired, or what the provisioning no longer allows.
    pub(crate) fn prune(&mut self, user: &Entity) {
        for binding in self.clients.bindings().of(user).to_vec() {
            if self.step.has_come(user, binding.expires_at) {
                self.lapse(&binding, Removal::Lapsed);
            }
        }
        self.affiliations.prune(self.step, self.directory, user);
        self.aliases.prune(self.step, self.directory, user);
        self.publications.prune(self.step, self.directory, user);
    }
}
