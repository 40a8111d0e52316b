//! What follows from a location report: the client's track moves, the client becomes this node's,
//! and the areas and ad hoc alerts are asked whether it is now theirs (TS 24.282 §17.2.4).

use mcx_geofence::{Point, Subject};
use mcx_model::Permission;
use mcx_wire::{Refusal, info::Info, location::Report, request::Emergency};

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
    groups::Groups,
    positions::{Located, Positions, Shortcut, Slot},
    records::{Changed, Client, Device, Progress},
    sending::Sending,
    situation::Situation,
    step::Step,
};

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
        let place = Subject { track: Some(&tracked.track), came_from: moved.from, ..Subject::default() };
        let concerns_nothing = shortcut == Shortcut::Clear
            && self.alerts.adhoc().is_empty()
            && self.areas.near(&place).next().is_none();
        if !concerns_nothing {
            self.judge_position(&tracked.client.clone(), moved.from);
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
        if let Some(fix) = report.fix {
            let device = info.client_id.as_deref().map(Device::of);
            self.take_fix(&from.client, Located { fix, emergency: report.emergency, device });
        }
        Ok(())
    }

    pub(crate) fn take_fix(&mut self, client: &Client, located: Located) {
        let devices = self.affiliations.devices(self.clients, client).len();
        let Some(moved) = self.positions.advance(self.step, client, located, devices) else { return };
        // If another node had the client, that one has judged the way here.
        let came_from = if self.is_own(client) { moved.from } else { None };
        self.claim(client);
        if self.role(client).serves() {
            self.judge_position(client, came_from);
        }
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
        self.areas.follow(self.step, self.aliases, self.positions, client);
        let started = self.clients.started(client);
        let Self { directory, aliases, alerts, groups, .. } = *self;
        let situation =
            Situation { directory, aliases, alerts, groups, areas: self.areas, positions: self.positions };
        let has_crossed = self.area_notices.judge(self.step, situation, client, came_from, started);
        let adhoc = self.deliveries.adhoc_changes(situation, client, self.step.time());
        // A row of `positions` holds one device only.
        let has_several = self.positions.others(client).next().is_some();
        if has_crossed || has_several || has_dropped_one || !adhoc.is_empty() {
            self.checkpoint(client);
        }
        adhoc.into_iter().for_each(|series| self.agenda.touch_series(client.clone(), series));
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
