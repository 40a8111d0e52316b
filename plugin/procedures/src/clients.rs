//! Who is bound: which user a public user identity stands for, where a user can be reached, and
//! which node serves each client.

use std::sync::Arc;

use chrono::TimeDelta;
use mcx_model::{Permission, Services, User};
use mcx_wire::{Refusal, Service, Time, Uri, info::Info, location::CellId, registration::HandsetMarks};

use crate::{
    cluster::Cluster,
    directory::Directory,
    records::{Binding, Changed, Checkpoint, Client, Contact, Entity, Filed, Handset, Update, Version},
    step::Step,
    table::{Origin, Removal, Table},
    time::Stamp,
};

/// How long a client whose authorisation has lapsed is still told of what has ended.
const LAPSED_LIFETIME: TimeDelta = TimeDelta::days(7);

/// Who makes a request: a client bound here, or a user whom a peer function vouches for.
#[derive(Debug, Clone)]
pub(crate) struct Originator {
    pub(crate) client: Client,
    pub(crate) profile: Arc<User>,
}

impl Originator {
    /// The user that a peer function names as calling.
    pub(crate) fn vouched_for(
        directory: &Directory,
        service: Service,
        peer: &Uri,
        info: &Info,
    ) -> Option<Self> {
        let (user, profile) = directory.users().find(info.calling_user_id.as_ref()?, service)?;
        Some(Self { client: user.at(peer), profile })
    }

    pub(crate) fn user(&self) -> &Entity {
        &self.client.user
    }
}

/// A service authorisation that has been accepted.
pub(crate) struct Authorisation<'a> {
    pub(crate) from: &'a Originator,
    pub(crate) client_id: &'a str,
    pub(crate) expires: u32,
    pub(crate) has_token: bool,
    pub(crate) by_register: bool,
    pub(crate) registration: Option<&'a str>,
    pub(crate) handset: Handset,
    /// It is no refresh: the client has just started.
    pub(crate) is_start: bool,
}

/// How an address stands to a user who has records at it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Standing {
    Bound,
    /// Its authorisation has lapsed. The client may be in a tunnel, and still believe what it was told.
    Lapsed,
    /// It was the user's `public_id`, which is now this. It is the same client with a new number.
    Renumbered(Uri),
    /// It was the user's `public_id`, and the user now has none. That is recorded as a lapse.
    Unprovisioned,
    Gone,
}

#[derive(Debug, Default)]
pub(crate) struct Clients {
    contacts: Table<Contact>,
    bindings: Table<Binding>,
}

impl Clients {
    pub(crate) fn contacts(&self) -> &Table<Contact> {
        &self.contacts
    }

    pub(crate) fn bindings(&self) -> &Table<Binding> {
        &self.bindings
    }

    pub(crate) fn contact(&self, client: &Client) -> Option<&Contact> {
        self.contacts.of(&client.user).iter().find(|contact| contact.address == client.address)
    }

    pub(crate) fn bindings_at<'c>(&'c self, client: &'c Client) -> impl Iterator<Item = &'c Binding> {
        self.bindings.of(&client.user).iter().filter(|binding| binding.address == client.address)
    }

    /// When a device at this address last started afresh.
    pub(crate) fn started(&self, client: &Client) -> Option<Stamp> {
        self.bindings_at(client).filter_map(|binding| binding.started).max()
    }

    /// The bindings that the identity stands for: its own, or else those of the identity that it is registered with.
    /// A provisioned identity is its user's, whatever it is registered with.
    fn live_bindings(
        &self,
        directory: &Directory,
        now: Time,
        service: Service,
        address: &Uri,
    ) -> impl Iterator<Item = &Binding> {
        let key = address.key();
        let entities = self.bindings.entities_about(service, &key);
        let live =
            entities.flat_map(|user| self.bindings.of(&user)).filter(|binding| binding.expires_at > now);
        let (own, others): (Vec<_>, Vec<_>) = live.partition(|binding| binding.address == *address);
        let is_free = own.is_empty() && !others.is_empty() && directory.with_public_id(address).is_none();
        own.into_iter().chain(
            others.into_iter().filter(move |binding| is_free && binding.associated().contains(address)),
        )
    }

    /// The identity that a client has registered, if it speaks under another of the same registration.
    /// Where a token names the user as `holder`, no other user's registration counts.
    pub(crate) fn registered_identity(
        &self,
        directory: &Directory,
        now: Time,
        service: Service,
        address: &Uri,
        holder: Option<&Uri>,
    ) -> Option<Uri> {
        let is_holders = |binding: &&Binding| {
            holder.is_none_or(|mc_id| directory.users().id_of(mc_id) == Some(&binding.user))
        };
        let mut registered = self
            .live_bindings(directory, now, service, address)
            .filter(is_holders)
            .map(|binding| &binding.address);
        // An identity that several registrations share does not say which of them is meant.
        let first = registered.next()?;
        registered.all(|other| other == first).then(|| first.clone())
    }

    /// The user bound to `address`. Where it has several, the body may say which; else the latest counts.
    pub(crate) fn identify(
        &self,
        directory: &Directory,
        now: Time,
        service: Service,
        address: &Uri,
        info: &Info,
    ) -> Option<Originator> {
        let originator = |user: Entity, address: &Uri| {
            Some(Originator { profile: directory.users().of(&user)?.clone(), client: user.at(address) })
        };
        let live = self.live_bindings(directory, now, service, address);
        let candidates =
            live.filter_map(|binding| Some((binding, originator(binding.entity(), &binding.address)?)));
        let best = candidates.max_by_key(|(binding, from)| {
            (
                // A request about another user names that user, but has the sender's own client ID.
                info.client_id.as_deref() == Some(&*binding.client_id),
                info.request_uri.as_ref() == Some(&from.profile.mc_id),
                binding.started.unwrap_or(binding.since.into()),
            )
        });
        if let Some((_, from)) = best {
            return Some(from);
        }
        let (address, id) = directory.with_public_id(address)?;
        originator(Entity::new(id, service), address)
    }

    /// The client whose plain location reports come from `address`, if it may report.
    pub(crate) fn reporter(
        &self,
        directory: &Directory,
        now: Time,
        service: Service,
        address: &Uri,
    ) -> Option<Client> {
        let from = self.identify(directory, now, service, address, &Info::default())?;
        from.profile.may(Permission::ReportLocation).then_some(from.client)
    }

    /// The services in which the host may answer plain location reports from `address` by itself.
    pub(crate) fn admission(&self, directory: &Directory, now: Time, address: &Uri) -> Services {
        if directory.is_peer_function(address) {
            return Services::NONE;
        }
        let may_report = |service: &Service| self.reporter(directory, now, *service, address).is_some();
        Service::ALL.into_iter().filter(may_report).collect()
    }

    /// The user's public identities, by authorisation or by provisioning.
    pub(crate) fn bound_addresses(&self, directory: &Directory, user: &Entity) -> Vec<Uri> {
        let Some(profile) = directory.users().of(user) else { return Vec::new() };
        distinct(self.bindings.of(user).iter().map(|binding| &binding.address).chain(&profile.public_id))
    }

    pub(crate) fn is_bound(&self, directory: &Directory, client: &Client) -> bool {
        directory.users().of(&client.user).is_some_and(|profile| {
            profile.public_id.as_ref() == Some(&client.address)
                || self.bindings_at(client).next().is_some()
                || directory.is_peer_function(&client.address)
        })
    }

    /// Whether requests for the user may go to this address: it is theirs, or was and is nobody else's.
    pub(crate) fn is_reachable(&self, directory: &Directory, now: Time, client: &Client) -> bool {
        let is_taken = || {
            self.identify(directory, now, client.user.service, &client.address, &Info::default()).is_some()
        };
        self.is_bound(directory, client)
            || (self.standing(directory, client) == Standing::Lapsed && !is_taken())
    }

    pub(crate) fn standing(&self, directory: &Directory, client: &Client) -> Standing {
        let Some(profile) = directory.users().of(&client.user) else { return Standing::Gone };
        if profile.public_id.as_ref() == Some(&client.address) || directory.is_peer_function(&client.address)
        {
            return Standing::Bound;
        }
        let has_binding = self.bindings_at(client).next().is_some();
        let is_authorised =
            self.contact(client).and_then(|contact| contact.authorised).unwrap_or(has_binding);
        match (is_authorised, has_binding) {
            (true, true) => Standing::Bound,
            (true, false) => Standing::Lapsed,
            (false, _) => match &profile.public_id {
                Some(address) => Standing::Renumbered(address.clone()),
                None if self.contact(client).is_some() => Standing::Unprovisioned,
                None => Standing::Gone,
            },
        }
    }

    /// From now on the client counts as one whose authorisation has just lapsed.
    pub(crate) fn note_lapse(&mut self, step: &mut Step, client: &Client) {
        if let Some(contact) = self.contact(client).cloned() {
            self.contacts.amend(step, Contact { authorised: Some(true), seen_at: step.time(), ..contact });
        }
    }

    /// Whether a lapsed client has been away for too long to be told anything more.
    pub(crate) fn is_lost(&self, step: &mut Step, client: &Client) -> bool {
        let contact = self.contact(client);
        contact.is_none_or(|contact| step.has_come(&client.user, contact.seen_at + LAPSED_LIFETIME))
    }

    pub(crate) fn bind(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        cluster: &Cluster,
        request: &Authorisation<'_>,
    ) -> Result<(), Refusal> {
        let Authorisation { from, client_id, .. } = *request;
        let (user, now) = (from.user(), step.time());
        let is_other = |other: &&Binding| other.client_id != client_id && other.expires_at > now;
        let limit = from.profile.max_authorizations.unwrap_or(directory.settings().max_authorizations);
        if self.bindings.of(user).iter().filter(is_other).count() >= limit as usize {
            return Err(Refusal::TooManyAuthorisations);
        }
        let held = self.bindings.get(user, client_id);
        let mut binding = Binding {
            user: user.id.clone(),
            service: user.service,
            client_id: client_id.into(),
            address: from.client.address.clone(),
            registered: request.by_register,
            registration: request.registration.map(Box::from),
            handset: Some(Box::new(request.handset.clone()))
                .filter(|handset| **handset != Handset::default()),
            started: if request.is_start { Some(step.stamp()) } else { held.and_then(|held| held.started) },
            since: held.map_or(now, |held| held.since),
            expires_at: step.after(request.expires),
            written_at: Version::default(),
        };
        // A binding made by REGISTER lasts as long as the registration, whatever the settings do.
        if let Some(held) =
            held.filter(|held| held.registered && held.address == binding.address && !request.by_register)
        {
            binding = Binding { started: binding.started, ..held.clone() };
        } else if let Some(held) =
            held.filter(|held| held.address == binding.address && !request.by_register && !request.is_start)
        {
            // A refresh says less of the handset than its first PUBLISH did, or a REGISTER since.
            (binding.registration, binding.handset) = (held.registration.clone(), held.handset.clone());
        }
        let at_same_address = held.filter(|held| held.address == binding.address);
        if at_same_address.is_some_and(|held| is_shared(held, request.handset.marks, request.by_register)) {
            binding.handset.get_or_insert_default().is_shared = true;
        }
        self.bindings.affirm(step, binding);
        if self.contact(&from.client).is_none() {
            self.meet(step, directory, cluster, &from.client, false);
        }
        step.report(Changed::SignOfLife(from.client.clone()));
        if let Some(mut contact) = self.contact(&from.client).cloned() {
            if request.has_token {
                contact.authorised = Some(true);
            }
            if request.is_start {
                contact.configured = None;
                step.report(Changed::Restarted(from.client.clone()));
            }
            self.contacts.put(step, contact);
        }
        Ok(())
    }

    /// Takes a binding as a later REGISTER leaves it. One that a REGISTER has made lasts for `expires` more seconds.
    pub(crate) fn reregister(&mut self, step: &mut Step, binding: Binding, expires: u32) {
        if binding.registered {
            self.bindings.affirm(step, Binding { expires_at: step.after(expires), ..binding });
        } else {
            self.bindings.put(step, binding);
        }
    }

    pub(crate) fn unbind(&mut self, step: &mut Step, binding: &Binding, removal: Removal) {
        self.bindings.remove(step, binding, removal);
        if let Some(contact) = self.contact(&binding.entity().at(&binding.address)).cloned() {
            let authorised = contact.authorised.or(Some(true));
            self.contacts.amend(step, Contact { authorised, seen_at: step.time(), ..contact });
        }
    }

    /// Notes a first sign of life, from which on the client is this node's. `is_in_use` says that
    /// another node may have been sending to it even so.
    pub(crate) fn meet(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        cluster: &Cluster,
        client: &Client,
        is_in_use: bool,
    ) {
        let earlier =
            Some(cluster.responsible(None, &client.user.id)).filter(|node| is_in_use && **node != step.node);
        let contact = Contact {
            user: client.user.id.clone(),
            service: client.user.service,
            address: client.address.clone(),
            authorised: Some(directory.public_id(&client.user) != Some(&client.address)),
            node: step.node.clone(),
            taken_at: None,
            taken_from: earlier.map(|node| [node.clone()].into()),
            seen_at: step.time(),
            configured: None,
            checkpoint: None,
            cell: None,
            written_at: Version::default(),
        };
        self.contacts.put(step, contact);
    }

    /// A client moves to the node that took its latest report, since only that one knows where it is.
    pub(crate) fn take_over(&mut self, step: &mut Step, cluster: &Cluster, client: &Client, reported: Stamp) {
        let Some(contact) = self.contact(client) else { return };
        let earlier = cluster.responsible(Some(&contact.node), &client.user.id);
        let mut taken_from: Vec<_> = contact.taken_from.iter().flatten().chain([earlier]).cloned().collect();
        taken_from.retain(|node| cluster.is_peer(Some(node)));
        taken_from.sort();
        taken_from.dedup();
        let contact = Contact {
            node: step.node.clone(),
            taken_at: Some(reported),
            taken_from: (!taken_from.is_empty()).then(|| taken_from.into()),
            seen_at: step.time(),
            ..contact.clone()
        };
        self.contacts.put(step, contact);
    }

    /// Confirms that this node has stopped sending to the user's clients that others have taken. Its
    /// earlier writes are seen no later than this one, so the other node learns what is still in flight.
    pub(crate) fn let_go(&mut self, step: &mut Step, user: &Entity) {
        let me = step.node.clone();
        for contact in
            self.contacts.select(user, |contact| contact.taken_from.iter().flatten().any(|node| *node == me))
        {
            let rest: Box<[_]> =
                contact.taken_from.iter().flatten().filter(|node| **node != me).cloned().collect();
            self.contacts.amend(step, Contact { taken_from: (!rest.is_empty()).then_some(rest), ..contact });
        }
    }

    /// Tells the client's own node that the client is in coverage.
    pub(crate) fn pass_on_sign_of_life(&mut self, step: &mut Step, client: &Client) {
        if let Some(contact) = self.contact(client).cloned() {
            self.contacts.amend(step, Contact { seen_at: step.time(), ..contact });
        }
    }

    pub(crate) fn set_cell(&mut self, step: &mut Step, client: &Client, cell: Option<CellId>) {
        if let Some(contact) = self.contact(client).filter(|contact| contact.cell != cell).cloned() {
            self.contacts.put(step, Contact { cell, ..contact });
        }
    }

    pub(crate) fn set_checkpoint(&mut self, step: &mut Step, client: &Client, checkpoint: Checkpoint) {
        if let Some(contact) = self.contact(client).cloned() {
            self.contacts.put(step, Contact { checkpoint: Some(Box::new(checkpoint)), ..contact });
        }
    }

    pub(crate) fn set_configured(&mut self, step: &mut Step, client: &Client, digest: String) {
        if let Some(contact) = self.contact(client).cloned() {
            self.contacts.put(step, Contact { configured: Some(digest.into()), ..contact });
        }
    }

    /// A client at its user's `public_id` with no binding left is bound by provisioning again.
    pub(crate) fn note_provisioned(&mut self, step: &mut Step, directory: &Directory, client: &Client) {
        let Some(contact) = self.contact(client).filter(|contact| contact.authorised == Some(true)) else {
            return;
        };
        if directory.public_id(&client.user) == Some(&client.address)
            && self.bindings_at(client).next().is_none()
        {
            self.contacts.amend(step, Contact { authorised: Some(false), ..contact.clone() });
        }
    }

    /// Moves the client to the user's new `public_id`, where it counts as just started: it may be another radio.
    pub(crate) fn renumber(&mut self, step: &mut Step, client: &Client, address: &Uri) {
        for binding in self.bindings.select(&client.user, |binding| binding.address == client.address) {
            let started = Some(step.stamp());
            self.bindings.put(step, Binding { address: address.clone(), started, ..binding });
        }
        let Some(old) = self.contact(client).cloned() else { return };
        let moved = match self.contact(&client.user.at(address)) {
            None => Contact { address: address.clone(), authorised: Some(false), ..old },
            // It has been heard from at the new address, but has not reported from there yet.
            Some(new) if new.checkpoint.is_none() => Contact { checkpoint: old.checkpoint, ..new.clone() },
            Some(_) => return,
        };
        self.contacts.put(step, moved);
    }

    pub(crate) fn forget(&mut self, step: &mut Step, client: &Client) {
        if let Some(contact) = self.contact(client).cloned() {
            self.contacts.expire(step, &contact);
        }
    }

    pub(crate) fn apply_contact(&mut self, step: &mut Step, update: Update<Contact>, origin: Origin) -> bool {
        if let Update::Put(new) = &update
            && let client = new.entity().at(&new.address)
            && self.contact(&client).is_some_and(|held| held.seen_at != new.seen_at)
        {
            step.report(Changed::SignOfLife(client));
        }
        self.contacts.apply(step, update, origin)
    }

    pub(crate) fn apply_binding(&mut self, step: &mut Step, update: Update<Binding>, origin: Origin) -> bool {
        let repaired = match &update {
            Update::Put(new) => self.with_restart_kept(new),
            Update::Gone { .. } => None,
        };
        let counts = self.bindings.apply(step, update, origin);
        if let Some(binding) = repaired.filter(|_| counts) {
            if let Some(contact) = self.contact(&binding.entity().at(&binding.address)).cloned() {
                self.contacts.amend(step, Contact { configured: None, ..contact });
            }
            self.bindings.amend(step, binding);
        }
        counts
    }

    /// A node that has missed a client's restart writes the start before it with the next refresh.
    /// If `new` is such a write, gives what it should have been.
    fn with_restart_kept(&self, new: &Binding) -> Option<Binding> {
        let held = self.bindings.get(&new.entity(), &new.client_id)?;
        let has_missed_it = held.address == new.address
            && held.stamp() < new.stamp()
            && new.started.is_some()
            && new.started < held.started;
        has_missed_it.then(|| Binding { started: held.started, ..new.clone() })
    }
}

/// Whether the client ID may be that of two handsets, now that one with these `marks` gives it.
/// The standard's is a URN that one has alone, but some clients give their user's ID.
pub(crate) fn is_shared(held: &Binding, marks: HandsetMarks, by_register: bool) -> bool {
    let Some(before) = held.handset.as_deref().filter(|_| !held.client_id.starts_with("urn:")) else {
        return false;
    };
    let contacts = before.marks.contact.zip(marks.contact);
    before.is_shared || (held.registered == by_register && contacts.is_some_and(|(old, new)| old != new))
}

pub(crate) fn distinct<'u>(addresses: impl Iterator<Item = &'u Uri>) -> Vec<Uri> {
    let mut found = Vec::new();
    for address in addresses {
        if !found.contains(address) {
            found.push(address.clone());
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::{client, directory, id};

    fn bind(
        clients: &mut Clients,
        step: &mut Step,
        directory: &Directory,
        client_id: &str,
    ) -> Result<(), Refusal> {
        let client = client("ann");
        let from = &Originator { profile: directory.users().of(&client.user).unwrap().clone(), client };
        let request = Authorisation {
            from,
            client_id,
            expires: 60,
            has_token: true,
            by_register: false,
            registration: None,
            is_start: true,
            handset: Default::default(),
        };
        clients.bind(step, directory, &Cluster::new(id("here")), &request)
    }

    #[test]
    fn the_limit_on_authorisations_counts_other_clients_that_have_not_expired() {
        let (clients, step, directory) =
            (&mut Clients::default(), &mut Step::for_test(), &directory(json!({})));
        let accepted =
            ["cab", "hand", "cab", "spare"].map(|name| bind(clients, step, directory, name).is_ok());
        assert_eq!(accepted, [true, true, true, false]);
        step.pass(60);
        assert!(bind(clients, step, directory, "spare").is_ok());
    }

    #[test]
    fn a_refresh_on_a_node_that_missed_the_restart_does_not_undo_it() {
        let (clients, step, directory) =
            (&mut Clients::default(), &mut Step::for_test(), &directory(json!({})));
        let ann = &client("ann");
        bind(clients, step, directory, "cab").unwrap();
        let mut stale = clients.bindings_at(ann).next().unwrap().clone();
        bind(clients, step, directory, "cab").unwrap();
        let restart = clients.started(ann);
        assert!(stale.started < restart);
        stale.set_stamp(step.stamp());
        clients.apply_binding(step, Update::Put(stale), Origin::Postgres);
        assert_eq!(clients.started(ann), restart);
    }

    #[test]
    fn a_client_whose_authorisation_has_lapsed_can_be_reached_but_cannot_ask() {
        let (clients, step, directory) =
            (&mut Clients::default(), &mut Step::for_test(), &directory(json!({})));
        let (ann, now) = (&client("ann"), step.time());
        let may_ask = |clients: &Clients| {
            clients.identify(directory, now, Service::Mcptt, &ann.address, &Info::default()).is_some()
        };
        assert_eq!(clients.standing(directory, ann), Standing::Gone);
        bind(clients, step, directory, "cab").unwrap();
        assert!(clients.standing(directory, ann) == Standing::Bound && may_ask(clients));
        let binding = clients.bindings_at(ann).next().unwrap().clone();
        clients.unbind(step, &binding, Removal::Lapsed);
        assert_eq!(clients.standing(directory, ann), Standing::Lapsed);
        assert!(clients.is_reachable(directory, now, ann) && !may_ask(clients));
    }
}
