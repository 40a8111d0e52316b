//! Gets each alert, and then its end, to each client concerned (§6.3.3.1.11, §6.3.3.1.12), late
//! arrivals included (TS 24.282 §16.2.3.3).
//!
//! The unit of work is one client and one series. It reads no other series' deliveries, so a
//! storm costs as much for each notice as a single alert.

mod bodies;
mod progress;
mod store;
mod windows;

use std::{sync::Arc, time::Duration};

use chrono::TimeDelta;
use mcx_wire::{Outgoing, Response, Service, Uri, body::Body};

use self::{progress::Arrival, store::Store, windows::Windows};
use crate::{
    alerts::Adhoc,
    clients::Clients,
    cluster::{Cluster, Reach, Role},
    effect::EventKind,
    notices::Notices,
    records::{
        Alert, Belief, Changed, Client, Delivery, Entity, Filed, Occasion, Progress, Series, Status, Update,
    },
    sending::{Purpose, Sending, Stream, Topic},
    situation::{Pick, Situation},
    step::Step,
    table::Origin,
    time::Stamp,
};

/// How long a cancellation is offered to a client that never answers.
const CANCELLATION_LIFETIME: TimeDelta = TimeDelta::days(7);

/// A node notices an outage within 3 s, and a batch is stamped a little later than its rows.
const UNNOTICED_OUTAGE: Duration = Duration::from_secs(4);

/// An authorisation this soon after an alert was accepted may be that of a radio that has restarted since.
const AUTHORISATION_WAIT: Duration = Duration::from_secs(10);

/// What deliveries depend on.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) situation: Situation<'a>,
    pub(crate) clients: &'a Clients,
    pub(crate) notices: &'a Notices,
    pub(crate) cluster: &'a Cluster,
}

#[derive(Debug, Default)]
pub(crate) struct Deliveries {
    store: Store,
    windows: Windows,
}

/// One client and one series, being brought up to date.
struct Task<'a> {
    view: View<'a>,
    client: &'a Client,
    series: &'a Series,
    role: Role,
    /// A request about the series is on its way, from this node or another.
    is_in_flight: bool,
}

impl Deliveries {
    pub(crate) fn of<'d>(&'d self, user: &'d Entity) -> impl Iterator<Item = &'d Delivery> {
        self.store.of(user)
    }

    pub(crate) fn at<'d>(
        &'d self,
        client: &'d Client,
        series: &Series,
    ) -> impl Iterator<Item = &'d Delivery> + use<'d> {
        self.store.get(client, series)
    }

    pub(crate) fn in_series(
        &self,
        service: Service,
        series: &Series,
    ) -> impl Iterator<Item = &Delivery> + use<'_> {
        self.store.in_series(service, series)
    }

    pub(crate) fn count_series(&self, user: &Entity) -> usize {
        self.store.count_series(user)
    }

    pub(crate) fn users(&self) -> impl Iterator<Item = &Entity> {
        self.store.users()
    }

    /// The series in which something may be due to the client, the oldest alerts first.
    pub(crate) fn series_for(&self, step: &mut Step, view: View<'_>, client: &Client) -> Vec<Series> {
        let alerts = view.situation.alerts;
        let groups = view.situation.affiliations.at(client).map(|row| Entity::new(&row.group, row.service));
        let outstanding = groups.flat_map(|group| alerts.on_group(&group)).map(|alert| alert.series());
        let held = self.of(&client.user).filter(|row| row.address == client.address).map(Delivery::series);
        outstanding.chain(self.adhoc_changes(step, view.situation, client)).chain(held).collect()
    }

    /// The ad hoc alerts that the client has come to match or ceased to (§12.1A.3.3).
    pub(crate) fn adhoc_changes(
        &self,
        step: &mut Step,
        situation: Situation<'_>,
        client: &Client,
    ) -> Vec<Series> {
        let has_changed = |adhoc: &&Adhoc| {
            let (matches, is_picked) =
                (self.matches(step, situation, adhoc, client), self.is_picked(client, &adhoc.alert));
            // Nobody is taken off an alert on a group.
            matches != is_picked && (matches || adhoc.alert.group.is_none())
        };
        situation.alerts.adhoc().iter().filter(has_changed).map(|adhoc| adhoc.alert.series()).collect()
    }

    /// A client that is about to match is looked at again then.
    fn matches(
        &self,
        step: &mut Step,
        situation: Situation<'_>,
        Adhoc { alert, scope }: &Adhoc,
        client: &Client,
    ) -> bool {
        let pick = situation.pick(alert, scope, client, self.is_picked(client, alert), step.time());
        if let Pick::Later(time) = pick {
            step.wake_at(&client.user, time);
        }
        pick == Pick::Yes
    }

    fn is_picked(&self, client: &Client, alert: &Alert) -> bool {
        self.at(client, &alert.series()).any(|row| row.alert == alert.id && row.state != Progress::Cancelling)
    }

    /// Records what the client is due in the series, and sends it if it may go.
    pub(crate) fn deliver(
        &mut self,
        step: &mut Step,
        view: View<'_>,
        sending: &mut Sending,
        client: &Client,
        series: &Series,
    ) {
        let is_busy = sending.is_busy(&stream(client, series));
        let mut rows: Vec<Delivery> = self.at(client, series).cloned().collect();
        let me = Some(step.node.clone());
        for row in rows.iter_mut().filter(|row| row.sender == me && !is_busy) {
            // This node has restarted since, or another has written the row. The response is unknown.
            row.sender = None;
            self.amend(step, row.clone());
        }
        let role = view.cluster.role(step, client, view.clients.contact(client));
        // Writing beside another node's request could wipe out its claim, or the response to it.
        let is_claimed = rows.iter().any(|row| view.cluster.must_wait_for(row.sender.as_ref()));
        if role != Role::Bystander && !is_claimed {
            let is_in_flight =
                is_busy || view.notices.is_receipt_in_flight(view.cluster, sending, client, series);
            self.bring_up_to_date(step, sending, &Task { view, client, series, role, is_in_flight }, rows);
        }
        if let Some(next) = self.windows.next_waiting(client, &series.group) {
            step.report(Changed::Delivery(client.clone(), next));
        }
    }

    fn bring_up_to_date(
        &mut self,
        step: &mut Step,
        sending: &mut Sending,
        task: &Task<'_>,
        mut rows: Vec<Delivery>,
    ) {
        let current = task.view.situation.alerts.current(task.client.user.service, task.series);
        let due = current.and_then(|alert| Some((alert, self.arrival(step, task, alert)?)));
        rows.sort_by(|a, b| a.alert.cmp(&b.alert));
        let latest = match due {
            Some((alert, _)) => rows.iter().position(|row| row.alert == alert.id).map(|at| rows.remove(at)),
            None => rows.pop(),
        };
        let falls_to_this_node = match (due, latest) {
            (Some((alert, arrival)), held) => self.tell_alert(step, sending, task, alert, arrival, held),
            (None, Some(held)) => self.tell_end(step, sending, task, current, held),
            (None, None) => false,
        };
        if !falls_to_this_node {
            return;
        }
        // The rest are about earlier alerts. One that awaits its response is closed after that.
        for earlier in rows {
            let awaits_response = earlier.sender.is_some() && task.is_in_flight;
            if !awaits_response {
                self.save(step, earlier.when_superseded(), Occasion::Decision);
            }
        }
    }

    /// How the client has come to be due the alert, if it is.
    fn arrival(&self, step: &mut Step, task: &Task<'_>, alert: &Alert) -> Option<Arrival> {
        let Task { view, client, .. } = *task;
        let directory = view.situation.directory;
        if alert.originator == client.user.id || !view.clients.is_bound(directory, client) {
            return None;
        }
        let started = view.clients.started(client).unwrap_or_default();
        let as_member = alert.group.as_ref().filter(|group| directory.is_member(&client.user, group));
        let affiliations = view.situation.affiliations.at(client);
        let affiliations =
            affiliations.filter(|row| Some(&row.group) == as_member && row.status == Status::Affiliated);
        if let Some(latest) = affiliations.max_by_key(|row| row.joined()) {
            return Some(Arrival {
                stamp: latest.joined().max(started),
                due_at: alert.raised_at.max(latest.since),
            });
        }
        let adhoc = view.situation.alerts.adhoc().iter().find(|adhoc| adhoc.alert.id == alert.id)?;
        let matches = self.matches(step, view.situation, adhoc, client);
        matches.then_some(Arrival { stamp: started, due_at: step.time().max(alert.raised_at) })
    }

    /// Says whether it falls to this node.
    fn tell_alert(
        &mut self,
        step: &mut Step,
        sending: &mut Sending,
        task: &Task<'_>,
        alert: &Alert,
        arrival: Arrival,
        held: Option<Delivery>,
    ) -> bool {
        if !task.falls_to_this_node(alert, arrival.stamp) {
            return false;
        }
        let delivery = match held {
            Some(held) => held.when_due(arrival, step.time()),
            None => Delivery {
                arrived: Some(arrival.stamp),
                ..Delivery::new(task.client, alert, Progress::Pending, arrival.due_at)
            },
        };
        // TS 24.282 §16.2.3.3: late entry waits while the group has a communication.
        let is_late = delivery.arrived() > alert.stamp() || delivery.last_status.is_some();
        let is_communicating = |group| {
            task.view.situation.groups.is_communicating(&Entity::new(group, alert.service), step.time())
        };
        let is_withheld = is_late && alert.group.as_ref().is_some_and(is_communicating);
        if delivery.state == Progress::Pending && !is_withheld {
            self.offer(step, sending, task, delivery, |recipient| bodies::notification(alert, recipient));
        } else {
            self.save(step, delivery, Occasion::Decision);
        }
        true
    }

    /// For a client that has a delivery but is due no alert. Says whether it falls to this node.
    fn tell_end(
        &mut self,
        step: &mut Step,
        sending: &mut Sending,
        task: &Task<'_>,
        current: Option<&Arc<Alert>>,
        held: Delivery,
    ) -> bool {
        let Task { view, client, series, .. } = *task;
        let history = || view.situation.alerts.history(client.user.service, series);
        let cancelled =
            history().take_while(|alert| alert.id >= held.alert).find(|alert| alert.cancellation.is_some());
        let ending = cancelled.or_else(|| history().next());
        let falls_to_this_node =
            task.role.serves() || ending.is_some_and(|alert| task.falls_to_this_node(alert, held.arrived()));
        if !falls_to_this_node {
            return false;
        }
        if !task.is_over(current, &held, cancelled.is_some()) {
            return true;
        }
        let delivery = held.when_ended(step.time());
        let due_at = delivery.cancellation_due_at.unwrap_or(delivery.due_at);
        let since = ending.and_then(|alert| alert.ended_at).map_or(due_at, |ended| ended.max(due_at));
        if step.time() > since + CANCELLATION_LIFETIME {
            self.save(step, delivery.when_abandoned(), Occasion::Decision);
        } else if view.clients.is_reachable(view.situation.directory, step.time(), client) {
            let sent = delivery.clone();
            self.offer(step, sending, task, delivery, |recipient| {
                bodies::cancellation(&sent, ending.map(|alert| &**alert), recipient)
            });
        } else {
            self.save(step, delivery, Occasion::Decision);
        }
        true
    }

    /// Records the delivery, and sends what its state calls for if that may go now.
    fn offer(
        &mut self,
        step: &mut Step,
        sending: &mut Sending,
        task: &Task<'_>,
        mut delivery: Delivery,
        body: impl FnOnce(&mcx_model::User) -> Body,
    ) {
        let directory = task.view.situation.directory;
        let stream = stream(task.client, task.series);
        let content = delivery.content();
        let may_go = !task.is_in_flight && sending.may_send(step, &stream, content);
        let Some(recipient) = directory.users().of(&task.client.user) else {
            return self.save(step, delivery, Occasion::Decision);
        };
        if !may_go || !self.windows.take_place(task.client, task.series) {
            return self.save(step, delivery, Occasion::Decision);
        }
        delivery.attempts = delivery.attempts.saturating_add(1);
        delivery.sender = Some(step.node.clone());
        let request = Outgoing::from_function(
            "MESSAGE",
            delivery.service,
            directory.identity_towards(task.client, directory.controlling_psi()),
            &delivery.address,
            body(recipient),
        );
        self.save(step, delivery.clone(), Occasion::Transaction);
        sending.send(step, stream, content, Purpose::Alert(Box::new(delivery)), request);
    }

    /// Call [`deliver`](Self::deliver) for the same client and series afterwards.
    pub(crate) fn handle_response(
        &mut self,
        step: &mut Step,
        sent: Delivery,
        group: Option<mcx_model::Id>,
        response: &Response,
    ) {
        let client = sent.client();
        self.windows.free_place(&client, &sent.group_uri);
        // If another node has closed it meanwhile, this request may have come after that one's.
        let held =
            self.at(&client, &sent.series()).find(|row| row.alert == sent.alert).unwrap_or(&sent).clone();
        self.save(step, held.when_answered(&sent, response, step.time()), Occasion::Transaction);
        if sent.state == Progress::Cancelling {
            // It may have come after a later alert of the series, which another node has sent meanwhile.
            let delivered = self.at(&client, &sent.series()).filter(|row| row.state == Progress::Delivered);
            for later in delivered.cloned().collect::<Vec<_>>() {
                self.put_again(step, later);
            }
        }
        if response.is_success() && sent.state == Progress::Pending {
            let latency_s = (step.time() - sent.due_at).as_seconds_f64().max(0.0);
            step.emit(EventKind::AlertDelivered, &client.user, |event| {
                (event.alert, event.group, event.latency_s) = (Some(sent.alert), group, Some(latency_s));
            });
        }
    }

    /// The request will have no response. Call [`deliver`](Self::deliver) afterwards.
    pub(crate) fn abandon(&mut self, sent: &Delivery) {
        self.windows.free_place(&sent.client(), &sent.group_uri);
    }

    fn save(&mut self, step: &mut Step, row: Delivery, occasion: Occasion) {
        if occasion == Occasion::Decision && self.at(&row.client(), &row.series()).any(|held| *held == row) {
            return;
        }
        if row.state != Progress::Superseded {
            step.report_belief(occasion, || (row.client(), Belief::Alert(Box::new(row.clone()))));
        }
        let stamp = step.stamp();
        self.store.write(step, row, stamp);
    }

    /// Stores a changed copy of a delivery, unless another node has written it since.
    fn amend(&mut self, step: &mut Step, row: Delivery) {
        let stamp = row.stamp().next();
        step.observe(stamp);
        self.store.write(step, row, stamp);
    }

    /// Has the client that raised an alert told of its end, once nothing in the series is outstanding.
    /// It clears its alert state only on seeing its own ID in `originated-by`.
    pub(crate) fn tell_raiser(&mut self, step: &mut Step, raiser: &Client, alert: &Alert) {
        let held = self.at(raiser, &alert.series()).find(|row| row.alert == alert.id).cloned();
        let delivery =
            held.unwrap_or_else(|| Delivery::new(raiser, alert, Progress::Cancelling, step.time()));
        self.put_again(step, delivery);
    }

    /// Has the client told again of something that it may have been told wrongly.
    pub(crate) fn repeat(&mut self, step: &mut Step, told: &Delivery) {
        let mut rows: Vec<Delivery> = self.at(&told.client(), &told.series()).cloned().collect();
        if rows.is_empty() {
            rows.push(Delivery { sender: None, ..told.clone() });
        }
        rows.into_iter().for_each(|row| self.put_again(step, row));
    }

    /// Has the alerts sent again that were delivered around the start of an outage.
    pub(crate) fn repeat_delivered_around(&mut self, step: &mut Step, start: Stamp) {
        let is_near = |stamp: Stamp| stamp.since(start).max(start.since(stamp)) <= UNNOTICED_OUTAGE;
        let all = self.users().flat_map(|user| self.of(user));
        let doubtful: Vec<Delivery> =
            all.filter(|row| row.state == Progress::Delivered && is_near(row.stamp())).cloned().collect();
        doubtful.into_iter().for_each(|row| self.put_again(step, row));
    }

    /// Stores the delivery as one that has yet to get through.
    fn put_again(&mut self, step: &mut Step, row: Delivery) {
        step.report(Changed::Delivery(row.client(), row.series()));
        let stamp = step.stamp();
        self.store.write(step, row.when_repeated(), stamp);
    }

    /// The client has a new address. It is told again there, since it may be another radio after all.
    pub(crate) fn renumber(
        &mut self,
        step: &mut Step,
        cluster: &Cluster,
        sending: &Sending,
        client: &Client,
        address: &Uri,
    ) {
        for old in self.at_rest(cluster, sending, client) {
            self.repeat(step, &Delivery { address: address.clone(), ..old });
        }
    }

    pub(crate) fn forget(&mut self, step: &mut Step, cluster: &Cluster, sending: &Sending, client: &Client) {
        for row in self.at_rest(cluster, sending, client) {
            self.amend(step, Delivery { sender: None, ..row.when_abandoned() });
        }
    }

    /// Whether a client that has logged off has accepted an alert since, and so has started again. Its
    /// authorisation should be on its way. If so, it is looked at again when that has had its time.
    pub(crate) fn has_just_heard(&self, step: &mut Step, client: &Client) -> bool {
        let heard = self
            .of(&client.user)
            .filter(|row| row.address == client.address && row.state == Progress::Delivered);
        let Some(latest) = heard.map(Filed::stamp).max() else { return false };
        let time_left = AUTHORISATION_WAIT.saturating_sub(step.age_of(latest));
        !step.has_come(&client.user, step.time() + time_left)
    }

    /// The client's deliveries with no request in flight. The others stay until their response: the
    /// client may come back on another node, which must not overtake that request.
    fn at_rest(&self, cluster: &Cluster, sending: &Sending, client: &Client) -> Vec<Delivery> {
        let is_in_flight = |row: &Delivery| {
            sending.is_busy(&stream(client, &row.series())) || cluster.must_wait_for(row.sender.as_ref())
        };
        self.of(&client.user)
            .filter(|row| row.address == client.address && !is_in_flight(row))
            .cloned()
            .collect()
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<Delivery>, origin: Origin) -> bool {
        self.store.apply(step, update, origin)
    }
}

impl Task<'_> {
    /// Whether a client that is not due the `current` alert of the series must be told that `held` has ended.
    /// `was_cancelled` says that the alert of `held`, or a later one, was cancelled.
    fn is_over(&self, current: Option<&Arc<Alert>>, held: &Delivery, was_cancelled: bool) -> bool {
        let Self { view, client, series, .. } = *self;
        let Some(current) = current else {
            let last = view.situation.alerts.history(client.user.service, series).next();
            // One that was superseded has a successor, which this node has yet to read.
            let awaits_successor =
                last.is_some_and(|last| last.cancellation.is_none() && last.id >= held.alert);
            return !awaits_successor;
        };
        // The end of an earlier one would make it believe that its user's present alert has ended.
        if current.originator == client.user.id {
            return false;
        }
        if was_cancelled || held.state == Progress::Cancelling {
            return true;
        }
        // It has left the group, or lapsed, and is told when the alert ends.
        if current.group.is_some() || !view.clients.is_bound(view.situation.directory, client) {
            return false;
        }
        // It has ceased to match an ad hoc alert. Only the node that knows where the client is can tell.
        self.role.serves()
    }

    /// A node that stands in tells only of what the client's own node cannot know: two senders
    /// cannot keep an alert and its cancellation in order.
    fn falls_to_this_node(&self, alert: &Alert, arrived: Stamp) -> bool {
        match self.role {
            Role::StandingIn { since, reach } => {
                arrived > since || (reach == Reach::Nothing && alert.stamp() > since)
            }
            role => role.serves(),
        }
    }
}

pub(crate) fn stream(client: &Client, series: &Series) -> Stream {
    Stream::new(client, Topic::Alert(series.clone()))
}
