//! Holds the parts, routes each input to one of them, and passes on what that has changed.

use std::time::Duration;

use chrono::TimeDelta;
use mcx_geofence::{Point, Subject};
use mcx_model::{Id, Permission};
use mcx_wire::{
    Refusal, Response, Service, Time, Uri,
    info::Info,
    location::Report,
    request::{Kind, Package, Request, Subscribe},
};

use crate::{
    Set,
    affiliations::Affiliations,
    agenda::{Agenda, Timer},
    alerts::Alerts,
    aliases::Aliases,
    area_notices::{self, AreaNotices},
    areas::{Area, Areas},
    change::{Change, Provisioned, Row},
    clients::{Clients, Originator, Standing},
    cluster::{Cluster, Membership, Role},
    controlling::{Controlling, OrderRow},
    deliveries::{self, Deliveries},
    directory::{Directory, Settings},
    doubts::Doubts,
    effect::{Effect, Position, Ticket},
    explain::{self, Probe, Verdict},
    groups::{GroupMark, Groups},
    location::{self, Inquiry, LocationQueries},
    notices::{self, Notices},
    participating::{Participating, Routed},
    positions::{Located, Positions, Shortcut, Slot},
    publications::Publications,
    records::{Alert, Belief, Changed, Client, Device, Entity, Filed, Progress, Record, Series, Update},
    sending::{Purpose, Sending, Stream, Topic},
    situation::Situation,
    status::{self, Query},
    step::Step,
    subscriptions::{self, SubscribeRequest, Subscriptions},
    table::Origin,
    time::{Now, Stamp},
};

/// The most work of each kind that one call of [`Server::advance`] does. The host bounds its turn by
/// time, so this only has to be small.
const SLICE: usize = 32;
/// When the time of day goes back by more than this, timers that have fired are due again.
const CLOCK_STEP: TimeDelta = TimeDelta::seconds(1);

/// No node serves another's clients unannounced any sooner than this.
const LATE_NEWS: Duration = Duration::from_secs(2);
/// One act that changes more records than this, such as a notice to each member of a large group,
/// must not hold up the receipts and the late entry of other groups.
const BULK: usize = 256;

/// A response now, or `None` for one that another server's or a client's response will decide.
type Answer = Result<Option<Response>, Refusal>;

/// One node's participating and controlling functions.
#[derive(Debug)]
pub struct Server {
    step: Step,
    directory: Directory,
    cluster: Cluster,
    sending: Sending,
    clients: Clients,
    publications: Publications,
    affiliations: Affiliations,
    aliases: Aliases,
    groups: Groups,
    alerts: Alerts,
    positions: Positions,
    areas: Areas,
    notices: Notices,
    area_notices: AreaNotices,
    deliveries: Deliveries,
    doubts: Doubts,
    location_queries: LocationQueries,
    subscriptions: Subscriptions,
    agenda: Agenda,
    /// They wait until the rest of their snapshot has been applied.
    orders: Vec<(Id, OrderRow)>,
    /// A snapshot is being applied, and everybody will be looked at afterwards.
    is_loading: bool,
    last_advance: Time,
}

// These borrow field by field, which a method cannot, so that another part can be changed meanwhile.

macro_rules! situation {
    ($server:ident) => {
        Situation {
            directory: &$server.directory,
            aliases: &$server.aliases,
            alerts: &$server.alerts,
            groups: &$server.groups,
            areas: &$server.areas,
            positions: &$server.positions,
        }
    };
}

macro_rules! delivery_view {
    ($server:ident) => {
        deliveries::View {
            situation: situation!($server),
            clients: &$server.clients,
            affiliations: &$server.affiliations,
            notices: &$server.notices,
            cluster: &$server.cluster,
        }
    };
}

/// Evaluates `$body` for each table of records other than alerts and deliveries.
macro_rules! for_each_table {
    ($server:ident, |$table:ident| $body:expr) => {
        for_each_table!(@ $table, $body, [
            $server.clients.contacts(), $server.clients.bindings(), $server.publications.table(), $server.affiliations.table(),
            $server.aliases.table(), $server.groups.table(), $server.alerts.withdrawals(), $server.areas.anchors(),
            $server.notices.table(), $server.area_notices.table(), $server.doubts.table(), $server.location_queries.table(),
            $server.subscriptions.table()
        ])
    };
    (@ $table:ident, $body:expr, [$($each:expr),*]) => {
        $({ let $table = $each; $body; })*
    };
}

/// Starting, and what the host asks.
impl Server {
    /// `seed` makes this run's identifiers differ from those of every other.
    pub fn new(settings: Settings, seed: u64, now: impl Into<Now>) -> Self {
        let now = now.into();
        Self {
            step: Step::new(settings.node.clone(), seed, now),
            cluster: Cluster::new(settings.node.clone()),
            directory: Directory::new(settings),
            sending: Sending::default(),
            clients: Clients::default(),
            publications: Publications::default(),
            affiliations: Affiliations::default(),
            aliases: Aliases::default(),
            groups: Groups::default(),
            alerts: Alerts::default(),
            positions: Positions::default(),
            areas: Areas::default(),
            notices: Notices::default(),
            area_notices: AreaNotices::default(),
            deliveries: Deliveries::default(),
            doubts: Doubts::default(),
            location_queries: LocationQueries::default(),
            subscriptions: Subscriptions::default(),
            agenda: Agenda::default(),
            orders: Vec::new(),
            is_loading: false,
            last_advance: now.time,
        }
    }

    /// Call before the first snapshot is applied, to put off all work until [`start`](Self::start).
    pub fn loading(mut self) -> Self {
        self.is_loading = true;
        self
    }

    /// Before another snapshot of everything. Only the requests in flight are kept, lest new ones overtake them.
    pub fn forget_all(&mut self) {
        let mut fresh = Self::new(self.directory.settings().clone(), 0, self.step.time()).loading();
        std::mem::swap(&mut fresh.step, &mut self.step);
        std::mem::swap(&mut fresh.sending, &mut self.sending);
        *self = fresh;
    }

    /// Call when the first snapshot has been applied.
    pub fn start(&mut self) {
        self.is_loading = false;
        self.agenda.touch_everybody();
        self.touch_all_that_is_due();
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        self.step.take_effects()
    }

    pub fn unsaved_positions(&self) -> usize {
        self.positions.unsaved()
    }

    /// The positions that have changed since the last call.
    pub fn take_positions(&mut self) -> Vec<Position> {
        self.positions.take_unsaved()
    }

    /// The answer, or `None` if there is no such user.
    pub fn query(&self, query: &Query) -> Option<serde_json::Value> {
        let Self { sending, area_notices, deliveries, doubts, agenda, .. } = self;
        let (now, parts) = (self.step.time(), delivery_view!(self));
        status::View { now, parts, sending, area_notices, deliveries, doubts, agenda }.answer(query)
    }

    pub fn explain(&mut self, probe: &Probe, now: Time) -> Vec<Verdict> {
        self.step.set_now(now.into());
        self.run_timers();
        self.move_following_areas();
        explain::explain(situation!(self), &self.area_notices, probe, now)
    }

    fn participating(&mut self) -> Participating<'_> {
        let Self { step, directory, cluster, sending, clients, publications, affiliations, aliases, .. } =
            self;
        Participating { step, directory, cluster, sending, clients, publications, affiliations, aliases }
    }

    fn controlling(&mut self) -> Controlling<'_> {
        let Self { step, directory, cluster, clients, positions, areas, publications, affiliations, .. } =
            self;
        let (aliases, groups, alerts) = (&mut self.aliases, &mut self.groups, &mut self.alerts);
        let (notices, deliveries) = (&mut self.notices, &mut self.deliveries);
        Controlling {
            step,
            directory,
            cluster,
            clients,
            positions,
            areas,
            publications,
            affiliations,
            aliases,
            groups,
            alerts,
            notices,
            deliveries,
        }
    }
}

/// Requests and responses.
impl Server {
    pub fn handle(&mut self, ticket: Ticket, request: Request, now: impl Into<Now>) {
        self.step.set_now(now.into());
        let service = request.service;
        let answer = self.route(ticket, request).unwrap_or_else(|refusal| {
            log::debug!("refused a {service} request: {refusal:?}");
            Some(self.directory.settings().identities.refuse(service, &refusal))
        });
        self.pass_on_changes();
        if let Some(response) = answer {
            self.step.effect(Effect::Reply(ticket, response));
        }
        // So that a NOTIFY or a receipt is not replaced by that of the next request before it has gone.
        self.reconcile_slice(Agenda::next_urgent);
    }

    fn route(&mut self, ticket: Ticket, request: Request) -> Answer {
        let Request { service, senders, to_controlling, info, kind } = request;
        let peer = senders.iter().find(|sender| self.directory.is_peer_function(sender));
        match (peer, kind) {
            (_, Kind::Register(register)) => Ok(Some(self.participating().register(&register))),
            (Some(peer), kind) if to_controlling => {
                self.route_to_controlling(service, peer, *info, kind).map(Some)
            }
            (None, _) if to_controlling => {
                Err(Refusal::Forbidden("only a peer function may address the controlling function"))
            }
            (Some(peer), kind) => self.route_from_peer(ticket, service, peer, *info, kind),
            (None, Kind::Publish(publish)) if publish.package == Package::PocSettings => {
                self.participating().publish_settings(service, &senders, &info, &publish).map(Some)
            }
            (None, kind) => self.route_from_client(ticket, service, &senders, *info, kind),
        }
    }

    /// A request from another server's participating function.
    fn route_to_controlling(
        &mut self,
        service: Service,
        peer: &Uri,
        info: Info,
        kind: Kind,
    ) -> Result<Response, Refusal> {
        match kind {
            Kind::Publish(publish) if publish.package == Package::Presence => {
                self.controlling().publish_group(service, peer, &info, &publish)
            }
            Kind::Publish(_) => Err(Refusal::BadEvent),
            Kind::Subscribe(subscribe) => self.subscribe(
                SubscribeRequest { service, subscriber: peer, from: None, info: &info, at_controlling: true },
                *subscribe,
            ),
            Kind::Emergency(emergency) => {
                let request = self.controlling().read_request(service, peer, info, emergency)?;
                self.controlling().decide_emergency(request)
            }
            _ => Err(Refusal::Forbidden("the controlling function takes no such request")),
        }
    }

    /// A request from another server's function for a user who is served here.
    fn route_from_peer(
        &mut self,
        ticket: Ticket,
        service: Service,
        peer: &Uri,
        info: Info,
        kind: Kind,
    ) -> Answer {
        match kind {
            Kind::Emergency(emergency) => self
                .participating()
                .terminate(ticket, service, peer, &info, emergency.location)
                .map(|()| None),
            Kind::Subscribe(subscribe) => self
                .subscribe(
                    SubscribeRequest {
                        service,
                        subscriber: peer,
                        from: None,
                        info: &info,
                        at_controlling: false,
                    },
                    *subscribe,
                )
                .map(Some),
            Kind::Publish(publish) if publish.package == Package::Presence => {
                let from = Originator::vouched_for(&self.directory, service, peer, &info)
                    .ok_or(Refusal::Denied(None))?;
                self.participating().publish_presence(&from, &info, &publish).map(Some)
            }
            _ => Err(Refusal::Forbidden(
                "the participating function takes no such request from a peer function",
            )),
        }
    }

    fn route_from_client(
        &mut self,
        ticket: Ticket,
        service: Service,
        senders: &[Uri],
        info: Info,
        kind: Kind,
    ) -> Answer {
        // A request in a dialog need not name its service.
        let dialog = if let Kind::Subscribe(subscribe) = &kind {
            self.subscriptions.in_dialog(subscribe)
        } else {
            None
        };
        let service = dialog.map_or(service, |subscription| subscription.service);
        let from = self.participating().identify(service, senders, &info)?;
        self.hear_from(&from.client);
        match kind {
            Kind::Report(_) if !from.profile.may(Permission::ReportLocation) => Err(Refusal::NotAuthorised),
            // TS 24.282 §17.2.4: authorise, use the location, then look at both kinds of area.
            Kind::Report(report) => {
                self.take_report(&from, &info, &report);
                self.location_queries.answer(
                    &mut self.step,
                    situation!(self),
                    &mut self.notices,
                    &from,
                    &report,
                );
                Ok(Some(Response::ok()))
            }
            Kind::LocationRequest { request, targets } => {
                let inquiry = Inquiry {
                    from: &from,
                    request: &request,
                    targets: &targets,
                    alias: info.location_of_functional_alias.as_ref(),
                };
                self.location_queries.inquire(
                    &mut self.step,
                    situation!(self),
                    &self.clients,
                    &mut self.notices,
                    &inquiry,
                )?;
                Ok(Some(Response::ok()))
            }
            Kind::LocationConfiguration => Err(Refusal::LocationConfigurationDenied),
            Kind::Emergency(emergency) => {
                let is_copy = self.alerts.made_by(from.user(), &emergency.fingerprint).is_some();
                if let Some(report) = emergency
                    .location
                    .as_ref()
                    .filter(|_| !is_copy && from.profile.may(Permission::ReportLocation))
                {
                    self.take_report(&from, &info, report);
                }
                match self.participating().route_emergency(ticket, from, info, emergency)? {
                    Routed::Here(request) => self.controlling().decide_emergency(*request).map(Some),
                    Routed::Away => Ok(None),
                }
            }
            Kind::AffiliationCommand(commands) => {
                self.participating().negotiate_affiliation(ticket, &from, &info, &commands).map(|()| None)
            }
            Kind::Publish(publish) => self.participating().publish_presence(&from, &info, &publish).map(Some),
            Kind::Subscribe(subscribe) => {
                let request = SubscribeRequest {
                    service,
                    subscriber: &from.client.address,
                    from: Some(&from),
                    info: &info,
                    at_controlling: false,
                };
                self.subscribe(request, *subscribe).map(Some)
            }
            Kind::Register(_) | Kind::Bulletin(_) => {
                Err(Refusal::Forbidden("only another node may send a bulletin"))
            }
        }
    }

    fn subscribe(
        &mut self,
        request: SubscribeRequest<'_>,
        subscribe: Subscribe,
    ) -> Result<Response, Refusal> {
        self.subscriptions.subscribe(&mut self.step, &self.directory, &request, subscribe)
    }

    /// Takes the final response to an [`Effect::Send`]; 408 if none came.
    pub fn handle_outcome(&mut self, number: u64, response: Response, now: impl Into<Now>) {
        self.step.set_now(now.into());
        self.take_response(number, response);
        self.pass_on_changes();
    }

    fn take_response(&mut self, number: u64, response: Response) {
        let Some(transaction) = self.sending.finish(&self.step, number, &response) else { return };
        if let Some(stream) = transaction.stream {
            if !response.is_success() {
                self.positions.end_shortcuts(&stream.client.user);
            }
            self.touch_stream(stream);
        }
        let step = &mut self.step;
        match transaction.purpose {
            Purpose::Alert(sent) => {
                let group = self.alerts.get(&sent.alert).and_then(|alert| alert.group.clone());
                self.deliveries.handle_response(step, *sent, group, &response);
            }
            Purpose::Area(sent) => self.area_notices.handle_response(step, *sent, &response),
            Purpose::Notice(sent) => {
                let was_claimed = self.notices.handle_response(step, &sent, &response);
                // Otherwise another node has not waited for it, and it may have come after a newer word.
                if let Some(own) = sent.own_alert.as_ref().filter(|_| !was_claimed) {
                    self.controlling().repeat_own_alert(&sent.entity().at(&sent.address), &own.series);
                }
            }
            Purpose::Configuration { client, digest } if response.is_success() => {
                self.clients.set_configured(step, &client, digest)
            }
            Purpose::Configuration { .. } => {}
            Purpose::Notify(sent) => self.subscriptions.handle_response(step, *sent, &response),
            Purpose::GroupPublication { user, group, client_ids } => {
                self.affiliations.handle_response(step, &user, &group, &client_ids, &response)
            }
            Purpose::Relay(relay) => self.participating().pass_back(*relay, response),
        }
    }

    /// Answers an [`Effect::Settle`].
    pub fn settle(&mut self) {
        if let Some(entity) = self.aliases.settle() {
            self.agenda.touch(entity);
        }
    }

    pub fn mark_group(&mut self, service: Service, uri: &Uri, mark: GroupMark, now: impl Into<Now>) {
        self.step.set_now(now.into());
        match self.directory.own_group(uri, service) {
            Some((group, _)) => self.groups.mark(&mut self.step, &group, mark),
            None => log::warn!("the script marked {uri}, which is no {service} group of this server"),
        }
        self.pass_on_changes();
    }
}

/// Location reports.
impl Server {
    /// Takes a plain report that the host has answered itself, under an [`Effect::Admit`]. It is faster
    /// when given the slot that the sender's last report in this service gave, and not [`Slot::NONE`].
    /// An [`Effect::Admit`] voids the sender's slots.
    pub fn handle_report(
        &mut self,
        slot: Slot,
        service: Service,
        sender: &Uri,
        located: Option<Located>,
        now: impl Into<Now>,
    ) -> Slot {
        self.step.set_now(now.into());
        let shortcut =
            self.positions.shortcut(slot, service, sender, located.and_then(|located| located.device));
        if shortcut != Shortcut::None {
            located.into_iter().for_each(|located| self.take_fix_by_shortcut(slot, shortcut, located));
            return slot;
        }
        let Some(client) = self.clients.reporter(&self.directory, self.step.time(), service, sender) else {
            return Slot::NONE;
        };
        self.hear_from(&client);
        located.into_iter().for_each(|located| self.take_fix(&client, located));
        self.pass_on_changes();
        let shortcut = self.shortcut_for(&client);
        self.positions.open_shortcut(&client, shortcut)
    }

    /// Most reports touch nothing but their own track and the index of areas.
    fn take_fix_by_shortcut(&mut self, slot: Slot, shortcut: Shortcut, located: Located) {
        let Some(moved) = self.positions.advance_at(&mut self.step, slot, located) else { return };
        let Some(tracked) = self.positions.at(slot) else { return };
        let place = Subject { track: Some(&tracked.track), came_from: moved.from, ..Subject::default() };
        if shortcut != Shortcut::Clear
            || !self.alerts.adhoc().is_empty()
            || self.areas.near(&place).next().is_some()
        {
            self.judge_position(&tracked.client.clone(), moved.from);
            self.pass_on_changes();
        }
    }

    fn shortcut_for(&mut self, client: &Client) -> Shortcut {
        let is_own = self.is_own(client) && self.role(client) == Role::Serving;
        if !is_own
            || self.sending.has_failed(client)
            || self.affiliations.devices(&self.clients, client).len() > 1
        {
            return Shortcut::None;
        }
        let is_clear = self.area_notices.at(client).next().is_none()
            && !self.areas.is_followed(&self.aliases, &client.user.id);
        if is_clear { Shortcut::Clear } else { Shortcut::Known }
    }

    fn is_own(&self, client: &Client) -> bool {
        self.clients.contact(client).is_some_and(|contact| contact.node == self.step.node)
    }

    fn role(&mut self, client: &Client) -> Role {
        self.cluster.role(&mut self.step, client, self.clients.contact(client))
    }

    fn hear_from(&mut self, client: &Client) {
        self.step.report(Changed::SignOfLife(client.clone()));
        if self.is_own(client) {
            return;
        }
        let is_anything_due = self.area_notices.at(client).any(area_notices::is_due)
            || self.deliveries.of(&client.user).any(|row| row.state != Progress::Delivered);
        if self.clients.contact(client).is_none() {
            let is_in_use = is_anything_due || self.affiliations.at(client).next().is_some();
            self.clients.meet(&mut self.step, &self.directory, &self.cluster, client, is_in_use);
        } else if is_anything_due {
            self.clients.pass_on_sign_of_life(&mut self.step, client);
        }
    }

    fn take_report(&mut self, from: &Originator, info: &Info, report: &Report) {
        if let Some(fix) = report.fix {
            let device = info.client_id.as_deref().map(Device::of);
            self.take_fix(&from.client, Located { fix, emergency: report.emergency, device });
        }
    }

    fn take_fix(&mut self, client: &Client, located: Located) {
        let devices = self.affiliations.devices(&self.clients, client).len();
        let Some(moved) = self.positions.advance(&mut self.step, client, located, devices) else { return };
        // Another node has judged the way since this one's last fix.
        let came_from = moved.from.filter(|_| self.is_own(client));
        self.claim(client);
        if self.role(client).serves() {
            self.judge_position(client, came_from);
        }
    }

    /// Makes the client this node's, if this node has taken its latest report.
    fn claim(&mut self, client: &Client) {
        let Some(contact) = self.clients.contact(client).filter(|contact| contact.node != self.step.node)
        else {
            return;
        };
        if let Some(reported) =
            self.positions.taken_at(client).filter(|&reported| Some(reported) > contact.taken_at)
        {
            self.clients.take_over(&mut self.step, &self.cluster, client, reported);
            self.checkpoint(client);
        }
    }

    fn judge_position(&mut self, client: &Client, came_from: Option<Point>) {
        let known = || self.affiliations.devices(&self.clients, client).into_iter().map(Device::of).collect();
        let has_dropped_one = self.positions.drop_silent_devices(&mut self.step, client, known);
        self.areas.follow(&mut self.step, &self.aliases, &self.positions, client);
        let started = self.clients.started(client);
        let has_crossed =
            self.area_notices.judge(&mut self.step, situation!(self), client, came_from, started);
        let adhoc = self.deliveries.adhoc_changes(situation!(self), client, self.step.time());
        // A row of `positions` holds one device only.
        let has_several = self.positions.others(client).next().is_some();
        if has_crossed || has_several || has_dropped_one || !adhoc.is_empty() {
            self.checkpoint(client);
        }
        adhoc.into_iter().for_each(|series| self.agenda.touch_series(client.clone(), series));
    }

    fn checkpoint(&mut self, client: &Client) {
        if let Some(checkpoint) = self.positions.checkpoint(client) {
            self.clients.set_checkpoint(&mut self.step, client, checkpoint);
        }
    }
}

/// Rows from Postgres and from other nodes, and the cluster.
impl Server {
    /// Takes a row from Postgres. Apply all of one snapshot before any other call.
    pub fn apply(&mut self, change: Change, now: impl Into<Now>) {
        self.step.set_now(now.into());
        self.take_row(change, Origin::Postgres);
    }

    /// Takes what another node has written, and says whether it was newer than what this one holds.
    pub fn merge(&mut self, change: Change, now: impl Into<Now>) -> bool {
        self.step.set_now(now.into());
        let stamp = change.stamp.unwrap_or_default();
        self.take_row(change, Origin::Peer(stamp))
    }

    /// Says that all that Postgres held at this uptime has been applied.
    pub fn set_read_at(&mut self, uptime: Duration) {
        self.step.set_provisioning_read(uptime);
    }

    /// Keeps this node's stamps in step with another's.
    pub fn observe(&mut self, stamp: Stamp, now: impl Into<Now>) {
        self.step.set_now(now.into());
        self.step.observe(stamp);
    }

    pub fn stamp_at(&self, uptime: Duration) -> Stamp {
        self.step.stamp_at(uptime)
    }

    fn take_row(&mut self, change: Change, origin: Origin) -> bool {
        change.stamp.into_iter().for_each(|stamp| self.step.observe(stamp));
        let (step, directory) = (&mut self.step, &self.directory);
        let counts = match change.row {
            Row::Alert(id, alert) => self.take_alert(&id, alert.map(|alert| *alert), origin),
            Row::Withdrawal(update) => self.alerts.apply_withdrawal(step, *update, origin),
            Row::GroupState(update) => self.groups.apply(step, *update, origin),
            Row::Contact(update) => {
                self.clients.apply_contact(step, share_address(directory, *update), origin)
            }
            Row::Binding(update) => {
                self.clients.apply_binding(step, share_address(directory, *update), origin)
            }
            Row::Publication(update) => {
                self.publications.apply(step, share_address(directory, *update), origin)
            }
            Row::Affiliation(update) => {
                self.affiliations.apply(step, share_address(directory, *update), origin)
            }
            Row::Activation(update) => self.aliases.apply(step, share_address(directory, *update), origin),
            Row::AreaState(update) => {
                self.area_notices.apply(step, share_address(directory, *update), origin)
            }
            Row::Subscription(update) => self.subscriptions.apply(step, *update, origin),
            Row::Delivery(update) => self.deliveries.apply(step, *update, origin),
            Row::Notice(update) => self.notices.apply(step, *update, origin),
            Row::LocationQuery(update) => self.location_queries.apply(step, *update, origin),
            Row::Anchor(update) => self.areas.apply_anchor(step, *update, origin),
            Row::Doubt(update) => self.doubts.apply(step, *update, origin),
            Row::Provisioned(id, item) => {
                self.provision(&id, *item);
                true
            }
            Row::Order(id, order) => {
                self.orders.retain(|(held, _)| *held != id);
                self.orders.extend(order.map(|order| (id, *order)));
                true
            }
            Row::Position(position) => self.restore_position(&position),
        };
        self.pass_on_changes();
        counts
    }

    fn take_alert(&mut self, id: &Id, alert: Option<Alert>, origin: Origin) -> bool {
        let was_outstanding = self.alerts.get(id).map(|held| held.is_outstanding());
        let counts = self.alerts.apply(&mut self.step, id, alert, origin);
        let news = self.alerts.get(id).filter(|alert| Some(alert.is_outstanding()) != was_outstanding);
        let late_news = news.filter(|alert| !self.is_loading && self.step.age_of(alert.stamp()) > LATE_NEWS);
        // Not knowing of it, this node may have sent an older receipt after the newer one.
        if let Some((raiser, series)) = late_news.and_then(|alert| Some((alert.raiser()?, alert.series()))) {
            self.controlling().repeat_own_alert(&raiser, &series);
        }
        counts
    }

    fn restore_position(&mut self, position: &Position) -> bool {
        let user = Entity::new(&position.user, position.service);
        let Some(client) =
            self.clients.contact(&user.at(&position.address)).map(|contact| user.at(&contact.address))
        else {
            return false;
        };
        let is_newer = self.positions.restore_position(&client, position, self.step.time());
        if is_newer && !self.is_loading {
            self.agenda.touch_later(user);
        }
        is_newer
    }

    fn provision(&mut self, id: &Id, item: Provisioned) {
        match item {
            Provisioned::User(profile) => {
                let mut addresses = self.directory.set_user(id, profile);
                for user in Entity::in_each_service(id) {
                    addresses.extend(
                        self.clients.bindings().of(&user).iter().map(|binding| binding.address.clone()),
                    );
                }
                addresses.iter().for_each(|address| self.admit(address));
                self.touch_id(id);
            }
            Provisioned::Group(group) => {
                if self.directory.set_group(id, group) && !self.is_loading {
                    let areas: Vec<_> =
                        self.areas.all().filter(|area| area.group.as_ref() == Some(id)).cloned().collect();
                    areas.iter().for_each(|area| self.touch_area(area));
                }
                for group in Entity::in_each_service(id) {
                    self.agenda.touch_all_later(self.affiliations.table().entities_about(group.service, id));
                    self.touch_group(group);
                }
            }
            Provisioned::Member { user, present } => {
                self.directory.set_member(id, &user, present);
                self.touch_id(&user);
            }
            Provisioned::Alias(alias) => {
                self.directory.set_alias(id, alias);
                for service in Service::ALL {
                    self.agenda.touch_all_later(self.aliases.table().entities_about(service, id));
                }
                self.touch_id(id);
            }
            Provisioned::AliasUser { user, present } => {
                self.directory.set_alias_user(id, &user, present);
                self.touch_id(&user);
            }
            Provisioned::Profile(profile) => {
                self.directory.set_profile(id, profile);
                self.agenda.touch_everybody();
            }
            Provisioned::Area(area) => {
                let old = self.areas.set(&self.aliases, self.step.time(), id, area.map(|area| *area));
                for area in old.into_iter().chain(self.areas.get(id).cloned()) {
                    self.areas.followed_by(&self.aliases, &area).iter().for_each(|user| self.touch_id(user));
                    self.touch_area(&area);
                }
            }
        }
    }

    pub fn membership(&self) -> &Membership {
        self.cluster.membership()
    }

    pub fn set_membership(&mut self, membership: Membership, now: impl Into<Now>) {
        self.step.set_now(now.into());
        if membership == *self.cluster.membership() {
            return;
        }
        self.step.set_reports_beliefs(membership.may_overlap || !membership.peers.is_empty());
        let old = self.cluster.set_membership(membership);
        if self.is_loading {
            return;
        }
        let new = self.cluster.membership();
        if !old.peers.keys().eq(new.peers.keys()) {
            self.agenda.touch_everybody();
        }
        let (has_same_roles, may_overlap) = (new.gives_same_roles(&old), new.may_overlap);
        if may_overlap && !old.may_overlap {
            self.doubt_what_is_in_flight();
        }
        if !may_overlap {
            self.agenda.touch_all_later(self.doubts.table().entities());
        }
        if !has_same_roles {
            self.touch_all_that_is_due();
        }
        self.pass_on_changes();
    }

    fn doubt_what_is_in_flight(&mut self) {
        for transaction in self.sending.in_flight() {
            let belief = match &transaction.purpose {
                Purpose::Alert(sent) => Some(Belief::Alert(sent.clone())),
                Purpose::Area(sent) => Some(Belief::Area(sent.clone())),
                Purpose::Notice(sent) => notices::belief_of(sent),
                _ => None,
            };
            if let Some((stream, belief)) = transaction.stream.as_ref().zip(belief) {
                self.doubts.raise(&mut self.step, &stream.client, belief, false);
            }
        }
    }
}

/// Passing changes on.
impl Server {
    fn pass_on_changes(&mut self) {
        loop {
            let changes = self.step.take_changes();
            if changes.is_empty() {
                return;
            }
            let is_bulk = changes.len() > BULK;
            for changed in changes {
                match changed {
                    Changed::Entity(entity) if is_bulk => self.agenda.touch_later(entity),
                    changed => self.pass_on(changed),
                }
            }
        }
    }

    fn pass_on(&mut self, changed: Changed) {
        match changed {
            Changed::Entity(entity) => self.touch(entity),
            Changed::DueAt(entity, time) => self.agenda.set_timer(Timer::Entity(entity), time),
            Changed::Binding(client) => {
                self.admit(&client.address);
                self.touch(client.user);
            }
            Changed::Contact(client) => {
                match self.clients.contact(&client).map(|contact| &contact.checkpoint) {
                    Some(Some(checkpoint)) => {
                        self.positions.restore(&client, checkpoint, self.step.time());
                    }
                    Some(None) => {}
                    None => self.positions.remove(&client),
                }
                self.positions.end_shortcuts(&client.user);
                self.touch(client.user);
            }
            Changed::SignOfLife(client) => {
                self.sending.end_back_off(&client).into_iter().for_each(|stream| self.touch_stream(stream))
            }
            Changed::LoggedOff(client) => self.forget(&client),
            Changed::Restarted(client) => self.controlling().confirm_alerts_again(&client),
            Changed::Affiliation { user, group } => {
                self.touch_if_watched(Entity::new(&group, user.service));
                self.positions.end_shortcuts(&user);
                self.touch(user);
            }
            Changed::Activation { user, alias } => {
                self.touch_if_watched(Entity::new(&alias, user.service));
                self.areas.holders_changed(&alias).into_iter().for_each(|former| self.touch(former));
                // An area may follow the alias, in any service.
                self.touch_id(&user.id);
                self.touch(user);
            }
            Changed::AliasesLapsed { user, aliases } => {
                self.areas.keep_following(&mut self.step, &user, aliases)
            }
            Changed::AreaState(user) => {
                self.positions.end_shortcuts(&user);
                self.touch(user);
            }
            Changed::Anchor { user, lost_aliases } => {
                self.areas.user_moved(&self.aliases, &user.id, lost_aliases);
                self.touch(user);
            }
            Changed::GroupState(group) => {
                self.touch_withheld(&group);
                self.touch_group(group);
            }
            Changed::Alert(alert) => self.alert_changed(&alert),
            Changed::Delivery(_, _) if self.is_loading => {}
            Changed::Delivery(client, series) => self.touch_delivery(client, series),
            Changed::Doubt { client, node } => {
                let contact = self.clients.contact(&client).map(|contact| &contact.node);
                let is_for_this_node =
                    node == self.step.node || self.cluster.is_mine(contact, &client.user.id);
                // In an outage every notice makes one, and none can be settled until it is over.
                if is_for_this_node && !self.cluster.membership().may_overlap {
                    self.touch(client.user);
                }
            }
            Changed::Belief { client, belief, was_sent } => {
                let is_contested = was_sent && self.role(&client) != Role::Serving;
                if is_contested || self.cluster.membership().may_overlap {
                    self.doubts.raise(&mut self.step, &client, belief, is_contested);
                }
            }
        }
    }

    fn alert_changed(&mut self, alert: &Alert) {
        if let Some(raiser) = alert.raiser().filter(|_| alert.cancellation.is_some()) {
            self.positions.end_emergency(&raiser);
        }
        self.touch_recipients(alert);
        self.touch(alert.entity());
        if let Some(group) = &alert.group {
            self.touch_group(Entity::new(group, alert.service));
        }
    }

    fn admit(&mut self, address: &Uri) {
        let services = self.clients.admission(&self.directory, self.step.time(), address);
        self.step.effect(Effect::Admit(address.clone(), services));
    }

    fn touch(&mut self, entity: Entity) {
        if !self.is_loading {
            self.agenda.touch(entity);
        }
    }

    fn touch_if_watched(&mut self, subject: Entity) {
        if !self.subscriptions.table().of(&subject).is_empty() {
            self.touch(subject);
        }
    }

    /// Looks again at whatever is filed under `id`, in every service.
    fn touch_id(&mut self, id: &Id) {
        for entity in Entity::in_each_service(id).into_iter().filter(|_| !self.is_loading) {
            let mut is_known = self.deliveries.of(&entity).next().is_some();
            for_each_table!(self, |table| is_known = is_known || !table.of(&entity).is_empty());
            if is_known {
                self.positions.end_shortcuts(&entity);
                self.agenda.touch_later(entity);
            }
        }
    }

    fn touch_stream(&mut self, stream: Stream) {
        let user = stream.client.user.clone();
        let Topic::Alert(series) = stream.topic else { return self.touch(user) };
        // A receipt or a doubt may have waited for it. Nothing else about the user has.
        let has_doubts = !self.cluster.membership().may_overlap && !self.doubts.table().of(&user).is_empty();
        if has_doubts || self.notices.receipts(&stream.client, &series).next().is_some() {
            self.touch(user);
        }
        self.touch_delivery(stream.client, series);
    }

    fn touch_delivery(&mut self, client: Client, series: Series) {
        // A delivery may be all that is left of a client that is gone.
        if !self.clients.is_bound(&self.directory, &client) {
            self.agenda.touch_later(client.user.clone());
        }
        self.agenda.touch_series(client, series);
    }

    /// Late entry may have waited for the end of a communication.
    fn touch_withheld(&mut self, group: &Entity) {
        if self.is_loading || self.groups.is_communicating(group, self.step.time()) {
            return;
        }
        for alert in self.alerts.on_group(group) {
            let rows = self.deliveries.in_series(alert.service, &alert.series());
            for row in rows.filter(|row| row.state == Progress::Pending) {
                self.agenda.touch_series(row.client(), row.series());
            }
        }
    }

    fn touch_group(&mut self, group: Entity) {
        self.areas.asking_about_emergency(&group.id).iter().for_each(|area| self.touch_area(area));
        self.touch(group);
    }

    /// Everybody who is due the alert, or has a delivery in its series.
    fn touch_recipients(&mut self, alert: &Alert) {
        if self.is_loading {
            return;
        }
        let series = alert.series();
        let mut clients: Vec<Client> = Vec::new();
        if let Some(group) = alert.group.as_ref().filter(|_| alert.is_outstanding()) {
            clients.extend(self.affiliations.clients_in(&Entity::new(group, alert.service)));
        } else if let Some(adhoc) = self.alerts.adhoc().iter().find(|adhoc| adhoc.alert.id == alert.id) {
            for Client { user, .. } in situation!(self).adhoc_candidates(alert, &adhoc.scope) {
                clients.extend(
                    self.clients
                        .bound_addresses(&self.directory, &user)
                        .iter()
                        .map(|address| user.at(address)),
                );
            }
        }
        clients.extend(self.deliveries.in_series(alert.service, &series).map(|row| row.client()));
        clients.into_iter().for_each(|client| self.agenda.touch_series(client, series.clone()));
    }

    /// Judges again, from their last position, the clients that are in the area or may now be.
    fn touch_area(&mut self, area: &Area) {
        if let Some(time) = area.next_change(self.step.time()) {
            self.agenda.set_timer(Timer::Area(area.id.clone()), time);
        }
        if self.is_loading {
            return;
        }
        for service in Service::ALL {
            self.agenda.touch_all_later(self.area_notices.table().entities_about(service, &area.id));
        }
        if let Some(shape) = &area.fence.shape {
            self.positions.mark_stale(shape, area.fence.reach_m());
        }
        for adhoc in self.alerts.adhoc().iter().filter(|adhoc| adhoc.scope.areas.contains(&area.id)) {
            self.agenda.touch_all_later(
                self.deliveries.in_series(adhoc.alert.service, &adhoc.alert.series()).map(Filed::entity),
            );
        }
    }

    /// Puts first everybody to whom an alert, a receipt or an area notice may be due.
    fn touch_all_that_is_due(&mut self) {
        for alert in self.alerts.outstanding().cloned().collect::<Vec<_>>() {
            self.alert_changed(&alert);
        }
        for row in self.deliveries.users().flat_map(|user| self.deliveries.of(user)) {
            self.agenda.touch_series(row.client(), row.series());
        }
        let states = self.area_notices.table();
        let crossing = states.entities().filter(|user| states.of(user).iter().any(area_notices::is_due));
        for user in self.notices.table().entities().chain(self.doubts.table().entities()).chain(crossing) {
            self.agenda.touch(user);
        }
    }
}

/// Doing what is due.
impl Server {
    /// Does a slice of the work that is due, and says when to call again at the latest.
    pub fn advance(&mut self, now: impl Into<Now>) -> Option<Time> {
        self.advance_within(now.into(), |_| true)
    }

    /// The same for a host that is behind. `has_room` says whether it can take more requests about a
    /// group's alerts or, for `None`, more that are not urgent. Call again when it has more room.
    pub fn advance_within(&mut self, now: Now, has_room: impl Fn(Option<&Uri>) -> bool) -> Option<Time> {
        self.step.set_now(now);
        self.run_timers();
        for (id, order) in std::mem::take(&mut self.orders) {
            self.controlling().take_order(&id, order);
        }
        self.controlling().end_withdrawn_alerts();
        self.pass_on_changes();
        self.move_following_areas();
        let mut done = self.reconcile_slice(Agenda::next_urgent);
        done += self.deliver_slice(|group| has_room(Some(group)));
        if has_room(None) {
            self.find_background_work();
            done += self.reconcile_slice(Agenda::next_in_background);
        }
        if done > 0 || self.areas.has_unplaced() || (has_room(None) && self.positions.has_stale()) {
            return Some(now.time);
        }
        let wait = self
            .sending
            .next_deadline()
            .and_then(|uptime| TimeDelta::from_std(uptime.saturating_sub(now.uptime)).ok());
        self.agenda.next_deadline().into_iter().chain(wait.map(|wait| now.time + wait)).min()
    }

    fn run_timers(&mut self) {
        let (now, uptime) = (self.step.time(), self.step.uptime());
        if now + CLOCK_STEP < std::mem::replace(&mut self.last_advance, now) {
            self.areas.all().for_each(|area| self.agenda.set_timer(Timer::Area(area.id.clone()), now));
            self.agenda.touch_everybody();
        }
        while let Some(number) = self.sending.overdue(uptime) {
            self.take_response(number, Response::new(408));
        }
        while let Some(stream) = self.sending.pop_due(uptime) {
            match stream.topic {
                Topic::Alert(series) => self.touch_delivery(stream.client, series),
                // Thousands may be due at once.
                _ => self.agenda.touch_later(stream.client.user),
            }
        }
        self.alerts.forget_old(&mut self.step);
        while let Some(timer) = self.agenda.pop_due(now) {
            match timer {
                Timer::Entity(entity) => self.touch(entity),
                Timer::Area(id) => {
                    self.areas.time_has_come(&id);
                    self.areas.get(&id).cloned().into_iter().for_each(|area| self.touch_area(&area));
                }
            }
        }
    }

    fn move_following_areas(&mut self) {
        while let Some(area) = self.areas.place_next(&self.aliases, self.step.time()) {
            self.touch_area(&area);
        }
    }

    fn find_background_work(&mut self) {
        let mut agenda = std::mem::take(&mut self.agenda);
        agenda.start_sweep(|| {
            let mut everybody: Set<Entity> = self.deliveries.users().cloned().collect();
            for_each_table!(self, |table| everybody.extend(table.entities()));
            everybody.into_iter().collect()
        });
        self.agenda = agenda;
        while self.agenda.background_len() < SLICE
            && let Some(clients) = self.positions.take_stale()
        {
            clients.for_each(|client| self.agenda.touch_later(client.user.clone()));
        }
    }

    /// Gives how many it looked at.
    fn deliver_slice(&mut self, has_room: impl Fn(&Uri) -> bool) -> usize {
        for done in 0..SLICE {
            let Some((client, series)) = self.agenda.next_series(&has_room) else { return done };
            self.deliveries.deliver(
                &mut self.step,
                delivery_view!(self),
                &mut self.sending,
                &client,
                &series,
            );
            self.pass_on_changes();
        }
        SLICE
    }

    /// Gives how many it looked at.
    fn reconcile_slice(&mut self, next: fn(&mut Agenda) -> Option<Entity>) -> usize {
        for done in 0..SLICE {
            let Some(entity) = next(&mut self.agenda) else { return done };
            self.reconcile(&entity);
            self.pass_on_changes();
            self.agenda.finish();
        }
        SLICE
    }

    /// Brings one entity up to date: drops what no longer holds, then sends what is due.
    fn reconcile(&mut self, entity: &Entity) {
        if self.cluster.keeps(entity, self.clients.contacts().of(entity)) {
            self.keep_house(entity);
        }
        let clients = self.clients_of(entity);
        clients.iter().for_each(|(client, _)| self.claim(client));
        self.clients.let_go(&mut self.step, entity);
        self.notices.release_stale_claims(&mut self.step, &self.sending, entity);
        self.area_notices.release_stale_claims(&mut self.step, &self.sending, entity);
        self.doubts.review_own(&mut self.step, &self.cluster, &self.sending, entity);
        for (client, _) in &clients {
            self.reconcile_client(client);
        }
        let Self { directory, clients, publications, affiliations, aliases, groups, .. } = self;
        let view = subscriptions::View { directory, clients, publications, affiliations, aliases, groups };
        self.subscriptions.notify(&mut self.step, view, &self.cluster, &mut self.sending, entity);
    }

    fn reconcile_client(&mut self, client: &Client) {
        let role = self.role(client);
        if role == Role::Serving && !self.cluster.membership().may_overlap {
            for belief in self.doubts.resolve(&mut self.step, &self.cluster, &self.sending, client) {
                self.repeat(client, belief);
            }
        }
        if role.serves() {
            self.judge_position(client, None);
        }
        if role == Role::Bystander || !self.clients.is_reachable(&self.directory, self.step.time(), client) {
            return;
        }
        for series in self.deliveries.series_for(delivery_view!(self), client, self.step.time()) {
            self.agenda.touch_series(client.clone(), series);
        }
        let Self { step, directory, cluster, sending, clients, .. } = self;
        self.notices.send(step, &self.alerts, cluster, sending, client, role);
        if role.serves() {
            let is_bound = clients.is_bound(directory, client);
            self.area_notices.send(step, directory, cluster, sending, client, is_bound);
            if is_bound {
                location::send_configuration(step, directory, clients, sending, client);
            }
        }
    }

    /// Has the client told again of something that it may have been told wrongly.
    fn repeat(&mut self, client: &Client, belief: Belief) {
        let address = client.address.clone();
        match belief {
            Belief::Alert(mut told) => {
                told.address = address;
                self.deliveries.repeat(&mut self.step, &told);
                self.controlling().repeat_own_alert(client, &told.series());
            }
            Belief::Area(mut told) => {
                told.address = address;
                self.area_notices.repeat(&mut self.step, &told);
            }
            Belief::OwnAlert { series, .. } => self.controlling().repeat_own_alert(client, &series),
        }
    }

    /// Each address at which the user has records, with the latest of their stamps.
    fn clients_of(&self, user: &Entity) -> Vec<(Client, Stamp)> {
        let mut found: Vec<(Client, Stamp)> = Vec::new();
        let mut add = |address: &Uri, stamp: Stamp| match found
            .iter_mut()
            .find(|(client, _)| client.address == *address)
        {
            Some((_, latest)) => *latest = stamp.max(*latest),
            None => found.push((user.at(address), stamp)),
        };
        self.clients.contacts().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.clients.bindings().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.affiliations.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.aliases.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.notices.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.area_notices.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.doubts.table().of(user).iter().for_each(|row| add(&row.address, row.stamp()));
        self.deliveries.of(user).for_each(|row| add(&row.address, row.stamp()));
        found
    }

    /// What concerns none of the entity's clients in particular, and so falls to one node.
    fn keep_house(&mut self, entity: &Entity) {
        self.participating().prune(entity);
        for (client, written) in self.clients_of(entity) {
            match self.clients.standing(&self.directory, &client) {
                Standing::Bound => self.clients.note_provisioned(&mut self.step, &self.directory, &client),
                _ if !self.step.may_judge(entity, written) => {}
                Standing::Renumbered(address) => self.renumber(&client, &address),
                Standing::Lapsed if self.has_more_to_hear(&client) => {
                    self.participating().end_holdings(&client)
                }
                Standing::Lapsed | Standing::Gone => {
                    self.participating().end_holdings(&client);
                    self.forget(&client);
                }
            }
        }
        self.pass_on_changes();
        self.controlling().prune(entity);
        self.alerts.prune(&mut self.step, entity);
        self.notices.prune(&mut self.step, entity);
        self.location_queries.prune(&mut self.step, entity);
        self.areas.prune(&mut self.step, &self.directory, &self.aliases, entity);
        self.affiliations.publish_to_remote_groups(
            &mut self.step,
            &self.directory,
            &mut self.sending,
            entity,
        );
        self.pass_on_changes();
    }

    /// Whether a lapsed client may still believe something whose end it must be told.
    fn has_more_to_hear(&mut self, client: &Client) -> bool {
        let (user, address) = (&client.user, Some(&client.address));
        let has_alert = self.alerts.raised_by(user).any(|alert| alert.address.as_ref() == address);
        let has_heard = self.deliveries.of(user).any(|row| row.address == client.address);
        let has_more = self.area_notices.at(client).next().is_some()
            || self.notices.table().of(user).iter().any(|row| row.address == client.address)
            || self.doubts.table().of(user).iter().any(|row| row.address == client.address);
        (has_alert || has_heard || has_more) && !self.clients.is_lost(&mut self.step, client)
    }

    /// The user has a new number, not a new wish: alerts must still reach them.
    fn renumber(&mut self, client: &Client, address: &Uri) {
        self.checkpoint(client);
        let step = &mut self.step;
        self.clients.renumber(step, client, address);
        self.affiliations.renumber(step, client, address);
        self.aliases.renumber(step, client, address);
        self.notices.renumber(step, client, address);
        self.area_notices.renumber(step, client, address);
        self.deliveries.renumber(step, &self.cluster, &self.sending, client, address);
        for belief in self.doubts.forget(step, client) {
            self.repeat(&client.user.at(address), belief);
        }
        self.forget(client);
    }

    /// Drops all that is held for a client that is gone.
    fn forget(&mut self, client: &Client) {
        self.clients.forget(&mut self.step, client);
        self.notices.forget(&mut self.step, client);
        self.area_notices.forget(&mut self.step, client);
        self.deliveries.forget(&mut self.step, &self.cluster, &self.sending, client);
        self.doubts.forget(&mut self.step, client);
        self.positions.remove(client);
    }
}

/// Lets a record share its address with the user's profile, which saves memory.
fn share_address<R: Record>(directory: &Directory, mut update: Update<R>) -> Update<R> {
    if let Update::Put(row) = &mut update
        && let Some(known) = directory.public_id(&row.entity())
        && let Some(address) = row.address_mut().filter(|address| address.as_str() == known.as_str())
    {
        *address = known.clone();
    }
    update
}
