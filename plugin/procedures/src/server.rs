//! Holds the parts, routes each input to one of them, and passes on what that has changed.

use std::time::Duration;

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_rail::Network;
use mcx_wire::{
    Refusal, Response, Service, Time, Uri,
    info::Info,
    location::Fix,
    request::{Kind, Package, Request, Subscribe},
};

use crate::{
    addressing::{Addressing, Wish},
    affiliations::Affiliations,
    agenda::{Agenda, Timer, Work},
    alerts::Alerts,
    alias_bindings::AliasBindings,
    aliases::Aliases,
    area_notices::AreaNotices,
    areas::Areas,
    audience::{Audience, Concerned, Draft, Whereabouts},
    change::{Change, Provisioned, Row},
    clients::{Clients, Originator, Standing},
    cluster::{Cluster, Membership, Role},
    controlling::{Controlling, OrderRow},
    deliveries::{self, Deliveries},
    directory::{Directory, Settings},
    documents::Documents,
    doubts::Doubts,
    effect::{Effect, Position, Ticket},
    explain::{self, Probe, Verdict},
    ground::Ground,
    groups::{GroupMark, Groups},
    inventory::{HeldClient, Inventory},
    location::{self, Inquiry, LocationQueries},
    messages::{BindingRequest, Notification, location_to_pass_on},
    notices::{self, Notices},
    participants::Participants,
    participating::{Participating, Passage, Routed},
    positions::{Positions, Shortcut, Slot},
    publications::Publications,
    recently_told::RecentlyTold,
    recorder::Recorder,
    records::{Alert, Belief, Changed, Client, Entity},
    scheduler::Scheduler,
    self_test::SelfTest,
    sending::{Purpose, Sending, Topic},
    situation::Situation,
    status::{self, Query},
    step::Step,
    strays::{self, Strays},
    subscriptions::{self, SubscribeRequest, Subscriptions},
    table::Origin,
    time::{Now, Stamp},
    tracking::{Sighting, Tracking},
    troubles::Troubles,
    watching::{self, Attempt, RefusedAlert, Watching},
};

/// The most work of each kind that one call of [`Server::advance`] does. The host bounds its turn by
/// time, so this only has to be small.
const SLICE: usize = 32;
/// When the time of day goes back by more than this, timers that have fired are due again.
const CLOCK_STEP: TimeDelta = TimeDelta::seconds(1);

/// One act that changes more records than this, such as a notice to each member of a large group,
/// must not hold up the receipts and the late entry of other groups.
const BULK: usize = 256;

/// How often the next part of the clients is searched for silent ones.
const SWEEP: Duration = Duration::from_millis(250);

/// A response now, or `None` for one that another server's or a client's response will decide.
type Answer = Result<Option<Response>, Refusal>;

/// One node's participating and controlling functions.
#[derive(Debug)]
pub struct Server {
    step: Step,
    directory: Directory,
    documents: Documents,
    cluster: Cluster,
    sending: Sending,
    clients: Clients,
    publications: Publications,
    affiliations: Affiliations,
    aliases: Aliases,
    alias_bindings: AliasBindings,
    groups: Groups,
    alerts: Alerts,
    ground: Ground,
    positions: Positions,
    areas: Areas,
    notices: Notices,
    area_notices: AreaNotices,
    deliveries: Deliveries,
    doubts: Doubts,
    strays: Strays,
    recently_told: RecentlyTold,
    location_queries: LocationQueries,
    subscriptions: Subscriptions,
    participants: Participants,
    recorder: Recorder,
    troubles: Troubles,
    self_test: SelfTest,
    agenda: Agenda,
    /// They wait until the rest of their snapshot has been applied.
    orders: Vec<(Id, OrderRow)>,
    /// A snapshot is being applied, and everybody will be looked at afterwards.
    is_loading: bool,
    /// Ad hoc alerts are looked at again once for all the lines, or groups, of an import.
    have_lines_changed: bool,
    have_groups_changed: bool,
    last_advance: Time,
    next_sweep: Duration,
}

/// Lends parts of the server. It borrows them field by field, which a method cannot do, so the other
/// parts stay free to be changed.
macro_rules! lend {
    ($server:ident, $borrower:ident { changes: [$($changed:ident),*], reads: [$($read:ident),*] $(,)? }) => {
        $borrower { $($changed: &mut $server.$changed,)* $($read: &$server.$read,)* }
    };
}

macro_rules! situation {
    ($server:ident) => {
        lend!(
            $server,
            Situation {
                changes: [],
                reads: [directory, affiliations, aliases, alerts, groups, areas, positions]
            }
        )
    };
}

macro_rules! inventory {
    ($server:ident) => {
        lend!(
            $server,
            Inventory {
                changes: [],
                reads: [
                    clients,
                    publications,
                    affiliations,
                    aliases,
                    alias_bindings,
                    groups,
                    alerts,
                    areas,
                    notices,
                    area_notices,
                    deliveries,
                    doubts,
                    location_queries,
                    subscriptions
                ],
            }
        )
    };
}

macro_rules! delivery_view {
    ($server:ident) => {
        deliveries::View {
            situation: situation!($server),
            clients: &$server.clients,
            notices: &$server.notices,
            cluster: &$server.cluster,
        }
    };
}

macro_rules! subscription_view {
    ($server:ident) => {{
        use subscriptions::View;
        lend!(
            $server,
            View {
                changes: [],
                reads: [
                    directory,
                    documents,
                    clients,
                    publications,
                    affiliations,
                    aliases,
                    alias_bindings,
                    groups
                ]
            }
        )
    }};
}

/// Who may read and change which parts. Nothing else in the crate can reach them.
impl Server {
    fn participating(&mut self) -> Participating<'_> {
        lend!(
            self,
            Participating {
                changes: [step, sending, clients, publications, affiliations, aliases],
                reads: [directory, cluster, alias_bindings],
            }
        )
    }

    fn controlling(&mut self) -> Controlling<'_> {
        lend!(
            self,
            Controlling {
                changes: [
                    step,
                    publications,
                    affiliations,
                    aliases,
                    alias_bindings,
                    groups,
                    alerts,
                    notices,
                    deliveries,
                    recently_told
                ],
                reads: [directory, cluster, clients, positions, areas],
            }
        )
    }

    fn tracking(&mut self) -> Tracking<'_> {
        lend!(
            self,
            Tracking {
                changes: [step, clients, positions, areas, area_notices, agenda],
                reads: [directory, cluster, sending, affiliations, aliases, alerts, groups, deliveries],
            }
        )
    }

    fn scheduler(&mut self) -> Scheduler<'_> {
        let held = inventory!(self);
        let Self { agenda, positions, step, directory, cluster, .. } = self;
        Scheduler { agenda, positions, step, directory, cluster, held, is_loading: self.is_loading }
    }

    fn watching(&mut self) -> Watching<'_> {
        let situation = situation!(self);
        Watching { step: &mut self.step, troubles: &mut self.troubles, clients: &self.clients, situation }
    }

    fn role(&mut self, client: &Client) -> Role {
        self.cluster.role(&mut self.step, client, self.clients.contact(client))
    }
}

/// Starting, and what the host asks.
impl Server {
    /// `seed` makes this run's identifiers differ from those of every other.
    pub fn new(settings: Settings, seed: u64, now: impl Into<Now>) -> Self {
        let now = now.into();
        Self {
            step: Step::new(settings.node.clone(), seed, now),
            cluster: Cluster::new(settings.node.clone()),
            positions: Positions::new(settings.incident_history_s),
            documents: Documents::new(settings.identities.serves_documents),
            directory: Directory::new(settings),
            sending: Sending::default(),
            clients: Clients::default(),
            publications: Publications::default(),
            affiliations: Affiliations::default(),
            aliases: Aliases::default(),
            alias_bindings: AliasBindings::default(),
            groups: Groups::default(),
            alerts: Alerts::default(),
            ground: Ground::default(),
            areas: Areas::default(),
            notices: Notices::default(),
            area_notices: AreaNotices::default(),
            deliveries: Deliveries::default(),
            doubts: Doubts::default(),
            strays: Strays::default(),
            recently_told: RecentlyTold::default(),
            location_queries: LocationQueries::default(),
            subscriptions: Subscriptions::default(),
            participants: Participants::default(),
            recorder: Recorder::default(),
            troubles: Troubles::default(),
            self_test: SelfTest::default(),
            agenda: Agenda::default(),
            orders: Vec::new(),
            is_loading: false,
            have_lines_changed: false,
            have_groups_changed: false,
            last_advance: now.time,
            next_sweep: Duration::ZERO,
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
        std::mem::swap(&mut fresh.self_test, &mut self.self_test);
        std::mem::swap(&mut fresh.strays, &mut self.strays);
        *self = fresh;
    }

    /// Call when the first snapshot has been applied.
    pub fn start(&mut self) {
        self.is_loading = false;
        self.documents.take_concerned();
        self.agenda.touch_everybody();
        self.scheduler().touch_all_that_is_due();
    }

    /// Call after a start with a journal that began at `since`, if there are other nodes. What the last
    /// run sent before it noticed the outage has no doubt, and another node may have contradicted it.
    pub fn repeat_alerts_from_outage(&mut self, since: Stamp) {
        self.deliveries.repeat_delivered_around(&mut self.step, since);
        self.pass_on_changes();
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
        let Self { sending, area_notices, deliveries, doubts, agenda, self_test, .. } = self;
        let (now, parts) = (self.step.time(), delivery_view!(self));
        status::View { now, parts, sending, area_notices, deliveries, doubts, agenda, self_test }
            .answer(query)
    }

    pub fn network(&self) -> &Network {
        self.positions.network()
    }

    pub fn explain(&mut self, probe: &Probe, now: Time) -> Vec<Verdict> {
        self.step.set_now(now.into());
        self.run_timers();
        self.move_following_areas();
        explain::explain(situation!(self), &self.area_notices, probe, now)
    }

    /// The scope that a controller's criteria come to, or what is wrong with them.
    pub fn scope_of(&self, service: Service, criteria: &str, fix: Option<Fix>) -> Result<String, String> {
        let addressing =
            Addressing::new(situation!(self), Wish { service, criteria, fix, serving_cell: None });
        addressing.fault.clone().map_or_else(|| Ok(addressing.text()), Err)
    }

    pub fn whereabouts(&mut self, draft: &Draft, now: Time) -> Whereabouts {
        self.step.set_now(now.into());
        self.move_following_areas();
        Audience::new(situation!(self), &self.clients, draft, now).whereabouts()
    }

    /// Those of `users` whom the alert concerns.
    pub fn audience(&mut self, draft: &Draft, users: &[Id], now: Time) -> Vec<Concerned> {
        for user in users.iter().flat_map(Entity::in_each_service) {
            for contact in self.clients.contacts().of(&user) {
                self.positions.catch_up(&user.at(&contact.address), now);
            }
        }
        let audience = Audience::new(situation!(self), &self.clients, draft, now);
        users.iter().filter_map(|user| audience.judge(user)).collect()
    }
}

/// Requests and responses.
impl Server {
    pub fn handle(&mut self, ticket: Ticket, request: Request, now: impl Into<Now>) {
        self.step.set_now(now.into());
        let (service, attempt) = (request.service, Attempt::of(&request));
        let answer = self.route(ticket, request).unwrap_or_else(|refusal| {
            log::debug!("refused a {service} request: {refusal:?}");
            let explanation = self.step.take_explanation();
            if let Some(refused) = attempt.map(|attempt| attempt.refused(&refusal)) {
                self.watching()
                    .alert_refused(RefusedAlert { reason: explanation.unwrap_or(refused.reason), ..refused });
            }
            Some(self.directory.settings().identities.refuse(service, &refusal))
        });
        self.pass_on_changes();
        if let Some(response) = answer {
            self.step.effect(Effect::Reply(ticket, response));
        }
        // So that a NOTIFY or a receipt is not replaced by that of the next request before it has gone.
        self.reconcile_slice(Agenda::next_urgent);
    }

    /// Records an alert that the host has refused by itself.
    pub fn note_refusal(&mut self, refused: RefusedAlert, now: impl Into<Now>) {
        self.step.set_now(now.into());
        self.watching().alert_refused(refused);
    }

    fn route(&mut self, ticket: Ticket, request: Request) -> Answer {
        let Request { service, mut senders, to_controlling, priority, info, kind } = request;
        let passage = Passage { ticket, service, priority: priority.as_deref() };
        let asserted = senders.first().cloned().ok_or(Refusal::UserUnknown)?;
        let holder = if let Kind::Publish(publish) = &kind { publish.authorised.as_ref() } else { None };
        for sender in senders.iter_mut().filter(|sender| !self.directory.is_peer_function(sender)) {
            let registered =
                self.clients.registered_identity(&self.directory, self.step.time(), service, sender, holder);
            *sender = registered.unwrap_or(sender.clone());
        }
        let peer = senders.iter().find(|sender| self.directory.is_peer_function(sender));
        match (peer, kind) {
            (_, Kind::Register(register)) => Ok(Some(self.participating().register(&register))),
            // Its token says whose it is, so its sender need not be bound.
            (_, Kind::Subscribe(subscribe)) if subscribe.package == Package::XcapDiff => {
                let request = SubscribeRequest {
                    service,
                    subscriber: &asserted,
                    from: None,
                    info: &info,
                    at_controlling: false,
                };
                self.subscribe(request, *subscribe).map(Some)
            }
            (Some(peer), kind) if to_controlling || self.is_for_controlling_by_content(service, &info) => {
                self.route_to_controlling(service, peer, *info, kind).map(Some)
            }
            (None, _) if to_controlling => {
                Err(Refusal::Forbidden("only a peer function may address the controlling function"))
            }
            (Some(peer), kind) => self.route_from_peer(passage, peer, *info, kind),
            (None, Kind::Publish(publish)) if publish.package == Package::PocSettings => {
                self.participating().publish_settings(service, &senders, &info, &publish).map(Some)
            }
            (None, kind) => self.route_from_client(passage, &senders, *info, kind),
        }
    }

    /// Where both functions have one identity, another server's request is for the participating one if it is for or about a user.
    fn is_for_controlling_by_content(&self, service: Service, info: &Info) -> bool {
        let names_user =
            info.request_uri.as_ref().is_some_and(|uri| self.directory.users().find(uri, service).is_some());
        let is_binding = info.binding_ind.is_some();
        self.directory.settings().identities.is_single() && (is_binding || !(names_user || info.is_receipt()))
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
            Kind::AliasBinding(groups) => {
                let from = Originator::vouched_for(&self.directory, service, peer, &info)
                    .ok_or(Refusal::AliasBindingDenied)?;
                self.controlling().decide_binding(&BindingRequest {
                    from: &from,
                    info: &info,
                    groups: &groups,
                })
            }
            _ => Err(Refusal::Forbidden("the controlling function takes no such request")),
        }
    }

    /// A request from another server's function for a user who is served here.
    fn route_from_peer(&mut self, passage: Passage<'_>, peer: &Uri, info: Info, kind: Kind) -> Answer {
        let service = passage.service;
        match kind {
            Kind::Emergency(emergency) => {
                let notification =
                    Notification { service, info: &info, location: location_to_pass_on(service, &emergency) };
                self.participating().terminate(passage, peer, notification).map(|()| None)
            }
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

    fn route_from_client(&mut self, passage: Passage<'_>, senders: &[Uri], info: Info, kind: Kind) -> Answer {
        // A request in a dialog need not name its service.
        let dialog = if let Kind::Subscribe(subscribe) = &kind {
            self.subscriptions.in_dialog(subscribe)
        } else {
            None
        };
        let service = dialog.map_or(passage.service, |subscription| subscription.service);
        let from = self.participating().identify(service, senders, &info)?;
        self.tracking().hear_from(&from.client);
        match kind {
            // TS 24.282 §17.2.4: authorise, use the location, then look at both kinds of area.
            Kind::Report(report) => {
                self.tracking().take_report(&from, &info, &report)?;
                let answers = self.location_queries.answer(&mut self.step, situation!(self), &from, &report);
                self.notices.queue_all(&mut self.step, answers);
                Ok(Some(Response::ok()))
            }
            Kind::LocationRequest { request, targets } => {
                let inquiry = Inquiry {
                    from: &from,
                    request: &request,
                    targets: &targets,
                    alias: info.location_of_functional_alias.as_ref(),
                };
                let messages = self.location_queries.inquire(
                    &mut self.step,
                    situation!(self),
                    &self.clients,
                    &inquiry,
                )?;
                self.notices.queue_all(&mut self.step, messages);
                Ok(Some(Response::ok()))
            }
            Kind::LocationConfiguration => Err(Refusal::LocationConfigurationDenied),
            Kind::Emergency(emergency) => {
                self.tracking().take_emergency(&from, &info, &emergency);
                match self.participating().route_emergency(passage, from, info, emergency)? {
                    Routed::Here(request) => self.controlling().decide_emergency(*request).map(Some),
                    Routed::Away => Ok(None),
                }
            }
            Kind::AffiliationCommand(commands) => {
                self.participating().negotiate_affiliation(passage, &from, &info, &commands).map(|()| None)
            }
            Kind::AliasBinding(groups) => {
                let request = BindingRequest { from: &from, info: &info, groups: &groups };
                let has_gone = self.participating().route_binding(passage, &request)?;
                if has_gone { Ok(None) } else { self.controlling().decide_binding(&request).map(Some) }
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
        self.subscriptions.subscribe(&mut self.step, subscription_view!(self), &request, subscribe)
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
            self.scheduler().touch_stream(stream);
        }
        let step = &mut self.step;
        match transaction.purpose {
            Purpose::Alert(sent) => {
                self.watching().delivery_answered(&sent, &response);
                self.controlling().take_delivery_response(*sent, &response)
            }
            Purpose::SelfTest => self.self_test.handle_response(step, &response),
            Purpose::Area(sent) => self.area_notices.handle_response(step, *sent, &response),
            Purpose::Notice(sent) => self.controlling().take_notice_response(&sent, &response),
            Purpose::Configuration { client, digest } if response.is_success() => {
                self.clients.set_configured(step, &client, digest)
            }
            Purpose::Configuration { .. } => {}
            Purpose::Notify(sent) => self.subscriptions.handle_response(step, *sent, &response),
            Purpose::GroupPublication { user, group, client_ids }
                if client_ids.is_empty()
                    && response.status == 403
                    && !self.aliases.table().of(&user).is_empty() =>
            {
                self.affiliations.rejoin(step, &user, &group)
            }
            Purpose::GroupPublication { user, group, client_ids } => {
                self.affiliations.handle_response(step, &user, &group, &client_ids, &response)
            }
            Purpose::Relay(relay) => {
                if let Some(raised) = relay.affiliates.as_ref().filter(|_| !response.is_success()) {
                    self.watching().relayed_alert_failed(&raised.client, &raised.group, &response);
                }
                self.participating().pass_back(*relay, response)
            }
        }
    }

    /// In place of an outcome: the request's next hop has failed. What is due now is sent at once.
    pub fn abandon(&mut self, number: u64, now: impl Into<Now>) {
        if self.sending.is_superseded(number) {
            // Sending it again would undo the later request. Its sender learns that it may not have arrived.
            return self.handle_outcome(number, Response::new(504), now);
        }
        self.step.set_now(now.into());
        let Some((stream, purpose)) = self.sending.abandon(&mut self.step, number) else { return };
        if let Purpose::Alert(sent) = &purpose {
            self.deliveries.abandon(sent);
        }
        self.strays.keep(number, stream.client.clone(), purpose);
        self.scheduler().touch_stream(stream);
    }

    /// An abandoned request may have reached its client after all. `is_last` says that it will not any more.
    pub fn recheck(&mut self, number: u64, is_last: bool, now: impl Into<Now>) {
        self.step.set_now(now.into());
        let Self { alerts, deliveries, area_notices, .. } = &*self;
        let view = strays::View { alerts, deliveries, area_notices };
        if let Some((client, belief)) = self.strays.outdated(view, number) {
            self.repeat(&client, belief);
        }
        if is_last {
            self.strays.forget(number);
        }
        self.pass_on_changes();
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

    /// Takes a plain report that the host has answered itself, under an [`Effect::Admit`]. It is faster
    /// when given the slot that the sender's last report in this service gave, and not [`Slot::NONE`].
    /// An [`Effect::Admit`] voids the sender's slots.
    pub fn handle_report(
        &mut self,
        slot: Slot,
        service: Service,
        sender: &Uri,
        sighting: Sighting,
        now: impl Into<Now>,
    ) -> Slot {
        self.step.set_now(now.into());
        let Sighting { located, serving_cell } = sighting;
        let device = located.and_then(|located| located.device);
        let shortcut = self.positions.shortcut(slot, service, sender, device, serving_cell);
        if shortcut != Shortcut::None {
            if let Some(located) = located {
                self.tracking().take_fix_by_shortcut(slot, shortcut, located);
                self.pass_on_changes();
            }
            return slot;
        }
        let Some(client) = self.clients.reporter(&self.directory, self.step.time(), service, sender) else {
            return Slot::NONE;
        };
        self.tracking().hear_from(&client);
        self.tracking().take_sighting(&client, sighting);
        self.pass_on_changes();
        self.tracking().open_shortcut(&client)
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
        if let Some(stamp) = change.stamp {
            self.step.observe(stamp);
        }
        let step = &mut self.step;
        let counts = match change.row {
            Row::Alert(id, alert) => self.take_alert(&id, alert.map(|alert| *alert), origin),
            Row::Withdrawal(update) => self.alerts.apply_withdrawal(step, *update, origin),
            Row::GroupState(update) => self.groups.apply(step, *update, origin),
            Row::Contact(update) => self.clients.apply_contact(step, *update, origin),
            Row::Binding(update) => self.clients.apply_binding(step, *update, origin),
            Row::Publication(update) => self.publications.apply(step, *update, origin),
            Row::Affiliation(update) => self.affiliations.apply(step, *update, origin),
            Row::Activation(update) => self.aliases.apply(step, *update, origin),
            Row::AreaState(update) => self.area_notices.apply(step, *update, origin),
            Row::AliasBinding(update) => self.alias_bindings.apply(step, *update, origin),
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
            Row::Ground(user, position) => {
                self.ground.push(user, position.map(|position| *position));
                true
            }
            Row::Position(position) => self.restore_position(&position),
        };
        self.pass_on_changes();
        counts
    }

    fn take_alert(&mut self, id: &Id, alert: Option<Alert>, origin: Origin) -> bool {
        if self.is_loading {
            return self.alerts.apply(&mut self.step, id, alert, origin);
        }
        self.controlling().take_alert(id, alert, origin)
    }

    fn restore_position(&mut self, position: &Position) -> bool {
        let user = Entity::new(&position.user, position.service);
        let Some(contact) = self.clients.contact(&user.at(&position.address)) else { return false };
        let client = user.at(&contact.address);
        let is_newer = self.positions.restore_position(&client, position, self.step.time());
        if is_newer && !self.is_loading {
            self.agenda.touch_later(user);
        }
        is_newer
    }

    fn provision(&mut self, id: &Id, item: Provisioned) {
        match item {
            Provisioned::User(profile) => {
                self.documents.set_user(&self.directory, id, profile.as_ref());
                let mut addresses = self.directory.set_user(id, profile);
                for binding in
                    Entity::in_each_service(id).iter().flat_map(|user| self.clients.bindings().of(user))
                {
                    addresses.extend(binding.associated().iter().chain([&binding.address]).cloned());
                }
                addresses.iter().for_each(|address| self.admit(address));
                if !self.is_loading {
                    Entity::in_each_service(id).iter().for_each(|user| self.positions.doubt_rows(user));
                }
                self.scheduler().touch_user(id);
            }
            Provisioned::Group(group) => {
                self.documents.set_group(&self.directory, id, group.as_ref());
                if self.directory.set_group(id, group) && !self.is_loading {
                    let areas: Vec<_> =
                        self.areas.all().filter(|area| area.group.as_ref() == Some(id)).cloned().collect();
                    areas.iter().for_each(|area| self.scheduler().touch_area(area));
                }
                for group in Entity::in_each_service(id) {
                    self.agenda.touch_all_later(self.affiliations.table().entities_about(group.service, id));
                    self.agenda
                        .touch_all_later(self.alias_bindings.table().entities_about(group.service, id));
                    self.scheduler().touch_group(group);
                }
                self.have_groups_changed = true;
            }
            Provisioned::Member { user, present } => {
                self.documents.set_member(&self.directory, id, &user, present);
                self.directory.set_member(id, &user, present);
                // A member's right to watch the group ends with the membership.
                if !present {
                    Entity::in_each_service(id)
                        .into_iter()
                        .for_each(|group| self.scheduler().touch_if_watched(group));
                }
                self.scheduler().touch_user(&user);
            }
            Provisioned::Alias(alias) => {
                self.documents.set_alias(&self.directory, id);
                self.directory.set_alias(id, alias);
                self.agenda.touch_all_later(self.aliases.waiting_for(id));
                for service in Service::ALL {
                    self.agenda.touch_all_later(self.aliases.table().entities_about(service, id));
                    self.agenda.touch_all_later(self.alias_bindings.table().entities_about(service, id));
                }
                self.scheduler().touch_id(id);
            }
            Provisioned::AliasUser { user, present } => {
                self.documents.set_alias_user(id, &user, present);
                self.directory.set_alias_user(id, &user, present);
                self.scheduler().touch_id(&user);
            }
            Provisioned::Profile(profile) => {
                self.directory.set_profile(id, profile);
                self.agenda.touch_everybody();
            }
            Provisioned::DocumentSettings(settings) => self.documents.set_settings(settings),
            Provisioned::Rule(rule) => self.directory.set_rule(id, rule),
            Provisioned::Amendment(amendment) => {
                self.alerts.amend(id, amendment).iter().for_each(|alert| self.scheduler().touch_alert(alert))
            }
            Provisioned::Line(line) => {
                self.positions.set_line(id, line);
                self.have_lines_changed = true;
            }
            Provisioned::Area(area) => {
                let old = self.areas.set(&self.aliases, self.step.time(), id, area.map(|area| *area));
                for area in old.into_iter().chain(self.areas.get(id).cloned()) {
                    self.areas
                        .followed_by(&self.aliases, &area)
                        .iter()
                        .for_each(|user| self.scheduler().touch_id(user));
                    self.scheduler().touch_area(&area);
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
            self.ground.nodes_have_changed();
        }
        let (has_same_roles, may_overlap) = (new.gives_same_roles(&old), new.may_overlap);
        if may_overlap && !old.may_overlap {
            self.doubts.doubt_all_in_flight(&mut self.step, &self.sending);
        }
        if !may_overlap {
            self.agenda.touch_all_later(self.doubts.table().entities());
        }
        if !has_same_roles {
            self.scheduler().touch_all_that_is_due();
        }
        self.pass_on_changes();
    }
}

/// Passing changes on.
impl Server {
    fn pass_on_changes(&mut self) {
        while let Some(changes) = self.step.take_changes() {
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
            Changed::Entity(entity) => self.scheduler().touch(entity),
            Changed::DueAt(entity, time) => self.agenda.wake_at(entity, time, self.step.time()),
            Changed::Binding { client, associated } => {
                associated.iter().chain([&client.address]).for_each(|address| self.admit(address));
                self.scheduler().touch(client.user);
            }
            Changed::Contact(client) => {
                match self.clients.contact(&client) {
                    Some(contact) => self.positions.restore_contact(&self.step, &client, contact),
                    None => self.positions.remove(&client),
                }
                self.positions.end_shortcuts(&client.user);
                self.scheduler().touch(client.user);
            }
            Changed::SignOfLife(client) => self
                .sending
                .end_back_off(&client)
                .into_iter()
                .for_each(|stream| self.scheduler().touch_stream(stream)),
            Changed::FixesIgnored(client, reason) => self.watching().fixes_ignored(&client, reason),
            Changed::LoggedOff(client) => self.forget(&client),
            Changed::Restarted(client) => self.controlling().confirm_alerts_again(&client),
            Changed::Affiliation { user, group } => {
                self.scheduler().touch_if_watched(Entity::new(&group, user.service));
                self.positions.end_shortcuts(&user);
                self.scheduler().touch(user);
            }
            Changed::Activation { user, alias } => {
                self.scheduler().touch_if_watched(Entity::new(&alias, user.service));
                self.areas
                    .holders_changed(&alias)
                    .into_iter()
                    .for_each(|former| self.scheduler().touch(former));
                self.scheduler().touch_watched_groups_of(&user);
                self.agenda.touch_all_later(self.aliases.waiting_for(&alias));
                // An area may follow the alias, in any service.
                self.scheduler().touch_id(&user.id);
                self.scheduler().touch(user);
            }
            Changed::AliasBinding { user, group } => {
                self.scheduler().touch_if_watched(Entity::new(&group, user.service));
                self.scheduler().touch(user);
            }
            Changed::AliasesLapsed { user, aliases } => {
                self.areas.keep_following(&mut self.step, &user, aliases)
            }
            Changed::AreaState(user) => {
                self.positions.end_shortcuts(&user);
                self.scheduler().touch(user);
            }
            Changed::Anchor { user, lost_aliases } => {
                self.areas.user_moved(&self.aliases, &user.id, lost_aliases);
                self.scheduler().touch(user);
            }
            Changed::GroupState(group) => {
                self.scheduler().touch_withheld(&group);
                self.scheduler().touch_group(group);
            }
            Changed::Alert(alert) => {
                if alert.cancellation.is_some()
                    && let Some(raiser) = alert.raiser()
                {
                    self.positions.end_emergency(&raiser);
                }
                self.scheduler().touch_alert(&alert);
                if self.directory.settings().incident_history_s > 0 {
                    self.recorder.touch(&self.step, &alert);
                }
                if alert.group.is_none() {
                    self.participants.touch(self.step.time(), alert.service, &alert.series());
                }
            }
            Changed::Delivery(_, _) if self.is_loading => {}
            Changed::Delivery(client, series) => self.scheduler().touch_delivery(client, series),
            Changed::Doubt { client, node } => {
                let contact = self.clients.contact(&client).map(|contact| &contact.node);
                let is_for_this_node =
                    node == self.step.node || self.cluster.is_mine(contact, &client.user.id);
                // In an outage every notice makes one, and none can be settled until it is over.
                if is_for_this_node && !self.cluster.membership().may_overlap {
                    self.scheduler().touch(client.user);
                }
            }
            Changed::Belief { client, belief, occasion } => {
                self.doubts.take_belief(
                    &mut self.step,
                    &self.cluster,
                    &self.clients,
                    &client,
                    belief,
                    occasion,
                );
            }
        }
    }

    fn admit(&mut self, address: &Uri) {
        let services = self.clients.admission(&self.directory, self.step.time(), address);
        self.step.effect(Effect::Admit(address.clone(), services));
    }
}

/// Doing what is due.
impl Server {
    /// Does a slice of the work that is due, and says when to call again at the latest.
    pub fn advance(&mut self, now: impl Into<Now>) -> Option<Time> {
        self.advance_within(now.into(), |_| true)
    }

    /// The same for a host that is behind. `has_room` says whether it can take more requests of a kind.
    /// Call again when it has more room.
    pub fn advance_within(&mut self, now: Now, has_room: impl Fn(Work<'_>) -> bool) -> Option<Time> {
        self.step.set_now(now);
        self.run_timers();
        for (id, order) in std::mem::take(&mut self.orders) {
            self.controlling().take_order(&id, order);
        }
        self.controlling().end_withdrawn_alerts();
        self.pass_on_changes();
        self.move_following_areas();
        if std::mem::take(&mut self.have_lines_changed) {
            self.alerts.lines_have_changed().iter().for_each(|alert| self.scheduler().touch_alert(alert));
        }
        self.documents.take_concerned().iter().for_each(|readers| self.scheduler().touch_readers(readers));
        if std::mem::take(&mut self.have_groups_changed) {
            self.scheduler().touch_adhoc_by_group();
        }
        let mut done = self.reconcile_slice(Agenda::next_urgent) + self.take_slice_from_ground();
        if let Some(user) = self.agenda.next_busy() {
            self.reconcile(&user);
            done += 1;
        }
        done += self.deliver_slice(|group| has_room(Work::Alerts(group)));
        if has_room(Work::Background) {
            self.do_chores();
            self.find_background_work();
            done += self.reconcile_slice(Agenda::next_in_background);
        }
        if done > 0 || self.areas.has_unplaced() || (has_room(Work::Background) && self.positions.has_stale())
        {
            return Some(now.time);
        }
        let next_retry =
            self.sending.next_deadline().map(|uptime| now.time + uptime.saturating_sub(now.uptime));
        [
            self.agenda.next_deadline(),
            self.positions.next_look(),
            next_retry,
            self.participants.next_deadline().filter(|_| has_room(Work::Background)),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn run_timers(&mut self) {
        let (now, uptime) = (self.step.time(), self.step.uptime());
        let has_gone_back = now + CLOCK_STEP < self.last_advance;
        self.last_advance = now;
        if has_gone_back {
            self.areas.all().for_each(|area| self.agenda.set_timer(Timer::Area(area.id.clone()), now));
            self.agenda.touch_everybody();
            self.positions.clock_has_gone_back(now);
        }
        while let Some(client) = self.positions.pop_silent(now) {
            if self.areas.has_timed() || !self.alerts.adhoc().is_empty() {
                self.agenda.touch_later(client.user.clone());
            }
        }
        while let Some(number) = self.sending.overdue(uptime) {
            self.take_response(number, Response::new(408));
        }
        while let Some(stream) = self.sending.pop_due(uptime) {
            match stream.topic {
                Topic::Alert(series) => self.scheduler().touch_delivery(stream.client, series),
                // Thousands may be due at once.
                _ => self.agenda.touch_later(stream.client.user),
            }
        }
        self.alerts.forget_old(&mut self.step);
        while let Some(timer) = self.agenda.pop_due(now) {
            match timer {
                Timer::Entity(entity) => self.scheduler().touch(entity),
                Timer::Everybody => self.agenda.touch_everybody(),
                Timer::Area(id) => {
                    self.areas.time_has_come(&id);
                    if let Some(area) = self.areas.get(&id).cloned() {
                        self.scheduler().touch_area(&area);
                    }
                }
            }
        }
    }

    fn move_following_areas(&mut self) {
        while let Some(area) = self.areas.place_next(&self.aliases, self.step.time()) {
            self.scheduler().touch_area(&area);
        }
    }

    /// Gives how many it took.
    fn take_slice_from_ground(&mut self) -> usize {
        for done in 0..SLICE {
            let Some((user, position)) = self.ground.pop() else { return done };
            if !self.tracking().take_from_ground(&user, position) {
                self.ground.leave_to_others(user, position);
            }
            self.pass_on_changes();
        }
        SLICE
    }

    /// What can wait until the host next calls, which it does at least twice a second.
    fn do_chores(&mut self) {
        let lists = self.participants.pop(&mut self.step, delivery_view!(self), &self.deliveries);
        self.notices.queue_all(&mut self.step, lists);
        self.pass_on_changes();
        self.recorder.advance(&mut self.step, &self.alerts, &self.deliveries, &mut self.positions);
        if let Some(settings) = &self.directory.settings().self_test {
            self.self_test.send_if_due(&mut self.step, &mut self.sending, settings);
        }
        if self.next_sweep <= self.step.uptime() {
            self.next_sweep = self.step.uptime() + SWEEP;
            let is_overdue =
                |client: &Client, silence| watching::is_overdue(&self.directory, client, silence);
            for client in self.positions.sweep(self.step.time(), watching::SHORTEST_SILENCE, is_overdue) {
                self.watching().gone_silent(&client);
            }
        }
    }

    fn find_background_work(&mut self) {
        self.agenda.continue_sweep(|part| inventory!(self).everybody_in(part));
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
            if let Some(adhoc) =
                self.alerts.adhoc().iter().find(|adhoc| adhoc.alert.group_uri == series.group)
            {
                self.positions.catch_up(&client, self.step.time());
                if adhoc.alert.group.is_none() {
                    self.participants.touch(self.step.time(), client.user.service, &series);
                }
            }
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
            if inventory!(self).is_busy(&entity) {
                self.agenda.put_off_as_busy();
            } else {
                self.reconcile(&entity);
            }
        }
        SLICE
    }

    /// Brings the entity that the agenda has just given up to date: drops what no longer holds, then sends what is due.
    fn reconcile(&mut self, entity: &Entity) {
        if self.cluster.prunes(entity, self.clients.contacts().of(entity)) {
            self.prune(entity);
        }
        let clients = inventory!(self).clients_of(entity);
        clients.iter().for_each(|held| self.tracking().claim(&held.client));
        self.clients.let_go(&mut self.step, entity);
        self.notices.release_stale_claims(&mut self.step, &self.sending, entity);
        self.area_notices.release_stale_claims(&mut self.step, &self.sending, entity);
        self.doubts.review_own(&mut self.step, &self.cluster, &self.sending, entity);
        for held in &clients {
            self.reconcile_client(&held.client);
        }
        self.subscriptions.notify(
            &mut self.step,
            subscription_view!(self),
            &self.cluster,
            &mut self.sending,
            entity,
        );
        self.pass_on_changes();
        self.agenda.finish();
    }

    fn reconcile_client(&mut self, client: &Client) {
        let role = self.role(client);
        if role == Role::Serving && !self.cluster.membership().may_overlap {
            for belief in self.doubts.resolve(&mut self.step, &self.cluster, &self.sending, client) {
                self.repeat(client, belief);
            }
        }
        if role.serves() {
            self.tracking().judge_position(client, None);
            self.give_aliases_of_areas(client);
        }
        if role == Role::Bystander || !self.clients.is_reachable(&self.directory, self.step.time(), client) {
            return;
        }
        for series in self.deliveries.series_for(&mut self.step, delivery_view!(self), client) {
            self.agenda.touch_series(client.clone(), series);
        }
        let Self { step, directory, cluster, sending, clients, .. } = self;
        self.notices.send(
            step,
            notices::View { directory, alerts: &self.alerts, cluster },
            sending,
            client,
            role,
        );
        if role.serves() {
            let is_bound = clients.is_bound(directory, client);
            self.area_notices.send(step, directory, cluster, sending, client, is_bound);
            if is_bound {
                location::send_configuration(step, directory, clients, sending, client);
            }
        }
    }

    fn give_aliases_of_areas(&mut self, client: &Client) {
        let mut wanted = self.area_notices.aliases_due(&self.areas, client);
        if !wanted.is_empty() && !self.clients.is_bound(&self.directory, client) {
            wanted.clear();
        }
        let known = wanted.first().and_then(|_| self.affiliations.client_id_of(&self.clients, client));
        let client_id = known.as_deref().unwrap_or(client.address.as_str());
        self.aliases.follow_areas(&mut self.step, &self.directory, client, client_id, &wanted);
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

    /// Drops what has expired, or is no longer allowed. One node does that for all of an entity's clients.
    fn prune(&mut self, entity: &Entity) {
        self.participating().prune(entity);
        for HeldClient { client, written } in inventory!(self).clients_of(entity) {
            self.prune_client(&client, written);
        }
        self.pass_on_changes();
        self.controlling().prune(entity);
        self.alias_bindings.prune(&mut self.step, &self.directory, entity);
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

    /// Ends what a client holds if it is no longer bound. `written` is the latest stamp of its records.
    fn prune_client(&mut self, client: &Client, written: Stamp) {
        let standing = self.clients.standing(&self.directory, client);
        if standing == Standing::Bound {
            return self.clients.note_provisioned(&mut self.step, &self.directory, client);
        }
        if !self.step.may_judge(&client.user, written) {
            return;
        }
        if let Standing::Renumbered(address) = &standing {
            return self.renumber(client, address);
        }
        let has_logged_off = standing == Standing::Gone && self.directory.users().of(&client.user).is_some();
        if has_logged_off && self.deliveries.has_just_heard(&mut self.step, client) {
            return;
        }
        if standing == Standing::Unprovisioned {
            self.clients.note_lapse(&mut self.step, client);
        }
        let must_still_be_told = standing != Standing::Gone
            && inventory!(self).has_more_to_hear(client)
            && !self.clients.is_lost(&mut self.step, client);
        self.participating().end_holdings(client);
        if !must_still_be_told {
            self.forget(client);
        }
    }

    /// The user has a new number, not a new wish: alerts must still reach them.
    fn renumber(&mut self, client: &Client, address: &Uri) {
        self.tracking().checkpoint(client);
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
        self.aliases.stop_waiting(client, &[]);
        self.positions.remove(client);
    }
}
