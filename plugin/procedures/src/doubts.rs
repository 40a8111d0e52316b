//! What a client was told while two nodes may have been telling it things.
//!
//! Two senders cannot keep their requests in order, and of their two records only one survives. So
//! a node that cannot be sure of being the only sender stores a doubt before it sends. When it is
//! sure again, the client's node tells the client once more how things stand.

use mcx_model::Id;

use crate::{
    area_notices,
    cluster::Cluster,
    deliveries,
    records::{Belief, Client, Doubt, Entity, Record, Update, Version},
    sending::{Sending, Topic},
    step::Step,
    table::{Origin, Table},
};

impl Belief {
    fn sender_mut(&mut self) -> &mut Option<Id> {
        match self {
            Self::Alert(delivery) => &mut delivery.sender,
            Self::Area(state) => &mut state.sender,
            Self::OwnAlert { sender, .. } => sender,
        }
    }

    fn topic(&self, node: &Id, client: &Client) -> String {
        let address = client.address.key();
        match self {
            Self::Alert(row) => {
                [node, &*address, "alert", &row.group_uri.key(), &row.originator_uri.key()].join(" ")
            }
            Self::OwnAlert { series, .. } => {
                [node, &*address, "own", &series.group.key(), &series.originator.key()].join(" ")
            }
            Self::Area(state) => [&**node, &state.name()].join(" "),
        }
    }

    /// Whether this node has a request about it in flight.
    fn is_in_flight(&self, sending: &Sending, client: &Client) -> bool {
        match self {
            Self::Alert(delivery) => sending.is_busy(&deliveries::stream(client, &delivery.series())),
            Self::Area(state) => sending.is_busy(&area_notices::stream_of(state)),
            Self::OwnAlert { .. } => sending.is_any_busy(client, |topic| matches!(topic, Topic::Notice(_))),
        }
    }
}

/// Whether another node is sending to the client too.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Overlap {
    /// This node cannot rule it out.
    Possible,
    Certain,
}

#[derive(Debug, Default)]
pub(crate) struct Doubts(Table<Doubt>);

impl Doubts {
    pub(crate) fn table(&self) -> &Table<Doubt> {
        &self.0
    }

    pub(crate) fn raise(&mut self, step: &mut Step, client: &Client, belief: Belief, overlap: Overlap) {
        let topic = belief.topic(&step.node, client);
        let held = self.0.get(&client.user, &topic);
        let doubt = Doubt {
            user: client.user.id.clone(),
            service: client.user.service,
            address: client.address.clone(),
            node: step.node.clone(),
            belief,
            is_certain: overlap == Overlap::Certain || held.is_some_and(|held| held.is_certain),
            since: held.map_or_else(|| step.stamp(), |held| held.since),
            topic,
            written_at: Version::default(),
        };
        self.0.affirm(step, doubt);
    }

    /// Drops this node's doubts that have proved groundless, and ends the claims of those whose request has ended.
    pub(crate) fn review_own(
        &mut self,
        step: &mut Step,
        cluster: &Cluster,
        sending: &Sending,
        user: &Entity,
    ) {
        let membership = cluster.membership();
        for mut doubt in self.0.select(user, |doubt| doubt.node == step.node) {
            let is_in_flight = doubt.belief.is_in_flight(sending, &user.at(&doubt.address));
            if !membership.may_overlap && !doubt.is_certain && doubt.since > membership.overlapped_until {
                self.0.expire(step, &doubt);
            } else if !is_in_flight && doubt.belief.sender_mut().take().is_some() {
                self.0.amend(step, doubt);
            }
        }
    }

    /// For the node that serves the client, and is sure of that: removes the doubts whose requests
    /// have ended, and gives what the client must be told again.
    pub(crate) fn resolve(
        &mut self,
        step: &mut Step,
        cluster: &Cluster,
        sending: &Sending,
        client: &Client,
    ) -> Vec<Belief> {
        let mut beliefs = Vec::new();
        for mut doubt in self.0.select(&client.user, |doubt| doubt.address == client.address) {
            if !cluster.is_peer(doubt.belief.sender_mut().as_ref())
                && !doubt.belief.is_in_flight(sending, client)
            {
                self.0.expire(step, &doubt);
                beliefs.push(doubt.belief);
            }
        }
        beliefs
    }

    /// Removes all the client's doubts, and gives what they were about.
    pub(crate) fn forget(&mut self, step: &mut Step, client: &Client) -> Vec<Belief> {
        let doubts = self.0.select(&client.user, |doubt| doubt.address == client.address);
        doubts.iter().for_each(|doubt| self.0.expire(step, doubt));
        doubts.into_iter().map(|doubt| doubt.belief).collect()
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<Doubt>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}
