//! Requests that are passed on: to a controlling function, or to a user's clients.

use std::sync::Arc;

use mcx_model::{Id, Permission, User};
use mcx_wire::{
    Outgoing, Refusal, Response, Service, Uri,
    body::Body,
    info::Info,
    lists::{self, Commands},
    request::Emergency,
};

use super::Participating;
use crate::{
    clients::{Originator, distinct},
    effect::{Effect, Ticket},
    messages::{BindingRequest, EmergencyRequest, Notification, location_to_pass_on},
    records::{Client, Entity},
    sending::{ImplicitAffiliation, Matter, Purpose, Relay},
};

/// A request that may be passed on, and so is answered later.
#[derive(Clone, Copy)]
pub(crate) struct Passage<'a> {
    pub(crate) ticket: Ticket,
    pub(crate) service: Service,
    /// Its `Resource-Priority`.
    pub(crate) priority: Option<&'a str>,
}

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
        Passage { ticket, service, priority }: Passage<'_>,
        from: Originator,
        mut info: Info,
        emergency: Emergency,
    ) -> Result<Routed, Refusal> {
        let directory = self.directory;
        info.access_token = None;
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
        let bound_alias =
            |group: &Id| self.alias_bindings.uri_in_force(directory, self.aliases, from.user(), group);
        info.functional_alias = info.functional_alias.or_else(|| group.as_ref().and_then(bound_alias));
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
        let body = info.body(service).and(location_to_pass_on(service, &emergency));
        let request =
            Outgoing::from_function("MESSAGE", service, directory.participating_psi(), controller, body)
                .with_priority(priority);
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

    /// §9A.4.2.2.2. Says whether the request has gone to another server, whose groups it names.
    pub(crate) fn route_binding(
        &mut self,
        passage: Passage<'_>,
        request: &BindingRequest<'_>,
    ) -> Result<bool, Refusal> {
        let (Passage { ticket, service, priority }, directory) = (passage, self.directory);
        let BindingRequest { from, info, groups } = *request;
        if !from.profile.may(Permission::FunctionalAliasBindingWithGroup) {
            return Err(Refusal::AliasBindingDenied);
        }
        let controller_of =
            |uri| directory.remote_controller(&directory.groups().find(uri, service)?.0.id, service);
        let Some(controller) = groups.iter().find_map(controller_of) else { return Ok(false) };
        if !groups.iter().all(|group| controller_of(group) == Some(controller)) {
            return Err(Refusal::Forbidden(
                "the groups of one binding must all have the same controlling function",
            ));
        }
        let info =
            Info { access_token: None, calling_user_id: Some(from.profile.mc_id.clone()), ..info.clone() };
        let body = info.body(service).and(Some(lists::resource_list_body(groups.iter().map(Uri::as_str))));
        let request =
            Outgoing::from_function("MESSAGE", service, directory.participating_psi(), controller, body);
        let matter = Matter { to: controller.clone(), group: None, originator: info.calling_user_id };
        let relay = Relay { answered: Arc::default(), ticket, affiliates: None };
        self.sending.send_once(
            self.step,
            matter,
            Purpose::Relay(Box::new(relay)),
            request.with_priority(priority),
        );
        Ok(true)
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
        passage: Passage<'_>,
        from: &Originator,
        info: &Info,
        commands: &Commands,
    ) -> Result<(), Refusal> {
        if !from.profile.may(Permission::RecommendToAffiliateOtherUsers) {
            return Err(Refusal::NotAuthorised);
        }
        let service = from.user().service;
        let (target, profile) = self.addressee(service, info)?;
        let info = Info {
            calling_user_id: Some(from.profile.mc_id.clone()),
            unknown: info.unknown.clone(),
            ..Info::to(&profile.mc_id)
        };
        let (addresses, body) = (
            self.clients.bound_addresses(self.directory, &target),
            info.body(service).and(Some(commands.body(service))),
        );
        let clients: Vec<_> = addresses.iter().map(|address| target.at(address)).collect();
        self.fork(passage, self.directory.participating_psi(), &clients, &info, &body)
    }

    /// A notification or receipt from another server's controlling function (§12.1.2.2, §12.1.2.3).
    pub(crate) fn terminate(
        &mut self,
        passage: Passage<'_>,
        peer: &Uri,
        notification: Notification<'_>,
    ) -> Result<(), Refusal> {
        let Notification { service, info, .. } = notification;
        let directory = self.directory;
        let (target, profile) = self.addressee(service, info)?;
        let group = info
            .calling_group_id
            .as_ref()
            .and_then(|uri| directory.groups().find(uri, service))
            .map(|(group, _)| group.id);
        let affiliated =
            self.affiliations.table().of(&target).iter().filter(|row| Some(&row.group) == group.as_ref());
        // Only in a receipt is the client ID the recipient's own.
        let mut addresses = match info.client_id.as_ref().filter(|_| info.is_receipt()) {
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
        let clients: Vec<_> = addresses.iter().map(|address| target.at(address)).collect();
        self.fork(passage, peer, &clients, info, &body)
    }

    fn fork(
        &mut self,
        Passage { ticket, service, priority }: Passage<'_>,
        function: &Uri,
        clients: &[Client],
        info: &Info,
        body: &Body,
    ) -> Result<(), Refusal> {
        let relay = Relay { answered: Arc::default(), ticket, affiliates: None };
        for client @ Client { address, .. } in clients {
            let from = self.directory.identity_towards(client, function);
            let request = Outgoing::from_function("MESSAGE", service, from, address, body.clone())
                .with_priority(priority);
            let matter = Matter {
                to: address.clone(),
                group: info.calling_group_id.clone(),
                originator: originator_of(info),
            };
            self.sending.send_once(self.step, matter, Purpose::Relay(Box::new(relay.clone())), request);
        }
        if clients.is_empty() { Err(Refusal::UserUnknown) } else { Ok(()) }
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
