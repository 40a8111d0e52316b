//! The controlling function, which owns groups and functional aliases.
//!
//! This server's own participating function reaches it with the same typed requests that another
//! server's SIP requests are turned into.

pub(crate) mod adhoc;
mod affiliation;
mod alert;
mod alias;
mod delivery;
mod group;

use chrono::TimeDelta;
use mcx_wire::{
    Error, FOREVER, Refusal, Response, Service, Time, Uri,
    info::Info,
    request::{Kind, Package},
};

pub use self::group::GroupMark;
pub(crate) use self::{
    alert::EmergencyRequest,
    alias::{AliasRefusal, AliasRequest},
};
use crate::Server;

impl Server {
    /// A request from another server's participating function.
    pub(crate) fn controlling(
        &mut self,
        service: Service,
        peer: &Uri,
        info: Info,
        kind: Kind,
    ) -> Result<Response, Refusal> {
        match kind {
            Kind::Publish(publish) if publish.package == Package::Presence => {
                self.publish_group(service, peer, &info, &publish)
            }
            Kind::Subscribe(subscribe) => self.subscribe(service, peer, None, &info, *subscribe, true),
            Kind::Emergency(emergency) => {
                info.calling_user_id.as_ref().ok_or_else(|| missing(service, "calling-user-id"))?;
                let not_authorised =
                    Info { alert_ind: info.alert_ind.map(|raise| !raise), ..Info::default() };
                let mut from = self
                    .vouched_for(service, peer, &info)
                    .ok_or(Refusal::Denied(Some(not_authorised.into())))?;
                if let Some(address) =
                    self.address_of(from.party(), info.client_id.as_deref().unwrap_or_default())
                {
                    from.client.address = address;
                }
                self.decide_emergency(EmergencyRequest { from, info, emergency })
            }
            Kind::Publish(_) => Err(Refusal::BadEvent),
            _ => Err(Refusal::Forbidden("the controlling function takes no such request")),
        }
    }

    /// When something held `since` then ends. "For ever" counts from its start, so that a refresh
    /// leaves the record as it is.
    fn expiry(&self, since: Time, expires: u32) -> Time {
        if expires == FOREVER { since + TimeDelta::seconds(FOREVER.into()) } else { self.after(expires) }
    }

    /// The identity that this function asserts.
    pub(crate) fn controlling_psi(&self) -> Uri {
        let identities = &self.settings.identities;
        identities.controlling.as_ref().unwrap_or(&identities.participating).clone()
    }
}

pub(crate) fn missing(service: Service, element: &str) -> Refusal {
    Error::Malformed(format!("the info body has no <{service}-{element}>")).into()
}
