//! Which node does what. Every node knows all the records; one of them acts on each.

use std::{collections::BTreeMap, time::Duration};

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::body::digest;

use crate::{
    records::{Client, Contact, Entity},
    step::Step,
    time::Stamp,
};

/// How long a node that has taken a client waits for the last one to let go, before it sends anyway.
const HANDOVER_WAIT: Duration = Duration::from_millis(250);

/// What another node gets to know of this one's changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Everything,
    /// It is of an earlier release, whose bulletins carry alerts alone.
    AlertsOnly,
    Nothing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Peer {
    pub reach: Reach,
    /// As far as is known, it reads and writes Postgres, and so gets the API's orders.
    pub has_postgres: bool,
    /// It says when it has let go of a client. A node of the first release does not.
    pub confirms_handovers: bool,
}

/// The other nodes, as this one sees them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Membership {
    /// Those that are alive, or not known to be dead.
    pub peers: BTreeMap<Id, Peer>,
    /// While this node is cut off from Postgres: what it has done since this may not be there.
    pub cut_off_since: Option<Stamp>,
    /// Another node may be serving this one's clients without this one knowing.
    pub may_overlap: bool,
    /// The last time for which that could not be ruled out afterwards.
    pub overlapped_until: Stamp,
}

impl Membership {
    /// Whether this node has the same [`Role`] for every client under both.
    pub(crate) fn gives_same_roles(&self, other: &Self) -> bool {
        self.peers.keys().eq(other.peers.keys()) && self.duties().eq(other.duties())
    }

    /// What a role depends on, for each peer.
    fn duties(&self) -> impl Iterator<Item = (Reach, bool, Option<Stamp>)> {
        self.peers.values().map(|peer| {
            let stands_in_since = self.cut_off_since.filter(|_| peer.reach != Reach::Everything);
            (peer.reach, peer.confirms_handovers, stands_in_since)
        })
    }
}

/// What this node is to one client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It judges the client's position and sends to it.
    Serving,
    /// The same, although the node that served it before has not let go.
    TakingOver,
    /// The client's own node cannot know what has happened here `since`, so this one tells the client.
    StandingIn {
        since: Stamp,
        reach: Reach,
    },
    Bystander,
}

impl Role {
    pub(crate) fn serves(self) -> bool {
        matches!(self, Self::Serving | Self::TakingOver)
    }
}

#[derive(Debug)]
pub(crate) struct Cluster {
    me: Id,
    membership: Membership,
}

impl Cluster {
    pub(crate) fn new(me: Id) -> Self {
        Self { me, membership: Membership::default() }
    }

    pub(crate) fn membership(&self) -> &Membership {
        &self.membership
    }

    /// Gives the old one.
    pub(crate) fn set_membership(&mut self, membership: Membership) -> Membership {
        std::mem::replace(&mut self.membership, membership)
    }

    pub(crate) fn is_alone(&self) -> bool {
        self.membership.peers.is_empty()
    }

    /// Whether `node` is another node that is alive.
    pub(crate) fn is_peer(&self, node: Option<&Id>) -> bool {
        node.is_some_and(|node| self.membership.peers.contains_key(node))
    }

    /// Whether a request that `sender` has in flight must be waited for. That of a node which is out
    /// of reach is not: word of its end might never come.
    pub(crate) fn must_wait_for(&self, sender: Option<&Id>) -> bool {
        let peer = sender.and_then(|node| self.membership.peers.get(node));
        peer.is_some_and(|peer| peer.reach == Reach::Everything)
    }

    /// Shares out work by rendezvous hashing on `key`, which needs no agreement beyond who is alive.
    fn pick<'c>(&'c self, others: impl Iterator<Item = &'c Id>, key: &str) -> &'c Id {
        let score = |node: &&Id| fastrand::Rng::with_seed(digest(node) ^ digest(key)).u64(..);
        others.chain([&self.me]).max_by_key(score).unwrap_or(&self.me)
    }

    /// The node that work falls to which was last `node`'s, or nobody's.
    pub(crate) fn responsible<'c>(&'c self, node: Option<&'c Id>, key: &str) -> &'c Id {
        match node {
            _ if self.is_alone() => &self.me,
            Some(node) if *node == self.me || self.is_peer(Some(node)) => node,
            _ => self.pick(self.membership.peers.keys(), key),
        }
    }

    pub(crate) fn is_mine(&self, node: Option<&Id>, key: &str) -> bool {
        *self.responsible(node, key) == self.me
    }

    /// Whether this node carries out an order. Orders come through Postgres, so a node that is cut
    /// off has no share in them, although it is alive.
    pub(crate) fn takes_order(&self, order: &str) -> bool {
        let peers = self.membership.peers.iter();
        let mut connected = peers.filter(|(_, peer)| peer.has_postgres).map(|(node, _)| node);
        match self.membership.cut_off_since {
            None => *self.pick(connected, order) == self.me,
            Some(_) => connected.next().is_none() && self.is_mine(None, order),
        }
    }

    /// Whether this node prunes the records of an entity that has these clients.
    pub(crate) fn prunes(&self, entity: &Entity, contacts: &[Contact]) -> bool {
        self.is_mine(contacts.iter().map(|contact| &contact.node).min(), &entity.id)
    }

    pub(crate) fn role(&self, step: &mut Step, client: &Client, contact: Option<&Contact>) -> Role {
        let node = self.responsible(contact.map(|contact| &contact.node), &client.user.id);
        match self.membership.peers.get(node) {
            Some(peer) => self.role_beside(peer, client),
            None => contact.map_or(Role::Serving, |contact| self.role_in_handover(step, client, contact)),
        }
    }

    fn role_beside(&self, owner: &Peer, client: &Client) -> Role {
        let Some(since) = self.membership.cut_off_since else { return Role::Bystander };
        if owner.reach == Reach::Everything {
            return Role::Bystander;
        }
        let in_reach = self.membership.peers.iter().filter(|(_, peer)| peer.reach == Reach::Everything);
        if *self.pick(in_reach.map(|(node, _)| node), &client.user.id) != self.me {
            return Role::Bystander;
        }
        Role::StandingIn { since, reach: owner.reach }
    }

    fn role_in_handover(&self, step: &mut Step, client: &Client, contact: &Contact) -> Role {
        let will_confirm =
            |node: &Id| self.membership.peers.get(node).is_some_and(|peer| peer.confirms_handovers);
        if !contact.taken_from.iter().flatten().any(will_confirm) {
            return Role::Serving;
        }
        let waited = step.age_of(contact.taken_at.unwrap_or_default());
        let left = TimeDelta::from_std(HANDOVER_WAIT.saturating_sub(waited)).unwrap_or_default();
        if step.has_come(&client.user, step.time() + left) { Role::TakingOver } else { Role::Bystander }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::id;

    /// The cluster as `me` sees it, when these nodes are alive and `cut_off` has lost Postgres.
    fn seen_by(me: &str, alive: &[&str], cut_off: &str) -> Cluster {
        let peer = |node: &&str| {
            (
                id(node),
                Peer { reach: Reach::Everything, has_postgres: *node != cut_off, confirms_handovers: true },
            )
        };
        let peers = alive.iter().filter(|node| **node != me).map(peer).collect();
        let cut_off_since = (me == cut_off).then(Stamp::default);
        Cluster { me: id(me), membership: Membership { peers, cut_off_since, ..Membership::default() } }
    }

    #[test]
    fn each_client_of_a_dead_node_falls_to_exactly_one_of_the_living() {
        let living = ["a", "b"].map(|me| seen_by(me, &["a", "b"], ""));
        let takers =
            |key: usize| living.each_ref().map(|node| node.is_mine(Some(&id("dead")), &key.to_string()));
        assert!((0..100).map(takers).all(|[a, b]| a != b));
        assert!((25..75).contains(&(0..100).map(takers).filter(|[a, _]| *a).count()));
    }

    #[test]
    fn a_node_without_postgres_keeps_its_clients_but_takes_no_order() {
        let [a, b] = ["a", "b"].map(|me| seen_by(me, &["a", "b"], "b"));
        assert!(b.is_mine(Some(&id("b")), "ann") && !a.is_mine(Some(&id("b")), "ann"));
        assert!(
            (0..100)
                .map(|order| order.to_string())
                .all(|order| a.takes_order(&order) && !b.takes_order(&order))
        );
    }
}
