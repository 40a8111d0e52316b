//! Requests that are passed on: to a controlling function, or to a user's clients.

use std::sync::Arc;

use mcx_model::{Permission, User};
use mcx_wire::{
    Outgoing, Refusal, Response, Service, Uri, body::Body, info::Info, lists::Commands, request::Emergency,
};

use super::Participating;
use crate::{
    clients::{Originator, distinct},
    effect::{Effect, Ticket},
    messages::{EmergencyRequest, Notification},
    records::Entity,
    sending::{ImplicitAffiliation, Matter, Purpose, Relay},
};

/// Where an alert or a cancellation has gone.
pub(crate) enum Routed {
    /// It is for this server's controlling function.
    Here(Box<EmergencyRequest>),
    /// It has been sent to another server's, whose response is passed back.
    Away,
}

impl Participating<'_> {
    /// §12.1.2.1.
    pub(crate) fn route_emergency(
        &mut self,
        ticket: Ticket,
        from: Originator,
        mut info: Info,
        emergency: Emergency,
    ) -> Result<Routed, Refusal> {
        let (directory, service) = (self.directory, from.user().service);
        // The body is no proof of who calls, nor of the alias that they hold.
        info.calling_user_id = Some(from.profile.mc_id.clone());
        info.functional_alias =
            info.functional_alias.filter(|alias| self.aliases.active(directory, from.user()).contains(alias));
        info.client_id =
            info.client_id.or_else(|| self.affiliations.client_id_of(self.clients, &from.client));

        let group = info
            .request_uri
            .as_ref()
            .and_then(|uri| directory.groups().find(uri, service))
            .map(|(group, _)| group.id);
        let is_raise = info.alert_ind == Some(true) && info.adhoc_alert_ind.is_none();
        if is_raise && !self.affiliations.has_room_for(directory, from.user(), group.as_ref()) {
            return Err(Refusal::TooManyAffiliations);
        }
        let remote = group.as_ref().and_then(|group| directory.remote_controller(group, service));
        let is_adhoc = info.adhoc_alert_ind.is_some();
        let (Some(controller), false) = (remote, is_adhoc) else {
            directory.settings().identities.controlling.as_ref().ok_or(Refusal::NoControllingFunction)?;
            return Ok(Routed::Here(Box::new(EmergencyRequest { from, info, emergency })));
        };
        // The request made here would have the ICSI, and so hide from that function that this one has none.
        if !emergency.has_icsi {
            return Err(Refusal::Denied(None));
        }
        let body = info.body(service).and(emergency.location.map(|report| report.relayed().body(service)));
        let request =
            Outgoing::from_function("MESSAGE", service, directory.participating_psi(), controller, body);
        let matter = Matter {
            to: controller.clone(),
            group: info.request_uri.clone(),
            originator: originator_of(&info),
        };
        let client_id = info.client_id.unwrap_or_else(|| from.client.address.to_string());
        let affiliates = group.filter(|_| is_raise).map(|group| ImplicitAffiliation {
            client: from.client,
            client_id,
            group,
        });
        let relay = Relay { answered: Arc::default(), ticket, affiliates };
        self.sending.send_once(self.step, matter, Purpose::Relay(Box::new(relay)), request);
        Ok(Routed::Away)
    }

    fn addressee(&self, service: Service, info: &Info) -> Result<(Entity, Arc<User>), Refusal> {
        info.request_uri
            .as_ref()
            .and_then(|uri| self.directory.users().find(uri, service))
            .ok_or(Refusal::UserUnknown)
    }

    /// A negotiated change of affiliation (§9.2.2.2.8).
    pub(crate) fn negotiate_affiliation(
        &mut self,
        ticket: Ticket,
        from: &Originator,
        info: &Info,
        commands: &Commands,
    ) -> Result<(), Refusal> {
        if !from.profile.may(Permission::RecommendToAffiliateOtherUsers) {
            return Err(Refusal::NotAuthorised);
        }
        let service = from.user().service;
        let (target, profile) = self.addressee(service, info)?;
        let info = Info { calling_user_id: Some(from.profile.mc_id.clone()), ..Info::to(&profile.mc_id) };
        let (addresses, body) = (
            self.clients.bound_addresses(self.directory, &target),
            info.body(service).and(Some(commands.body(service))),
        );
        self.fork(ticket, service, self.directory.participating_psi(), &addresses, &info, &body)
    }

    /// A notification or receipt from another server's controlling function (§12.1.2.2, §12.1.2.3).
    pub(crate) fn terminate(
        &mut self,
        ticket: Ticket,
        peer: &Uri,
        notification: &Notification<'_>,
    ) -> Result<(), Refusal> {
        let Notification { service, info, .. } = *notification;
        let directory = self.directory;
        let (target, profile) = self.addressee(service, info)?;
        let group = info
            .calling_group_id
            .as_ref()
            .and_then(|uri| directory.groups().find(uri, service))
            .map(|(group, _)| group.id);
        let affiliated =
            self.affiliations.table().of(&target).iter().filter(|row| Some(&row.group) == group.as_ref());
        let mut addresses = match &info.client_id {
            Some(client_id) => self
                .affiliations
                .address_of(directory, self.clients, &target, client_id)
                .into_iter()
                .collect(),
            None => distinct(affiliated.map(|row| &row.address)),
        };
        addresses.retain(|address| !directory.is_peer_function(address));
        if addresses.is_empty() {
            addresses = self.clients.bound_addresses(directory, &target);
        }
        let body = notification.body_for(&profile);
        self.fork(ticket, service, peer, &addresses, info, &body)
    }

    fn fork(
        &mut self,
        ticket: Ticket,
        service: Service,
        from: &Uri,
        addresses: &[Uri],
        info: &Info,
        body: &Body,
    ) -> Result<(), Refusal> {
        let relay = Relay { answered: Arc::default(), ticket, affiliates: None };
        for address in addresses {
            let request = Outgoing::from_function("MESSAGE", service, from, address, body.clone());
            let matter = Matter {
                to: address.clone(),
                group: info.calling_group_id.clone(),
                originator: originator_of(info),
            };
            self.sending.send_once(self.step, matter, Purpose::Relay(Box::new(relay.clone())), request);
        }
        if addresses.is_empty() { Err(Refusal::UserUnknown) } else { Ok(()) }
    }

    /// The first success answers, or else the last failure.
    pub(crate) fn pass_back(&mut self, relay: Relay, response: Response) {
        let is_last = Arc::strong_count(&relay.answered) == 1;
        if response.is_success()
            && let Some(implicit) = relay.affiliates
        {
            self.affiliations.add_implicitly(
                self.step,
                &implicit.client,
                &implicit.client_id,
                &implicit.group,
            );
        }
        if (response.is_success() || is_last) && relay.answered.set(()).is_ok() {
            self.step.effect(Effect::Reply(relay.ticket, response));
        }
    }
}

/// Whose alert a request raises or cancels.
fn originator_of(info: &Info) -> Option<Uri> {
    info.originated_by.clone().or_else(|| info.calling_user_id.clone())
}
