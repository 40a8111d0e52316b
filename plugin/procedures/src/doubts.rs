//! What a client was told while two nodes may have been telling it things.
//!
//! Two senders cannot keep their requests in order, and of their two records only one survives. So
//! a node that cannot be sure of being the only sender stores a doubt before it sends. When it is
//! sure again, the client's node tells the client once more how things stand.

use mcx_model::Id;

use crate::{
    area_notices,
    clients::Clients,
    cluster::{Cluster, Role},
    deliveries, notices,
    records::{Belief, Client, Doubt, Entity, Filed, Occasion, Record, Update, Version},
    sending::{Purpose, RESPONSE_DEADLINE, Sending, Topic},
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
enum Overlap {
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

    /// This node has written down what a client believes. That is in doubt if another node may be sending
    /// to the client too, and surely so if this one is sending although the client is not its own.
    pub(crate) fn take_belief(
        &mut self,
        step: &mut Step,
        cluster: &Cluster,
        clients: &Clients,
        client: &Client,
        belief: Belief,
        occasion: Occasion,
    ) {
        let is_contested = occasion == Occasion::Transaction
            && cluster.role(step, client, clients.contact(client)) != Role::Serving;
        if is_contested {
            self.raise(step, client, belief, Overlap::Certain);
        } else if cluster.membership().may_overlap {
            self.raise(step, client, belief, Overlap::Possible);
        }
    }

    /// From now on another node may be sending too, and could overtake what this one has in flight.
    pub(crate) fn doubt_all_in_flight(&mut self, step: &mut Step, sending: &Sending) {
        for transaction in sending.in_flight() {
            let belief = match &transaction.purpose {
                Purpose::Alert(sent) => Some(Belief::Alert(sent.clone())),
                Purpose::Area(sent) => Some(Belief::Area(sent.clone())),
                Purpose::Notice(sent) => notices::belief_of(sent),
                _ => None,
            };
            if let Some((stream, belief)) = transaction.stream.as_ref().zip(belief) {
                self.raise(step, &stream.client, belief, Overlap::Possible);
            }
        }
    }

    fn raise(&mut self, step: &mut Step, client: &Client, belief: Belief, overlap: Overlap) {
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
            let sender = doubt.belief.sender_mut().clone();
            if cluster.is_peer(sender.as_ref()) || doubt.belief.is_in_flight(sending, client) {
                continue;
            }
            // A node that is taken for gone may only be out of touch, and still be repeating its request.
            let time_left = RESPONSE_DEADLINE.saturating_sub(step.age_of(doubt.stamp()));
            if sender.is_some_and(|sender| sender != step.node) && !time_left.is_zero() {
                step.wake_at(&client.user, step.time() + time_left);
                continue;
            }
            self.0.expire(step, &doubt);
            beliefs.push(doubt.belief);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cluster::Membership,
        fixtures::{client, id, uri},
        records::Series,
    };

    /// What the client must be told again after an outage in which it was told something.
    fn repeats_after_outage(has_overlapped: bool) -> usize {
        let (mut doubts, step, cluster) =
            (Doubts::default(), &mut Step::for_test(), &mut Cluster::new(id("here")));
        let (ann, sending) = (&client("ann"), &Sending::default());
        let belief =
            Belief::OwnAlert { series: Series { group: uri("yard"), originator: uri("ann") }, sender: None };
        cluster.set_membership(Membership { may_overlap: true, ..Membership::default() });
        doubts.take_belief(step, cluster, &Clients::default(), ann, belief, Occasion::Transaction);
        let overlapped_until = if has_overlapped { step.stamp() } else { Default::default() };
        cluster.set_membership(Membership { overlapped_until, ..Membership::default() });
        doubts.review_own(step, cluster, sending, &ann.user);
        doubts.resolve(step, cluster, sending, ann).len()
    }

    #[test]
    fn a_doubt_outlasts_the_request_of_a_node_that_is_taken_for_gone() {
        let (mut doubts, step) = (Doubts::default(), &mut Step::for_test());
        let (ann, cluster, sending) = (&client("ann"), &Cluster::new(id("here")), &Sending::default());
        let series = Series { group: uri("yard"), originator: uri("ann") };
        doubts.raise(step, ann, Belief::OwnAlert { series, sender: Some(id("gone")) }, Overlap::Certain);
        assert!(doubts.resolve(step, cluster, sending, ann).is_empty());
        step.pass(60);
        assert_eq!(doubts.resolve(step, cluster, sending, ann).len(), 1);
    }

    #[test]
    fn a_client_is_told_again_only_if_another_node_may_really_have_sent_to_it() {
        assert_eq!([repeats_after_outage(false), repeats_after_outage(true)], [0, 1]);
    }
}
