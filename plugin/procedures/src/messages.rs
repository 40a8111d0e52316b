//! What the participating and the controlling function say to each other.
//!
//! Within one server they hand these over as they are. Between two servers they travel as SIP, and the
//! receiver reads them back into the same types. So each is decided by the same code, wherever it comes from.

use mcx_model::{Compatibility, Id, User};
use mcx_wire::{Service, Uri, body::Body, info::Info, request::Emergency};

use crate::{clients::Originator, records::Client};

/// To the controlling function: an alert or a cancellation whose sender has been established (§12.1.2.1).
pub(crate) struct EmergencyRequest {
    pub(crate) from: Originator,
    pub(crate) info: Info,
    pub(crate) emergency: Emergency,
}

/// To the controlling function: one client's wish to be affiliated to one group (§9.2.2.2.6).
#[derive(Clone, Copy)]
pub(crate) struct AffiliationRequest<'a> {
    pub(crate) client: &'a Client,
    pub(crate) client_id: &'a str,
    pub(crate) group: &'a Id,
    pub(crate) expires: u32,
}

/// To the controlling function: a user's wish to bind an alias to groups, or to unbind it (§9A.4).
#[derive(Clone, Copy)]
pub(crate) struct BindingRequest<'a> {
    pub(crate) from: &'a Originator,
    pub(crate) info: &'a Info,
    pub(crate) groups: &'a [Uri],
}

/// The location part with which a request is passed on: as it came if that is in the standard's form, or else written afresh.
pub(crate) fn location_to_pass_on(service: Service, emergency: &Emergency) -> Option<Body> {
    emergency.location_part.clone().or_else(|| Some(emergency.location.as_ref()?.relayed().body(service)))
}

/// To the participating function: word of an alert or its end, for one user (§12.1.2.2).
pub(crate) struct Notification<'a> {
    pub(crate) service: Service,
    pub(crate) info: &'a Info,
    pub(crate) location: Option<Body>,
}

impl Notification<'_> {
    /// What the participating function passes on to the user's clients.
    pub(crate) fn body_for(self, recipient: &User) -> Body {
        let info = self.info.body(self.service);
        if recipient.needs(Compatibility::NoAlertLocation) {
            return info;
        }
        info.and(self.location)
    }
}
