//! The documents that a handset fetches over XCAP (TS 24.484, TS 24.481), made from what is provisioned. No I/O.
//!
//! `mcx-admin` serves them, and the nodes tell subscribers of their entity tags. Both make them here, so the tags agree.
//! Elements are written in the order of the official schemas. Where a schema requires a value that only calls
//! use, it is a constant.
#![forbid(unsafe_code)]

mod configuration;
pub mod diff;
pub mod group;
mod initial;
mod profile;
mod selector;

use mcx_model::{FunctionalAlias, Group, Id, User};
use mcx_wire::{
    Service, Uri,
    body::{Body, digest},
    xml::Writer,
};
use serde::{Deserialize, Serialize};

pub use self::{
    initial::{EXTENSION_NAMESPACE, initial_configuration},
    selector::{Personal, Selector},
};

const COMMON_POLICY: &str = "urn:ietf:params:xml:ns:common-policy";

/// What the documents say that is not provisioned. `mcx-admin` stores it for the nodes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// The XCAP root, as handsets reach it. It ends with a slash.
    pub root: String,
    /// The participating function.
    pub psi: Uri,
    pub authorization_endpoint: String,
    pub token_endpoint: String,
    pub kms: Option<String>,
    pub plmn: String,
    pub apn: String,
    /// As `HOST:PORT`. It is for `mcx-ue`, which has no mobile network to learn that from.
    pub sip_core: Option<String>,
}

impl Settings {
    /// The id of the one row of the table `document_settings`.
    pub const ID: &str = "default";

    fn domain(&self) -> &str {
        self.psi.host()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Document {
    pub body: Body,
    /// The entity tag, without its quotes.
    pub etag: String,
}

impl Document {
    fn new(media_type: &str, text: String) -> Self {
        Self { etag: format!("{:016x}", digest(&text)), body: Body::new(media_type, text) }
    }
}

/// A user in one service, with all that their own documents name.
pub struct Reader<'a> {
    pub settings: &'a Settings,
    pub service: Service,
    pub user: &'a User,
    /// The groups of this service that the user is a member of, in the order of their ids.
    pub groups: Vec<(&'a Id, &'a Group)>,
    /// The aliases of this service that the user may activate, in the order of their ids.
    pub aliases: Vec<&'a FunctionalAlias>,
}

impl Reader<'_> {
    pub fn document(&self, which: Personal) -> Document {
        let text = match which {
            Personal::Profile => profile::user_profile(self),
            Personal::UeConfiguration => configuration::ue_configuration(self),
            Personal::ServiceConfiguration => configuration::service_configuration(self),
        };
        Document::new(&format!("application/vnd.3gpp.{}-{}+xml", self.service, which.name()), text)
    }

    fn mc_id(&self) -> &str {
        self.user.id_in(self.service).as_str()
    }
}

/// Whether a handset should try to raise alerts on the group. Another server's group is for that server to judge.
fn offers_alerts(group: &Group, service: Service) -> bool {
    group.controlling_psi.is_some() || group.allows_alerts(service)
}

/// The service as element names spell it.
fn spelt(service: Service) -> &'static str {
    match service {
        Service::Mcptt => "MCPTT",
        Service::Mcdata => "MCData",
        Service::Mcvideo => "MCVideo",
    }
}

/// An element of the schemas' `EntryType`.
fn entry(writer: &mut Writer, name: &str, uri: &str) {
    writer.element(name, &[], |writer| writer.leaf("uri-entry", uri));
}

fn leaves(writer: &mut Writer, elements: &[(&str, &str)]) {
    elements.iter().for_each(|(name, text)| writer.leaf(name, text));
}

fn boolean(writer: &mut Writer, name: &str, value: bool) {
    writer.leaf(name, if value { "true" } else { "false" });
}
