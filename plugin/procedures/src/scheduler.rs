//! Works out whom a change concerns, and puts them on the agenda. To *touch* something is to have it
//! looked at again.

use mcx_model::Id;
use mcx_wire::Service;

use crate::{
    agenda::{Agenda, Timer},
    alerts::Adhoc,
    area_notices,
    areas::Area,
    cluster::Cluster,
    directory::Directory,
    documents::Readers,
    inventory::Inventory,
    positions::Positions,
    records::{Alert, Client, Entity, Filed, Progress, Series, Subscription},
    sending::{Stream, Topic},
    situation::Situation,
    step::Step,
};

/// The parts that it works with, for the time of one change.
pub(crate) struct Scheduler<'a> {
    pub(crate) agenda: &'a mut Agenda,
    pub(crate) positions: &'a mut Positions,
    pub(crate) step: &'a Step,
    pub(crate) directory: &'a Directory,
    pub(crate) cluster: &'a Cluster,
    pub(crate) held: Inventory<'a>,
    /// A snapshot is being applied, and everybody will be looked at afterwards.
    pub(crate) is_loading: bool,
}

impl<'a> Scheduler<'a> {
    fn situation(&self) -> Situation<'_> {
        let Inventory { affiliations, aliases, alerts, groups, areas, .. } = self.held;
        Situation {
            directory: self.directory,
            affiliations,
            aliases,
            alerts,
            groups,
            areas,
            positions: self.positions,
        }
    }

    pub(crate) fn touch(&mut self, entity: Entity) {
        if !self.is_loading {
            self.agenda.touch(entity);
        }
    }

    pub(crate) fn touch_if_watched(&mut self, subject: Entity) {
        if !self.held.subscriptions.table().of(&subject).is_empty() {
            self.touch(subject);
        }
    }

    /// Looks again at whatever is filed under `id`, in every service.
    pub(crate) fn touch_id(&mut self, id: &Id) {
        for entity in Entity::in_each_service(id) {
            if !self.is_loading && self.held.has_any(&entity) {
                self.positions.end_shortcuts(&entity);
                self.agenda.touch_later(entity);
            }
        }
    }

    /// The same for a user, who may have become a member of a group that an ad hoc alert names.
    pub(crate) fn touch_user(&mut self, id: &Id) {
        self.touch_id(id);
        for Adhoc { alert, .. } in self.adhoc_by_group() {
            let user = Entity::new(id, alert.service);
            for address in self.held.clients.bound_addresses(self.directory, &user) {
                self.agenda.touch_series(user.at(&address), alert.series());
            }
        }
    }

    /// Those of `readers` who subscribe to documents.
    pub(crate) fn touch_readers(&mut self, readers: &Readers) {
        let (subscriptions, directory) = (self.held.subscriptions.table(), self.directory);
        if self.is_loading || subscriptions.entity_count() == 0 {
            return;
        }
        let watching = |subject| {
            Service::ALL.into_iter().flat_map(move |service| subscriptions.entities_about(service, subject))
        };
        let subscribes = |user: &Entity| subscriptions.of(user).iter().any(|row| row.documents.is_some());
        let among = |users: &mut dyn Iterator<Item = &Id>| {
            users.flat_map(Entity::in_each_service).filter(subscribes).collect()
        };
        let users: Vec<Entity> = match readers {
            Readers::All => watching(Subscription::ANY_DOCUMENT).collect(),
            Readers::OfGroupDocument(key) => watching(key).collect(),
            Readers::MembersOf(group) => among(&mut directory.listed_members(group)),
            Readers::UsersOfAlias(alias) => among(&mut directory.alias_users(alias)),
        };
        self.agenda.touch_all_later(users.into_iter());
    }

    /// The groups whose dynamic data show the user's aliases, where somebody watches those.
    pub(crate) fn touch_watched_groups_of(&mut self, user: &Entity) {
        for row in self.held.affiliations.table().of(user) {
            self.touch_if_watched(Entity::new(&row.group, user.service));
        }
    }

    /// After a group has changed.
    pub(crate) fn touch_adhoc_by_group(&mut self) {
        self.adhoc_by_group().for_each(|adhoc| self.touch_recipients(&adhoc.alert));
    }

    fn adhoc_by_group(&self) -> impl Iterator<Item = &'a Adhoc> + use<'a> {
        let adhoc = if self.is_loading { &[] } else { self.held.alerts.adhoc() };
        adhoc.iter().filter(|adhoc| adhoc.scope.names_people())
    }

    pub(crate) fn touch_alert(&mut self, alert: &Alert) {
        self.touch_recipients(alert);
        self.touch(alert.entity());
        if let Some(group) = &alert.group {
            self.touch_group(Entity::new(group, alert.service));
        }
    }

    pub(crate) fn touch_stream(&mut self, stream: Stream) {
        let user = stream.client.user.clone();
        let Topic::Alert(series) = stream.topic else { return self.touch(user) };
        // A receipt or a doubt may have waited for it. Nothing else about the user has.
        let has_doubts =
            !self.cluster.membership().may_overlap && !self.held.doubts.table().of(&user).is_empty();
        if has_doubts || self.held.notices.receipts(&stream.client, &series).next().is_some() {
            self.touch(user);
        }
        self.touch_delivery(stream.client, series);
    }

    pub(crate) fn touch_delivery(&mut self, client: Client, series: Series) {
        // A delivery may be all that is left of a client that is gone.
        if !self.held.clients.is_bound(self.directory, &client) {
            self.agenda.touch_later(client.user.clone());
        }
        self.agenda.touch_series(client, series);
    }

    /// Late entry may have waited for the end of a communication.
    pub(crate) fn touch_withheld(&mut self, group: &Entity) {
        if self.is_loading || self.held.groups.is_communicating(group, self.step.time()) {
            return;
        }
        for alert in self.held.alerts.on_group(group) {
            let rows = self.held.deliveries.in_series(alert.service, &alert.series());
            for row in rows.filter(|row| row.state == Progress::Pending) {
                self.agenda.touch_series(row.client(), row.series());
            }
        }
    }

    pub(crate) fn touch_group(&mut self, group: Entity) {
        self.held.areas.asking_about_emergency(&group.id).iter().for_each(|area| self.touch_area(area));
        self.touch(group);
    }

    /// Everybody who is due the alert, or has a delivery in its series.
    fn touch_recipients(&mut self, alert: &Alert) {
        if self.is_loading {
            return;
        }
        let series = alert.series();
        let mut clients: Vec<Client> = Vec::new();
        if alert.is_outstanding()
            && let Some(group) = &alert.group
        {
            clients.extend(self.held.affiliations.clients_in(&Entity::new(group, alert.service)));
        }
        if let Some(adhoc) = self.held.alerts.adhoc().iter().find(|adhoc| adhoc.alert.id == alert.id) {
            clients.extend(self.situation().adhoc_candidates(self.held.clients, alert.service, &adhoc.scope));
        }
        clients.extend(self.held.deliveries.in_series(alert.service, &series).map(|row| row.client()));
        clients.into_iter().for_each(|client| self.agenda.touch_series(client, series.clone()));
    }

    /// Judges again, from their last position, the clients that are in the area or may now be.
    pub(crate) fn touch_area(&mut self, area: &Area) {
        if let Some(time) = area.next_change(self.step.time()) {
            self.agenda.set_timer(Timer::Area(area.id.clone()), time);
        }
        if self.is_loading {
            return;
        }
        for service in Service::ALL {
            self.agenda.touch_all_later(self.held.area_notices.table().entities_about(service, &area.id));
        }
        if let Some(shape) = &area.fence.shape {
            self.positions.mark_stale(shape.cover(), area.fence.lead.range_m());
        }
        self.agenda
            .touch_all_later(self.positions.near_without_fix(&area.fence).map(|client| client.user.clone()));
        for adhoc in self.held.alerts.adhoc().iter().filter(|adhoc| adhoc.scope.names_area(&area.id)) {
            self.touch_recipients(&adhoc.alert);
        }
    }

    /// Puts first everybody to whom an alert, a receipt or an area notice may be due.
    pub(crate) fn touch_all_that_is_due(&mut self) {
        for alert in self.held.alerts.outstanding().cloned().collect::<Vec<_>>() {
            self.touch_alert(&alert);
        }
        for row in self.held.deliveries.users().flat_map(|user| self.held.deliveries.of(user)) {
            self.agenda.touch_series(row.client(), row.series());
        }
        let states = self.held.area_notices.table();
        let crossing = states.entities().filter(|user| states.of(user).iter().any(area_notices::is_due));
        for user in
            self.held.notices.table().entities().chain(self.held.doubts.table().entities()).chain(crossing)
        {
            self.agenda.touch(user);
        }
    }
}
