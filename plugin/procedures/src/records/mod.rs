//! The durable records of run-time state: plain data, which depends on none of the parts above it.
//!
//! Their fields are a stored format: see `migrations/`. A field that is an `Option` may also be
//! absent because a node of an earlier release wrote the row.
//!
//! Several records have a `sender`: the node that has a request in flight for the record. A node
//! that takes the client over waits for that request, so as not to overtake it.

mod alerts;
mod areas;
mod clients;
mod presence;

use std::{borrow::Cow, sync::Arc};

use mcx_model::Id;
use mcx_wire::{Service, Time, Uri};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use self::clients::Device;
pub(crate) use self::{alerts::*, areas::*, clients::*, presence::*};
use crate::time::Stamp;

/// A user, a group or a functional alias, in one service. Records are filed under these.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Entity {
    pub(crate) id: Id,
    pub(crate) service: Service,
}

impl Entity {
    pub(crate) fn new(id: &Id, service: Service) -> Self {
        Self { id: id.clone(), service }
    }

    pub(crate) fn in_each_service(id: &Id) -> [Self; Service::COUNT] {
        Service::ALL.map(|service| Self::new(id, service))
    }

    /// The primary key of its record called `name`. An id holds no slash, so the entity can be read back from it.
    pub(crate) fn row_id(&self, name: &str) -> String {
        [&self.id, self.service.names().name, name].join("/")
    }

    pub(crate) fn at(&self, address: &Uri) -> Client {
        Client { user: self.clone(), address: address.clone() }
    }
}

/// Where requests for a user go: a public user identity, or another server's participating function.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Client {
    pub(crate) user: Entity,
    pub(crate) address: Uri,
}

/// When a record was last written. Of two writes to one row, the one with the later stamp wins.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
pub(crate) struct Version(pub(crate) Stamp);

/// Two records are equal when they say the same, whenever each was written.
impl PartialEq for Version {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Where a kind of record is kept.
pub(crate) trait Filed {
    /// The table in Postgres. The record's fields are its columns.
    const TABLE: &str;
    fn owner(&self) -> &Id;
    fn entity(&self) -> Entity;
    fn stamp(&self) -> Stamp;
    fn set_stamp(&mut self, stamp: Stamp);
}

pub(crate) trait Record: Filed + Clone + PartialEq + Serialize + DeserializeOwned {
    /// Tells it from the entity's other records of its kind.
    fn name(&self) -> Cow<'_, str>;

    /// What else it can be looked up by.
    fn subjects(&self) -> impl Iterator<Item = Cow<'_, str>> {
        std::iter::empty()
    }

    /// What to report when it has come, changed or gone.
    fn change(&self) -> Changed {
        Changed::Entity(self.entity())
    }

    fn id(&self) -> String {
        self.entity().row_id(&self.name())
    }
}

macro_rules! filed {
    ($($record:ty: $table:literal, by $owner:ident;)*) => {$(
        impl Filed for $record {
            const TABLE: &str = $table;

            fn owner(&self) -> &Id {
                &self.$owner
            }

            fn entity(&self) -> Entity {
                Entity::new(&self.$owner, self.service)
            }

            fn stamp(&self) -> Stamp {
                self.written_at.0
            }

            fn set_stamp(&mut self, stamp: Stamp) {
                self.written_at = Version(stamp);
            }
        }
    )*};
}

filed! {
    Contact: "clients", by user;
    Binding: "bindings", by user;
    Notice: "notices", by user;
    LocationQuery: "location_queries", by user;
    Doubt: "doubts", by user;
    Publication: "publications", by user;
    Affiliation: "affiliations", by user;
    Activation: "activations", by user;
    AliasBinding: "alias_bindings", by user;
    Subscription: "subscriptions", by subject;
    AreaState: "area_states", by user;
    Anchor: "anchors", by user;
    Alert: "alerts", by originator;
    Withdrawal: "withdrawals", by user;
    Delivery: "deliveries", by user;
    GroupState: "group_states", by group;
}

/// A row as Postgres or another node has it.
#[derive(Debug)]
pub(crate) enum Update<R> {
    Put(R),
    Gone { entity: Entity, name: String },
}

/// What a part reports to the server, which passes it on to the parts that it concerns.
#[derive(Debug)]
pub(crate) enum Changed {
    /// Something filed under it that concerns no other entity.
    Entity(Entity),
    /// Nothing yet: the entity is to be looked at again at this time.
    DueAt(Entity, Time),
    Binding {
        client: Client,
        /// The other identities that it binds.
        associated: Vec<Uri>,
    },
    Contact(Client),
    /// The client is in coverage.
    SignOfLife(Client),
    /// The client has logged off, and so has forgotten all that it was told.
    LoggedOff(Client),
    /// The client's fixes are being ignored, for this reason.
    FixesIgnored(Client, &'static str),
    /// The client has started afresh.
    Restarted(Client),
    Affiliation {
        user: Entity,
        group: Id,
    },
    Activation {
        user: Entity,
        alias: Id,
    },
    AliasBinding {
        user: Entity,
        group: Id,
    },
    /// The user has lost these aliases only because their authorisation has lapsed.
    AliasesLapsed {
        user: Entity,
        aliases: Vec<Id>,
    },
    AreaState(Entity),
    Anchor {
        user: Entity,
        lost_aliases: Vec<Id>,
    },
    GroupState(Entity),
    Alert(Arc<Alert>),
    Delivery(Client, Series),
    /// A doubt of this node's, or of another's, about what the client was told.
    Doubt {
        client: Client,
        node: Id,
    },
    /// This node has written down what a client believes.
    Belief {
        client: Client,
        belief: Belief,
        occasion: Occasion,
    },
}

/// Why a record of what a client believes is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Occasion {
    /// The record changes without a request or a response.
    Decision,
    /// A request is being sent, or its response has come.
    Transaction,
}
