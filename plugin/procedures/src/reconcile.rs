//! Brings one party up to date: drops what no longer holds, then sends what is owed.

use chrono::Datelike;
use mcx_wire::{Outgoing, Response, Time, Uri, body::Body, body::digest};

use crate::{
    Server,
    agenda::Task,
    courier::Purpose,
    state::{
        Client, Party,
        records::{Anchor, AreaState, Contact, Delivery, LocationQuery, Notice, Progress, Publication},
        table::Record,
    },
};

/// A publication outlives its expiry by this long, so that the `p-id` of a removal is still echoed.
const ECHO_TIME: chrono::TimeDelta = chrono::TimeDelta::seconds(64);

impl Server {
    pub(crate) fn reconcile(&mut self, party: &Party) {
        if self.stewards(party) {
            self.prune(party);
            self.publish_to_remote_groups(party);
        }
        for address in self.addresses(party) {
            let client = party.at(&address);
            self.release_stale_claims(&client);
            let serves = self.serves(&client);
            // Cut off from the client's own node, this one sends what it has itself come to owe.
            if serves || self.cluster.isolated_since.is_some() {
                self.send_notices(&client, serves);
                self.deliver_alerts(&client, serves);
            }
            if serves {
                self.judge_position(&client, None);
                self.send_area_notices(&client);
                self.send_configuration(&client);
            }
        }
        self.send_notifies(party);
        self.courier.sweep(party);
    }

    /// Whether `time` has come. If not, the party is looked at again when it does.
    pub(crate) fn has_lapsed(&mut self, party: &Party, time: Time) -> bool {
        // Most things are granted for 136 years, and need no timer.
        if self.now < time && time.year() < self.now.year() + 10 {
            self.agenda.wake(Task::Party(party.clone()), time);
        }
        time <= self.now
    }

    fn prune(&mut self, party: &Party) {
        let exists = self.directory.users.of(party).is_some();
        for binding in self.tables.bindings.of(party).to_vec() {
            if !exists || self.has_lapsed(party, binding.expires_at) {
                self.log_off(&binding);
            }
        }
        for affiliation in self.tables.affiliations.of(party).to_vec() {
            if self.has_lapsed(party, affiliation.expires_at)
                || !self.is_bound(&party.at(&affiliation.address))
            {
                self.leave(affiliation);
            } else if !self.may_affiliate(party, &affiliation.group) {
                self.remove_affiliation(&affiliation);
            }
        }
        for activation in self.tables.activations.of(party).to_vec() {
            let holds = self.directory.may_hold(party, &activation.functional_alias)
                && self.is_bound(&party.at(&activation.address))
                && self.is_within_limit(&activation);
            if !holds || self.has_lapsed(party, activation.expires_at) {
                self.deactivate(&activation);
            }
        }
        self.expire(party, |row: &Publication| exists.then_some(row.expires_at + ECHO_TIME));
        self.expire(party, |row: &LocationQuery| exists.then_some(row.expires_at));
        self.expire(party, |row: &Notice| exists.then_some(row.expires_at));
        if !(self.tables.anchors.of(party).is_empty() || (exists && self.is_followed(&party.id))) {
            self.delete_where(party, |_: &Anchor| true);
        }
        let tables = &self.tables;
        let contacts = tables.clients.of(party).iter().map(|row| &row.address);
        let addresses = contacts
            .chain(tables.area_states.of(party).iter().map(|row| &row.address))
            .chain(tables.deliveries.of(party).iter().map(|row| &row.address));
        for client in addresses
            .map(|address| party.at(address))
            .filter(|client| !self.is_bound(client))
            .collect::<Vec<_>>()
        {
            self.forget(&client);
        }
        self.prune_group(party);
    }

    /// Deletes the records whose time, as `deadline` gives it, has come or is `None`.
    fn expire<R: Record>(&mut self, party: &Party, deadline: impl Fn(&R) -> Option<Time>) {
        for at in (0..R::table(&mut self.tables).of(party).len()).rev() {
            if deadline(&R::table(&mut self.tables).of(party)[at])
                .is_none_or(|time| self.has_lapsed(party, time))
            {
                let row = R::table(&mut self.tables).of(party)[at].clone();
                self.delete(&row);
            }
        }
    }

    /// Drops all that is held for a client that is gone.
    pub(crate) fn forget(&mut self, client: &Client) {
        let Client { party, address } = client;
        self.delete_where(party, |row: &Contact| row.address == *address);
        self.delete_where(party, |row: &Notice| row.address == *address);
        for state in self.tables.area_states.select(party, |row| row.address == *address) {
            self.save_area_state(AreaState {
                visits: Vec::new(),
                acknowledged: false,
                unsure: false,
                sender: None,
                ..state
            });
        }
        for delivery in self.tables.deliveries.select(party, |row| row.address == *address) {
            self.retire(&Delivery { state: Progress::Abandoned, sender: None, ..delivery });
        }
        self.tracks.remove(client);
    }

    /// A record may say that this node is sending when it is not: it was restarted, or another node
    /// wrote the record after the outcome. What became of that request is unknown.
    fn release_stale_claims(&mut self, client: &Client) {
        let (party, me) = (&client.party, Some(self.settings.node.clone()));
        let is_stale = |address: &Uri, sender, lane: &dyn Fn() -> String| {
            sender == &me && *address == client.address && !self.courier.is_busy(party, &lane())
        };
        let tables = &self.tables;
        let states = tables
            .area_states
            .of(party)
            .iter()
            .filter(|row| is_stale(&row.address, &row.sender, &|| row.name().into()));
        let notices = tables
            .notices
            .of(party)
            .iter()
            .filter(|row| is_stale(&row.address, &row.sender, &|| row.name().into()));
        let deliveries = tables
            .deliveries
            .of(party)
            .iter()
            .filter(|row| is_stale(&row.address, &row.sender, &|| row.lane()));
        let (states, notices, deliveries): (Vec<_>, Vec<_>, Vec<_>) =
            (states.cloned().collect(), notices.cloned().collect(), deliveries.cloned().collect());
        states.into_iter().for_each(|row| self.save_area_state(AreaState { sender: None, ..row }));
        notices.into_iter().for_each(|row| self.put(Notice { sender: None, ..row }));
        deliveries.into_iter().for_each(|row| self.put(Delivery { sender: None, ..row }));
    }

    /// Owes the client a MESSAGE from `function` until it is acknowledged, or for `lifetime_s`.
    pub(crate) fn owe(&mut self, client: &Client, topic: String, function: Uri, body: Body, lifetime_s: u32) {
        let Client { party, address } = client.clone();
        let earlier =
            self.tables.notices.of(&party).iter().find(|row| row.address == address && row.topic == topic);
        let sender = earlier.and_then(|row| row.sender.clone());
        let (serial, expires_at) = (self.new_id(), self.after(lifetime_s));
        let node = self.settings.node.clone();
        self.put(Notice {
            user: party.id,
            service: party.service,
            address,
            topic,
            serial,
            function,
            body,
            node,
            expires_at,
            sender,
        });
    }

    fn send_notices(&mut self, client: &Client, serves: bool) {
        let party = &client.party;
        for notice in self.tables.notices.select(party, |row| row.address == client.address) {
            let (name, content) = (notice.name().into_owned(), digest(&notice.serial));
            if (serves || notice.node == self.settings.node)
                && !self.is_peer(notice.sender.as_ref())
                && self.may_send(party, &name, content)
            {
                let request = Outgoing::from_function(
                    "MESSAGE",
                    party.service,
                    &notice.function,
                    &notice.address,
                    notice.body.clone(),
                );
                let purpose = Purpose::Notice { name: name.clone(), serial: notice.serial.clone() };
                self.put(Notice { sender: Some(self.settings.node.clone()), ..notice });
                self.send(party, name, content, purpose, request);
            }
        }
    }

    pub(crate) fn notice_landed(&mut self, party: &Party, name: &str, serial: &str, response: &Response) {
        match self.tables.notices.get(party, name).cloned() {
            Some(notice) if response.is_success() && *notice.serial == *serial => self.delete(&notice),
            Some(notice) => self.put(Notice { sender: None, ..notice }),
            None => {}
        }
    }
}
