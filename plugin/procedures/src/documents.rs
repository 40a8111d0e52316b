//! The entity tags of the documents that handsets fetch, and whom a change of the provisioning concerns.
//!
//! `mcx-admin` serves the documents. A node only tells subscribers of their tags, and keeps nothing here unless it does.

use std::collections::BTreeSet;

use mcx_documents::{
    Reader, Selector, Settings,
    group::{Definition, MembersDigest},
    initial_configuration,
};
use mcx_model::{Group, Id, User};
use mcx_wire::{Service, Uri};

use crate::{Map, directory::Directory, records::Entity};

/// Subscribers whose documents may have changed.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Readers {
    All,
    MembersOf(Id),
    /// Those who watch the document of the group with this URI, as its key.
    OfGroupDocument(String),
    UsersOfAlias(Id),
}

/// For each user, the ids of the groups or aliases that name them, in order.
#[derive(Debug, Default)]
struct Listings(Map<Id, Box<[Id]>>);

impl Listings {
    fn of(&self, user: &Id) -> &[Id] {
        self.0.get(user).map_or(&[], |ids| ids)
    }

    /// Says whether that is a change.
    fn set(&mut self, user: &Id, owner: &Id, present: bool) -> bool {
        let mut ids = self.of(user).to_vec();
        match (ids.binary_search(owner), present) {
            (Err(at), true) => ids.insert(at, owner.clone()),
            (Ok(at), false) => drop(ids.remove(at)),
            _ => return false,
        }
        if ids.is_empty() {
            self.0.remove(user)
        } else {
            self.0.insert(user.clone(), ids.into())
        };
        true
    }
}

#[derive(Debug, Default)]
pub(crate) struct Documents {
    is_on: bool,
    settings: Option<Settings>,
    groups: Listings,
    aliases: Listings,
    open_groups: BTreeSet<Id>,
    members: Map<Id, MembersDigest>,
    /// Gathered, so that an import has each group's subscribers looked at once and not for every row.
    concerned: BTreeSet<Readers>,
}

impl Documents {
    pub(crate) fn new(is_on: bool) -> Self {
        Self { is_on, ..Self::default() }
    }

    /// Absent until an `mcx-admin` has served documents from this database.
    pub(crate) fn settings(&self) -> Option<&Settings> {
        self.settings.as_ref().filter(|_| self.is_on)
    }

    /// The tag of a document, if it exists and `user` may read it.
    pub(crate) fn etag(&self, directory: &Directory, user: &Id, selector: &Selector) -> Option<String> {
        let (settings, profile) = (self.settings()?, directory.users().provisioned(user)?);
        match selector {
            Selector::Initial => Some(initial_configuration(settings).etag),
            Selector::Personal { which, service, owner } => {
                let is_own = owner.as_ref().is_none_or(|owner| owner == profile.id_in(*service));
                let reader = || self.reader(directory, settings, &Entity::new(user, *service), profile);
                (is_own && profile.services.contains(*service)).then(|| reader().document(*which).etag)
            }
            Selector::Group(uri) => {
                let id = directory.groups().id_of(uri)?;
                let is_member = |service: Service| directory.is_member(&Entity::new(user, service), id);
                let group =
                    directory.groups().provisioned(id).filter(|_| profile.services.iter().any(is_member))?;
                let alias_uri = |alias: &Id| Some(&directory.aliases().provisioned(alias)?.uri);
                Some(
                    Definition { group, alias_uri: &alias_uri }
                        .etag(self.members.get(id).copied().unwrap_or_default()),
                )
            }
        }
    }

    fn reader<'a>(
        &'a self,
        directory: &'a Directory,
        settings: &'a Settings,
        user: &Entity,
        profile: &'a User,
    ) -> Reader<'a> {
        let service = user.service;
        let groups: BTreeSet<&Id> = self.groups.of(&user.id).iter().chain(&self.open_groups).collect();
        let aliases = self.aliases.of(&user.id).iter();
        Reader {
            settings,
            service,
            user: profile,
            groups: groups
                .into_iter()
                .filter_map(|id| Some((id, &**directory.groups().get(id, service)?)))
                .collect(),
            aliases: aliases.filter_map(|id| Some(&**directory.aliases().get(id, service)?)).collect(),
        }
    }

    pub(crate) fn take_concerned(&mut self) -> BTreeSet<Readers> {
        std::mem::take(&mut self.concerned)
    }

    pub(crate) fn set_settings(&mut self, settings: Option<Settings>) {
        self.settings = settings;
        self.concerned.insert(Readers::All);
    }

    fn concern_group_document(&mut self, uri: &Uri) {
        self.concerned.insert(Readers::OfGroupDocument(uri.key().into_owned()));
    }

    fn change_members(&mut self, directory: &Directory, group: &Id, old: Option<&User>, new: Option<&User>) {
        let digest = self.members.entry(group.clone()).or_default();
        let before = *digest;
        old.into_iter().for_each(|user| digest.remove(Service::ALL.map(|service| user.id_in(service))));
        new.into_iter().for_each(|user| digest.add(Service::ALL.map(|service| user.id_in(service))));
        let after = *digest;
        if after == MembersDigest::default() {
            self.members.remove(group);
        }
        if let Some(group) = directory.groups().provisioned(group).filter(|_| after != before) {
            self.concern_group_document(&group.group_id);
        }
    }
}

/// Call each of these before the directory takes the change.
impl Documents {
    pub(crate) fn set_user(&mut self, directory: &Directory, id: &Id, new: Option<&User>) {
        let old = directory.users().provisioned(id).map(|old| &**old);
        for group in self.groups.of(id).to_vec() {
            self.change_members(directory, &group, old, new);
        }
    }

    pub(crate) fn set_member(&mut self, directory: &Directory, group: &Id, user: &Id, present: bool) {
        if self.is_on && self.groups.set(user, group, present) {
            let profile = directory.users().provisioned(user).map(|profile| &**profile);
            self.change_members(directory, group, profile.filter(|_| !present), profile.filter(|_| present));
        }
    }

    pub(crate) fn set_group(&mut self, directory: &Directory, id: &Id, new: Option<&Group>) {
        if !self.is_on {
            return;
        }
        self.open_groups.remove(id);
        self.open_groups.extend(new.filter(|new| new.open).map(|_| id.clone()));
        for group in directory.groups().provisioned(id).map(|old| &**old).into_iter().chain(new) {
            self.concerned.insert(if group.open { Readers::All } else { Readers::MembersOf(id.clone()) });
        }
    }

    pub(crate) fn set_alias(&mut self, directory: &Directory, id: &Id) {
        if !self.is_on {
            return;
        }
        self.concerned.insert(Readers::UsersOfAlias(id.clone()));
        // A group that names a new alias is written with it, and so has its readers looked at anyway.
        if directory.aliases().provisioned(id).is_some() {
            for (_, group) in
                directory.groups().all().filter(|(_, group)| group.named_aliases().any(|named| named == id))
            {
                self.concern_group_document(&group.group_id);
            }
        }
    }

    pub(crate) fn set_alias_user(&mut self, alias: &Id, user: &Id, present: bool) {
        if self.is_on {
            self.aliases.set(user, alias, present);
        }
    }
}
