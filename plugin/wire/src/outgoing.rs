//! Requests to send.

use serde::{Deserialize, Serialize};

use crate::{Service, Uri, body::Body};

/// A request, without the headers that the SIP stack adds.
#[derive(Debug, Clone, PartialEq)]
pub struct Outgoing {
    pub method: &'static str,
    pub from: Uri,
    /// Also the Request-URI, outside a dialog.
    pub to: Uri,
    pub headers: Vec<(&'static str, String)>,
    pub body: Option<Body>,
    /// The dialog and the CSeq of a request inside one.
    pub dialog: Option<(Dialog, u32)>,
}

/// One side's state of a dialog (RFC 3261 §12).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Dialog {
    pub call_id: String,
    pub local_tag: String,
    pub remote_tag: String,
    pub local_uri: Uri,
    pub remote_uri: Uri,
    pub local_contact: Uri,
    pub remote_target: Uri,
    pub route_set: Vec<Uri>,
}

impl Outgoing {
    /// A request as a server function originates it (§6.3.2.4.1 steps 1 to 6).
    ///
    /// The text asks for `P-Asserted-Service-Id` "according to RFC 6050", whose header, the one that
    /// clients read, is `P-Asserted-Service`. Both are sent.
    pub fn from_function(method: &'static str, service: Service, from: &Uri, to: &Uri, body: Body) -> Self {
        let icsi = service.names().icsi;
        let headers = vec![
            ("Accept-Contact", service.accept_feature()),
            ("Accept-Contact", service.accept_icsi()),
            ("P-Asserted-Identity", ["<", from.as_str(), ">"].concat()),
            ("P-Asserted-Service", icsi.to_owned()),
            ("P-Asserted-Service-Id", icsi.to_owned()),
        ];
        Self { method, from: from.clone(), to: to.clone(), headers, body: Some(body), dialog: None }
    }

    /// A request inside `dialog` (RFC 3261 §12.2.1.1).
    pub fn in_dialog(method: &'static str, dialog: &Dialog, cseq: u32, body: Option<Body>) -> Self {
        let mut dialog = dialog.clone();
        let is_loose = |uri: &Uri| crate::sip::parameter(uri.as_str(), "lr").is_some();
        if dialog.route_set.first().is_some_and(|first| !is_loose(first)) {
            let strict_router = dialog.route_set.remove(0);
            dialog.route_set.push(std::mem::replace(&mut dialog.remote_target, strict_router));
        }
        let mut headers: Vec<_> = dialog.route_set.iter().map(|hop| ("Route", format!("<{hop}>"))).collect();
        headers.push(("Contact", format!("<{}>", dialog.local_contact)));
        let (from, to) = (dialog.local_uri.clone(), dialog.remote_uri.clone());
        Self { method, from, to, headers, body, dialog: Some((dialog, cseq)) }
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }

    /// With the `Resource-Priority` of the request that it passes on, if that had one.
    pub fn with_priority(self, priority: Option<&str>) -> Self {
        priority.into_iter().fold(self, |request, priority| request.with("Resource-Priority", priority))
    }

    pub fn request_uri(&self) -> &Uri {
        self.dialog.as_ref().map_or(&self.to, |(dialog, _)| &dialog.remote_target)
    }

    /// Whether it goes straight to another node of this server, and not through the core.
    pub fn is_bulletin(&self) -> bool {
        self.body.as_ref().is_some_and(|body| body.content_type == crate::BULLETIN_TYPE)
    }

    pub fn header_block(&self) -> String {
        header_block(&self.headers, self.body.as_ref())
    }
}

/// Header lines with the body's `Content-Type`. No value can end its line.
pub(crate) fn header_block(headers: &[(impl AsRef<str>, String)], body: Option<&Body>) -> String {
    let headers = headers.iter().map(|(name, value)| (name.as_ref(), value));
    let mut block = String::with_capacity(512);
    for (name, value) in headers.chain(body.map(|body| ("Content-Type", &body.content_type))) {
        block.extend([name, ": "]);
        match crate::has_byte(value, |byte| !(b' '..=b'~').contains(&byte)) {
            true => block.extend(value.split(char::is_control)),
            false => block.push_str(value),
        }
        block.push_str("\r\n");
    }
    block
}
