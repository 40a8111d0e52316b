//! Entry into and exit from emergency alert areas (§6.3.2.4.1; TS 24.282 §6.3.7.1.6) and group
//! geographic areas (§6.3.2.4.2; TS 24.282 §6.3.7.1.7).
//!
//! For each kind of area and each group, a client is wanted either in or out, and has been [`Told`]
//! one or the other. A notice is due while the two differ.
//!
//! An area that gives a functional alias has a state too, under the alias's URI. It causes no notice.

use mcx_geofence::{Point, Stay, Subject};
use mcx_model::{AreaKind, Compatibility, Id};
use mcx_wire::{
    Outgoing, Response, Uri,
    info::{Info, Release},
};

use crate::{
    areas::{Area, Areas},
    cluster::Cluster,
    directory::Directory,
    effect::{Event, EventKind},
    records::{AreaState, Belief, Client, Entity, Filed, Occasion, Record, Update, Version, Visit},
    sending::{Purpose, Sending, Stream, Topic, is_silence},
    situation::Situation,
    step::Step,
    table::{Origin, Table},
    time::Stamp,
};

/// What a client has been told.
///
/// | In any state | Leads to |
/// |---|---|
/// | A notice is sent | `Either`, which is stored first, so that a crash leaves the doubt on record |
/// | It is accepted | `In` or `Out`, as the notice said |
/// | It is refused | The state before it was sent |
/// | It gets no answer | `Either`, since silence may hide a 200 |
/// | The client restarts | `Either`, so that it is told again |
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Told {
    In,
    Out,
    Either,
}

impl Told {
    fn of(state: &AreaState) -> Self {
        if state.unsure { Self::Either } else { Self::exactly(state.acknowledged) }
    }

    fn exactly(inside: bool) -> Self {
        if inside { Self::In } else { Self::Out }
    }

    /// After the response to a notice that said `inside`, and that was sent in this state.
    fn after(self, inside: bool, response: &Response) -> Self {
        match response {
            _ if response.is_success() => Self::exactly(inside),
            _ if is_silence(response) => Self::Either,
            _ => self,
        }
    }

    fn put_in(self, state: AreaState) -> AreaState {
        match self {
            Self::Either => AreaState { unsure: true, ..state },
            known => AreaState { unsure: false, acknowledged: known == Self::In, ..state },
        }
    }
}

pub(crate) fn is_due(state: &AreaState) -> bool {
    state.kind != AreaKind::FunctionalAlias && Told::of(state) != Told::exactly(state.inside().is_some())
}

pub(crate) fn stream_of(state: &AreaState) -> Stream {
    Stream::new(
        &state.entity().at(&state.address),
        Topic::Area { kind: state.kind, group: state.group_uri.clone() },
    )
}

#[derive(Debug, Default)]
pub(crate) struct AreaNotices(Table<AreaState>);

impl AreaNotices {
    pub(crate) fn table(&self) -> &Table<AreaState> {
        &self.0
    }

    pub(crate) fn at<'a>(&'a self, client: &'a Client) -> impl Iterator<Item = &'a AreaState> {
        self.0.of(&client.user).iter().filter(|state| state.address == client.address)
    }

    /// The aliases of the areas that the client is in.
    pub(crate) fn aliases_due<'a>(&'a self, areas: &'a Areas, client: &'a Client) -> Vec<&'a Id> {
        let states = self.at(client).filter(|state| state.kind == AreaKind::FunctionalAlias);
        states.filter_map(|state| areas.get(state.inside()?)?.functional_alias.as_ref()).collect()
    }

    /// Works out the wanted state for every area that the client is near or was in. `started` is
    /// when the client last started. Says whether anything changed.
    pub(crate) fn judge(
        &mut self,
        step: &mut Step,
        situation: Situation<'_>,
        client: &Client,
        came_from: Option<Point>,
        started: Option<Stamp>,
    ) -> bool {
        let Situation { directory, areas, .. } = situation;
        let before: Vec<&AreaState> = self.at(client).collect();
        let (devices, now) = (situation.devices(client, came_from), step.time());
        let subjects = devices.subjects();
        let visited = before.iter().flat_map(|state| &state.visits).map(|visit| &visit.area);
        let mut candidates: Vec<&Id> =
            subjects.iter().flat_map(|subject| areas.near(subject, now)).chain(visited).collect();
        candidates.sort_unstable();
        candidates.dedup();

        let mut after: Vec<AreaState> = before.iter().map(|state| without_visits(state, started)).collect();
        for area in candidates.into_iter().filter_map(|id| areas.get(id)) {
            if area.kind == AreaKind::AdHoc
                || areas.exclusion(directory, situation.aliases, area, &client.user).is_some()
            {
                continue;
            }
            let group =
                area.group.as_ref().and_then(|group| directory.groups().get(group, client.user.service));
            let alias = area
                .functional_alias
                .as_ref()
                .and_then(|alias| directory.aliases().get(alias, client.user.service));
            let group_uri = alias.map(|alias| &alias.uri).or(group.map(|group| &group.group_id));
            let is_its_state =
                |state: &AreaState| state.kind == area.kind && state.group_uri.as_ref() == group_uri;
            let was = before.iter().copied().find(|state| is_its_state(state));
            let stay = stay_in(step, situation, area, client, &subjects, was);
            let next_entries = subjects
                .iter()
                .filter(|_| stay.is_none())
                .filter_map(|subject| area.fence.next_entry(subject, now));
            if let Some(deadline) = next_entries.min().or(stay.and_then(Stay::deadline)) {
                step.wake_at(&client.user, deadline);
            }
            let Some(stay) = stay else { continue };
            let at = after.iter().position(is_its_state).unwrap_or_else(|| {
                after.push(outside(client, area, group_uri, started));
                after.len() - 1
            });
            after[at].visits.push(Visit { area: area.id.clone(), stay });
        }
        after.retain(|state| !before.contains(&state));
        let has_changed = !after.is_empty();
        for state in after {
            self.emit_crossing(step, &state, state.inside(), |event| situation.describe(event, client, now));
            self.save(step, state, Occasion::Decision);
        }
        has_changed
    }

    /// Stores a state, or drops it if it says nothing.
    fn save(&mut self, step: &mut Step, mut state: AreaState, occasion: Occasion) {
        if state.kind == AreaKind::FunctionalAlias {
            state = Told::exactly(state.inside().is_some()).put_in(state);
        } else {
            step.report_belief(occasion, || {
                (state.entity().at(&state.address), Belief::Area(Box::new(state.clone())))
            });
        }
        if state.visits.is_empty() && !is_due(&state) && state.sender.is_none() {
            self.0.delete(step, &state);
        } else {
            self.0.put(step, state);
        }
    }

    fn emit_crossing(
        &self,
        step: &mut Step,
        state: &AreaState,
        inside: Option<&Id>,
        describe: impl FnOnce(&mut Event),
    ) {
        let was_inside = self.0.get(&state.entity(), &state.name()).and_then(AreaState::inside);
        let (kind, area) = match (was_inside, inside) {
            (None, Some(area)) => (EventKind::AreaEntered, area),
            (Some(area), None) => (EventKind::AreaLeft, area),
            _ => return,
        };
        step.emit(kind, &state.entity(), |event| {
            (event.area, event.area_kind, event.group) =
                (Some(area.clone()), Some(state.kind), state.group.clone());
            describe(event);
        });
    }

    /// Exits go before entries, a group area before an alert area, and one at a time for each group.
    /// A client that is not bound can act on no entry, so it gets exits only.
    pub(crate) fn send(
        &mut self,
        step: &mut Step,
        directory: &Directory,
        cluster: &Cluster,
        sending: &mut Sending,
        client: &Client,
        is_bound: bool,
    ) {
        let mut due: Vec<AreaState> = self
            .at(client)
            .filter(|state| is_due(state) && (is_bound || state.inside().is_none()))
            .cloned()
            .collect();
        due.sort_by_key(|state| (state.inside().is_some(), state.kind));
        for state in due {
            let is_in_flight = |other: &AreaState| {
                cluster.must_wait_for(other.sender.as_ref()) || sending.is_busy(&stream_of(other))
            };
            let must_wait =
                self.at(client).any(|other| other.group_uri == state.group_uri && is_in_flight(other));
            let (stream, inside) = (stream_of(&state), state.inside().is_some());
            if must_wait || !sending.may_send(step, &stream, inside.into()) {
                continue;
            }
            let Some(request) = notice(directory, &state, inside) else { continue };
            let sent = AreaState { sender: Some(step.node.clone()), ..state };
            self.save(step, Told::Either.put_in(sent.clone()), Occasion::Transaction);
            sending.send(step, stream, inside.into(), Purpose::Area(Box::new(sent)), request);
        }
    }

    pub(crate) fn handle_response(&mut self, step: &mut Step, sent: AreaState, response: &Response) {
        let held = self.0.get(&sent.entity(), &sent.name()).cloned();
        // Another node may have dropped the record meanwhile.
        let held = held.unwrap_or_else(|| AreaState { visits: Vec::new(), ..sent.clone() });
        let has_restarted = held.started != sent.started;
        let told = if has_restarted {
            Told::Either
        } else {
            Told::of(&sent).after(sent.inside().is_some(), response)
        };
        self.save(step, told.put_in(AreaState { sender: None, ..held }), Occasion::Transaction);
    }

    /// A record may say that this node is sending when it is not: it was restarted, or another node
    /// wrote the record after the response. What became of that request is unknown.
    pub(crate) fn release_stale_claims(&mut self, step: &mut Step, sending: &Sending, user: &Entity) {
        for state in self.0.select(user, |state| {
            state.sender.as_ref() == Some(&step.node) && !sending.is_busy(&stream_of(state))
        }) {
            self.0.amend(step, Told::Either.put_in(AreaState { sender: None, ..state }));
        }
    }

    /// Has the client told again of something that it may have been told wrongly.
    pub(crate) fn repeat(&mut self, step: &mut Step, told: &AreaState) {
        let held = self.0.get(&told.entity(), &told.name()).cloned();
        let state = held.unwrap_or_else(|| AreaState { visits: Vec::new(), sender: None, ..told.clone() });
        self.0.affirm(step, Told::Either.put_in(state));
    }

    /// The client has a new address. It is told again there, since it may be another radio after all.
    pub(crate) fn renumber(&mut self, step: &mut Step, client: &Client, address: &Uri) {
        for old in self.0.select(&client.user, |state| state.address == client.address) {
            let moved = AreaState { address: address.clone(), sender: None, ..old.clone() };
            let state = self.0.get(&client.user, &moved.name()).cloned().unwrap_or(moved);
            self.0.put(step, Told::Either.put_in(state));
            self.0.expire(step, &old);
        }
    }

    pub(crate) fn forget(&mut self, step: &mut Step, client: &Client) {
        for state in self.0.select(&client.user, |state| state.address == client.address) {
            self.emit_crossing(step, &state, None, |_| {});
            self.0.expire(step, &state);
        }
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<AreaState>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

/// How the client stands to the area: as the best placed of its devices does.
fn stay_in(
    step: &Step,
    situation: Situation<'_>,
    area: &Area,
    client: &Client,
    subjects: &[Subject<'_>],
    was: Option<&AreaState>,
) -> Option<Stay> {
    let asks_about_group = area.fence.criteria.group_in_emergency.and(area.group.as_ref());
    let group_in_emergency = asks_about_group
        .is_some_and(|group| situation.has_emergency(&Entity::new(group, client.user.service)));
    let told = was.is_some_and(|state| state.acknowledged);
    let before =
        was.and_then(|state| state.visits.iter().find(|visit| visit.area == area.id)).map(|visit| visit.stay);
    let assess = |subject: &Subject<'_>| {
        area.fence.assess(&Subject { told, group_in_emergency, ..*subject }, before, step.time())
    };
    subjects.iter().filter_map(assess).max_by_key(|stay| (stay.is_in(), *stay == Stay::Inside))
}

fn without_visits(state: &AreaState, started: Option<Stamp>) -> AreaState {
    let cleared = AreaState { visits: Vec::new(), ..state.clone() };
    if started > state.started { Told::Either.put_in(AreaState { started, ..cleared }) } else { cleared }
}

fn outside(client: &Client, area: &Area, group_uri: Option<&Uri>, started: Option<Stamp>) -> AreaState {
    AreaState {
        user: client.user.id.clone(),
        service: client.user.service,
        address: client.address.clone(),
        kind: area.kind,
        group: area.group.clone(),
        group_uri: group_uri.cloned(),
        visits: Vec::new(),
        acknowledged: false,
        unsure: false,
        started,
        sender: None,
        written_at: Version::default(),
    }
}

fn notice(directory: &Directory, state: &AreaState, inside: bool) -> Option<Outgoing> {
    let profile = directory.users().of(&state.entity())?;
    let dedicated =
        profile.dedicated_alert_group.as_ref().and_then(|group| directory.groups().get(group, state.service));
    let info = Info {
        associated_group_id: state.group_uri.clone().or(dedicated.map(|group| group.group_id.clone())),
        emergency_alert_area_ind: (state.kind == AreaKind::EmergencyAlert).then_some(inside),
        group_geo_area_ind: (state.kind == AreaKind::Group).then_some(inside),
        ..Info::to(&profile.mc_id)
    };
    let release =
        if profile.needs(Compatibility::PlainAssociatedGroupId) { Release::Rel17 } else { Release::Current };
    let body = info.body_for(state.service, release);
    Some(Outgoing::from_function(
        "MESSAGE",
        state.service,
        directory.participating_psi(),
        &state.address,
        body,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_2xx_settles_what_a_client_was_told_and_silence_unsettles_it() {
        for (before, inside, status, after) in [
            (Told::Out, true, 200, Told::In),
            (Told::Either, false, 202, Told::Out),
            (Told::Out, true, 480, Told::Out),
            (Told::Either, true, 480, Told::Either),
            (Told::In, false, 408, Told::Either),
            (Told::In, false, 504, Told::Either),
        ] {
            assert_eq!(before.after(inside, &Response::new(status)), after, "{before:?} {inside} {status}");
        }
    }
}
