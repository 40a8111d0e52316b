//! The requests that the server takes, as [`classify`](crate::classify) reads them.

use serde::{Deserialize, Serialize};

use crate::{
    Service, Uri,
    body::Body,
    info::Info,
    lists::Commands,
    location::{LocationRequest, Report},
    pidf::Presence,
    registration::{HandsetMarks, Register},
    settings::ServiceSettings,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Request {
    pub service: Service,
    /// The sender's public identities. They are claims until the host has checked their source.
    pub senders: Vec<Uri>,
    /// It is addressed to the controlling function, and that has an identity of its own.
    pub to_controlling: bool,
    /// `Resource-Priority` (RFC 4412), which is passed on with the request.
    pub priority: Option<String>,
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
    /// An alert, a cancellation, the end of a group's emergency or imminent peril, or another server's
    /// notification of any of them.
    Emergency(Emergency),
    AffiliationCommand(Commands),
    /// Binds a functional alias to these groups, or unbinds it.
    AliasBinding(Vec<Uri>),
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
    /// The location part as it came, if it is in the standard's form and so can be passed on as it is.
    pub location_part: Option<Body>,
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
    pub settings: Option<ServiceSettings>,
    pub handset: HandsetMarks,
    /// As for [`Emergency::fingerprint`].
    pub fingerprint: String,
    /// The user that the access token names, once the host has verified it.
    pub authorised: Option<Uri>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Package {
    Presence,
    PocSettings,
    /// For subscriptions only.
    XcapDiff,
}

impl Package {
    /// As in the `Event` header.
    pub fn name(self) -> &'static str {
        match self {
            Self::Presence => "presence",
            Self::PocSettings => "poc-settings",
            Self::XcapDiff => "xcap-diff",
        }
    }

    pub(crate) fn named(event: &str) -> Option<Self> {
        [Self::Presence, Self::PocSettings, Self::XcapDiff]
            .into_iter()
            .find(|package| package.name() == event)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscribe {
    pub package: Package,
    /// For `xcap-diff`, the paths of the documents.
    pub documents: Vec<String>,
    /// The user that the access token names in each service that it is for, once the host has verified it.
    pub authorised: Vec<(Service, Uri)>,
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
