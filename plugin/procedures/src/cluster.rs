//! Which node does what. Every node knows all the records; one of them acts on each.

use mcx_model::Id;
use mcx_wire::{Time, body::digest};

use crate::{
    Server,
    state::{Client, Party, alerts::Alert},
};

/// The other nodes, as this one sees them through Postgres.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cluster {
    /// The other nodes that are alive.
    pub peers: Vec<Id>,
    /// While Postgres is out of reach: the others have heard nothing of what this node did after this time.
    pub isolated_since: Option<Time>,
}

impl Server {
    /// Whether work that was last `node`'s, or nobody's, falls to this node. That of a dead node is
    /// shared out by rendezvous hashing on `key`, which needs no agreement beyond who is alive.
    pub(crate) fn is_mine(&self, node: Option<&Id>, key: &str) -> bool {
        let (me, peers) = (&self.settings.node, &self.cluster.peers);
        if peers.is_empty() || node == Some(me) {
            return true;
        }
        let score = |node: &Id| fastrand::Rng::with_seed(digest(node) ^ digest(key)).u64(..);
        !self.is_peer(node) && peers.iter().all(|peer| score(peer) < score(me))
    }

    /// Whether `node` is another node that is alive.
    pub(crate) fn is_peer(&self, node: Option<&Id>) -> bool {
        node.is_some_and(|node| self.cluster.peers.contains(node))
    }

    /// Whether this node judges the client's position and sends to it.
    pub(crate) fn serves(&self, client: &Client) -> bool {
        self.cluster.peers.is_empty()
            || self.is_mine(self.contact(client).map(|contact| &contact.node), &client.party.id)
    }

    /// Whether no other node can know of the alert, so that this one must tell their clients too.
    /// For any other alert it must not: its cancellation could overtake the notification of a node
    /// that still takes the alert for outstanding.
    pub(crate) fn alone_knows(&self, alert: &Alert) -> bool {
        alert.node == self.settings.node
            && self.cluster.isolated_since.is_some_and(|since| alert.raised_at > since)
    }

    /// Whether this node does the chores that concern none of the party's clients in particular.
    pub(crate) fn stewards(&self, party: &Party) -> bool {
        self.is_mine(self.tables.clients.of(party).iter().map(|contact| &contact.node).min(), &party.id)
    }

    pub fn set_cluster(&mut self, cluster: Cluster) {
        let old = std::mem::replace(&mut self.cluster, cluster);
        if old.peers != self.cluster.peers {
            self.tables.parties().for_each(|party| self.agenda.touch_later(party));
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
