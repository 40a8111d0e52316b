//! Responses, and the one list of refusals with their status and warning (§4.4).

use serde::{Deserialize, Serialize};

use crate::{Error, FOREVER, Service, body::Body, info::Info, sip::Message};

/// A final response, without the headers that the SIP stack adds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Response {
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Option<Body>,
    /// The To tag, where the response makes a dialog.
    pub tag: Option<String>,
}

/// Why a request is refused.
#[derive(Debug, Clone, PartialEq)]
pub enum Refusal {
    Unreadable(Error),
    /// 403, with this project's own words.
    Forbidden(&'static str),
    /// 403 with no warning, as the text has it, and with this body if any.
    Denied(Option<Box<Info>>),
    NotAuthorised,
    AuthorisationFailed,
    TooManyAffiliations,
    GroupDisabled,
    NotAffiliated,
    UserUnknown,
    NoControllingFunction,
    InvalidCombination,
    GroupUnknown,
    TooManyAuthorisations,
    PreconfiguredGroup,
    NoAdhocParticipants,
    AdhocGroupUnknown,
    NoLocationTarget,
    LocationRequestDenied,
    LocationConfigurationDenied,
    AliasDenied,
    AliasBindingDenied,
    AliasBindingIncomplete,
    AliasBindingExists,
    /// 415, with the header that says what would do (RFC 3261 §8.2.3).
    Unsupported(&'static str, &'static str),
    /// 420, for these option tags (RFC 3261 §8.2.2.3).
    BadExtension(String),
    UnknownEntityTag,
    IntervalTooBrief,
    UnknownDialog,
    BadEvent,
    /// RFC 3261 §12.2.2.
    OutOfOrder,
    /// 503: try again shortly.
    Unavailable(&'static str),
    /// 500: an alert that cannot be taken now (§12.1.2.1 step 1).
    NoResources(&'static str),
    Internal,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Unreadable(error)
    }
}

impl Refusal {
    /// The status, and the warning text if there is one.
    pub fn wording(&self, service: Service) -> (u16, Option<String>) {
        let coded = |status, codes: [u16; 3], text: &str| {
            (status, Some(format!("{} {text}", codes[service as usize])))
        };
        let own = |status, text: &str| (status, Some(text.to_owned()));
        match self {
            Self::Unreadable(Error::Malformed(why)) => own(400, why),
            Self::Unreadable(Error::TooLarge(why)) => own(413, why),
            Self::Unreadable(Error::Encrypted) => coded(403, [140; 3], "unable to decrypt XML content"),
            Self::Forbidden(why) => own(403, why),
            Self::Denied(_) => (403, None),
            Self::NotAuthorised if service == Service::Mcdata => {
                own(403, "the user is not authorised for this")
            }
            Self::NotAuthorised => coded(403, [100; 3], "function not allowed due to user authorisation"),
            Self::AuthorisationFailed => coded(403, [101; 3], "service authorisation failed"),
            Self::TooManyAffiliations => coded(486, [102; 3], "too many simultaneous affiliations"),
            Self::GroupDisabled => coded(403, [115; 3], "group is disabled"),
            Self::NotAffiliated => coded(403, [120; 3], "user is not affiliated to this group"),
            Self::UserUnknown => coded(404, [141; 3], "user unknown to the participating function"),
            Self::NoControllingFunction => {
                coded(404, [142; 3], "unable to determine the controlling function")
            }
            Self::InvalidCombination => {
                coded(403, [150; 3], "invalid combinations of data received in MIME body")
            }
            Self::GroupUnknown => {
                coded(404, [163; 3], "the group identity indicated in the request does not exist")
            }
            Self::TooManyAuthorisations => {
                coded(486, [164, 228, 166], "maximum number of service authorizations reached")
            }
            Self::PreconfiguredGroup => {
                coded(403, [168; 3], "alert is not allowed on the preconfigured group")
            }
            Self::NoAdhocParticipants => {
                coded(403, [187, 240, 187], "can't determine the adhoc group participants")
            }
            Self::AdhocGroupUnknown => coded(403, [195, 247, 194], "can't determine the adhoc group"),
            Self::NoLocationTarget => {
                coded(403, [192, 244, 191], "invalid location request target client list")
            }
            Self::LocationRequestDenied => {
                coded(403, [193, 245, 192], "user not authorized to request location information")
            }
            Self::LocationConfigurationDenied => {
                coded(403, [194, 246, 193], "user not authorized to request location configuration changes")
            }
            Self::AliasDenied => {
                coded(403, [201; 3], "user not authorized to change the functional alias status")
            }
            Self::AliasBindingDenied => {
                coded(403, [176; 3], "user not authorized to bind a functional alias with groups")
            }
            Self::AliasBindingIncomplete => {
                coded(403, [177; 3], "unable to determine the functional alias or the groups to bind")
            }
            Self::AliasBindingExists => {
                coded(403, [178; 3], "a group is already bound with another functional alias")
            }
            Self::Unsupported(..) => (415, None),
            Self::BadExtension(_) => (420, None),
            Self::UnknownEntityTag => (412, None),
            Self::IntervalTooBrief => (423, None),
            Self::UnknownDialog => (481, None),
            Self::BadEvent => (489, None),
            Self::OutOfOrder => own(500, "the CSeq is lower than the last one in this dialog"),
            Self::Unavailable(why) => own(503, why),
            Self::NoResources(why) => own(500, why),
            Self::Internal => own(500, "internal error"),
        }
    }

    /// The response that `host` gives.
    pub fn response(&self, service: Service, host: &str) -> Response {
        let (status, warning) = self.wording(service);
        let mut response = Response::new(status);
        if let Some(text) = warning {
            response = response.with("Warning", format!("399 {host} \"{}\"", quoted(&text)));
        }
        let not_raised = Info { alert_ind: Some(false), ..Info::default() };
        match self {
            Self::Denied(Some(info)) => response.with_body(info.body(service)),
            Self::PreconfiguredGroup if service == Service::Mcdata => {
                response.with_body(not_raised.body(service))
            }
            Self::Unsupported(header, accepted) => response.with(header, accepted),
            Self::BadExtension(tags) => response.with("Unsupported", quoted(tags)),
            Self::IntervalTooBrief => response.with("Min-Expires", FOREVER),
            Self::BadEvent => response.with("Allow-Events", "presence, poc-settings"),
            Self::Unavailable(_) | Self::NoResources(_) => response.with("Retry-After", 1),
            _ => response,
        }
    }
}

/// The inside of a quoted string. A warning may quote the peer, so it is cut short and kept to ASCII.
fn quoted(text: &str) -> String {
    let safe = |c: char| match c {
        '"' => '\'',
        '\\' => '/',
        ' '..='~' => c,
        _ => '?',
    };
    text.chars().take(200).map(safe).collect()
}

impl Response {
    pub fn new(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: None, tag: None }
    }

    pub fn ok() -> Self {
        Self::new(200)
    }

    /// What a function passes on of a response: the status, its explanation and a short text body.
    pub fn relayed(message: &Message<'_>) -> Self {
        let mut response = Self::new(message.status().unwrap_or(500));
        for name in ["Warning", "Retry-After"] {
            for value in message.headers.all(name).filter(|value| value.len() <= 512).take(4) {
                response = response.with(name, value);
            }
        }
        let text = str::from_utf8(message.body).ok().filter(|text| (1..=8192).contains(&text.len()));
        let content_type = message.headers.get("Content-Type").filter(|value| value.len() <= 512);
        response.body =
            content_type.zip(text).map(|(content_type, text)| Body::new(content_type, text.to_owned()));
        response
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    pub fn with_body(self, body: Body) -> Self {
        Self { body: Some(body), ..self }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .iter()
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn header_block(&self) -> String {
        crate::outgoing::header_block(&self.headers, self.body.as_ref())
    }

    pub fn reason(&self) -> &'static str {
        match self.status {
            200..300 => "OK",
            400 => "Bad Request",
            403 => "Forbidden",
            404 => "Not Found",
            408 => "Request Timeout",
            412 => "Conditional Request Failed",
            413 => "Request Entity Too Large",
            415 => "Unsupported Media Type",
            420 => "Bad Extension",
            423 => "Interval Too Brief",
            480 => "Temporarily Unavailable",
            481 => "Call/Transaction Does Not Exist",
            486 => "Busy Here",
            489 => "Bad Event",
            500 => "Server Internal Error",
            503 => "Service Unavailable",
            _ => "Request Failed",
        }
    }
}
