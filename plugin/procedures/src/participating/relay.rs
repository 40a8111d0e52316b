//! Requests that are passed on, and whose answer is passed back.

use std::sync::Arc;

use mcx_model::{Compatibility, Id, Permission};
use mcx_wire::{
    Outgoing, Refusal, Response, Service, Uri, body::Body, info::Info, lists::Commands, location::Report,
};

use super::{Originator, distinct};
use crate::{
    Effect, Server, Ticket,
    courier::Purpose,
    server::Answer,
    state::{Client, Party},
};

/// One branch of a request that awaits its answer.
#[derive(Debug, Clone)]
pub(crate) struct Relay {
    /// Shared by the branches, and set by the one that answers.
    answered: Arc<std::sync::OnceLock<()>>,
    request: Ticket,
    /// The implicit affiliation that success confirms (§9.2.2.2.13): the client, its ID and the group.
    affiliate: Option<(Client, String, Id)>,
}

impl Relay {
    pub(super) fn new(request: Ticket, affiliate: Option<(Client, String, Id)>) -> Self {
        Self { answered: Arc::default(), request, affiliate }
    }
}

impl Server {
    /// A negotiated change of affiliation (§9.2.2.2.8).
    pub(super) fn negotiate_affiliation(
        &mut self,
        ticket: Ticket,
        from: &Originator,
        info: &Info,
        commands: &Commands,
    ) -> Answer {
        if !from.user.may(Permission::RecommendToAffiliateOtherUsers) {
            return Err(Refusal::NotAuthorised);
        }
        let service = from.party().service;
        let (target, user) = info
            .request_uri
            .as_ref()
            .and_then(|uri| self.directory.users.find(uri, service))
            .ok_or(Refusal::UserUnknown)?;
        let info = Info { calling_user_id: Some(from.user.mc_id.clone()), ..Info::to(&user.mc_id) };
        let (function, addresses) =
            (self.settings.identities.participating.clone(), self.bound_addresses(&target));
        self.fork(
            ticket,
            &target,
            &addresses,
            &function,
            &info.body(service).and(Some(commands.body(service))),
        )
    }

    /// A notification or receipt from another server's controlling function (§12.1.2.2, §12.1.2.3).
    pub(super) fn terminate(
        &mut self,
        ticket: Ticket,
        service: Service,
        peer: &Uri,
        info: Info,
        location: Option<Report>,
    ) -> Answer {
        let (target, user) = info
            .request_uri
            .as_ref()
            .and_then(|uri| self.directory.users.find(uri, service))
            .ok_or(Refusal::UserUnknown)?;
        let group = info.calling_group_id.as_ref().and_then(|uri| self.directory.groups.find(uri, service));
        let affiliated = self
            .tables
            .affiliations
            .of(&target)
            .iter()
            .filter(|row| group.as_ref().is_some_and(|(group, _)| group.id == row.group));
        let mut addresses = match &info.client_id {
            Some(client_id) => self.address_of(&target, client_id).into_iter().collect(),
            None => distinct(affiliated.map(|row| &row.address)),
        };
        addresses.retain(|address| !self.settings.peer_functions.contains(address));
        if addresses.is_empty() {
            addresses = self.bound_addresses(&target);
        }
        let location = location.filter(|_| !user.needs(Compatibility::NoAlertLocation));
        let body = info.body(service).and(location.map(|report| report.relayed().body(service)));
        self.fork(ticket, &target, &addresses, peer, &body)
    }

    fn fork(&mut self, ticket: Ticket, target: &Party, addresses: &[Uri], from: &Uri, body: &Body) -> Answer {
        let relay = Relay::new(ticket, None);
        for address in addresses {
            let request = Outgoing::from_function("MESSAGE", target.service, from, address, body.clone());
            self.send_once(target, Purpose::Relay(relay.clone()), request);
        }
        if addresses.is_empty() { Err(Refusal::UserUnknown) } else { Ok(None) }
    }

    /// The first success answers, or else the last failure.
    pub(crate) fn relay_landed(&mut self, relay: Relay, response: Response) {
        let is_last = Arc::strong_count(&relay.answered) == 1;
        if let Some((client, client_id, group)) = relay.affiliate.filter(|_| response.is_success()) {
            self.affiliate_implicitly(&client, &client_id, &group);
        }
        if (response.is_success() || is_last) && relay.answered.set(()).is_ok() {
            self.effects.push(Effect::Reply(relay.request, response));
        }
    }
}
