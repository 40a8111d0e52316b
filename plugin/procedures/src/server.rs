//! The server's inputs and outputs.

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::{
    Identities, Refusal, Response, Service, Time, Uri,
    location::Fix,
    request::{Kind, Request},
};
use serde::{Deserialize, Serialize};

use crate::{
    Change, Cluster, Effect, Event, EventKind, Map, Position, Write,
    agenda::{Agenda, Task},
    bulletin::Bulletins,
    courier::Courier,
    state::{
        Client, Party,
        alerts::Alerts,
        areas::Areas,
        directory::Directory,
        records::Tables,
        table::Record,
        tracks::{Slot, Tracks},
    },
};

/// The most parties that one call of [`Server::advance`] looks at, so that traffic is never paused for long.
const SLICE: usize = 256;

#[derive(Debug, Clone)]
pub struct Settings {
    pub node: Id,
    pub identities: Identities,
    /// Other servers' functions, whose word is taken for who is calling.
    pub peer_functions: Vec<Uri>,
    /// For users whose profile sets no limit of its own.
    pub max_authorizations: u32,
}

/// The host's name for a request that awaits its response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket(pub u64);

#[derive(Serialize)]
struct EventRow<'e> {
    r#type: &'static str,
    time: Time,
    data: &'e Event,
}

/// A response now, or `None` for one that another server's answer will decide.
pub(crate) type Answer = Result<Option<Response>, Refusal>;

/// One node's participating and controlling functions.
///
/// The `now` of successive calls must increase, and be whole microseconds as Postgres stores them.
#[derive(Debug)]
pub struct Server {
    pub(crate) settings: Settings,
    pub(crate) now: Time,
    pub(crate) rng: fastrand::Rng,
    pub(crate) cluster: Cluster,
    pub(crate) bulletins: Bulletins,
    /// Other nodes' clients that have lately affiliated here, and when.
    pub(crate) strays: Map<Client, Time>,
    pub(crate) directory: Directory,
    pub(crate) areas: Areas,
    pub(crate) alerts: Alerts,
    pub(crate) tables: Tables,
    pub(crate) tracks: Tracks,
    pub(crate) agenda: Agenda,
    pub(crate) courier: Courier,
    /// Users with an alias activation that Postgres has yet to rule on, oldest first.
    pub(crate) unsettled: std::collections::VecDeque<Party>,
    pub(crate) effects: Vec<Effect>,
    is_congested: bool,
}

impl Server {
    /// `seed` makes this run's identifiers differ from those of every other.
    pub fn new(settings: Settings, seed: u64, now: Time) -> Self {
        Self {
            settings,
            now,
            rng: fastrand::Rng::with_seed(seed),
            cluster: Cluster::default(),
            bulletins: Bulletins::default(),
            strays: Map::default(),
            directory: Directory::default(),
            areas: Areas::default(),
            alerts: Alerts::default(),
            tables: Tables::default(),
            tracks: Tracks::default(),
            agenda: Agenda::default(),
            courier: Courier::default(),
            unsettled: Default::default(),
            effects: Vec::new(),
            is_congested: false,
        }
    }

    /// Takes a row from Postgres. Apply all of one snapshot before any other call.
    pub fn apply(&mut self, change: Change, now: Time) {
        self.now = now;
        change.apply(self);
    }

    /// Call before the first snapshot is applied, to put off all work until [`start`](Self::start).
    pub fn loading(mut self) -> Self {
        self.agenda.is_loading = true;
        self
    }

    /// Call when the first snapshot has been applied.
    pub fn start(&mut self) {
        self.move_following_areas();
        (self.agenda.is_loading, self.agenda.wants_sweep) = (false, true);
        self.touch_owed();
    }

    pub fn handle(&mut self, ticket: Ticket, request: Request, now: Time) {
        self.now = now;
        let service = request.service;
        match self.dispatch(ticket, request) {
            Ok(None) => {}
            Ok(Some(response)) => self.effects.push(Effect::Reply(ticket, response)),
            Err(refusal) => self.refuse(ticket, service, &refusal),
        }
        self.send_bulletins();
        // What a request owes is stored with it, and is not overtaken by the next request.
        self.work(true, 16 * SLICE);
    }

    fn dispatch(&mut self, ticket: Ticket, request: Request) -> Answer {
        let Request { service, senders, to_controlling, info, kind } = request;
        let peer = senders.iter().find(|sender| self.settings.peer_functions.contains(sender)).cloned();
        match (peer, kind) {
            (_, Kind::Register(register)) => self.register(register).map(Some),
            (_, Kind::Bulletin(text)) => self.take_bulletin(&senders, &text).map(Some),
            (Some(peer), kind) if to_controlling => self.controlling(service, &peer, *info, kind).map(Some),
            (None, _) if to_controlling => {
                Err(Refusal::Forbidden("only a peer function may address the controlling function"))
            }
            (Some(peer), kind) => self.participating_for_peer(ticket, service, &peer, *info, kind),
            (None, kind) => self.participating(ticket, service, &senders, *info, kind),
        }
    }

    pub(crate) fn refuse(&mut self, ticket: Ticket, service: Service, refusal: &Refusal) {
        log::debug!("refused a {service} request: {refusal:?}");
        let response = self.settings.identities.refuse(service, refusal);
        self.effects.push(Effect::Reply(ticket, response));
    }

    /// Takes a plain report that the host has answered itself, under an [`Effect::Admit`].
    pub fn handle_admitted_report(
        &mut self,
        service: Service,
        sender: &Uri,
        fix: Option<Fix>,
        emergency: bool,
        now: Time,
    ) {
        self.handle_report_at(Slot::NONE, service, sender, fix, emergency, now);
    }

    /// The same, but faster when given the slot that the sender's last report in this service gave. An
    /// [`Effect::Admit`] voids the sender's slots.
    pub fn handle_report_at(
        &mut self,
        slot: Slot,
        service: Service,
        sender: &Uri,
        fix: Option<Fix>,
        emergency: bool,
        now: Time,
    ) -> Slot {
        self.now = now;
        if self.take_fix_by_shortcut(slot, service, sender, fix, emergency) {
            return slot;
        }
        let Some(client) = self.reporter(service, sender) else { return Slot::NONE };
        self.take_fix(&client, fix, emergency);
        self.open_shortcut(&client)
    }

    /// Takes the final response to an [`Effect::Send`]; 408 if none came.
    pub fn handle_outcome(&mut self, number: u64, response: Response, now: Time) {
        self.now = now;
        self.land(number, response);
    }

    /// Answers an [`Effect::Settle`].
    pub fn settle(&mut self) {
        if let Some(party) = self.unsettled.pop_front() {
            self.agenda.touch(party);
        }
    }

    /// While the host is behind with effects, [`advance`](Self::advance) does only what is urgent.
    pub fn set_congested(&mut self, is_congested: bool) {
        self.is_congested = is_congested;
    }

    /// Does a slice of the work that is due, and returns when to call again at the latest.
    pub fn advance(&mut self, now: Time) -> Option<Time> {
        self.now = now;
        self.give_up_on_lost_outcomes();
        self.alerts.forget_old(now);
        while let Some(task) = self.agenda.pop_due(now) {
            match task {
                Task::Party(party) => self.agenda.touch(party),
                Task::Area(id) => {
                    self.areas.get(&id).cloned().into_iter().for_each(|area| self.area_changed(&area))
                }
            }
        }
        self.agenda.start_sweep(&self.tables);
        self.move_following_areas();
        while self.agenda.is_short_of_work(SLICE)
            && let Some(clients) = self.tracks.take_stale()
        {
            clients.for_each(|client| self.agenda.touch_later(client.party.clone()));
        }
        self.work(self.is_congested, SLICE);
        self.send_bulletins();
        if self.agenda.has_work(self.is_congested)
            || (self.tracks.has_stale() && !self.is_congested)
            || !self.areas.stale.is_empty()
        {
            return Some(now);
        }
        let deadlines =
            [self.agenda.next_deadline(), self.courier.next_deadline(), self.bulletins.next_deadline()];
        deadlines.into_iter().flatten().min()
    }

    fn work(&mut self, urgent_only: bool, most: usize) {
        self.move_following_areas();
        for _ in 0..most {
            let Some(party) = self.agenda.next(urgent_only) else { break };
            self.reconcile(&party);
        }
        self.agenda.finish();
    }

    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub fn unsaved_positions(&self) -> usize {
        self.tracks.unsaved()
    }

    /// The positions that have changed since the last call.
    pub fn take_positions(&mut self) -> Vec<Position> {
        self.tracks.take_unsaved()
    }

    /// A new identifier. They sort by time.
    pub(crate) fn new_id(&mut self) -> Id {
        Id::from_number(
            u128::from(self.now.timestamp_micros().unsigned_abs()) << 44 | self.rng.u128(..1 << 44),
        )
    }

    pub(crate) fn after(&self, seconds: u32) -> Time {
        self.now + TimeDelta::seconds(seconds.into())
    }

    pub(crate) fn emit(&mut self, kind: EventKind, user: &Party, details: impl FnOnce(&mut Event)) {
        let mut event = Box::new(Event {
            kind,
            time: self.now,
            service: user.service,
            user: user.id.clone(),
            group: None,
            alert: None,
            area: None,
            area_kind: None,
            functional_alias: None,
            latency_s: None,
        });
        details(&mut event);
        let row = EventRow { r#type: kind.name(), time: self.now, data: &event };
        let write = Write::put("events", (*self.new_id()).to_owned(), &row);
        self.effects.extend([Effect::Store(write), Effect::Event(event)]);
    }

    /// Changes a record in memory, and notes what that affects.
    pub(crate) fn set<R: Record>(&mut self, party: &Party, name: &str, row: Option<R>) {
        let old = R::table(&mut self.tables).set(party, name, row.clone());
        if old != row {
            old.iter().chain(&row).for_each(|row| row.react(self));
        }
    }

    /// Stores a record, unless it is there already.
    pub(crate) fn put<R: Record>(&mut self, row: R) {
        let (party, name) = (row.party(), row.name().into_owned());
        if R::table(&mut self.tables).get(&party, &name) != Some(&row) {
            self.effects.push(Effect::Store(Write::put(R::TABLE, party.row_id(&name), &row)));
            self.set(&party, &name, Some(row));
        }
    }

    pub(crate) fn delete<R: Record>(&mut self, row: &R) {
        self.effects.push(Effect::Store(Write { table: R::TABLE.into(), id: row.id(), row: None }));
        self.set::<R>(&row.party(), &row.name(), None);
    }

    /// Deletes the party's records that pass `test`.
    pub(crate) fn delete_where<R: Record>(&mut self, party: &Party, test: impl Fn(&R) -> bool) {
        for row in R::table(&mut self.tables).select(party, test) {
            self.delete(&row);
        }
    }

    /// Stores a record as history, and forgets it.
    pub(crate) fn retire<R: Record>(&mut self, row: &R) {
        self.effects.push(Effect::Store(Write::put(R::TABLE, row.id(), row)));
        self.set::<R>(&row.party(), &row.name(), None);
    }
}
