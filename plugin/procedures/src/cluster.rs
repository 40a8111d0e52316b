//! Which node does what. Every node knows all the records; one of them acts on each.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::{Time, Uri, body::digest};

use crate::{
    Server,
    state::{Client, Party, alerts::Alert},
};

/// A write that is older has reached Postgres, unless the node knows itself to be cut off.
pub(crate) const SURELY_STORED: TimeDelta = TimeDelta::seconds(5);

/// The other nodes that are alive, each with its `node_uri` if it has one.
pub type Peers = BTreeMap<Id, Option<Uri>>;

/// The other nodes, as this one sees them through Postgres.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cluster {
    pub peers: Peers,
    /// While Postgres is out of reach: it has nothing of what this node did after this time.
    pub isolated_since: Option<Time>,
}

impl Server {
    /// The node that work falls to which was last `node`'s, or nobody's. That of a dead node is
    /// shared out by rendezvous hashing on `key`, which needs no agreement beyond who is alive.
    fn heir<'s>(&'s self, node: Option<&'s Id>, key: &str) -> &'s Id {
        let me = &self.settings.node;
        let score = |node: &&Id| fastrand::Rng::with_seed(digest(node) ^ digest(key)).u64(..);
        node.filter(|&node| node == me || self.is_peer(Some(node)))
            .or_else(|| self.cluster.peers.keys().chain([me]).max_by_key(score))
            .unwrap_or(me)
    }

    pub(crate) fn is_mine(&self, node: Option<&Id>, key: &str) -> bool {
        self.cluster.peers.is_empty() || *self.heir(node, key) == self.settings.node
    }

    /// Whether `node` is another node that is alive.
    pub(crate) fn is_peer(&self, node: Option<&Id>) -> bool {
        node.is_some_and(|node| self.cluster.peers.contains_key(node))
    }

    fn node_of(&self, client: &Client) -> &Id {
        self.heir(self.contact(client).map(|contact| &contact.node), &client.party.id)
    }

    /// Whether this node judges the client's position and sends to it.
    pub(crate) fn serves(&self, client: &Client) -> bool {
        self.cluster.peers.is_empty() || *self.node_of(client) == self.settings.node
    }

    /// Whether this node must tell another node's client of the alert, because that node can know
    /// nothing of the alert or of the client's affiliation. Otherwise it must not: two senders cannot
    /// keep an alert and its cancellation in order.
    pub(crate) fn stands_in(&self, client: &Client, alert: &Alert) -> bool {
        self.cluster.isolated_since.is_some_and(|since| {
            let is_news = alert.node == self.settings.node && alert.raised_at > since;
            (is_news && !self.bulletins.reach(self.node_of(client)))
                || self.strays.get(client).is_some_and(|&affiliated| affiliated > since)
        })
    }

    /// Remembers a client that has just affiliated here, if it is another node's.
    pub(crate) fn note_stray(&mut self, client: &Client) {
        if self.contact(client).is_some() && !self.serves(client) {
            let horizon = self.cluster.isolated_since.unwrap_or(self.now - SURELY_STORED);
            if self.strays.len().is_power_of_two() {
                self.strays.retain(|_, affiliated| *affiliated > horizon);
            }
            self.strays.insert(client.clone(), self.now);
        }
    }

    /// Whether this node does the chores that concern none of the party's clients in particular.
    pub(crate) fn stewards(&self, party: &Party) -> bool {
        self.cluster.peers.is_empty()
            || self
                .is_mine(self.tables.clients.of(party).iter().map(|contact| &contact.node).min(), &party.id)
    }

    pub fn set_cluster(&mut self, cluster: Cluster) {
        let old = std::mem::replace(&mut self.cluster, cluster);
        if old.peers != self.cluster.peers {
            self.bulletins.set_peers(&self.cluster.peers);
            self.agenda.wants_sweep = true;
        }
        if old != self.cluster {
            self.touch_owed();
        }
    }

    /// Puts first everybody who may be owed an alert or a receipt.
    pub(crate) fn touch_owed(&mut self) {
        for party in self.tables.deliveries.parties().chain(self.tables.notices.parties()) {
            self.agenda.touch(party);
        }
        for alert in self.alerts.outstanding().cloned().collect::<Vec<_>>() {
            self.alert_changed(&alert);
        }
    }
}
