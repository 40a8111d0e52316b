//! Alerts told straight to the other nodes, so that each goes on telling its own clients, in order,
//! while Postgres is away.
//!
//! A bulletin holds alerts as they now stand. An alert only ever ends, so bulletins and rows from
//! Postgres may come twice or in any order.

use std::collections::BTreeMap;

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::{BULLETIN_TYPE, Error, Outgoing, Refusal, Response, Service, Time, Uri, body::Body};

use crate::{
    Server,
    cluster::{Peers, SURELY_STORED},
    courier::Purpose,
    state::{Party, alerts::Alert},
};

/// The next bulletin does not wait for the last one to time out: its node may be back sooner.
const REPEAT: TimeDelta = TimeDelta::milliseconds(500);
/// A node that has left an alert unanswered for this long counts as out of reach.
const PATIENCE: TimeDelta = TimeDelta::seconds(2);
const MAX_BYTES: usize = 40_000;

#[derive(Debug)]
struct Outbox {
    uri: Uri,
    /// The alerts that the node has not acknowledged, and when each last changed.
    untold: BTreeMap<Id, Time>,
    /// When the last bulletin went, until one is acknowledged.
    waiting_since: Option<Time>,
    is_silent: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Bulletins(BTreeMap<Id, Outbox>);

impl Bulletins {
    pub(crate) fn set_peers(&mut self, peers: &Peers) {
        self.0.retain(|node, outbox| peers.get(node).is_some_and(|uri| uri.as_ref() == Some(&outbox.uri)));
        for (node, uri) in peers.iter().filter_map(|(node, uri)| Some((node.clone(), uri.clone()?))) {
            let empty = Outbox { uri, untold: BTreeMap::new(), waiting_since: None, is_silent: false };
            self.0.entry(node).or_insert(empty);
        }
    }

    pub(crate) fn announce(&mut self, alert: &Id, now: Time) {
        for outbox in self.0.values_mut() {
            outbox.untold.insert(alert.clone(), now);
        }
    }

    /// Whether they get through to `node`.
    pub(crate) fn reach(&self, node: &Id) -> bool {
        self.0.get(node).is_some_and(|outbox| !outbox.is_silent)
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.0.values().filter_map(|outbox| Some(outbox.waiting_since? + REPEAT)).min()
    }

    pub(crate) fn landed(&mut self, node: &Id, told: &[(Id, Time)], response: &Response) {
        let Some(outbox) = self.0.get_mut(node).filter(|_| response.is_success()) else { return };
        for (alert, changed) in told {
            if outbox.untold.get(alert) == Some(changed) {
                outbox.untold.remove(alert);
            }
        }
        if std::mem::take(&mut outbox.is_silent) {
            log::warn!("node {node} takes bulletins again");
        }
        outbox.waiting_since = None;
    }
}

impl Server {
    pub(crate) fn send_bulletins(&mut self) {
        let (now, is_isolated) = (self.now, self.cluster.isolated_since.is_some());
        let (mut due, mut has_lost_one) = (Vec::new(), false);
        for (node, outbox) in &mut self.bulletins.0 {
            if outbox.waiting_since.is_some_and(|since| now < since + REPEAT) {
                continue;
            }
            if !outbox.is_silent && outbox.untold.values().any(|&changed| now - changed >= PATIENCE) {
                log::warn!("node {node} does not take bulletins at {}", outbox.uri);
                (outbox.is_silent, has_lost_one) = (true, true);
            }
            outbox.untold.retain(|alert, changed| {
                self.alerts.get(alert).is_some() && (is_isolated || now - *changed < SURELY_STORED)
            });
            // A silent node gets empty bulletins too, which show when it is back.
            outbox.waiting_since = (outbox.is_silent || !outbox.untold.is_empty()).then_some(now);
            due.extend(outbox.waiting_since.map(|_| node.clone()));
        }
        due.into_iter().for_each(|node| self.send_bulletin(node));
        if has_lost_one && is_isolated {
            self.touch_owed();
        }
    }

    /// The oldest go first, so that an alert's end never comes after the alert that follows it.
    fn send_bulletin(&mut self, node: Id) {
        let outbox = &self.bulletins.0[&node];
        let (mut rows, mut told, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (id, &changed) in &outbox.untold {
            let mut row = serde_json::json!(self.alerts.get(id));
            row["id"] = id.to_string().into();
            let row = row.to_string();
            // One that fits no bulletin is left to Postgres.
            if row.len() <= MAX_BYTES {
                bytes += row.len();
                if bytes > MAX_BYTES {
                    break;
                }
                rows.push(row);
            }
            told.push((id.clone(), changed));
        }
        let (from, body) =
            (self.controlling_psi(), Body::new(BULLETIN_TYPE, format!("[{}]", rows.join(","))));
        let headers = vec![("P-Asserted-Identity", format!("<{from}>"))];
        let request = Outgoing {
            method: "MESSAGE",
            from,
            to: outbox.uri.clone(),
            headers,
            body: Some(body),
            dialog: None,
        };
        self.send_once(&Party::new(&node, Service::Mcptt), Purpose::Bulletin(told), request);
    }

    pub(crate) fn take_bulletin(&mut self, senders: &[Uri], text: &str) -> Result<Response, Refusal> {
        if !senders.iter().any(|sender| self.settings.identities.contains(sender)) {
            return Err(Refusal::Forbidden("only another node may send a bulletin"));
        }
        let alerts: Vec<Alert> = serde_json::from_str(text)
            .map_err(|error| Error::Malformed(format!("the bulletin is unreadable: {error}")))?;
        // They are stored here too. After a restart, this node must not find what it has done about
        // an alert without finding the alert.
        for alert in alerts {
            if self.alerts.get(&alert.id).is_none_or(|held| held.is_outstanding() && !alert.is_outstanding())
            {
                self.put_alert(alert);
            }
        }
        Ok(Response::ok())
    }
}
