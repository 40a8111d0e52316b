//! What PUBLISH and SUBSCRIBE leave behind.

use std::{borrow::Cow, iter::once, time::Duration};

use mcx_documents::Selector;
use mcx_model::Id;
use mcx_wire::{Dialog, Name, Service, Time, Uri, request::Package, settings::ServiceSettings};
use serde::{Deserialize, Serialize};

use super::{Changed, Filed, Record, Version};
use crate::time::Stamp;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Published {
    Settings,
    Affiliations,
    Aliases,
    /// The per-group form, from another server.
    Group,
}

/// The fingerprints of the last few requests of one kind, by which a late copy of one is known.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fingerprints(Box<[u32]>);

impl Fingerprints {
    /// A request is repeated for 32 s at most, and a client makes few others meanwhile.
    const KEPT: usize = 8;
    /// Later on, the same identifiers come from a client that uses them again after each start.
    const LIFETIME: Duration = Duration::from_secs(120);

    /// Those that still count when the latest is this old.
    pub(crate) fn at(&self, age: Duration) -> Self {
        if age < Self::LIFETIME { self.clone() } else { Self::default() }
    }

    fn shorten(fingerprint: &str) -> u32 {
        mcx_wire::body::digest(fingerprint) as u32
    }

    pub(crate) fn contains(&self, fingerprint: &str) -> bool {
        self.0.contains(&Self::shorten(fingerprint))
    }

    pub(crate) fn and(&self, fingerprint: &str) -> Self {
        Self(once(Self::shorten(fingerprint)).chain(self.0.iter().copied()).take(Self::KEPT).collect())
    }
}

/// The state that an entity tag names (RFC 3903), and what the last PUBLISH wants echoed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Publication {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) kind: Published,
    /// The client ID, or the group's id in the per-group form.
    pub(crate) scope: Name,
    pub(crate) publisher: Uri,
    #[serde(deserialize_with = "Id::deserialize_unshared")]
    pub(crate) serial: Id,
    pub(crate) version: u32,
    pub(crate) p_id: Option<Box<str>>,
    pub(crate) settings: Option<Box<ServiceSettings>>,
    /// Aliases that were refused, but could be had by take-over.
    pub(crate) takeover_possible: Box<[Uri]>,
    pub(crate) fingerprints: Option<Fingerprints>,
    pub(crate) published_at: Stamp,
    #[serde(with = "mcx_wire::time_text")]
    pub(crate) expires_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for Publication {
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
    pub(crate) client_id: Name,
    pub(crate) address: Uri,
    pub(crate) status: Status,
    #[serde(with = "mcx_wire::time_text")]
    pub(crate) since: Time,
    /// The same moment as `since`, for comparing.
    pub(crate) joined: Option<Stamp>,
    #[serde(with = "mcx_wire::time_text")]
    pub(crate) expires_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Affiliation {
    pub(crate) fn joined(&self) -> Stamp {
        self.joined.unwrap_or(self.since.into())
    }
}

impl Record for Affiliation {
    fn name(&self) -> Cow<'_, str> {
        [&*self.group, &self.client_id].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once((&*self.group).into())
    }

    fn change(&self) -> Changed {
        Changed::Affiliation { user: self.entity(), group: self.group.clone() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Activation {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) functional_alias: Id,
    pub(crate) client_id: Name,
    pub(crate) address: Uri,
    /// Present while the client is in an area that gives the alias. It ends when the client leaves, and not before.
    pub(crate) by_area: Option<bool>,
    pub(crate) since: Time,
    pub(crate) expires_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for Activation {
    fn name(&self) -> Cow<'_, str> {
        [&*self.functional_alias, &self.client_id].join(" ").into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        once((&*self.functional_alias).into())
    }

    fn change(&self) -> Changed {
        Changed::Activation { user: self.entity(), alias: self.functional_alias.clone() }
    }
}

/// The functional alias under which a user takes part in a group (§9A.4).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct AliasBinding {
    pub(crate) user: Id,
    pub(crate) service: Service,
    pub(crate) group: Id,
    pub(crate) functional_alias: Id,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Record for AliasBinding {
    fn name(&self) -> Cow<'_, str> {
        (&*self.group).into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        [&self.group, &self.functional_alias].into_iter().map(|id| (&**id).into())
    }

    fn change(&self) -> Changed {
        Changed::AliasBinding { user: self.entity(), group: self.group.clone() }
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
    /// The service settings of the user's clients.
    Settings,
    /// The documents that the subscription lists.
    Documents,
}

impl Watch {
    pub(crate) fn package(&self) -> Package {
        match self {
            Self::Settings => Package::PocSettings,
            Self::Documents => Package::XcapDiff,
            _ => Package::Presence,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct WatchedDocument {
    /// As the subscriber wrote it.
    pub(crate) path: String,
    /// The tag in the last NOTIFY that was acknowledged, if the subscriber could read the document then.
    pub(crate) etag: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Subscription {
    pub(crate) subject: Id,
    pub(crate) service: Service,
    pub(crate) watch: Watch,
    pub(crate) filter: Option<String>,
    pub(crate) documents: Option<Vec<WatchedDocument>>,
    /// The asserted identity that subscribed, and its user unless it is a peer function.
    pub(crate) subscriber: Uri,
    pub(crate) user: Option<Id>,
    pub(crate) dialog: Dialog,
    pub(crate) event_id: Option<String>,
    pub(crate) local_cseq: u32,
    pub(crate) remote_cseq: u32,
    /// The digest of the last NOTIFY that was acknowledged.
    pub(crate) notified: Option<String>,
    /// Publications up to this one have had their `p-id` echoed.
    pub(crate) echoed: Stamp,
    pub(crate) node: Id,
    pub(crate) expires_at: Time,
    #[serde(default, skip_serializing)]
    pub(crate) written_at: Version,
}

impl Subscription {
    /// What every subscription to documents can be looked up by. No tag and no URI has a space.
    pub(crate) const ANY_DOCUMENT: &str = "any document";
}

impl Record for Subscription {
    fn name(&self) -> Cow<'_, str> {
        (&self.dialog.local_tag).into()
    }

    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        let group = |document: &WatchedDocument| match Selector::parse(&document.path)? {
            Selector::Group(group) => Some(group.key().into_owned().into()),
            _ => None,
        };
        let any = self.documents.as_ref().map(|_| Self::ANY_DOCUMENT.into());
        once(self.name()).chain(any).chain(self.documents.iter().flatten().filter_map(group))
    }
}
