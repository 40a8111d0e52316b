//! A third-party REGISTER (§7.3.2; TS 24.229 §5.4.1.7), and what it encloses: the handset's own REGISTER,
//! and the response that the handset got.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use crate::{
    Error, Service, Uri,
    body::{Parts, digest},
    info::Info,
    malformed,
    sip::{self, Headers, Message},
};

/// The most identities of one implicit registration set that are bound.
const MAX_ASSOCIATED: usize = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Register {
    pub public_id: Uri,
    /// All the identities that are registered together, from `P-Associated-URI`. Empty if it does not say.
    pub associated: Vec<Uri>,
    pub expires: Option<u32>,
    /// Absent if it encloses no REGISTER, or one that is for all the handsets of the identity.
    pub handset: Option<HandsetRegister>,
    /// Whether any contact is still registered, if it encloses the response.
    pub has_contacts_left: Option<bool>,
    pub credentials: Vec<Credential>,
}

/// A handset's own REGISTER.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct HandsetRegister {
    pub marks: HandsetMarks,
    /// A digest of its Call-ID.
    pub registration: Option<String>,
    /// Those whose feature tag or ICSI its Contact has.
    pub services: Vec<Service>,
}

/// What tells the handsets at one public identity apart, as digests.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct HandsetMarks {
    /// `+sip.instance` (RFC 5626 §4.1).
    pub instance: Option<NonZeroU32>,
    pub contact: Option<NonZeroU32>,
}

impl HandsetMarks {
    pub fn mark(text: &str) -> NonZeroU32 {
        NonZeroU32::MIN | digest(&text.trim_matches(['<', '>']).to_ascii_lowercase()) as u32
    }

    pub(crate) fn of(contact: Option<&str>) -> Self {
        let Some(contact) = contact else { return Self::default() };
        Self {
            instance: sip::parameter(contact, "+sip.instance").map(Self::mark),
            contact: sip::address(contact).map(|uri| Self::mark(&uri.key())),
        }
    }
}

/// One info part of the handset's own REGISTER.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Credential {
    pub service: Service,
    pub client_id: Option<String>,
    pub access_token: Option<String>,
    /// Why the part could not be read. The REGISTER is not refused for it.
    pub fault: Option<String>,
    /// The user that the access token names, once the host has verified it.
    pub authorised: Option<Uri>,
}

impl Register {
    /// `size` says whether the body is small enough for its XML to be read.
    pub(crate) fn read(
        headers: &Headers<'_>,
        parts: &Parts<'_>,
        size: &Result<(), Error>,
    ) -> Result<Self, Error> {
        let (request, response) = enclosed(parts);
        let in_contact = headers.list("Contact").find_map(|contact| sip::parameter(contact, "expires"));
        let expires = in_contact.map(sip::seconds).transpose()?.or(headers.expires()?);
        let listing = response.as_ref().map_or(headers, |response| &response.headers);
        let has_contacts_left = response.as_ref().map(|response| live_contact(&response.headers).is_some());
        Ok(Self {
            public_id: headers.uris("To").next().ok_or_else(|| malformed("To is missing or unreadable"))?,
            associated: listing.uris("P-Associated-URI").take(MAX_ASSOCIATED).collect(),
            // The core may go on counting the identity as registered, for another handset.
            expires: if request.as_ref().is_some_and(is_deregistration) { Some(0) } else { expires },
            handset: request.as_ref().and_then(|request| HandsetRegister::read(&request.headers)),
            has_contacts_left,
            credentials: request.map(|request| credentials(&request, size)).unwrap_or_default(),
        })
    }

    /// The identity in `To`, and those that are registered with it.
    pub fn identities(&self) -> impl Iterator<Item = &Uri> {
        std::iter::once(&self.public_id).chain(&self.associated)
    }

    /// Whether it encloses a REGISTER with an info part.
    pub(crate) fn is_for_mcx(parts: &Parts<'_>) -> bool {
        enclosed(parts).0.is_some_and(|request| !info_parts(&request).is_empty())
    }
}

impl HandsetRegister {
    fn read(headers: &Headers<'_>) -> Option<Self> {
        let contact = live_contact(headers).or(headers.list("Contact").next());
        if contact == Some("*") {
            return None;
        }
        let icsis = headers.icsi_refs("Contact");
        let is_tagged = |service: &Service| {
            let tag = format!("+g.3gpp.{service}");
            headers.list("Contact").any(|contact| sip::parameter(contact, &tag).is_some())
                || icsis.iter().any(|icsi| icsi.to_ascii_lowercase().starts_with(service.names().icsi))
        };
        Some(Self {
            marks: HandsetMarks::of(contact),
            registration: headers.get("Call-ID").map(|call_id| format!("{:016x}", digest(call_id))),
            services: Service::ALL.into_iter().filter(is_tagged).collect(),
        })
    }
}

/// The handset's REGISTER, and the 2xx to it.
fn enclosed<'a>(parts: &Parts<'a>) -> (Option<Message<'a>>, Option<Message<'a>>) {
    let sip_parts = || parts.0.iter().filter(|part| part.media_type == "message/sip");
    let messages = || sip_parts().filter_map(|part| Message::parse(part.content).ok());
    (
        messages().find(|message| message.method() == "REGISTER"),
        messages().find(|message| matches!(message.status(), Some(200..300))),
    )
}

/// The first contact that is not being removed (RFC 3261 §10.2.1.1).
fn live_contact<'h>(headers: &'h Headers<'_>) -> Option<&'h str> {
    let is_removed = |contact: &str| {
        let seconds = sip::parameter(contact, "expires").or(headers.get("Expires"));
        seconds.is_some_and(|seconds| sip::seconds(seconds) == Ok(0))
    };
    headers.list("Contact").find(|contact| !is_removed(contact))
}

fn is_deregistration(request: &Message<'_>) -> bool {
    request.headers.get("Contact").is_some() && live_contact(&request.headers).is_none()
}

fn info_parts<'a>(request: &'a Message<'_>) -> Vec<(Service, &'a [u8])> {
    let content_type = request.headers.get("Content-Type").unwrap_or_default();
    let parts = Parts::split(content_type, request.body).unwrap_or_default();
    Service::ALL
        .into_iter()
        .filter_map(|service| Some((service, parts.get(service.names().info_type)?)))
        .collect()
}

fn credentials(request: &Message<'_>, size: &Result<(), Error>) -> Vec<Credential> {
    let read = |(service, part)| {
        let info = size.clone().and_then(|()| Info::parse(service, part));
        let fault = info.as_ref().err().map(Error::to_string);
        let Info { client_id, access_token, .. } = info.unwrap_or_default();
        Credential { service, client_id, access_token, fault, authorised: None }
    };
    info_parts(request).into_iter().map(read).collect()
}
