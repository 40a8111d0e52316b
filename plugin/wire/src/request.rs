//! The requests that the server takes, as [`classify`](crate::classify) reads them.

use serde::{Deserialize, Serialize};

use crate::{
    Service, Uri,
    info::Info,
    lists::Commands,
    location::{LocationRequest, Report},
    pidf::Presence,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub service: Service,
    /// The sender's public identities. They are claims until the host has checked their source.
    pub senders: Vec<Uri>,
    pub to_controlling: bool,
    /// Empty where the request has no info part.
    pub info: Box<Info>,
    pub kind: Kind,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Report(Report),
    LocationRequest {
        request: LocationRequest,
        targets: Vec<Uri>,
    },
    LocationConfiguration,
    /// An alert, a cancellation, or another server's notification of either.
    Emergency(Emergency),
    AffiliationCommand(Commands),
    Publish(Publish),
    Subscribe(Box<Subscribe>),
    Register(Register),
    /// From another node of this server.
    Bulletin(String),
}

impl Kind {
    /// Whether it raises or ends an alert, and so goes first and is refused last.
    pub fn is_urgent(&self) -> bool {
        matches!(self, Self::Emergency(_) | Self::Bulletin(_))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Emergency {
    pub location: Option<Report>,
    /// `Accept-Contact` names the service's ICSI.
    pub has_icsi: bool,
    /// The same in every copy of this request: a digest of Call-ID, From tag and CSeq.
    pub fingerprint: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Publish {
    pub package: Package,
    pub expires: Option<u32>,
    pub if_match: Option<String>,
    pub has_body: bool,
    pub presence: Option<Presence>,
    /// As for [`Emergency::fingerprint`].
    pub fingerprint: String,
    /// The user that the access token names, once the host has verified it.
    pub authorised: Option<Uri>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Package {
    Presence,
    PocSettings,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscribe {
    pub expires: Option<u32>,
    /// The one tuple asked for.
    pub filter: Option<String>,
    /// The `id` parameter of `Event`, which each NOTIFY repeats (RFC 6665 §8.2.1).
    pub event_id: Option<String>,
    pub call_id: String,
    pub cseq: u32,
    pub from: Uri,
    pub from_tag: String,
    pub to: Uri,
    pub to_tag: Option<String>,
    pub contact: Option<Uri>,
    pub record_route: Vec<Uri>,
    /// The address at which the host took the request.
    pub received_at: Option<Uri>,
}

/// A third-party REGISTER (§7.3.2).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Register {
    pub public_id: Uri,
    pub expires: Option<u32>,
    pub credentials: Vec<Credential>,
}

/// One info part of the client's own REGISTER.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Credential {
    pub service: Service,
    pub client_id: Option<String>,
    pub access_token: Option<String>,
    /// A digest of that REGISTER's Call-ID.
    pub registration: Option<String>,
    /// The user that the access token names, once the host has verified it.
    pub authorised: Option<Uri>,
}
