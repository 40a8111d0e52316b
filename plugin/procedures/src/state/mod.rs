//! Everything that the server knows.

pub(crate) mod alerts;
pub(crate) mod areas;
pub(crate) mod directory;
pub(crate) mod records;
pub(crate) mod table;
pub(crate) mod tracks;

use std::collections::BTreeSet;

use mcx_model::Id;
use mcx_wire::{Service, Uri};

use crate::Map;

/// A user in one service. Records about a group or an alias are filed under its id likewise.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Party {
    pub(crate) id: Id,
    pub(crate) service: Service,
}

impl Party {
    pub(crate) fn new(id: &Id, service: Service) -> Self {
        Self { id: id.clone(), service }
    }

    /// The primary key of its record called `name`. An id holds no slash, so the party can be read back from it.
    pub(crate) fn row_id(&self, name: &str) -> String {
        [&self.id, self.service.names().name, name].join("/")
    }

    pub(crate) fn at(&self, address: &Uri) -> Client {
        Client { party: self.clone(), address: address.clone() }
    }
}

/// Where requests for a user go: a public user identity, or another server's participating function.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Client {
    pub(crate) party: Party,
    pub(crate) address: Uri,
}

type Ids<K> = Map<K, BTreeSet<Id>>;

/// Adds `id` to the set under `key`, or takes it out, leaving no empty set behind.
fn index<K: std::hash::Hash + Eq>(ids: &mut Ids<K>, key: K, id: &Id, present: bool) {
    if present {
        ids.entry(key).or_default().insert(id.clone());
    } else if ids.get_mut(&key).is_some_and(|ids| ids.remove(id) && ids.is_empty()) {
        ids.remove(&key);
    }
}
