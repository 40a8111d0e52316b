//! What the operator has set: the module's parameters, users, groups, aliases, location profiles and alert rules.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use mcx_model::{AlertRule, Compatibility, FunctionalAlias, Group, Id, LocationProfile, Services, User};
use mcx_wire::{Identities, Service, Uri};

use crate::{
    Map, Set,
    records::{Client, Entity},
};

#[derive(Debug, Clone)]
pub struct Settings {
    pub node: Id,
    pub identities: Identities,
    /// Other servers' functions, whose word is taken for who is calling.
    pub peer_functions: Vec<Uri>,
    /// For users whose profile sets no limit of its own.
    pub max_authorizations: u32,
    /// How far back the fixes around an alert are stored. With 0, none are.
    pub incident_history_s: u32,
    pub self_test: Option<SelfTestSettings>,
}

#[derive(Debug, Clone)]
pub struct SelfTestSettings {
    pub from: Uri,
    pub to: Uri,
    pub interval: Duration,
}

impl SelfTestSettings {
    /// The message's body.
    pub const TEXT: &str = "mcx self-test";
}

impl Settings {
    /// With no other server, and nothing that is optional.
    pub fn new(node: Id, identities: Identities) -> Self {
        let peer_functions = Vec::new();
        Self {
            node,
            identities,
            peer_functions,
            max_authorizations: 8,
            incident_history_s: 0,
            self_test: None,
        }
    }
}

/// Something with a URI, that serves some of the services.
pub(crate) trait Listed: Sized {
    fn uri(&self) -> &Uri;
    fn services(&self) -> Services;

    /// It as a service knows it, if that is by another URI.
    fn variant(&self, _: Service) -> Option<Self> {
        None
    }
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

listed!(Group: group_id, FunctionalAlias: uri);

/// In each service, the user's `mc_id` is their ID in that service.
impl Listed for User {
    fn uri(&self) -> &Uri {
        &self.mc_id
    }

    fn services(&self) -> Services {
        self.services
    }

    fn variant(&self, service: Service) -> Option<Self> {
        let own = self.id_in(service);
        (own.as_str() != self.mc_id.as_str()).then(|| Self { mc_id: own.clone(), ..self.clone() })
    }
}

/// Things by id and by URI.
#[derive(Debug)]
pub(crate) struct Register<T> {
    by_id: Map<Id, Arc<T>>,
    variants: [Map<Id, Arc<T>>; Service::COUNT],
    by_uri: Map<Uri, Id>,
}

impl<T> Default for Register<T> {
    fn default() -> Self {
        Self { by_id: Map::default(), variants: Default::default(), by_uri: Map::default() }
    }
}

/// Moves `id` from one URI to another. The old one may have passed to somebody else already.
fn reindex(index: &mut Map<Uri, Id>, id: &Id, old: Option<&Uri>, new: Option<&Uri>) {
    if let Some(old) = old.filter(|old| index.get(*old) == Some(id)) {
        index.remove(old);
    }
    index.extend(new.map(|new| (new.clone(), id.clone())));
}

impl<T: Listed> Register<T> {
    pub(crate) fn get(&self, id: &str, service: Service) -> Option<&Arc<T>> {
        let variant = self.variants[service as usize].get(id);
        variant.or_else(|| self.by_id.get(id)).filter(|item| item.services().contains(service))
    }

    /// As it is provisioned, whatever its services.
    pub(crate) fn provisioned(&self, id: &str) -> Option<&Arc<T>> {
        self.by_id.get(id)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = (&Id, &Arc<T>)> {
        self.by_id.iter()
    }

    /// The id of what has this URI in any service.
    pub(crate) fn id_of(&self, uri: &Uri) -> Option<&Id> {
        self.by_uri.get(uri)
    }

    pub(crate) fn of(&self, entity: &Entity) -> Option<&Arc<T>> {
        self.get(&entity.id, entity.service)
    }

    pub(crate) fn find(&self, uri: &Uri, service: Service) -> Option<(Entity, Arc<T>)> {
        let id = self.by_uri.get(uri)?;
        Some((Entity::new(id, service), self.get(id, service).filter(|item| item.uri() == uri)?.clone()))
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    fn set(&mut self, id: &Id, item: Option<T>) -> Option<Arc<T>> {
        for old in self.variants.iter_mut().filter_map(|variants| variants.remove(id)) {
            reindex(&mut self.by_uri, id, Some(old.uri()), None);
        }
        reindex(&mut self.by_uri, id, self.by_id.get(id).map(|old| old.uri()), item.as_ref().map(T::uri));
        for service in Service::ALL {
            let Some(variant) = item.as_ref().and_then(|item| item.variant(service)) else { continue };
            reindex(&mut self.by_uri, id, None, Some(variant.uri()));
            self.variants[service as usize].insert(id.clone(), Arc::new(variant));
        }
        match item {
            Some(item) => self.by_id.insert(id.clone(), Arc::new(item)),
            None => self.by_id.remove(id),
        }
    }
}

/// Which users belong to each group, or may activate each alias.
#[derive(Debug, Default)]
struct Roster(Map<Id, Set<Id>>);

impl Roster {
    fn contains(&self, owner: &str, user: &str) -> bool {
        self.0.get(owner).is_some_and(|users| users.contains(user))
    }

    fn set(&mut self, owner: &Id, user: &Id, present: bool) {
        if present {
            self.0.entry(owner.clone()).or_default().insert(user.clone());
        } else if self.0.get_mut(owner).is_some_and(|users| users.remove(user) && users.is_empty()) {
            self.0.remove(owner);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Directory {
    settings: Settings,
    users: Register<User>,
    by_public_id: Map<Uri, Id>,
    groups: Register<Group>,
    members: Roster,
    aliases: Register<FunctionalAlias>,
    alias_users: Roster,
    profiles: Map<Id, LocationProfile>,
    rules: BTreeMap<Id, AlertRule>,
}

impl Directory {
    pub(crate) fn new(settings: Settings) -> Self {
        Self {
            settings,
            users: Register::default(),
            by_public_id: Map::default(),
            groups: Register::default(),
            members: Roster::default(),
            aliases: Register::default(),
            alias_users: Roster::default(),
            profiles: Map::default(),
            rules: BTreeMap::new(),
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(crate) fn participating_psi(&self) -> &Uri {
        &self.settings.identities.participating
    }

    /// The identity that the controlling function asserts.
    pub(crate) fn controlling_psi(&self) -> &Uri {
        self.settings.identities.controlling.as_ref().unwrap_or(self.participating_psi())
    }

    /// The identity under which a request from `function` goes to a client. Some clients know just one.
    pub(crate) fn identity_towards<'a>(&'a self, client: &Client, function: &'a Uri) -> &'a Uri {
        let knows_one = self.settings.identities.is_single()
            || self
                .users
                .of(&client.user)
                .is_some_and(|profile| profile.needs(Compatibility::SingleIdentity));
        if knows_one && !self.is_peer_function(&client.address) { self.participating_psi() } else { function }
    }

    pub(crate) fn is_peer_function(&self, address: &Uri) -> bool {
        self.settings.peer_functions.contains(address)
    }

    pub(crate) fn users(&self) -> &Register<User> {
        &self.users
    }

    pub(crate) fn groups(&self) -> &Register<Group> {
        &self.groups
    }

    pub(crate) fn aliases(&self) -> &Register<FunctionalAlias> {
        &self.aliases
    }

    pub(crate) fn rules(&self) -> &BTreeMap<Id, AlertRule> {
        &self.rules
    }

    /// Whether the URI is nobody's, so that a client may choose it for an ad hoc group.
    pub(crate) fn is_unused(&self, uri: &Uri) -> bool {
        let registers = [&self.users.by_uri, &self.groups.by_uri, &self.aliases.by_uri, &self.by_public_id];
        !self.settings.identities.contains(uri)
            && !registers.iter().any(|register| register.contains_key(uri))
    }

    /// Whether the group names the user, whatever services either has.
    pub(crate) fn lists_member(&self, group: &str, user: &str) -> bool {
        self.members.contains(group, user)
    }

    pub(crate) fn public_id(&self, user: &Entity) -> Option<&Uri> {
        self.users.of(user)?.public_id.as_ref()
    }

    /// The provisioned spelling of a public user identity, and the user who has it.
    pub(crate) fn with_public_id(&self, address: &Uri) -> Option<(&Uri, &Id)> {
        self.by_public_id.get_key_value(address)
    }

    pub(crate) fn profile_of(&self, user: &User) -> Option<&LocationProfile> {
        self.profiles.get(user.location_profile.as_deref().unwrap_or("default"))
    }

    pub(crate) fn is_member(&self, user: &Entity, group: &str) -> bool {
        self.groups
            .get(group, user.service)
            .is_some_and(|found| found.open || self.members.contains(group, &user.id))
    }

    /// The ids of the group's members, some of whom may not have the service.
    pub(crate) fn members(&self, group: &Entity) -> Vec<&Id> {
        match self.groups.of(group) {
            Some(found) if found.open => self.users.by_id.keys().collect(),
            _ => self.listed_members(&group.id).collect(),
        }
    }

    /// The ids of the users that the group names.
    pub(crate) fn listed_members(&self, group: &str) -> impl Iterator<Item = &Id> {
        self.members.0.get(group).into_iter().flatten()
    }

    /// The ids of the users who may activate the alias.
    pub(crate) fn alias_users(&self, alias: &str) -> impl Iterator<Item = &Id> {
        self.alias_users.0.get(alias).into_iter().flatten()
    }

    pub(crate) fn may_hold(&self, user: &Entity, alias: &str) -> bool {
        self.aliases.get(alias, user.service).is_some() && self.alias_users.contains(alias, &user.id)
    }

    /// The other server's controlling function that owns `group`.
    pub(crate) fn remote_controller(&self, group: &str, service: Service) -> Option<&Uri> {
        let psi = self.groups.get(group, service)?.controlling_psi.as_ref();
        psi.filter(|psi| self.settings.identities.controlling.as_ref() != Some(psi))
    }

    /// A group that this server controls.
    pub(crate) fn own_group(&self, uri: &Uri, service: Service) -> Option<(Entity, Arc<Group>)> {
        self.groups.find(uri, service).filter(|(group, _)| self.controls(group))
    }

    pub(crate) fn controls(&self, group: &Entity) -> bool {
        self.groups.of(group).is_some() && self.remote_controller(&group.id, group.service).is_none()
    }

    /// Membership of another server's group is for that server to judge.
    pub(crate) fn may_affiliate(&self, user: &Entity, group: &str) -> bool {
        self.remote_controller(group, user.service).is_some()
            || (self.settings.identities.controlling.is_some() && self.is_member(user, group))
    }

    /// Gives the public user identities that the user had and has.
    pub(crate) fn set_user(&mut self, id: &Id, user: Option<User>) -> Vec<Uri> {
        let new = user.as_ref().and_then(|user| user.public_id.clone());
        let old = self.users.set(id, user).and_then(|old| old.public_id.clone());
        reindex(&mut self.by_public_id, id, old.as_ref(), new.as_ref());
        old.into_iter().chain(new).collect()
    }

    /// Says whether that changes whom the group's areas apply to, or how their notices name it.
    pub(crate) fn set_group(&mut self, id: &Id, group: Option<Group>) -> bool {
        let summary = |group: &Group| (group.group_id.clone(), group.open, group.services);
        let new = group.as_ref().map(summary);
        self.groups.set(id, group).as_deref().map(summary) != new
    }

    pub(crate) fn set_member(&mut self, group: &Id, user: &Id, present: bool) {
        self.members.set(group, user, present);
    }

    pub(crate) fn set_alias(&mut self, id: &Id, alias: Option<FunctionalAlias>) {
        self.aliases.set(id, alias);
    }

    pub(crate) fn set_alias_user(&mut self, alias: &Id, user: &Id, present: bool) {
        self.alias_users.set(alias, user, present);
    }

    pub(crate) fn set_rule(&mut self, id: &Id, rule: Option<AlertRule>) {
        self.rules.remove(id);
        self.rules.extend(rule.map(|rule| (id.clone(), rule)));
    }

    pub(crate) fn set_profile(&mut self, id: &Id, profile: Option<LocationProfile>) {
        match profile {
            Some(profile) => self.profiles.insert(id.clone(), profile),
            None => self.profiles.remove(id),
        };
    }
}
