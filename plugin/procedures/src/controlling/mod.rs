//! The controlling function, which owns groups and their alerts.

mod adhoc;
mod affiliation;
mod alert;
mod alias_binding;
mod group_state;
mod orders;
mod receipts;

use mcx_wire::{Refusal, Service, Uri, info::Info, request::Emergency};

pub(crate) use self::orders::OrderRow;
use crate::{
    affiliations::Affiliations,
    alerts::Alerts,
    alias_bindings::AliasBindings,
    aliases::Aliases,
    areas::Areas,
    clients::{Clients, Originator},
    cluster::Cluster,
    deliveries::Deliveries,
    directory::Directory,
    groups::Groups,
    messages::EmergencyRequest,
    missing,
    notices::Notices,
    positions::Positions,
    publications::Publications,
    recently_told::RecentlyTold,
    situation::Situation,
    step::Step,
};

/// The parts that the function works with, for the time of one request.
pub(crate) struct Controlling<'a> {
    pub(crate) step: &'a mut Step,
    pub(crate) directory: &'a Directory,
    pub(crate) cluster: &'a Cluster,
    pub(crate) clients: &'a Clients,
    pub(crate) positions: &'a Positions,
    pub(crate) areas: &'a Areas,
    pub(crate) publications: &'a mut Publications,
    pub(crate) affiliations: &'a mut Affiliations,
    pub(crate) aliases: &'a mut Aliases,
    pub(crate) alias_bindings: &'a mut AliasBindings,
    pub(crate) groups: &'a mut Groups,
    pub(crate) alerts: &'a mut Alerts,
    pub(crate) notices: &'a mut Notices,
    pub(crate) deliveries: &'a mut Deliveries,
    pub(crate) recently_told: &'a mut RecentlyTold,
}

impl Controlling<'_> {
    fn situation(&self) -> Situation<'_> {
        let Self { directory, affiliations, aliases, alerts, groups, areas, positions, .. } = self;
        Situation { directory, affiliations, aliases, alerts, groups, areas, positions }
    }

    /// What another server's participating function asks.
    pub(crate) fn read_request(
        &self,
        service: Service,
        peer: &Uri,
        info: Info,
        emergency: Emergency,
    ) -> Result<EmergencyRequest, Refusal> {
        info.calling_user_id.as_ref().ok_or_else(|| missing(service, "calling-user-id"))?;
        let not_authorised =
            || denied(Info { alert_ind: info.alert_ind.map(|raise| !raise), ..Info::default() });
        let mut from =
            Originator::vouched_for(self.directory, service, peer, &info).ok_or_else(not_authorised)?;
        let client_id = info.client_id.as_deref().unwrap_or_default();
        if let Some(address) =
            self.affiliations.address_of(self.directory, self.clients, from.user(), client_id)
        {
            from.client.address = address;
        }
        Ok(EmergencyRequest { from, info, emergency })
    }
}

fn denied(info: Info) -> Refusal {
    Refusal::Denied(Some(Box::new(info)))
}
