//! Entry into and exit from emergency alert areas (§6.3.2.4.1; TS 24.282 §6.3.7.1.6) and group
//! geographic areas (§6.3.2.4.2; TS 24.282 §6.3.7.1.7).

use std::sync::Arc;

use mcx_geofence::{Miss, Point, Shape, Subject};
use mcx_model::{AreaKind, Compatibility, Follow, Id};
use mcx_wire::{
    Outgoing, Response, Service, Uri,
    info::{Info, Release},
};

use crate::{
    EventKind, Server,
    agenda::Task,
    courier::Purpose,
    state::{
        Client, Party,
        areas::Area,
        records::{Anchor, AreaState, Checkpoint, Contact, Visit},
        table::{Filed, Record},
    },
};

impl Server {
    /// The client as area criteria see it. `aliases` must be the user's active ones.
    pub(crate) fn subject<'s>(&'s self, client: &Client, aliases: &'s [Uri]) -> Subject<'s> {
        let tracked = self.tracks.get(client);
        let in_emergency = tracked.is_some_and(|tracked| tracked.emergency)
            || self.alerts.raised_by(&client.party).next().is_some();
        Subject { track: tracked.map(|tracked| &tracked.track), aliases, in_emergency, ..Subject::default() }
    }

    /// Why the area is not for this user at all, if it is not.
    pub(crate) fn exclusion(&self, area: &Area, party: &Party) -> Option<Miss> {
        // The train that an alert area surrounds needs no warning of itself.
        let is_its_center = area.kind == AreaKind::EmergencyAlert
            && area
                .follow
                .as_ref()
                .is_some_and(|(target, _)| self.follow_targets(&party.id).contains(target));
        if !area.services.contains(party.service) {
            Some(Miss::Services)
        } else if area.group.as_ref().is_some_and(|group| !self.directory.is_member(party, group)) {
            Some(Miss::Membership)
        } else {
            is_its_center.then_some(Miss::Followed)
        }
    }

    /// Works out the wanted state of the client for every area that it is near or was in.
    pub(crate) fn judge_position(&mut self, client: &Client, came_from: Option<Point>) {
        if self.areas.follows_anybody() {
            self.update_anchor(client);
        }
        let party = &client.party;
        let before: Vec<&AreaState> = self
            .tables
            .area_states
            .of(party)
            .iter()
            .filter(|state| state.address == client.address)
            .collect();
        let place = Subject {
            track: self.tracks.get(client).map(|tracked| &tracked.track),
            came_from,
            ..Subject::default()
        };
        let visited = before.iter().flat_map(|state| &state.visits).map(|visit| &visit.area);
        let mut candidates: Vec<&Id> = self.areas.near(&place).chain(visited).collect();
        if candidates.is_empty() {
            return;
        }
        candidates.sort_unstable();
        candidates.dedup();

        let aliases = self.active_aliases(party);
        let subject = Subject { came_from, ..self.subject(client, &aliases) };
        let mut after: Vec<AreaState> =
            before.iter().map(|&state| AreaState { visits: Vec::new(), ..state.clone() }).collect();
        for area in candidates
            .into_iter()
            .filter_map(|id| self.areas.get(id))
            .filter(|area| area.kind != AreaKind::AdHoc && self.exclusion(area, party).is_none())
        {
            let group = area.group.as_ref().map(|group| Party::new(group, party.service));
            let group_uri =
                group.as_ref().and_then(|group| self.directory.groups.of(group)).map(|group| &group.group_id);
            let at = after
                .iter()
                .position(|state| state.kind == area.kind && state.group_uri.as_ref() == group_uri);
            let was = at.and_then(|at| before.get(at));
            let asks = area.fence.criteria.group_in_emergency.is_some();
            let subject = Subject {
                told: was.is_some_and(|state| state.acknowledged),
                group_in_emergency: asks && group.is_some_and(|group| self.has_emergency(&group)),
                ..subject
            };
            let stayed = was
                .and_then(|state| state.visits.iter().find(|visit| visit.area == area.id))
                .map(|visit| visit.stay);
            let Some(stay) = area.fence.assess(&subject, stayed, self.now) else { continue };
            let at = at.unwrap_or_else(|| {
                after.push(AreaState::outside(client, area, group_uri));
                after.len() - 1
            });
            after[at].visits.push(Visit { area: area.id.clone(), stay });
        }

        let deadline = after
            .iter()
            .flat_map(|state| &state.visits)
            .filter_map(|visit| visit.stay.deadline())
            .filter(|&time| time > self.now)
            .min();
        let changed: Vec<AreaState> = after.into_iter().filter(|state| !before.contains(&state)).collect();
        if let Some(deadline) = deadline {
            self.agenda.wake(Task::Party(party.clone()), deadline);
        }
        if !changed.is_empty() {
            self.checkpoint(client);
        }
        changed.into_iter().for_each(|state| self.save_area_state(state));
    }

    fn checkpoint(&mut self, client: &Client) {
        if let Some((contact, tracked)) = self.contact(client).zip(self.tracks.get(client)) {
            let checkpoint = Checkpoint { fix: *tracked.track.fix(), received: tracked.track.received() };
            self.put(Contact { checkpoint: Some(Box::new(checkpoint)), ..contact.clone() });
        }
    }

    /// Stores a state, or drops it if it says nothing.
    pub(crate) fn save_area_state(&mut self, state: AreaState) {
        let party = state.party();
        let was_inside =
            self.tables.area_states.get(&party, &state.name()).and_then(AreaState::inside).cloned();
        let change = match (was_inside, state.inside()) {
            (None, Some(area)) => Some((EventKind::AreaEntered, area.clone())),
            (Some(area), None) => Some((EventKind::AreaLeft, area)),
            _ => None,
        };
        if let Some((kind, area)) = change {
            self.emit(kind, &party, |event| {
                (event.area, event.area_kind, event.group) =
                    (Some(area), Some(state.kind), state.group.clone())
            });
        }
        if state.visits.is_empty() && !state.is_owed() && state.sender.is_none() {
            self.delete(&state)
        } else {
            self.put(state)
        }
    }

    /// Exits go before entries, a group area before an alert area, and one at a time for each group.
    pub(crate) fn send_area_notices(&mut self, client: &Client) {
        let party = &client.party;
        let states = self.tables.area_states.of(party).iter().filter(|state| state.address == client.address);
        let mut owed: Vec<AreaState> = states.filter(|state| state.is_owed()).cloned().collect();
        owed.sort_by_key(|state| (state.inside().is_some(), state.kind));
        for state in owed {
            let (name, inside) = (state.name().into_owned(), state.inside().is_some());
            let is_held = self.tables.area_states.of(party).iter().any(|other| {
                (other.address == state.address && other.group_uri == state.group_uri)
                    && (self.is_peer(other.sender.as_ref()) || self.courier.is_busy(party, &other.name()))
            });
            if self.may_send(party, &name, inside.into())
                && !is_held
                && let Some(request) = self.area_notice(&state, inside)
            {
                // Stored before it is sent, so that a crash leaves the doubt on record.
                let was_unsure = state.unsure;
                self.put(AreaState { unsure: true, sender: Some(self.settings.node.clone()), ..state });
                self.send(
                    party,
                    name.clone(),
                    inside.into(),
                    Purpose::Area { name, inside, was_unsure },
                    request,
                );
            }
        }
    }

    fn area_notice(&self, state: &AreaState, inside: bool) -> Option<Outgoing> {
        let user = self.directory.users.of(&state.party())?;
        let dedicated = || {
            Some(
                self.directory
                    .groups
                    .get(user.dedicated_alert_group.as_ref()?, state.service)?
                    .group_id
                    .clone(),
            )
        };
        let info = Info {
            associated_group_id: state.group_uri.clone().or_else(dedicated),
            emergency_alert_area_ind: (state.kind == AreaKind::EmergencyAlert).then_some(inside),
            group_geo_area_ind: (state.kind == AreaKind::Group).then_some(inside),
            ..Info::to(&user.mc_id)
        };
        let release =
            if user.needs(Compatibility::PlainAssociatedGroupId) { Release::Rel17 } else { Release::Current };
        let body = info.body_for(state.service, release);
        Some(Outgoing::from_function(
            "MESSAGE",
            state.service,
            &self.settings.identities.participating,
            &state.address,
            body,
        ))
    }

    /// Only a 2xx is recorded as received. Silence may hide one, whereas a refusal does not.
    pub(crate) fn area_notice_landed(
        &mut self,
        party: &Party,
        name: &str,
        inside: bool,
        was_unsure: bool,
        response: &Response,
    ) {
        let Some(state) = self.tables.area_states.get(party, name).cloned() else { return };
        let (acknowledged, unsure) = match response.status {
            200..300 => (inside, false),
            408 | 504 => (state.acknowledged, true),
            _ => (state.acknowledged, was_unsure),
        };
        self.save_area_state(AreaState { acknowledged, unsure, sender: None, ..state });
    }

    pub(crate) fn set_area(&mut self, id: &Id, area: Option<Area>) {
        let target = area.as_ref().and_then(|area| area.follow.clone()).map(|(target, _)| target);
        // A following area keeps its place through an edit, so that nobody is told to leave it.
        let area = area.map(|area| self.placed(area));
        let old = self.areas.set(id, area);
        let was_following = old.as_ref().and_then(|old| old.follow.clone()).map(|(target, _)| target);
        for user in target
            .iter()
            .chain(&was_following)
            .flat_map(|target| self.followed_users(target))
            .collect::<Vec<_>>()
        {
            self.touch_id(&user);
        }
        if let Some(area) = self.areas.get(id).cloned().or(old) {
            self.area_changed(&area);
        }
    }

    /// Judges again, from their last position, the clients that are in the area or may now be.
    pub(crate) fn area_changed(&mut self, area: &Area) {
        for service in Service::ALL {
            self.agenda.touch_all_later(self.tables.area_states.parties_about(service, &area.id));
        }
        if let Some(shape) = &area.fence.shape {
            self.tracks.mark_stale(shape, area.fence.reach_m());
        }
        if let Some(time) = area.fence.next_change(self.now) {
            self.agenda.wake(Task::Area(area.id.clone()), time);
        }
        for (alert, _) in self.alerts.adhoc.iter().filter(|(_, scope)| scope.names(&area.id)) {
            self.tables
                .deliveries
                .parties_about(alert.service, &alert.group_uri.key())
                .for_each(|party| self.agenda.touch_later(party));
        }
    }

    /// The ways in which an area could follow `user`.
    pub(crate) fn follow_targets(&self, user: &Id) -> Vec<Follow> {
        let held = Service::ALL
            .into_iter()
            .flat_map(|service| self.tables.activations.of(&Party::new(user, service)));
        held.map(|row| Follow::FunctionalAlias(row.functional_alias.clone()))
            .chain([Follow::User(user.clone())])
            .collect()
    }

    pub(crate) fn is_followed(&self, user: &Id) -> bool {
        self.follow_targets(user).iter().any(|target| self.areas.follows(target))
    }

    fn followed_users(&self, target: &Follow) -> Vec<Id> {
        match target {
            Follow::User(user) => vec![user.clone()],
            Follow::FunctionalAlias(alias) => {
                let holders = Service::ALL
                    .into_iter()
                    .flat_map(|service| self.tables.activations.parties_about(service, alias));
                holders.map(|party| party.id).collect()
            }
        }
    }

    fn update_anchor(&mut self, client: &Client) {
        let party = &client.party;
        let Some(tracked) = self.tracks.get(client).filter(|_| self.is_followed(&party.id)) else { return };
        let (Point { longitude, latitude }, received_at) = (tracked.track.point(), tracked.track.received());
        let is_news = |old: &Anchor| {
            old.received_at < received_at && (old.longitude, old.latitude) != (longitude, latitude)
        };
        if self.tables.anchors.of(party).iter().all(is_news) {
            self.put(Anchor {
                user: party.id.clone(),
                service: party.service,
                latitude,
                longitude,
                received_at,
            });
        }
    }

    /// The area, with its shape around where its targets last were if it follows any.
    fn placed(&self, mut area: Area) -> Area {
        if let Some((target, radius_m)) = &area.follow {
            let centers = self.followed_users(target).into_iter().filter_map(|user| {
                let anchors = Service::ALL
                    .into_iter()
                    .flat_map(|service| self.tables.anchors.of(&Party::new(&user, service)));
                anchors
                    .max_by_key(|anchor| anchor.received_at)
                    .map(|anchor| Point::new(anchor.longitude, anchor.latitude))
            });
            area.fence.shape = Shape::around(centers, *radius_m).map(Arc::new);
        }
        area
    }

    pub(crate) fn move_following_areas(&mut self) {
        while let Some(id) = self.areas.stale.pop_first() {
            if let Some(moved) = self.areas.get(&id).map(|area| self.placed(Area::clone(area))) {
                self.areas.set(&id, Some(moved.clone()));
                self.area_changed(&moved);
            }
        }
    }
}

impl AreaState {
    fn outside(client: &Client, area: &Area, group_uri: Option<&Uri>) -> Self {
        Self {
            user: client.party.id.clone(),
            service: client.party.service,
            address: client.address.clone(),
            kind: area.kind,
            group: area.group.clone(),
            group_uri: group_uri.cloned(),
            visits: Vec::new(),
            acknowledged: false,
            unsure: false,
            sender: None,
        }
    }
}
