//! Tells those who are entitled to it whom an ad hoc alert has been sent to, and who has not acknowledged it
//! (§6.3.3.1.24). The clause's text was not available, so when the lists are sent is this project's choice.

use std::collections::{BTreeSet, VecDeque};

use chrono::TimeDelta;
use mcx_model::Permission;
use mcx_wire::{Service, Time, Uri, body::digest, info::Info};

use crate::{
    Map, Set,
    deliveries::{Deliveries, View},
    notices::Message,
    records::{Alert, Client, Filed, Progress, Series},
    step::Step,
};

/// Changes are gathered for this long.
const GATHERING: TimeDelta = TimeDelta::seconds(2);
/// The most users in a list. Two such lists still fit into a datagram.
const MOST_LISTED: usize = 200;
const LIFETIME_S: u32 = 30;

#[derive(Debug, Default)]
pub(crate) struct Participants {
    due: VecDeque<(Time, Service, Series)>,
    waiting: Set<(Service, Series)>,
    /// A digest of the lists that each client was last sent.
    sent: Map<(Service, Series), Map<Client, u64>>,
}

impl Participants {
    /// Call when a delivery of an ad hoc alert may have changed, or the alert has ended.
    pub(crate) fn touch(&mut self, now: Time, service: Service, series: &Series) {
        if self.waiting.insert((service, series.clone())) {
            self.due.push_back((now + GATHERING, service, series.clone()));
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.due.front().map(|(time, ..)| *time)
    }

    /// The messages about the next alert whose lists are due.
    pub(crate) fn pop(&mut self, step: &mut Step, view: View<'_>, deliveries: &Deliveries) -> Vec<Message> {
        // One that is due much later was noted before the clock was set back.
        let is_due = |time: Time| time <= step.time() || time > step.time() + GATHERING;
        let Some((_, service, series)) = self.due.pop_front_if(|(time, ..)| is_due(*time)) else {
            return Vec::new();
        };
        let key = (service, series);
        self.waiting.remove(&key);
        let Some(alert) = view.situation.alerts.current(service, &key.1) else {
            self.sent.remove(&key);
            return Vec::new();
        };
        let directory = view.situation.directory;
        let rows: Vec<_> = deliveries
            .in_series(service, &key.1)
            .filter(|row| row.alert == alert.id && row.is_addressed())
            .collect();
        let is_entitled = |client: &Client| {
            let profile = directory.users().of(&client.user);
            profile
                .is_some_and(|profile| profile.may(Permission::ReceiveAdhocGroupEmergencyAlertParticipants))
        };
        let mut entitled: Vec<Client> =
            rows.iter().map(|row| row.client()).chain(alert.raiser()).filter(is_entitled).collect();
        entitled.retain(|client| view.cluster.role(step, client, view.clients.contact(client)).serves());
        if entitled.is_empty() {
            return Vec::new();
        }
        let all: BTreeSet<_> = rows.iter().map(|row| &row.user).collect();
        let heard: BTreeSet<_> =
            rows.iter().filter(|row| row.state == Progress::Delivered).map(|row| &row.user).collect();
        let listed = |users: Vec<&&mcx_model::Id>| -> Vec<Uri> {
            let ids = users
                .into_iter()
                .filter_map(|user| Some(directory.users().get(user, service)?.mc_id.clone()));
            ids.take(MOST_LISTED).collect()
        };
        let lists = [listed(all.iter().collect()), listed(all.difference(&heard).collect())];
        let (content, sent) = (digest(&format!("{lists:?}")), self.sent.entry(key).or_default());
        entitled.retain(|client| sent.insert(client.clone(), content) != Some(content));
        entitled.into_iter().filter_map(|client| message(view, alert, client, &lists)).collect()
    }
}

/// It has no `adhoc-alert-ind`, lest it be taken for another alert.
fn message(
    view: View<'_>,
    alert: &Alert,
    to: Client,
    [all, unacknowledged]: &[Vec<Uri>; 2],
) -> Option<Message> {
    let directory = view.situation.directory;
    let info = Info {
        calling_user_id: Some(alert.originator_uri.clone()),
        calling_group_id: Some(alert.group_uri.clone()),
        adhoc_participants: Some(all.clone()),
        adhoc_unacknowledged: Some(unacknowledged.clone()),
        ..Info::to(&directory.users().of(&to.user)?.mc_id)
    };
    Some(Message {
        to,
        topic: format!("participants {}", alert.group_uri.key()),
        from: directory.controlling_psi().clone(),
        body: info.body(alert.entity().service),
        lifetime_s: LIFETIME_S,
        own_alert: None,
    })
}
