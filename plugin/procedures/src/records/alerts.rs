//! Alerts, their ends, and who has heard each.

use std::{borrow::Cow, iter::once};

use mcx_model::Id;
use mcx_wire::{
    Service, Time, Uri,
    location::{Fix, Report},
};
use serde::{Deserialize, Serialize};

use super::{Changed, Client, Filed, Fingerprints, Record, Version};
use crate::time::Stamp;

/// One originator's alerts on one group. A client cannot tell them apart: each replaces the last,
/// and one cancellation ends them all.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Series {
    pub(crate) group: Uri,
    pub(crate) originator: Uri,
}

/// An alert changes once only, when it ends. A repeated alert is a new one that supersedes it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Alert {
    #[serde(skip_serializing)]
    pub(crate) id: Id,
    pub(crate) service: Service,
    /// Absent for an ad hoc alert.
    pub(crate) group: Option<Id>,
    pub(crate) group_uri: Uri,
    pub(crate) originator: Id,
    pub(crate) originator_uri: Uri,
    /// The client that raised it, unless an operator did.
    pub(crate) address: Option<Uri>,
    pub(crate) client_id: Option<String>,
    pub(crate) organization: Option<String>,
    pub(crate) functional_alias: Option<Uri>,
    pub(crate) location: Option<Report>,
    pub(crate) criteria: Option<String>,
    /// The criteria as the rules have made them. An alert of the first release has its own only.
    pub(crate) scope: Option<String>,
    pub(crate) rules: Option<Vec<Id>>,
    pub(crate) additional_information: Option<String>,
    /// The caller of the API that raised it.
    pub(crate) raised_by: Option<String>,
    /// If it has superseded an alert, the first of those that have superseded each other.
    pub(crate) first_alert: Option<Id>,
    pub(crate) fingerprint: Option<String>,
    /// The node that last changed it.
    pub(crate) node: Id,
    pub(crate) raised_at: Time,
    pub(crate) ended_at: Option<Time>,
    /// Absent while outstanding, and where it was superseded.
    pub(crate) cancellation: Option<Cancellation>,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cancellation {
    /// The caller of the API that cancelled it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) actor: Option<String>,
    /// It ends no alert but that of the user who sent it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) only_own: bool,
    /// Absent where an operator cancelled it who stands for no user.
    pub(crate) by: Option<Id>,
    pub(crate) by_uri: Option<Uri>,
    pub(crate) functional_alias: Option<Uri>,
    /// The request carried `originated-by`.
    pub(crate) names_originator: bool,
    /// The group's in-progress emergency state ended with it.
    pub(crate) ends_emergency: bool,
    pub(crate) fingerprint: Option<String>,
}

impl Alert {
    pub(crate) fn is_outstanding(&self) -> bool {
        self.ended_at.is_none()
    }

    pub(crate) fn series(&self) -> Series {
        Series { group: self.group_uri.clone(), originator: self.originator_uri.clone() }
    }

    pub(crate) fn fix(&self) -> Option<Fix> {
        self.location.as_ref()?.fix
    }

    /// What it has in common with the alerts that it has superseded.
    pub(crate) fn chain(&self) -> &Id {
        self.first_alert.as_ref().unwrap_or(&self.id)
    }

    pub(crate) fn set_scope(&mut self, scope: String, rules: impl IntoIterator<Item = Id>) {
        self.scope = Some(scope);
        self.rules = Some(Vec::from_iter(rules)).filter(|rules| !rules.is_empty());
    }

    pub(crate) fn raiser(&self) -> Option<Client> {
        self.address.as_ref().map(|address| self.entity().at(address))
    }

    pub(crate) fn target(&self) -> Target {
        match &self.group {
            Some(group) => Target::Group { group: group.clone(), originator: self.originator.clone() },
            None => Target::Adhoc(self.group_uri.clone()),
        }
    }
}

/// The alerts that a cancellation is for. It goes by ids, since URIs may be changed during an alert.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Target {
    Group { group: Id, originator: Id },
    Adhoc(Uri),
}

impl Target {
    pub(crate) fn key(&self) -> Cow<'_, str> {
        match self {
            Self::Group { group, originator } => [&**group, originator].join(" ").into(),
            Self::Adhoc(group) => group.key(),
        }
    }
}

/// A cancellation that was accepted. It also ends the earlier alerts that its node did not yet know
/// of, such as one that is still in another node's journal.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Withdrawal {
    /// Who cancelled; the originator where an operator did.
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) target: Target,
    /// It ends the alerts that were raised before this.
    pub(crate) until: Stamp,
    pub(crate) cancellation: Cancellation,
    pub(crate) fingerprints: Fingerprints,
    pub(crate) withdrawn_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for Withdrawal {
    fn name(&self) -> Cow<'_, str> {
        match self.cancellation.by {
            Some(_) => self.target.key(),
            None => [&self.target.key(), "(operator)"].join(" ").into(),
        }
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once(self.target.key())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Progress {
    Pending,
    Delivered,
    Cancelling,
    Cancelled,
    Superseded,
    Abandoned,
}

impl Progress {
    /// Such a delivery is history, and is kept in Postgres only.
    pub(crate) fn is_final(self) -> bool {
        matches!(self, Self::Cancelled | Self::Superseded | Self::Abandoned)
    }
}

/// One client's knowledge of one alert.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Delivery {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) address: Uri,
    pub(crate) alert: Id,
    pub(crate) group_uri: Uri,
    pub(crate) originator_uri: Uri,
    pub(crate) state: Progress,
    /// When the client last became due to hear the alert, and when it first did if that was earlier.
    #[serde(with = "mcx_wire::time_text")]
    pub(crate) due_at: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) first_due_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cancellation_due_at: Option<Time>,
    /// Present for an ad hoc alert, whose group's ID need not show that it is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) is_adhoc: Option<bool>,
    /// The client's latest affiliation or restart that this delivery has taken into account.
    pub(crate) arrived: Option<Stamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) delivered_at: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cancelled_at: Option<Time>,
    pub(crate) attempts: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) last_status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sender: Option<Id>,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Delivery {
    pub(crate) fn new(client: &Client, alert: &Alert, state: Progress, due_at: Time) -> Self {
        Self {
            user: client.user.id.clone(),
            service: client.user.service,
            address: client.address.clone(),
            alert: alert.id.clone(),
            group_uri: alert.group_uri.clone(),
            originator_uri: alert.originator_uri.clone(),
            state,
            due_at,
            first_due_at: None,
            cancellation_due_at: None,
            is_adhoc: alert.group.is_none().then_some(true),
            arrived: None,
            delivered_at: None,
            cancelled_at: None,
            attempts: 0,
            last_status: None,
            sender: None,
            written_at: Version::default(),
        }
    }

    pub(crate) fn client(&self) -> Client {
        self.entity().at(&self.address)
    }

    pub(crate) fn series(&self) -> Series {
        Series { group: self.group_uri.clone(), originator: self.originator_uri.clone() }
    }

    /// Whether the alert is for the client at present.
    pub(crate) fn is_addressed(&self) -> bool {
        matches!(self.state, Progress::Pending | Progress::Delivered)
    }

    pub(crate) fn arrived(&self) -> Stamp {
        self.arrived.unwrap_or(self.due_at.into())
    }
}

impl Record for Delivery {
    fn name(&self) -> Cow<'_, str> {
        [&*self.alert, &self.address.key()].join(" ").into()
    }

    fn change(&self) -> Changed {
        Changed::Delivery(self.client(), self.series())
    }
}

/// What the host's script has said about a group's calls.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupState {
    pub(crate) group: Id,
    pub(crate) service: Service,
    pub(crate) in_emergency: bool,
    /// Present while the group is in imminent peril.
    pub(crate) in_peril: Option<bool>,
    pub(crate) communication_until: Option<Time>,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for GroupState {
    fn name(&self) -> Cow<'_, str> {
        "".into()
    }

    fn change(&self) -> Changed {
        Changed::GroupState(self.entity())
    }
}
