//! What the server asks its host to do.

use std::sync::Arc;

use mcx_model::{AreaKind, Id, Services};
use mcx_rail::KilometrePoint;
use mcx_wire::{Outgoing, Response, Service, Time, Uri, location::Fix};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::time::Stamp;

/// The host's name for a request that awaits its response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket(pub u64);

/// `Reply`, `Send`, `Event` and `Settle` must wait until every earlier `Store` is durable.
#[derive(Debug)]
pub enum Effect {
    Store(Write),
    Reply(Ticket, Response),
    /// Give the final response to [`Server::handle_outcome`](crate::Server::handle_outcome) under this number.
    Send {
        number: u64,
        /// The group whose alert or cancellation it carries. The host takes the groups in turn.
        group: Option<Uri>,
        request: Box<Outgoing>,
    },
    Event(Box<Event>),
    /// Call [`Server::settle`](crate::Server::settle).
    Settle,
    /// From now on, plain location reports from this identity get 200 in exactly these services.
    Admit(Uri, Services),
}

/// A row to put, or to delete.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Write {
    pub table: std::borrow::Cow<'static, str>,
    pub id: String,
    /// A JSON object of the columns other than `id` and `written_at`.
    pub row: Option<Box<RawValue>>,
    /// Its `written_at`. The journal of the first release has one for the whole batch instead.
    #[serde(default)]
    pub at: Stamp,
}

impl Write {
    pub(crate) fn put(table: &'static str, id: String, row: &impl Serialize, at: Stamp) -> Self {
        let row = serde_json::value::to_raw_value(row).expect("records are plain data");
        Self { table: table.into(), id, row: Some(row), at }
    }

    pub(crate) fn delete(table: &'static str, id: String, at: Stamp) -> Self {
        Self { table: table.into(), id, row: None, at }
    }

    /// The row with all its columns, as Postgres would give it back.
    pub fn whole_row(&self) -> Option<String> {
        let columns = self.row.as_ref()?.get().trim_start().strip_prefix('{').unwrap_or_default();
        let (id, at) = (serde_json::json!(self.id), serde_json::json!(self.at));
        Some(format!("{{\"id\":{id},\"written_at\":{at},{columns}"))
    }
}

/// A client's last position.
#[derive(Debug, Clone)]
pub struct Position {
    pub user: Id,
    pub service: Service,
    pub address: Uri,
    pub fix: Fix,
    pub received: Time,
    /// No position of this client is known to be stored.
    pub is_first: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum EventKind {
    AlertRaised,
    AlertDelivered,
    AlertCancelled,
    AreaEntered,
    AreaLeft,
    Affiliated,
    Deaffiliated,
    AliasActivated,
    AliasDeactivated,
    AliasRefused,
    AlertRefused,
    AlertUndelivered,
    ClientSilent,
    FixesIgnored,
    SelfTestFailed,
}

impl EventKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::AlertRaised => "alert.raised",
            Self::AlertDelivered => "alert.delivered",
            Self::AlertCancelled => "alert.cancelled",
            Self::AreaEntered => "area.entered",
            Self::AreaLeft => "area.left",
            Self::Affiliated => "affiliation.added",
            Self::Deaffiliated => "affiliation.removed",
            Self::AliasActivated => "alias.activated",
            Self::AliasDeactivated => "alias.deactivated",
            Self::AliasRefused => "alias.refused",
            Self::AlertRefused => "alert.refused",
            Self::AlertUndelivered => "alert.undelivered",
            Self::ClientSilent => "client.silent",
            Self::FixesIgnored => "client.fixes_ignored",
            Self::SelfTestFailed => "self_test.failed",
        }
    }
}

/// Something that happened to `user`, for operators. Names are the API's ids.
#[derive(Debug, Clone, Serialize)]
pub struct Event {
    #[serde(skip)]
    pub kind: EventKind,
    #[serde(skip)]
    pub time: Time,
    pub service: Service,
    /// Absent where the sender of a refused alert is not known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alert: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area: Option<Id>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub area_kind: Option<AreaKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub functional_alias: Option<Id>,
    /// For a delivery, the seconds since the client became due to hear the alert.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latency_s: Option<f64>,
    /// Where the user was, if that is on a railway line.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub km: Option<f64>,
    /// Whether `km` is an estimate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimated: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latitude: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub longitude: Option<f64>,
    /// The caller of the API that did it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub actor: Option<String>,
    /// The user who cancelled an alert.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<Id>,
    /// The client's public identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<Uri>,
    /// The SIP status of a refusal or a failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// How many events of this kind were left out before it, because there were too many.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suppressed: Option<u32>,
}

impl Event {
    pub(crate) fn new(kind: EventKind, time: Time, service: Service, user: Option<Id>) -> Self {
        Self {
            kind,
            time,
            service,
            user,
            group: None,
            alert: None,
            area: None,
            area_kind: None,
            functional_alias: None,
            latency_s: None,
            line: None,
            km: None,
            estimated: None,
            latitude: None,
            longitude: None,
            actor: None,
            by: None,
            address: None,
            status: None,
            reason: None,
            suppressed: None,
        }
    }

    pub(crate) fn set_fix(&mut self, fix: &Fix) {
        (self.latitude, self.longitude) = (Some(fix.latitude), Some(fix.longitude));
    }

    pub(crate) fn set_place(&mut self, place: &KilometrePoint, is_estimate: bool) {
        (self.line, self.km, self.estimated) = (Some(place.line.clone()), Some(place.km), Some(is_estimate));
    }
}
