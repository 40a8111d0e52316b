//! Service authorisation and log-off (§7.3).

use mcx_model::User;
use mcx_wire::{
    Error, FOREVER, Refusal, Response, Service, Uri,
    info::Info,
    request::{Publish, Register},
};

use super::{Originator, Statement};
use crate::{
    Server,
    state::{
        Client,
        records::{Binding, Contact, Publication, Published},
        table::Filed,
    },
};

/// For a PUBLISH or REGISTER that asks for no particular time.
const DEFAULT_EXPIRES: u32 = 3600;

impl Server {
    /// §7.3.3 to §7.3.5.
    pub(super) fn publish_settings(
        &mut self,
        service: Service,
        senders: &[Uri],
        info: &Info,
        publish: &Publish,
    ) -> Result<Response, Refusal> {
        let matched =
            self.matched(service, senders, publish)?.filter(|found| found.kind == Published::Settings);
        if publish.if_match.is_some() && matched.is_none() && !publish.has_body {
            return Err(Refusal::UnknownEntityTag);
        }
        let from = match &matched {
            _ if info.access_token.is_some() => {
                self.token_holder(service, publish.authorised.as_ref(), &senders[0])?
            }
            Some(found) => {
                let user = self.directory.users.of(&found.party()).ok_or(Refusal::UserUnknown)?.clone();
                Originator { client: found.party().at(&found.publisher), user }
            }
            None if !publish.has_body && publish.expires != Some(0) => return Err(no_body()),
            None => senders
                .iter()
                .find_map(|sender| self.identify(service, sender, info))
                .ok_or(Refusal::UserUnknown)?,
        };
        if info.access_token.is_none()
            && info.request_uri.as_ref().is_some_and(|named| *named != from.user.mc_id)
        {
            return Err(Refusal::UserUnknown);
        }
        let party = from.party();
        let client_id = info.client_id.clone().or(matched.as_ref().map(|found| found.scope.clone()));
        let client_id = client_id
            .or_else(|| self.client_id_of(&from.client))
            .unwrap_or_else(|| from.client.address.to_string());
        let expires = Self::granted(publish.expires.unwrap_or(DEFAULT_EXPIRES), Some(&from.user));
        let held = self.tables.bindings.get(party, &client_id).cloned();
        if expires == 0 {
            held.iter().for_each(|binding| self.log_off(binding));
            return Ok(self.accept_silently(service, 0));
        }
        // A binding made by REGISTER lasts as long as the registration, whatever the settings do.
        if !held.as_ref().is_some_and(|held| held.registered && held.address == from.client.address) {
            self.bind(&from, &client_id, expires, false)?;
        }
        if matched.is_none() {
            self.welcome(&from, &client_id);
        }
        let response = self.accept(Statement::new(
            party,
            Published::Settings,
            &client_id,
            &from.client.address,
            expires,
        ));
        Ok(match self.tables.bindings.of(party).len() {
            0 | 1 => response,
            _ => {
                response.with_body(Info { multiple_devices_ind: Some(true), ..Info::default() }.body(service))
            }
        })
    }

    /// §7.3.2. The client never sees this response, and a failure might cost it its IMS registration,
    /// so a refusal is only logged.
    pub(crate) fn register(&mut self, register: Register) -> Result<Response, Refusal> {
        let (expires, address) = (register.expires.unwrap_or(DEFAULT_EXPIRES), &register.public_id);
        let key = address.key();
        let held: Vec<Binding> = Service::ALL
            .iter()
            .flat_map(|&service| self.tables.bindings.about(service, &key))
            .cloned()
            .collect();
        for binding in held {
            match expires {
                0 => self.log_off(&binding),
                _ if binding.registered => self.put(Binding { expires_at: self.after(expires), ..binding }),
                _ => {}
            }
        }
        for credential in
            register.credentials.iter().filter(|credential| expires > 0 && credential.access_token.is_some())
        {
            let client_id = credential.client_id.clone().unwrap_or_else(|| address.to_string());
            let outcome = self
                .token_holder(credential.service, credential.authorised.as_ref(), address)
                .and_then(|from| {
                    let is_new = self.tables.bindings.get(from.party(), &client_id).is_none();
                    self.bind(&from, &client_id, expires, true)?;
                    if is_new {
                        self.welcome(&from, &client_id);
                    }
                    Ok(())
                });
            if let Err(refusal) = outcome {
                log::info!(
                    "{address} was not authorised for {} by its REGISTER: {refusal:?}",
                    credential.service
                );
            }
        }
        Ok(Response::ok().with("Expires", expires))
    }

    fn token_holder(
        &self,
        service: Service,
        mc_id: Option<&Uri>,
        address: &Uri,
    ) -> Result<Originator, Refusal> {
        let found = mc_id
            .filter(|_| address.is_routable())
            .and_then(|mc_id| self.directory.users.find(mc_id, service));
        let (party, user) = found.ok_or(Refusal::AuthorisationFailed)?;
        Ok(Originator { client: party.at(address), user })
    }

    fn bind(
        &mut self,
        from: &Originator,
        client_id: &str,
        expires: u32,
        registered: bool,
    ) -> Result<(), Refusal> {
        let Client { party, address } = &from.client;
        let others = self
            .tables
            .bindings
            .of(party)
            .iter()
            .filter(|other| other.client_id != client_id && other.expires_at > self.now);
        if others.count() >= from.user.max_authorizations.unwrap_or(self.settings.max_authorizations) as usize
        {
            return Err(Refusal::TooManyAuthorisations);
        }
        self.put(Binding {
            user: party.id.clone(),
            service: party.service,
            client_id: client_id.to_owned(),
            address: address.clone(),
            registered,
            since: self.tables.bindings.get(party, client_id).map_or(self.now, |held| held.since),
            expires_at: self.after(expires),
        });
        self.readdress(party, |held, _| held == client_id, address);
        self.hear_from(&from.client, false);
        Ok(())
    }

    /// A client that has just started gets its implicit affiliations (§9.2.2.2.15) and its reporting
    /// configuration (§13.2.2).
    fn welcome(&mut self, from: &Originator, client_id: &str) {
        let User { implicit_affiliations, .. } = &*from.user;
        for group in implicit_affiliations {
            if self.has_room_for(from.party(), Some(group)) {
                self.join(&from.client, client_id, group, FOREVER);
            }
        }
        if let Some(contact) = self.contact(&from.client).cloned() {
            self.put(Contact { configured: None, ..contact });
        }
    }

    /// §7.3.5: the binding goes, and with it all that the client had asked for.
    pub(crate) fn log_off(&mut self, binding: &Binding) {
        let (party, client_id) = (binding.party(), &binding.client_id);
        self.delete(binding);
        for affiliation in self.tables.affiliations.select(&party, |row| row.client_id == *client_id) {
            self.leave(affiliation);
        }
        for activation in self.tables.activations.select(&party, |row| row.client_id == *client_id) {
            self.deactivate(&activation);
        }
        self.delete_where(&party, |row: &Publication| {
            row.kind != Published::Group && row.scope == *client_id
        });
        let client = party.at(&binding.address);
        if self.bindings_at(&client).next().is_none() {
            self.forget(&client);
        }
    }
}

/// RFC 3903 §6 step 5.
pub(super) fn no_body() -> Refusal {
    Error::Malformed("a PUBLISH needs a body with the state to publish, or SIP-If-Match".into()).into()
}
