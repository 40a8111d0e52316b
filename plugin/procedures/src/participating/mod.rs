//! The participating function, which serves users.

mod authorisation;
mod presence;
mod registration;
mod relay;

use mcx_wire::{Refusal, Service, Uri, info::Info};

pub(crate) use self::relay::{Passage, Routed};
use crate::{
    affiliations::Affiliations,
    alias_bindings::AliasBindings,
    aliases::Aliases,
    clients::{Clients, Originator},
    cluster::Cluster,
    directory::Directory,
    publications::Publications,
    sending::Sending,
    step::Step,
};

/// The parts that the function works with, for the time of one request.
pub(crate) struct Participating<'a> {
    pub(crate) step: &'a mut Step,
    pub(crate) directory: &'a Directory,
    pub(crate) cluster: &'a Cluster,
    pub(crate) alias_bindings: &'a AliasBindings,
    pub(crate) sending: &'a mut Sending,
    pub(crate) clients: &'a mut Clients,
    pub(crate) publications: &'a mut Publications,
    pub(crate) affiliations: &'a mut Affiliations,
    pub(crate) aliases: &'a mut Aliases,
}

impl Participating<'_> {
    /// The user that one of the asserted identities stands for.
    pub(crate) fn identify(
        &self,
        service: Service,
        senders: &[Uri],
        info: &Info,
    ) -> Result<Originator, Refusal> {
        let identify =
            |sender| self.clients.identify(self.directory, self.step.time(), service, sender, info);
        senders.iter().find_map(identify).ok_or(Refusal::UserUnknown)
    }
}
