//! Who a public user identity stands for, and where a user can be reached.

use mcx_model::Permission;
use mcx_wire::{Service, Uri, info::Info};

use super::Originator;
use crate::{
    Effect, Server,
    state::{
        Client, Party,
        records::{Activation, Affiliation, Binding, Contact, Progress},
        table::Filed,
    },
};

impl Server {
    /// The user bound to `address`. Where it has several, the body may say which; else the latest counts.
    pub(crate) fn identify(&self, service: Service, address: &Uri, info: &Info) -> Option<Originator> {
        let originator = |party: Party, address: &Uri| {
            Some(Originator {
                user: self.directory.users.of(&party)?.clone(),
                client: Client { party, address: address.clone() },
            })
        };
        let key = address.key();
        let live = self.tables.bindings.about(service, &key).filter(|binding| binding.expires_at > self.now);
        let candidates =
            live.filter_map(|binding| Some((binding, originator(binding.party(), &binding.address)?)));
        let best = candidates.max_by_key(|(binding, from)| {
            (
                info.request_uri.as_ref() == Some(&from.user.mc_id),
                info.client_id.as_ref() == Some(&binding.client_id),
                binding.since,
            )
        });
        best.map(|(_, from)| from).or_else(|| {
            let (address, id) = self.directory.by_public_id.get_key_value(address)?;
            originator(Party::new(id, service), address)
        })
    }

    /// The client whose plain location reports come from `address`, if it may report.
    pub(crate) fn reporter(&self, service: Service, address: &Uri) -> Option<Client> {
        let from = self.identify(service, address, &Info::default())?;
        from.user.may(Permission::ReportLocation).then_some(from.client)
    }

    pub(crate) fn readmit(&mut self, address: &Uri) {
        let is_peer = self.settings.peer_functions.contains(address);
        let services =
            Service::ALL.into_iter().filter(|&service| !is_peer && self.reporter(service, address).is_some());
        self.effects.push(Effect::Admit(address.clone(), services.collect()));
    }

    /// The user's public identities, by authorisation or by provisioning.
    pub(crate) fn bound_addresses(&self, party: &Party) -> Vec<Uri> {
        let Some(user) = self.directory.users.of(party) else { return Vec::new() };
        distinct(self.tables.bindings.of(party).iter().map(|binding| &binding.address).chain(&user.public_id))
    }

    /// Those, and the peer functions through which the user is reached.
    pub(crate) fn addresses(&self, party: &Party) -> Vec<Uri> {
        let (tables, peers) = (&self.tables, &self.settings.peer_functions);
        let mut addresses = self.bound_addresses(party);
        let used = |peer: &&Uri| {
            tables.affiliations.of(party).iter().any(|row| row.address == **peer)
                || tables.deliveries.of(party).iter().any(|row| row.address == **peer)
                || tables.notices.of(party).iter().any(|row| row.address == **peer)
        };
        addresses
            .extend(peers.iter().filter(used).filter(|_| self.directory.users.of(party).is_some()).cloned());
        addresses
    }

    pub(crate) fn is_bound(&self, client: &Client) -> bool {
        self.directory.users.of(&client.party).is_some_and(|user| {
            user.public_id.as_ref() == Some(&client.address)
                || self.bindings_at(client).next().is_some()
                || self.settings.peer_functions.contains(&client.address)
        })
    }

    pub(crate) fn bindings_at<'s>(&'s self, client: &'s Client) -> impl Iterator<Item = &'s Binding> {
        self.tables.bindings.of(&client.party).iter().filter(|binding| binding.address == client.address)
    }

    /// Where a client ID that somebody else names can be reached, if the user is served here.
    pub(crate) fn address_of(&self, party: &Party, client_id: &str) -> Option<Uri> {
        let bound = self.tables.bindings.get(party, client_id).map(|binding| &binding.address);
        let known = self
            .tables
            .affiliations
            .of(party)
            .iter()
            .find(|row| row.client_id == client_id)
            .map(|row| &row.address);
        let local = known.filter(|address| !self.settings.peer_functions.contains(address));
        bound.or(local).cloned().or_else(|| self.bound_addresses(party).pop())
    }

    /// The client ID to use where a request gives none.
    pub(crate) fn client_id_of(&self, client: &Client) -> Option<String> {
        let bound =
            self.bindings_at(client).max_by_key(|binding| binding.since).map(|binding| &binding.client_id);
        let mut affiliations = self.tables.affiliations.of(&client.party).iter();
        bound
            .or_else(|| affiliations.find(|row| row.address == client.address).map(|row| &row.client_id))
            .cloned()
    }

    /// Moves the affiliations and activations that `test` picks, by client ID and address, to `address`.
    pub(crate) fn readdress(&mut self, party: &Party, test: impl Fn(&str, &Uri) -> bool, address: &Uri) {
        for row in self.tables.affiliations.select(party, |row| test(&row.client_id, &row.address)) {
            self.put(Affiliation { address: address.clone(), ..row });
        }
        for row in self.tables.activations.select(party, |row| test(&row.client_id, &row.address)) {
            self.put(Activation { address: address.clone(), ..row });
        }
    }

    pub(crate) fn contact(&self, client: &Client) -> Option<&Contact> {
        self.tables.clients.of(&client.party).iter().find(|contact| contact.address == client.address)
    }

    /// Notes a sign of life. A client moves to the node that takes its reports, since only that one
    /// knows where it is. Returns whether it was this node's already.
    pub(crate) fn hear_from(&mut self, client: &Client, is_report: bool) -> bool {
        self.end_back_off(client);
        let (Client { party, address }, me) = (client, &self.settings.node);
        let contact = match self.contact(client) {
            Some(contact) if contact.node == *me => return true,
            Some(contact) if is_report => Contact { node: me.clone(), seen_at: self.now, ..contact.clone() },
            Some(contact) if self.is_owed_anything(party) => Contact { seen_at: self.now, ..contact.clone() },
            Some(_) => return false,
            None => Contact {
                user: party.id.clone(),
                service: party.service,
                address: address.clone(),
                node: me.clone(),
                seen_at: self.now,
                configured: None,
                checkpoint: None,
            },
        };
        self.put(contact);
        false
    }

    fn is_owed_anything(&self, party: &Party) -> bool {
        self.tables.deliveries.of(party).iter().any(|row| row.state != Progress::Delivered)
            || self.tables.area_states.of(party).iter().any(|row| row.is_owed())
    }

    pub(crate) fn contact_changed(&mut self, changed: &Contact) {
        let client = changed.party().at(&changed.address);
        self.tracks.end_shortcuts(&client.party);
        match self.contact(&client) {
            None => self.tracks.remove(&client),
            Some(contact) if contact.seen_at != changed.seen_at => self.end_back_off(&client),
            Some(contact) => {
                if let Some(checkpoint) = contact.checkpoint.clone() {
                    self.tracks.restore(&client, checkpoint.fix, checkpoint.received);
                }
            }
        }
        self.agenda.touch(client.party);
    }
}

pub(crate) fn distinct<'u>(addresses: impl Iterator<Item = &'u Uri>) -> Vec<Uri> {
    addresses.fold(Vec::new(), |mut found, address| {
        if !found.contains(address) {
            found.push(address.clone());
        }
        found
    })
}
