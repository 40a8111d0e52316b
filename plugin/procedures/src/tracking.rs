//! What follows from a location report: the client's track moves, the client becomes this node's,
//! and the areas and ad hoc alerts are asked whether it is now theirs (TS 24.282 §17.2.4).

use mcx_geofence::{Outcome, Point, Rails, Subject, is_usable};
use mcx_model::{Id, Permission};
use mcx_wire::{
    Refusal,
    info::Info,
    location::{CellId, Report},
    request::Emergency,
};

use crate::{
    affiliations::Affiliations,
    agenda::Agenda,
    alerts::Alerts,
    aliases::Aliases,
    area_notices::{self, AreaNotices},
    areas::Areas,
    clients::{Clients, Originator},
    cluster::{Cluster, Role},
    deliveries::Deliveries,
    directory::Directory,
    ground::GroundPosition,
    groups::Groups,
    positions::{Located, Moved, Positions, Shortcut, Slot, why_ignored},
    records::{Changed, Client, Device, Entity, Progress},
    sending::Sending,
    situation::Situation,
    step::Step,
};

/// What a report says of where its sender is.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Sighting {
    pub located: Option<Located>,
    pub serving_cell: Option<CellId>,
}

impl Sighting {
    pub fn of(report: &Report, info: &Info) -> Self {
        let device = info.client_id.as_deref().map(Device::of);
        let located = report.fix.map(|fix| Located { fix, emergency: report.emergency, device });
        Self { located, serving_cell: report.serving_cell }
    }
}

/// The parts that it works with, for the time of one report.
pub(crate) struct Tracking<'a> {
    pub(crate) step: &'a mut Step,
    pub(crate) clients: &'a mut Clients,
    pub(crate) positions: &'a mut Positions,
    pub(crate) areas: &'a mut Areas,
    pub(crate) area_notices: &'a mut AreaNotices,
    pub(crate) agenda: &'a mut Agenda,
    pub(crate) directory: &'a Directory,
    pub(crate) cluster: &'a Cluster,
    pub(crate) sending: &'a Sending,
    pub(crate) affiliations: &'a Affiliations,
    pub(crate) aliases: &'a Aliases,
    pub(crate) alerts: &'a Alerts,
    pub(crate) groups: &'a Groups,
    pub(crate) deliveries: &'a Deliveries,
}

impl Tracking<'_> {
    /// Most reports touch nothing but their own track and the index of areas.
    pub(crate) fn take_fix_by_shortcut(&mut self, slot: Slot, shortcut: Shortcut, located: Located) {
        let Some(moved) = self.positions.advance_at(self.step, slot, located) else { return };
        let Some(tracked) = self.positions.at(slot) else { return };
        let train = tracked.train(self.positions.network());
        let place = Subject {
            track: Some(&tracked.track),
            rails: train.as_ref().map(|train| train as &dyn Rails),
            came_from: moved.from,
            serving_cell: self.areas.has_cells().then(|| self.positions.cell_of(&tracked.client)).flatten(),
            ..Subject::default()
        };
        let concerns_nothing = shortcut == Shortcut::Clear
            && self.alerts.adhoc().is_empty()
            && self.areas.near(&place, self.step.time()).next().is_none();
        if !concerns_nothing || moved.needs_checkpoint {
            self.judge_move(&tracked.client.clone(), moved);
        }
    }

    /// Notes what the client's next report may leave out, and gives the slot for that report to name.
    pub(crate) fn open_shortcut(&mut self, client: &Client) -> Slot {
        let shortcut = self.shortcut_for(client);
        self.positions.open_shortcut(client, shortcut)
    }

    fn shortcut_for(&mut self, client: &Client) -> Shortcut {
        let is_own = self.is_own(client) && self.role(client) == Role::Serving;
        if !is_own
            || self.sending.has_failed(client)
            || self.affiliations.devices(self.clients, client).len() > 1
        {
            return Shortcut::None;
        }
        let is_clear = self.area_notices.at(client).next().is_none()
            && !self.areas.is_followed(self.aliases, &client.user.id);
        if is_clear { Shortcut::Clear } else { Shortcut::Known }
    }

    pub(crate) fn hear_from(&mut self, client: &Client) {
        self.step.report(Changed::SignOfLife(client.clone()));
        if self.is_own(client) {
            return;
        }
        let is_anything_due = self.area_notices.at(client).any(area_notices::is_due)
            || self.deliveries.of(&client.user).any(|row| row.state != Progress::Delivered);
        if self.clients.contact(client).is_none() {
            let is_in_use = is_anything_due || self.affiliations.at(client).next().is_some();
            self.clients.meet(self.step, self.directory, self.cluster, client, is_in_use);
        } else if is_anything_due {
            self.clients.pass_on_sign_of_life(self.step, client);
        }
    }

    /// The position in an alert or a cancellation counts as a report, unless the request is a late copy.
    pub(crate) fn take_emergency(&mut self, from: &Originator, info: &Info, emergency: &Emergency) {
        let is_copy = self.alerts.made_by(from.user(), &emergency.fingerprint).is_some();
        if !is_copy && let Some(report) = &emergency.location {
            // The alert counts even from a user who may not report.
            let _ = self.take_report(from, info, report);
        }
    }

    pub(crate) fn take_report(
        &mut self,
        from: &Originator,
        info: &Info,
        report: &Report,
    ) -> Result<(), Refusal> {
        if !from.profile.may(Permission::ReportLocation) {
            return Err(Refusal::NotAuthorised);
        }
        self.take_sighting(&from.client, Sighting::of(report, info));
        Ok(())
    }

    pub(crate) fn take_sighting(&mut self, client: &Client, sighting: Sighting) {
        if sighting.located.is_some_and(|located| !is_usable(&located.fix)) {
            self.step.report(Changed::FixesIgnored(client.clone(), why_ignored(Outcome::Unusable)));
        }
        let is_news = |located: &Located| {
            is_usable(&located.fix) && !self.positions.is_frozen(client, &located.fix, self.step.time())
        };
        let Some(located) = sighting.located.filter(is_news) else {
            return sighting.serving_cell.into_iter().for_each(|cell| self.take_cell_alone(client, cell));
        };
        let devices = self.affiliations.devices(self.clients, client).len();
        // The cell that comes with an old fix is old too.
        let Some(moved) = self.positions.advance(self.step, client, located, devices) else { return };
        sighting.serving_cell.into_iter().for_each(|cell| self.positions.set_cell(client, cell));
        // If another node had the client, that one has judged the way here.
        let from = if self.is_own(client) { moved.from } else { None };
        self.claim(client);
        if self.role(client).serves() {
            self.judge_move(client, Moved { from, ..moved });
        }
    }

    fn judge_move(&mut self, client: &Client, moved: Moved) {
        self.judge_position(client, moved.from);
        if moved.needs_checkpoint {
            self.checkpoint(client);
        }
    }

    fn take_cell_alone(&mut self, client: &Client, cell: CellId) {
        self.positions.set_cell(client, cell);
        if !self.areas.has_cells() {
            return;
        }
        if !self.is_own(client) {
            let now = self.step.stamp();
            self.clients.take_over(self.step, self.cluster, client, now);
        }
        if self.role(client).serves() {
            self.judge_position(client, None);
        }
    }

    /// Moves each client of the user that a node has met. If there is none, one node meets the user's
    /// first. Says false if that falls to another node.
    pub(crate) fn take_from_ground(&mut self, user: &Id, position: GroundPosition) -> bool {
        let mut bound = Vec::new();
        for user in Entity::in_each_service(user) {
            bound.extend(
                self.clients.bound_addresses(self.directory, &user).iter().map(|address| user.at(address)),
            );
        }
        if let Some(first) =
            bound.first().filter(|_| bound.iter().all(|client| self.clients.contact(client).is_none()))
        {
            if !self.cluster.is_mine(None, user) {
                return false;
            }
            self.clients.meet(self.step, self.directory, self.cluster, first, false);
        }
        bound.retain(|client| self.clients.contact(client).is_some());
        for client in &bound {
            let (serves, now) = (self.role(client).serves(), self.step.time());
            let moved = self.positions.take_from_ground(
                client,
                position.fix,
                position.received_at.min(now),
                now,
                serves,
            );
            if let Some(moved) = moved.filter(|_| serves) {
                self.judge_position(client, moved.from);
            }
        }
        true
    }

    /// Makes the client this node's, if this node has taken its latest report.
    pub(crate) fn claim(&mut self, client: &Client) {
        let Some(contact) = self.clients.contact(client) else { return };
        if contact.node == self.step.node {
            return;
        }
        let Some(reported) = self.positions.taken_at(client) else { return };
        let is_the_latest = contact.taken_at.is_none_or(|theirs| theirs < reported);
        if is_the_latest {
            self.clients.take_over(self.step, self.cluster, client, reported);
            self.checkpoint(client);
        }
    }

    pub(crate) fn judge_position(&mut self, client: &Client, came_from: Option<Point>) {
        let known = || self.affiliations.devices(self.clients, client).into_iter().map(Device::of).collect();
        let has_dropped_one = self.positions.drop_silent_devices(self.step, client, known);
        self.positions.catch_up(client, self.step.time());
        self.record_cell(client);
        self.areas.follow(self.step, self.aliases, self.positions, client);
        let started = self.clients.started(client);
        let Self { directory, affiliations, aliases, alerts, groups, .. } = *self;
        let situation = Situation {
            directory,
            affiliations,
            aliases,
            alerts,
            groups,
            areas: self.areas,
            positions: self.positions,
        };
        let has_crossed = self.area_notices.judge(self.step, situation, client, came_from, started);
        let adhoc = self.deliveries.adhoc_changes(self.step, situation, client);
        // A row of `positions` holds one device only.
        let has_several = self.positions.others(client).next().is_some();
        if has_crossed || has_several || has_dropped_one || !adhoc.is_empty() {
            self.checkpoint(client);
        }
        adhoc.into_iter().for_each(|series| self.agenda.touch_series(client.clone(), series));
    }

    /// Trains change cells all the time, so they are stored only where some area asks about them.
    fn record_cell(&mut self, client: &Client) {
        if let Some(cell) = self.positions.cell_of(client) {
            self.clients.set_cell(self.step, client, self.areas.has_cells().then_some(cell));
        }
    }

    pub(crate) fn checkpoint(&mut self, client: &Client) {
        if let Some(checkpoint) = self.positions.checkpoint(client) {
            self.clients.set_checkpoint(self.step, client, checkpoint);
        }
    }

    fn is_own(&self, client: &Client) -> bool {
        self.clients.contact(client).is_some_and(|contact| contact.node == self.step.node)
    }

    fn role(&mut self, client: &Client) -> Role {
        self.cluster.role(self.step, client, self.clients.contact(client))
    }
}
