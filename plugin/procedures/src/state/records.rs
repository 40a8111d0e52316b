//! The durable records of run-time state. Their fields are a stored format: see `migrations/`.
//!
//! `sender` names the node that has a request in flight for a record, so that a node which takes
//! the client over does not overtake it.

use std::{borrow::Cow, iter::once};

use mcx_geofence::Stay;
use mcx_model::{AreaKind, Id};
use mcx_wire::{Dialog, Service, Time, Uri, body::Body, location::Fix};
use serde::{Deserialize, Serialize};

use super::{
    Party,
    table::{Filed, Record, Table},
};
use crate::Server;

macro_rules! tables {
    ($($table:ident: $record:ty, by $owner:ident;)*) => {
        #[derive(Debug, Default)]
        pub(crate) struct Tables {
            $(pub(crate) $table: Table<$record>,)*
        }

        impl Tables {
            pub(crate) fn knows(&self, party: &Party) -> bool {
                $(!self.$table.of(party).is_empty())||*
            }

            /// Every party with a record.
            pub(crate) fn parties(&self) -> impl Iterator<Item = Party> + use<> {
                let mut all = crate::Set::default();
                $(all.extend(self.$table.parties());)*
                all.into_iter()
            }
        }

        $(impl Filed for $record {
            const TABLE: &str = stringify!($table);

            fn table(tables: &mut Tables) -> &mut Table<Self> {
                &mut tables.$table
            }

            fn owner(&self) -> &Id {
                &self.$owner
            }

            fn party(&self) -> Party {
                Party::new(&self.$owner, self.service)
            }
        })*
    };
}

tables! {
    clients: Contact, by user;
    bindings: Binding, by user;
    publications: Publication, by user;
    affiliations: Affiliation, by user;
    activations: Activation, by user;
    subscriptions: Subscription, by subject;
    area_states: AreaState, by user;
    deliveries: Delivery, by user;
    notices: Notice, by user;
    location_queries: LocationQuery, by user;
    anchors: Anchor, by user;
    group_states: GroupState, by group;
}

/// A client that the server has heard from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) address: Uri,
    /// The node that takes its reports, and so sends to it.
    pub(crate) node: Id,
    /// When it first came, or last gave a sign of life to another node while something was owed to it.
    pub(crate) seen_at: Time,
    /// The digest of the reporting configuration that it acknowledged.
    pub(crate) configured: Option<String>,
    /// The fix behind its area states. Positions are written late; this one is written with the
    /// states, so that a restart never judges them by an older position.
    pub(crate) checkpoint: Option<Box<Checkpoint>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    pub(crate) fix: Fix,
    pub(crate) received: Time,
}

impl Record for Contact {
    fn address(&mut self) -> Option<&mut Uri> {
        Some(&mut self.address)
    }

    fn name(&self) -> Cow<'_, str> {
        self.address.key()
    }

    fn react(&self, server: &mut Server) {
        server.contact_changed(self);
    }
}

/// The result of service authorisation (§7.3).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Binding {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) client_id: String,
    pub(crate) address: Uri,
    /// Made by REGISTER, whose expiry it then follows.
    pub(crate) registered: bool,
    pub(crate) since: Time,
    pub(crate) expires_at: Time,
}

impl Record for Binding {
    fn address(&mut self) -> Option<&mut Uri> {
        Some(&mut self.address)
    }

    fn name(&self) -> Cow<'_, str> {
        (&self.client_id).into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once(self.address.key())
    }

    fn react(&self, server: &mut Server) {
        server.agenda.touch(self.party());
        server.readmit(&self.address);
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Published {
    Settings,
    Affiliations,
    Aliases,
    /// The per-group form, from another server.
    Group,
}

/// The state that an entity tag names (RFC 3903), and what the last PUBLISH wants echoed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Publication {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) kind: Published,
    /// The client ID, or the group's id in the per-group form.
    pub(crate) scope: String,
    pub(crate) publisher: Uri,
    pub(crate) serial: Id,
    pub(crate) version: u32,
    pub(crate) p_id: Option<String>,
    /// Aliases that were refused, but could be had by take-over.
    pub(crate) takeover_possible: Vec<Uri>,
    pub(crate) published_at: Time,
    pub(crate) expires_at: Time,
}

impl Record for Publication {
    fn address(&mut self) -> Option<&mut Uri> {
        Some(&mut self.publisher)
    }

    fn name(&self) -> Cow<'_, str> {
        let kind = match self.kind {
            Published::Settings => "settings",
            Published::Affiliations => "affiliations",
            Published::Aliases => "aliases",
            Published::Group => "group",
        };
        [kind, &self.scope].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once((&*self.serial).into())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    /// Until another server's controlling function has agreed.
    Affiliating,
    Affiliated,
    Deaffiliating,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Affiliation {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) group: Id,
    pub(crate) client_id: String,
    pub(crate) address: Uri,
    pub(crate) status: Status,
    pub(crate) since: Time,
    pub(crate) expires_at: Time,
}

impl Record for Affiliation {
    fn address(&mut self) -> Option<&mut Uri> {
        Some(&mut self.address)
    }

    fn name(&self) -> Cow<'_, str> {
        [&*self.group, &self.client_id].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once((&*self.group).into())
    }

    fn react(&self, server: &mut Server) {
        server.agenda.touch(self.party());
        server.touch_watched(Party::new(&self.group, self.service));
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Activation {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) functional_alias: Id,
    pub(crate) client_id: String,
    pub(crate) address: Uri,
    pub(crate) since: Time,
    pub(crate) expires_at: Time,
}

impl Record for Activation {
    fn address(&mut self) -> Option<&mut Uri> {
        Some(&mut self.address)
    }

    fn name(&self) -> Cow<'_, str> {
        [&*self.functional_alias, &self.client_id].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once((&*self.functional_alias).into())
    }

    fn react(&self, server: &mut Server) {
        server.agenda.touch(self.party());
        // An area may follow the alias, in any service.
        server.touch_id(&self.user);
        server.touch_watched(Party::new(&self.functional_alias, self.service));
        server.areas.target_moved(&mcx_model::Follow::FunctionalAlias(self.functional_alias.clone()));
    }
}

/// What a subscription reports on. Its subject is a user, except where noted.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Watch {
    Affiliations,
    Aliases,
    /// The user's clients in this group.
    Membership(Id),
    /// The subject is a group.
    Group,
    /// The subject is an alias.
    Holders,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Subscription {
    pub(crate) subject: Id,
    pub(crate) service: Service,
    pub(crate) watch: Watch,
    pub(crate) filter: Option<String>,
    /// The asserted identity that subscribed, and its user unless it is a peer function.
    pub(crate) subscriber: Uri,
    pub(crate) user: Option<Id>,
    pub(crate) dialog: Dialog,
    pub(crate) event_id: Option<String>,
    pub(crate) local_cseq: u32,
    pub(crate) remote_cseq: u32,
    /// The digest of the last NOTIFY that was acknowledged.
    pub(crate) notified: Option<String>,
    /// Publications up to this time have had their `p-id` echoed.
    pub(crate) echoed: Time,
    pub(crate) node: Id,
    pub(crate) expires_at: Time,
}

impl Record for Subscription {
    fn name(&self) -> Cow<'_, str> {
        (&self.dialog.local_tag).into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once(self.name())
    }
}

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
    pub(crate) sender: Option<Id>,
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

    pub(crate) fn is_owed(&self) -> bool {
        self.unsure || self.acknowledged != self.inside().is_some()
    }
}

impl Record for AreaState {
    fn address(&mut self) -> Option<&mut Uri> {
        Some(&mut self.address)
    }

    fn name(&self) -> Cow<'_, str> {
        let group = self.group_uri.as_ref().map(Uri::key).unwrap_or_default();
        [&self.address.key(), self.kind.name(), &group].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.visits.iter().map(|visit| (&*visit.area).into())
    }

    fn react(&self, server: &mut Server) {
        server.tracks.end_shortcuts(&self.party());
        server.agenda.touch(self.party());
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Progress {
    Pending,
    Delivered,
    Cancelling,
    // From here on a delivery is history, and is kept in Postgres only.
    Cancelled,
    Superseded,
    Abandoned,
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
    /// When the client became due to hear what `state` is about.
    pub(crate) due_at: Time,
    pub(crate) delivered_at: Option<Time>,
    pub(crate) cancelled_at: Option<Time>,
    pub(crate) attempts: u32,
    pub(crate) last_status: Option<u16>,
    pub(crate) sender: Option<Id>,
}

impl Record for Delivery {
    fn name(&self) -> Cow<'_, str> {
        [&*self.alert, &self.address.key()].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once(self.group_uri.key())
    }
}

/// A MESSAGE owed to a client. A newer one on the same topic replaces it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Notice {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) address: Uri,
    pub(crate) topic: String,
    pub(crate) serial: Id,
    pub(crate) function: Uri,
    pub(crate) body: Body,
    /// The node that wrote it.
    pub(crate) node: Id,
    pub(crate) expires_at: Time,
    pub(crate) sender: Option<Id>,
}

impl Record for Notice {
    fn name(&self) -> Cow<'_, str> {
        [&self.address.key(), self.topic.as_str()].join(" ").into()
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
    pub(crate) request: mcx_wire::location::LocationRequest,
    pub(crate) expires_at: Time,
}

impl Record for LocationQuery {
    fn name(&self) -> Cow<'_, str> {
        [&*self.requester, &self.requester_address.key()].join(" ").into()
    }
}

/// The position of a user whom an area follows, which every node needs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) latitude: f64,
    pub(crate) longitude: f64,
    pub(crate) received_at: Time,
}

impl Record for Anchor {
    fn name(&self) -> Cow<'_, str> {
        "".into()
    }

    fn react(&self, server: &mut Server) {
        server.agenda.touch(self.party());
        for target in server.follow_targets(&self.user) {
            server.areas.target_moved(&target);
        }
    }
}

/// What the host's script has said about a group's calls.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct GroupState {
    pub(crate) group: Id,
    pub(crate) service: Service,
    pub(crate) in_emergency: bool,
    pub(crate) communication_until: Option<Time>,
}

impl Record for GroupState {
    fn name(&self) -> Cow<'_, str> {
        "".into()
    }

    fn react(&self, server: &mut Server) {
        server.group_changed(&self.party());
    }
}
