//! Gets each alert, and then its cancellation, to each client concerned (§6.3.3.1.11, §6.3.3.1.12),
//! late arrivals included (TS 24.282 §16.2.3.3).

use std::sync::Arc;

use chrono::TimeDelta;
use mcx_model::{Compatibility, User};
use mcx_wire::{
    Outgoing, Response, Time,
    body::{Body, digest},
    info::Info,
};

use super::adhoc;
use crate::{
    EventKind, Server,
    courier::{Purpose, lane},
    state::{
        Client, Party,
        alerts::Alert,
        records::{Delivery, Progress, Status},
        table::{Filed, Record},
    },
};

/// How long a cancellation is offered to a client that never answers.
const CANCELLATION_LIFETIME: TimeDelta = TimeDelta::days(7);

impl Delivery {
    pub(super) fn new(client: &Client, alert: &Alert, due_at: Time) -> Self {
        Self {
            user: client.party.id.clone(),
            service: client.party.service,
            address: client.address.clone(),
            alert: alert.id.clone(),
            group_uri: alert.group_uri.clone(),
            originator_uri: alert.originator_uri.clone(),
            state: Progress::Pending,
            due_at,
            delivered_at: None,
            cancelled_at: None,
            attempts: 0,
            last_status: None,
            sender: None,
        }
    }

    /// One originator's alerts and cancellations on one group must reach a client in order.
    pub(crate) fn lane(&self) -> String {
        lane(&self.address, &["alert", &self.group_uri.key(), &self.originator_uri.key()].join(" "))
    }

    fn is_in_series(&self, other: &Self) -> bool {
        self.group_uri == other.group_uri && self.originator_uri == other.originator_uri
    }
}

impl Server {
    /// The outstanding alerts that the client should know of, and since when.
    fn concerning(&self, client: &Client) -> Vec<(Arc<Alert>, Time)> {
        let party = &client.party;
        let mut found: Vec<(Arc<Alert>, Time)> = Vec::new();
        for row in self
            .tables
            .affiliations
            .of(party)
            .iter()
            .filter(|row| row.address == client.address && row.status == Status::Affiliated)
        {
            for alert in self.alerts.on_group(&Party::new(&row.group, party.service)) {
                if alert.originator == party.id || !self.directory.is_member(party, &row.group) {
                    continue;
                }
                // Two nodes may each have taken an alert from one user at once. The later one speaks for both.
                let due_at = alert.raised_at.max(row.since);
                match found
                    .iter_mut()
                    .find(|(other, _)| other.group == alert.group && other.originator == alert.originator)
                {
                    Some(entry) => *entry = (alert.clone(), entry.1.max(due_at)),
                    None => found.push((alert.clone(), due_at)),
                }
            }
        }
        found.extend(self.adhoc_concerning(client).map(|alert| (alert.clone(), alert.raised_at)));
        found
    }

    pub(crate) fn deliver_alerts(&mut self, client: &Client, serves: bool) {
        let party = &client.party;
        let held = self.tables.deliveries.select(party, |row| row.address == client.address);
        let concerning = self.concerning(client);
        let is_free = |server: &Self, delivery: &Delivery| {
            !held.iter().any(|other| other.is_in_series(delivery) && server.is_peer(other.sender.as_ref()))
        };
        let mut current = Vec::new();
        for (alert, due_at) in &concerning {
            // A node that is cut off cannot keep order with the client's own node, whose cancellation
            // of an earlier alert may land later. So its delivery counts as one for a moment too early,
            // and the client's own node repeats it.
            let due_at = &(*due_at - TimeDelta::microseconds((!serves).into()));
            // A client that affiliates anew is due to hear it again; a refresh changes nothing.
            let delivery = match held.iter().find(|row| row.alert == alert.id) {
                Some(row) if row.state == Progress::Cancelling => {
                    Delivery { state: Progress::Pending, due_at: self.now, ..row.clone() }
                }
                Some(row) if row.due_at < *due_at => {
                    Delivery { state: Progress::Pending, due_at: *due_at, ..row.clone() }
                }
                Some(row) => row.clone(),
                None if alert.group.is_none() && serves => Delivery::new(client, alert, self.now),
                None => Delivery::new(client, alert, *due_at),
            };
            current.push(delivery.clone());
            if (serves || self.stands_in(client, alert)) && is_free(self, &delivery) {
                let is_late = delivery.due_at > alert.raised_at || delivery.last_status.is_some();
                let is_withheld = is_late
                    && alert
                        .group
                        .as_ref()
                        .is_some_and(|group| self.is_communicating(&Party::new(group, alert.service)));
                let may_go = delivery.state == Progress::Pending && !is_withheld;
                self.offer(delivery, may_go, |user| notification(alert, user));
            }
        }
        for delivery in held.iter().filter(|row| !current.iter().any(|wanted| wanted.alert == row.alert)) {
            let series = || self.alerts.series(party.service, &delivery.group_uri, &delivery.originator_uri);
            let latest = series().find(|alert| alert.is_outstanding()).or_else(|| series().next()).cloned();
            if !(serves || latest.as_ref().is_some_and(|alert| self.stands_in(client, alert)))
                || !is_free(self, delivery)
            {
                continue;
            }
            let outstanding = latest.as_ref().filter(|alert| alert.is_outstanding());
            let is_superseded = current.iter().any(|wanted| wanted.is_in_series(delivery))
                || outstanding.is_some_and(|alert| alert.originator == party.id)
                || held.iter().any(|other| other.is_in_series(delivery) && other.alert > delivery.alert);
            let cancelling = match delivery.state {
                _ if is_superseded => {
                    if delivery.sender.is_none() || !self.courier.is_busy(party, &delivery.lane()) {
                        self.retire(&Delivery {
                            state: Progress::Superseded,
                            sender: None,
                            ..delivery.clone()
                        });
                    }
                    continue;
                }
                Progress::Cancelling => delivery.clone(),
                // The client has left the group. It will still be told when the alert ends.
                _ if outstanding.is_some_and(|alert| alert.group.is_some()) => continue,
                _ => Delivery { state: Progress::Cancelling, due_at: self.now, ..delivery.clone() },
            };
            if self.now > cancelling.due_at + CANCELLATION_LIFETIME {
                self.retire(&Delivery { state: Progress::Abandoned, ..cancelling });
            } else {
                self.offer(cancelling, true, |user| cancellation(delivery, latest.as_deref(), user));
            }
        }
    }

    /// Records the delivery, and sends what it owes if it `may_go` and its lane is free.
    fn offer(&mut self, mut delivery: Delivery, may_go: bool, body: impl FnOnce(&User) -> Body) {
        let party = delivery.party();
        let content = digest(&delivery.alert) ^ delivery.due_at.timestamp_micros() as u64;
        if let Some(user) = self.directory.users.of(&party).filter(|_| may_go).cloned()
            && let lane = delivery.lane()
            && self.may_send(&party, &lane, content)
        {
            delivery.attempts = delivery.attempts.saturating_add(1);
            delivery.sender = Some(self.settings.node.clone());
            let request = Outgoing::from_function(
                "MESSAGE",
                party.service,
                &self.controlling_psi(),
                &delivery.address,
                body(&user),
            );
            self.put(delivery.clone());
            self.send(&party, lane, content, Purpose::Alert(Box::new(delivery)), request);
        } else {
            self.put(delivery);
        }
    }

    pub(crate) fn delivery_landed(&mut self, sent: Delivery, response: &Response) {
        let party = sent.party();
        let heard_alert = response.is_success() && sent.state == Progress::Pending;
        let mut delivery = match self.tables.deliveries.get(&party, &sent.name()) {
            Some(held) => held.clone(),
            // Another node closed it meanwhile, so the alert may have come after its cancellation.
            None if heard_alert => sent.clone(),
            None => return,
        };
        let is_current = (delivery.state, delivery.due_at) == (sent.state, sent.due_at);
        (delivery.sender, delivery.last_status) = (None, Some(response.status));
        if heard_alert {
            delivery.delivered_at = delivery.delivered_at.or(Some(self.now));
            if is_current {
                delivery.state = Progress::Delivered;
            }
            let (group, latency) =
                (self.alerts.get(&sent.alert).and_then(|alert| alert.group.clone()), self.now - sent.due_at);
            self.emit(EventKind::AlertDelivered, &party, |event| {
                (event.alert, event.group, event.latency_s) =
                    (Some(sent.alert), group, Some(latency.as_seconds_f64()));
            });
        } else if response.is_success() && is_current {
            return self.retire(&Delivery {
                state: Progress::Cancelled,
                cancelled_at: Some(self.now),
                ..delivery
            });
        }
        self.put(delivery);
    }
}

fn notification(alert: &Alert, recipient: &User) -> Body {
    let info = Info {
        calling_user_id: Some(alert.originator_uri.clone()),
        calling_group_id: Some(alert.group_uri.clone()),
        alert_ind: alert.group.is_some().then_some(true),
        adhoc_alert_ind: alert.group.is_none().then_some(true),
        adhoc_criteria: alert.criteria.clone(),
        adhoc_additional_information: alert.additional_information.clone(),
        mc_org: alert.organization.clone(),
        functional_alias: alert.functional_alias.clone(),
        ..Info::to(&recipient.mc_id)
    };
    let location = alert.location.as_ref().filter(|_| !recipient.needs(Compatibility::NoAlertLocation));
    info.body(alert.service).and(location.map(|report| report.body(alert.service)))
}

/// `alert` is absent where it ended so long ago that only the delivery remembers it.
fn cancellation(delivery: &Delivery, alert: Option<&Alert>, recipient: &User) -> Body {
    let (originator, is_adhoc) = (&delivery.originator_uri, adhoc::is_adhoc_group(&delivery.group_uri));
    let ending = alert.and_then(|alert| alert.cancellation.clone()).unwrap_or_default();
    let names_originator = ending.names_originator
        || ending.by_uri.as_ref() != Some(originator)
        || recipient.mc_id == *originator;
    let info = Info {
        calling_user_id: ending.by_uri.or_else(|| Some(originator.clone())),
        calling_group_id: Some(delivery.group_uri.clone()),
        alert_ind: (!is_adhoc).then_some(false),
        adhoc_alert_ind: is_adhoc.then_some(false),
        emergency_ind: ending.ends_emergency.then_some(false),
        originated_by: names_originator.then(|| originator.clone()),
        functional_alias: ending.functional_alias,
        ..Info::to(&recipient.mc_id)
    };
    info.body(delivery.service)
}
