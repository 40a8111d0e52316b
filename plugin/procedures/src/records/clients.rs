//! Clients, their authorisation, and what is to be sent to them.

use std::{borrow::Cow, iter::once};

use mcx_model::{Id, Services};
use mcx_wire::{
    Name, Service, Time, Uri,
    body::Body,
    location::{CellId, Fix, LocationRequest},
    registration::HandsetMarks,
};
use serde::{Deserialize, Serialize};

use super::{AreaState, Changed, Delivery, Filed, Record, Series, Version};
use crate::time::Stamp;

/// A client that the server has heard from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) address: Uri,
    /// Whether the address is the user's by service authorisation rather than by provisioning.
    pub(crate) authorised: Option<bool>,
    /// The node that takes its reports, and so sends to it.
    pub(crate) node: Id,
    /// When the report came with which that node took it.
    pub(crate) taken_at: Option<Stamp>,
    /// The nodes that served it before, until each has confirmed that it has stopped.
    pub(crate) taken_from: Option<Box<[Id]>>,
    /// When it first came, or last gave a sign of life to another node while something was due to it.
    #[serde(with = "mcx_wire::time_text")]
    pub(crate) seen_at: Time,
    /// The digest of the reporting configuration that it acknowledged.
    pub(crate) configured: Option<Box<str>>,
    /// The fix behind what it was told. Positions are written late; this one is written with the
    /// area states, so that a restart never judges them by an older position.
    pub(crate) checkpoint: Option<Box<Checkpoint>>,
    /// Its serving cell. It is recorded only while some area is made of cells.
    pub(crate) cell: Option<CellId>,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

/// A digest of the client ID that a report named, which tells the devices at one address apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Device(pub std::num::NonZeroU32);

impl Device {
    pub fn of(client_id: &str) -> Self {
        Self(std::num::NonZeroU32::MIN | mcx_wire::body::digest(client_id) as u32)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) fix: Fix,
    pub(crate) received: Time,
    /// The report was typed `Emergency`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) emergency: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) device: Option<Device>,
    /// The other devices at this address, which were heard earlier.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) others: Vec<Checkpoint>,
    /// While the fixes are coarse, the last that was not and when it came. A train is carried on from there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) last_sharp: Option<Box<(Fix, Time)>>,
}

impl Record for Contact {
    fn name(&self) -> Cow<'_, str> {
        self.address.key()
    }

    fn change(&self) -> Changed {
        Changed::Contact(self.entity().at(&self.address))
    }
}

/// The result of service authorisation (§7.3).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Binding {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) client_id: Name,
    pub(crate) address: Uri,
    /// Made by REGISTER, whose expiry it then follows.
    pub(crate) registered: bool,
    /// A digest of the Call-ID of the client's own REGISTER, which changes when the client restarts.
    pub(crate) registration: Option<Box<str>>,
    pub(crate) handset: Option<Box<Handset>>,
    /// When the client last started afresh, and so forgot all that it had been told.
    pub(crate) started: Option<Stamp>,
    #[serde(with = "mcx_wire::time_text")]
    pub(crate) since: Time,
    #[serde(with = "mcx_wire::time_text")]
    pub(crate) expires_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

/// What is known of the handset behind a binding.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Handset {
    /// From its last REGISTER, or else from its PUBLISH.
    #[serde(flatten)]
    pub(crate) marks: HandsetMarks,
    /// The services whose feature tags its last REGISTER had, if it had any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) tagged: Option<Services>,
    /// The other identities that are registered with the binding's address (TS 24.229 §5.4.1.2.2F).
    #[serde(default, skip_serializing_if = "<[Uri]>::is_empty")]
    pub(crate) associated: Box<[Uri]>,
    /// Handsets at two contacts have given this client ID, so the binding may stand for both.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_shared: bool,
}

impl Binding {
    pub(crate) fn associated(&self) -> &[Uri] {
        self.handset.as_ref().map_or(&[], |handset| &handset.associated)
    }
}

impl Record for Binding {
    fn name(&self) -> Cow<'_, str> {
        (&*self.client_id).into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once(&self.address).chain(self.associated()).map(Uri::key)
    }

    fn change(&self) -> Changed {
        Changed::Binding { client: self.entity().at(&self.address), associated: self.associated().to_vec() }
    }
}

/// A MESSAGE that is sent until the client accepts it. A newer one on the same topic replaces it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notice {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) address: Uri,
    pub(crate) topic: String,
    pub(crate) serial: Id,
    pub(crate) function: Uri,
    pub(crate) body: Body,
    /// Present on a receipt that says whether the client's own alert stands.
    pub(crate) own_alert: Option<OwnAlert>,
    /// The node that wrote it.
    pub(crate) node: Id,
    pub(crate) expires_at: Time,
    pub(crate) sender: Option<Id>,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct OwnAlert {
    pub(crate) series: Series,
    pub(crate) stands: bool,
}

impl Record for Notice {
    fn name(&self) -> Cow<'_, str> {
        [&self.address.key(), self.topic.as_str()].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once((&*self.topic).into())
    }
}

/// Somebody waits for this user's next report (§13.2.3.2).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct LocationQuery {
    pub(crate) user: Id,
    pub(crate) service: Service,
    /// The `RequestId` that the user's clients were sent.
    pub(crate) serial: Id,
    pub(crate) requester: Id,
    pub(crate) requester_address: Uri,
    pub(crate) request: LocationRequest,
    pub(crate) expires_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for LocationQuery {
    fn name(&self) -> Cow<'_, str> {
        [&*self.requester, &self.requester_address.key()].join(" ").into()
    }
}

/// One thing that a client may believe, as one node last recorded it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Belief {
    Alert(Box<Delivery>),
    Area(Box<AreaState>),
    OwnAlert { series: Series, sender: Option<Id> },
}

/// A node told a client something while another node may have been telling it the opposite.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Doubt {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) address: Uri,
    /// Tells it from the user's other doubts: the node, the address and what the belief is about.
    pub(crate) topic: String,
    pub(crate) node: Id,
    pub(crate) belief: Belief,
    /// The node knew of the other sender. Otherwise it only could not rule one out.
    pub(crate) is_certain: bool,
    pub(crate) since: Stamp,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for Doubt {
    fn name(&self) -> Cow<'_, str> {
        (&self.topic).into()
    }

    fn change(&self) -> Changed {
        Changed::Doubt { client: self.entity().at(&self.address), node: self.node.clone() }
    }
}
