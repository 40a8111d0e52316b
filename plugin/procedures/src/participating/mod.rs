//! The participating function, which serves users.

mod affiliation;
mod alert;
mod areas;
mod authorisation;
mod clients;
mod location;
mod publication;
mod relay;

use mcx_wire::{
    Refusal, Response, Service, Uri,
    info::Info,
    request::{Kind, Package},
};

pub(crate) use self::{affiliation::MAX_HOLDINGS, clients::distinct, publication::Statement, relay::Relay};
use crate::{
    Server, Ticket,
    server::Answer,
    state::{Client, Party},
};

/// Who makes a request: a client bound here, or a user whom a peer function vouches for.
#[derive(Debug, Clone)]
pub(crate) struct Originator {
    pub(crate) client: Client,
    pub(crate) user: std::sync::Arc<mcx_model::User>,
}

impl Originator {
    pub(crate) fn party(&self) -> &Party {
        &self.client.party
    }
}

impl Server {
    pub(crate) fn participating(
        &mut self,
        ticket: Ticket,
        service: Service,
        senders: &[Uri],
        info: Info,
        kind: Kind,
    ) -> Answer {
        if let Kind::Publish(publish) = &kind
            && publish.package == Package::PocSettings
        {
            return self.publish_settings(service, senders, &info, publish).map(Some);
        }
        let service = match &kind {
            Kind::Subscribe(subscribe) => self.dialog_service(subscribe).unwrap_or(service),
            _ => service,
        };
        let from = senders
            .iter()
            .find_map(|sender| self.identify(service, sender, &info))
            .ok_or(Refusal::UserUnknown)?;
        self.hear_from(&from.client, false);
        match kind {
            Kind::Report(report) => self.report(&from, &report).map(|()| Some(Response::ok())),
            Kind::LocationRequest { request, targets } => {
                self.request_locations(&from, &info, &request, &targets).map(Some)
            }
            Kind::LocationConfiguration => Err(Refusal::LocationConfigurationDenied),
            Kind::Emergency(emergency) => self.emergency(ticket, from, info, emergency),
            Kind::AffiliationCommand(commands) => self.negotiate_affiliation(ticket, &from, &info, &commands),
            Kind::Publish(publish) => self.publish_presence(&from, &info, &publish).map(Some),
            Kind::Subscribe(subscribe) => {
                self.subscribe(service, &from.client.address, Some(&from), &info, *subscribe, false).map(Some)
            }
            Kind::Register(_) | Kind::Bulletin(_) => Err(Refusal::Internal),
        }
    }

    /// Requests from another server's function for a user who is served here.
    pub(crate) fn participating_for_peer(
        &mut self,
        ticket: Ticket,
        service: Service,
        peer: &Uri,
        info: Info,
        kind: Kind,
    ) -> Answer {
        match kind {
            Kind::Emergency(emergency) => self.terminate(ticket, service, peer, info, emergency.location),
            Kind::Subscribe(subscribe) => {
                self.subscribe(service, peer, None, &info, *subscribe, false).map(Some)
            }
            Kind::Publish(publish) if publish.package == Package::Presence => {
                let from = self.vouched_for(service, peer, &info).ok_or(Refusal::Denied(None))?;
                self.publish_presence(&from, &info, &publish).map(Some)
            }
            _ => Err(Refusal::Forbidden(
                "the participating function takes no such request from a peer function",
            )),
        }
    }

    /// The user that a peer function names as calling.
    pub(crate) fn vouched_for(&self, service: Service, peer: &Uri, info: &Info) -> Option<Originator> {
        let (party, user) = self.directory.users.find(info.calling_user_id.as_ref()?, service)?;
        Some(Originator { client: party.at(peer), user })
    }
}
