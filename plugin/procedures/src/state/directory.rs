//! The provisioned users, groups, aliases and location profiles.

use std::sync::Arc;

use mcx_model::{FunctionalAlias, Group, Id, LocationProfile, Services, User};
use mcx_wire::{Service, Uri};

use super::Party;
use crate::{Map, Set};

/// Something with a URI, that serves some of the services.
pub(crate) trait Listed {
    fn uri(&self) -> &Uri;
    fn services(&self) -> Services;
}

macro_rules! listed {
    ($($type:ty: $uri:ident),*) => {$(
        impl Listed for $type {
            fn uri(&self) -> &Uri {
                &self.$uri
            }

            fn services(&self) -> Services {
                self.services
            }
        }
    )*};
}

listed!(User: mc_id, Group: group_id, FunctionalAlias: uri);

/// Things by id and by URI.
#[derive(Debug)]
pub(crate) struct Register<T> {
    by_id: Map<Id, Arc<T>>,
    by_uri: Map<Uri, Id>,
}

impl<T> Default for Register<T> {
    fn default() -> Self {
        Self { by_id: Map::default(), by_uri: Map::default() }
    }
}

/// Moves `id` from one URI to another. The old one may have passed to somebody else already.
pub(crate) fn reindex(index: &mut Map<Uri, Id>, id: &Id, old: Option<&Uri>, new: Option<&Uri>) {
    if let Some(old) = old.filter(|old| index.get(*old) == Some(id)) {
        index.remove(old);
    }
    index.extend(new.map(|new| (new.clone(), id.clone())));
}

impl<T: Listed> Register<T> {
    pub(crate) fn get(&self, id: &str, service: Service) -> Option<&Arc<T>> {
        self.by_id.get(id).filter(|item| item.services().contains(service))
    }

    pub(crate) fn of(&self, party: &Party) -> Option<&Arc<T>> {
        self.get(&party.id, party.service)
    }

    pub(crate) fn find(&self, uri: &Uri, service: Service) -> Option<(Party, Arc<T>)> {
        let id = self.by_uri.get(uri)?;
        Some((Party::new(id, service), self.get(id, service)?.clone()))
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(crate) fn set(&mut self, id: &Id, item: Option<T>) -> Option<Arc<T>> {
        reindex(&mut self.by_uri, id, self.by_id.get(id).map(|old| old.uri()), item.as_ref().map(T::uri));
        match item {
            Some(item) => self.by_id.insert(id.clone(), Arc::new(item)),
            None => self.by_id.remove(id),
        }
    }
}

/// Which users belong to each group, or may activate each alias.
#[derive(Debug, Default)]
pub(crate) struct Roster(Map<Id, Set<Id>>);

impl Roster {
    pub(crate) fn contains(&self, owner: &str, user: &str) -> bool {
        self.0.get(owner).is_some_and(|users| users.contains(user))
    }

    pub(crate) fn set(&mut self, owner: &Id, user: &Id, present: bool) {
        if present {
            self.0.entry(owner.clone()).or_default().insert(user.clone());
        } else if self.0.get_mut(owner).is_some_and(|users| users.remove(user) && users.is_empty()) {
            self.0.remove(owner);
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Directory {
    pub(crate) users: Register<User>,
    pub(crate) by_public_id: Map<Uri, Id>,
    pub(crate) groups: Register<Group>,
    pub(crate) members: Roster,
    pub(crate) aliases: Register<FunctionalAlias>,
    pub(crate) alias_users: Roster,
    pub(crate) profiles: Map<Id, LocationProfile>,
}

impl Directory {
    pub(crate) fn is_member(&self, user: &Party, group: &str) -> bool {
        self.groups
            .get(group, user.service)
            .is_some_and(|found| found.open || self.members.contains(group, &user.id))
    }

    pub(crate) fn may_hold(&self, user: &Party, alias: &str) -> bool {
        self.aliases.get(alias, user.service).is_some() && self.alias_users.contains(alias, &user.id)
    }
}
