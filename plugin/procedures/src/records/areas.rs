//! Who is in which area, and where the users are whom areas follow.

use std::borrow::Cow;

use mcx_geofence::Stay;
use mcx_model::{AreaKind, Id};
use mcx_wire::{Service, Time, Uri};
use serde::{Deserialize, Serialize};

use super::{Changed, Filed, Record, Version};
use crate::time::Stamp;

/// The wanted and the acknowledged state of a client for one kind of area and one group.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct AreaState {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) address: Uri,
    pub(crate) kind: AreaKind,
    pub(crate) group: Option<Id>,
    /// Kept so that the exit can still name a group that has been deleted.
    pub(crate) group_uri: Option<Uri>,
    pub(crate) visits: Vec<Visit>,
    pub(crate) acknowledged: bool,
    /// A notice went unanswered, so the client may believe either.
    pub(crate) unsure: bool,
    /// The start of the client to which `acknowledged` applies.
    pub(crate) started: Option<Stamp>,
    pub(crate) sender: Option<Id>,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Visit {
    pub(crate) area: Id,
    pub(crate) stay: Stay,
}

impl AreaState {
    /// An area that the client is in, if the wanted state is "in".
    pub(crate) fn inside(&self) -> Option<&Id> {
        self.visits.iter().find(|visit| visit.stay.is_in()).map(|visit| &visit.area)
    }
}

impl Record for AreaState {
    fn name(&self) -> Cow<'_, str> {
        let group = self.group_uri.as_ref().map(Uri::key).unwrap_or_default();
        [&self.address.key(), self.kind.name(), &group].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.visits.iter().map(|visit| (&*visit.area).into())
    }

    fn change(&self) -> Changed {
        Changed::AreaState(self.entity())
    }
}

/// The position of a user whom an area follows, which every node needs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) latitude: f64,
    pub(crate) longitude: f64,
    /// The longitude and latitude of the other devices at the same address.
    pub(crate) other_devices: Option<Vec<[f64; 2]>>,
    /// The functional aliases that the user held until their authorisation lapsed.
    pub(crate) lost_aliases: Option<Vec<Id>>,
    pub(crate) received_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for Anchor {
    fn name(&self) -> Cow<'_, str> {
        "".into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.lost_aliases.iter().flatten().map(|alias| (&**alias).into())
    }

    fn change(&self) -> Changed {
        Changed::Anchor { user: self.entity(), lost_aliases: self.lost_aliases.clone().unwrap_or_default() }
    }
}
