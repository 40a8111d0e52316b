//! A read-only view of where everybody is and what they hold, by which areas and ad hoc alerts pick their clients.

use mcx_geofence::{Fence, Point, Rails, Subject, Track};
use mcx_rail::Train;
use mcx_wire::{Service, Time, Uri, location::CellId};

use crate::{
    Set,
    affiliations::Affiliations,
    alerts::{Alerts, Belonging, Clause, Scope},
    aliases::Aliases,
    areas::Areas,
    clients::Clients,
    directory::Directory,
    effect::Event,
    groups::Groups,
    positions::{Positions, Tracked},
    records::{Alert, Client, Entity, Status},
};

#[derive(Clone, Copy)]
pub(crate) struct Situation<'a> {
    pub(crate) directory: &'a Directory,
    pub(crate) affiliations: &'a Affiliations,
    pub(crate) aliases: &'a Aliases,
    pub(crate) alerts: &'a Alerts,
    pub(crate) groups: &'a Groups,
    pub(crate) areas: &'a Areas,
    pub(crate) positions: &'a Positions,
}

/// Whether an ad hoc alert is for a client. The sooner, the less.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Pick {
    Yes,
    /// Then, unless a fix comes before.
    Later(Time),
    No,
}

/// A client as criteria see it.
pub(crate) struct Devices<'a> {
    /// The one that was heard last comes first.
    tracks: Vec<(&'a Track, Option<Train<'a>>)>,
    /// Where that one has just come from.
    came_from: Option<Point>,
    serving_cell: Option<CellId>,
    aliases: Vec<Uri>,
    in_emergency: bool,
}

impl Devices<'_> {
    /// One for each device, or one with no position.
    pub(crate) fn subjects(&self) -> Vec<Subject<'_>> {
        let Self { serving_cell, in_emergency, .. } = *self;
        let nowhere = Subject { aliases: &self.aliases, serving_cell, in_emergency, ..Subject::default() };
        let mut subjects = Vec::new();
        for (track, train) in &self.tracks {
            let (rails, came_from) = (
                train.as_ref().map(|train| train as &dyn Rails),
                self.came_from.filter(|_| subjects.is_empty()),
            );
            subjects.push(Subject { track: Some(track), rails, came_from, ..nowhere });
        }
        if subjects.is_empty() { vec![nowhere] } else { subjects }
    }
}

impl<'a> Situation<'a> {
    /// Whether the group has an outstanding alert or an emergency in progress.
    pub(crate) fn has_emergency(&self, group: &Entity) -> bool {
        self.alerts.on_group(group).next().is_some() || self.groups.is_in_emergency(group)
    }

    /// `came_from` is for the device that was heard last.
    pub(crate) fn devices<'s>(&self, client: &'s Client, came_from: Option<Point>) -> Devices<'s>
    where
        'a: 's,
    {
        let positions = self.positions;
        let has_alert = self.alerts.raised_by(&client.user).next().is_some();
        let with_train = |tracked: &'s Tracked| (&tracked.track, tracked.train(positions.network()));
        Devices {
            tracks: positions
                .latest(client)
                .into_iter()
                .chain(positions.others(client))
                .map(with_train)
                .collect(),
            came_from,
            serving_cell: positions.cell_of(client),
            aliases: self.aliases.active(self.directory, &client.user),
            in_emergency: has_alert || positions.devices(client).any(|tracked| tracked.emergency),
        }
    }

    pub(crate) fn places<'s>(&self, service: Service, clause: &'s Clause) -> Vec<&'s Fence>
    where
        'a: 's,
    {
        let areas = clause.areas.iter().filter_map(|id| self.areas.get(id));
        let areas = areas.filter(|area| area.services.contains(service));
        areas.map(|area| &area.fence).chain(clause.fences(self.positions.network())).collect()
    }

    /// Adds where the client is, and the alias that its user holds.
    pub(crate) fn describe(&self, event: &mut Event, client: &Client, now: Time) {
        self.positions.latest(client).into_iter().for_each(|tracked| event.set_fix(tracked.track.fix()));
        self.positions
            .whereabouts(client, now)
            .into_iter()
            .for_each(|found| event.set_place(&found.place, found.is_estimate));
        let held = self.aliases.table().of(&client.user);
        event.functional_alias = held.first().map(|row| row.functional_alias.clone());
    }

    pub(crate) fn group(&self, named: &Belonging, service: Service) -> Option<Entity> {
        let groups = self.directory.groups();
        match groups.get(&named.group, service) {
            Some(_) => Some(Entity { id: named.group.parse().ok()?, service }),
            None => groups.find(&named.group.parse().ok()?, service).map(|(group, _)| group),
        }
    }

    fn belongs(&self, client: &Client, named: &Belonging) -> bool {
        let Some(group) = self.group(named, client.user.service) else { return false };
        match named.must_be_affiliated {
            true => self
                .affiliations
                .at(client)
                .any(|row| row.group == group.id && row.status == Status::Affiliated),
            false => self.directory.is_member(&client.user, &group.id),
        }
    }

    /// The bound clients that an ad hoc alert may be for, now or soon, and perhaps others.
    pub(crate) fn adhoc_candidates(&self, clients: &Clients, service: Service, scope: &Scope) -> Vec<Client> {
        let mut users: Vec<Entity> =
            scope.clauses.iter().flat_map(|clause| self.candidates_by(service, clause)).collect();
        let mut seen = Set::default();
        users.retain(|user| user.service == service && seen.insert(user.id.clone()));
        let bound = |user: &Entity| -> Vec<Client> {
            clients.bound_addresses(self.directory, user).iter().map(|address| user.at(address)).collect()
        };
        users.iter().flat_map(bound).collect()
    }

    fn candidates_by(&self, service: Service, clause: &Clause) -> Vec<Entity> {
        if !clause.users.is_empty() {
            return clause.users.iter().map(|id| Entity::new(id, service)).collect();
        }
        if clause.has_place() {
            let places = self.places(service, clause).into_iter();
            let near = places.flat_map(|fence| self.positions.near(fence, clause.margin_m));
            return near.map(|client| client.user.clone()).collect();
        }
        if clause.groups.is_empty() {
            let has_alias = |user: &Entity| {
                let subject =
                    Subject { aliases: &self.aliases.active(self.directory, user), ..Subject::default() };
                clause.criteria.lasting_misses(&subject).next().is_none()
            };
            return self.aliases.table().entities().filter(has_alias).collect();
        }
        let mut users = Vec::new();
        for (named, group) in
            clause.groups.iter().filter_map(|named| Some((named, self.group(named, service)?)))
        {
            match named.must_be_affiliated {
                true => users.extend(self.affiliations.clients_in(&group).map(|client| client.user)),
                false => users
                    .extend(self.directory.members(&group).into_iter().map(|id| Entity::new(id, service))),
            }
        }
        users
    }

    pub(crate) fn pick(
        &self,
        alert: &Alert,
        scope: &Scope,
        client: &Client,
        was_in: bool,
        now: Time,
    ) -> Pick {
        if client.user.service != alert.service || client.user.id == alert.originator {
            return Pick::No;
        }
        scope.clauses.iter().map(|clause| self.pick_by(clause, client, was_in, now)).min().unwrap_or(Pick::No)
    }

    fn is_named(&self, clause: &Clause, client: &Client) -> bool {
        (clause.users.is_empty() || clause.users.contains(&client.user.id))
            && (clause.groups.is_empty() || clause.groups.iter().any(|named| self.belongs(client, named)))
    }

    /// Whether the client would be picked if it were in the right place.
    pub(crate) fn passes_filters(&self, clause: &Clause, client: &Client) -> bool {
        let has_alias = |subject: &Subject<'_>| clause.criteria.lasting_misses(subject).next().is_none();
        self.is_named(clause, client) && self.devices(client, None).subjects().iter().any(has_alias)
    }

    /// As for an area, speed and heading gate the entry only, and leaving takes a margin.
    pub(crate) fn pick_by(&self, clause: &Clause, client: &Client, was_in: bool, now: Time) -> Pick {
        if !self.is_named(clause, client) {
            return Pick::No;
        }
        let (devices, places) = (self.devices(client, None), self.places(client.user.service, clause));
        let mut subjects = devices.subjects();
        subjects.retain(|subject| {
            clause.criteria.lasting_misses(subject).next().is_none()
                && (was_in || clause.criteria.entry_misses(subject, None).next().is_none())
        });
        let is_in_place = |subject: &Subject<'_>| {
            let is_in = |fence: &&Fence| {
                fence.assess(subject, was_in.then(|| fence.furthest_stay()), now).is_some()
                    || (clause.margin_m > 0.0 && fence.is_within(subject, clause.margin_m, was_in, now))
            };
            !clause.has_place() || places.iter().any(is_in)
        };
        if subjects.iter().any(is_in_place) {
            return Pick::Yes;
        }
        let entries = subjects
            .iter()
            .flat_map(|subject| places.iter().filter_map(|fence| fence.next_entry(subject, now)));
        entries.min().map_or(Pick::No, Pick::Later)
    }
}
