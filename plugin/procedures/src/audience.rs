//! Whom an alert would be told to, and who is concerned by it but would not be, by the code that decides it.

use chrono::TimeDelta;
use mcx_geofence::{Bounds, CARRY_S, Point};
use mcx_model::{Id, Permission};
use mcx_wire::{
    Service, Time,
    location::{CellId, Fix},
};
use serde::{Deserialize, Serialize};

use crate::{
    alerts::{Clause, Scope},
    clients::Clients,
    records::{Client, Entity, Status},
    situation::{Pick, Situation},
};

/// Whoever is this near to an alert is concerned by it.
const NEARBY_M: f64 = 1000.0;
/// An older position does not say that somebody is still there.
const RECENT: TimeDelta = TimeDelta::seconds(CARRY_S as i64);

/// An alert, raised or only thought of.
#[derive(Debug, Clone)]
pub struct Draft {
    pub service: Service,
    pub originator: Option<Id>,
    pub group: Option<Id>,
    /// Criteria that have been accepted.
    pub scope: String,
    pub fix: Option<Fix>,
}

/// Where to look for the users whom an alert may concern.
#[derive(Debug, Default)]
pub struct Whereabouts {
    /// Around its places, with room for the trains that are approaching them.
    pub bounds: Option<Bounds>,
    pub cells: Vec<CellId>,
    /// These are of the clauses that have no place.
    pub alias_patterns: Vec<String>,
    pub users: Vec<Id>,
    pub groups: Vec<Id>,
    /// Some clause has a place, so a client with no position may be concerned.
    pub has_place: bool,
}

/// Why somebody is not told.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Obstacle {
    WrongService,
    NotAuthorised,
    NotAffiliated,
    NotAMember,
    NoPosition,
    NotAddressed,
}

#[derive(Debug, Clone)]
pub struct Concerned {
    pub user: Id,
    /// From the alert's place, if both are known.
    pub distance_m: Option<f64>,
    /// Why they are told, which is `affiliated` or a clause of the scope, or why not.
    pub outcome: Result<String, Obstacle>,
}

pub(crate) struct Audience<'a> {
    situation: Situation<'a>,
    clients: &'a Clients,
    draft: &'a Draft,
    scope: Scope,
    now: Time,
}

impl<'a> Audience<'a> {
    pub(crate) fn new(situation: Situation<'a>, clients: &'a Clients, draft: &'a Draft, now: Time) -> Self {
        Self { situation, clients, draft, scope: Scope::parse(&draft.scope, draft.fix), now }
    }

    pub(crate) fn whereabouts(&self) -> Whereabouts {
        let mut found = Whereabouts { has_place: self.scope.has_place(), ..Whereabouts::default() };
        let mut boxes =
            Vec::from_iter(self.draft.fix.map(|fix| Bounds::of(&[Point::from(&fix)]).widened(NEARBY_M)));
        found.groups.extend(self.draft.group.clone());
        for clause in &self.scope.clauses {
            for fence in self.situation.places(self.draft.service, clause) {
                let cover = fence.shape.iter().flat_map(|shape| shape.cover());
                boxes.extend(cover.map(|bounds| bounds.widened(fence.lead.range_m() + clause.margin_m)));
                found.cells.extend(&fence.cells);
            }
            if !clause.has_place() {
                found.alias_patterns.extend_from_slice(&clause.criteria.functional_aliases);
                found.users.extend_from_slice(&clause.users);
                let groups =
                    clause.groups.iter().filter_map(|named| self.situation.group(named, self.draft.service));
                found.groups.extend(groups.map(|group| group.id));
            }
        }
        Whereabouts { bounds: boxes.into_iter().reduce(Bounds::joined), ..found }
    }

    /// `None` if the alert does not concern the user.
    pub(crate) fn judge(&self, id: &Id) -> Option<Concerned> {
        if self.draft.originator.as_ref() == Some(id) {
            return None;
        }
        let user = Entity::new(id, self.draft.service);
        let bound = self.clients.bound_addresses(self.situation.directory, &user);
        let known: Vec<Client> = Entity::in_each_service(id)
            .into_iter()
            .flat_map(|user| {
                self.clients
                    .contacts()
                    .of(&user)
                    .iter()
                    .map(move |contact| user.at(&contact.address))
                    .collect::<Vec<_>>()
            })
            .collect();
        let distance_m = self.distance_m(&known);
        let outcome = match bound.iter().find_map(|address| self.why_told(&user.at(address))) {
            Some(reason) => Ok(reason),
            None if self.is_meant(&user, &known) => Err(self.obstacle(&user, !bound.is_empty(), &known)),
            None if distance_m.is_some_and(|metres| metres <= NEARBY_M) => {
                match self.obstacle(&user, !bound.is_empty(), &known) {
                    Obstacle::NotAffiliated if self.draft.group.is_none() => Err(Obstacle::NotAddressed),
                    obstacle => Err(obstacle),
                }
            }
            None => return None,
        };
        Some(Concerned { user: id.clone(), distance_m, outcome })
    }

    fn distance_m(&self, known: &[Client]) -> Option<f64> {
        let place = Point::from(&self.draft.fix?);
        let tracks = known.iter().filter_map(|client| Some(&self.situation.positions.latest(client)?.track));
        let recent = tracks.filter(|track| self.now - track.received() <= RECENT);
        recent.map(|track| place.distance_m(track.point()).round()).reduce(f64::min)
    }

    fn why_told(&self, client: &Client) -> Option<String> {
        let Situation { affiliations, directory, .. } = self.situation;
        let is_affiliated = |group: &Id| {
            directory.is_member(&client.user, group)
                && affiliations.at(client).any(|row| row.group == *group && row.status == Status::Affiliated)
        };
        if self.draft.group.as_ref().is_some_and(is_affiliated) {
            return Some("affiliated".into());
        }
        let picks = |clause: &&Clause| self.situation.pick_by(clause, client, false, self.now) == Pick::Yes;
        self.scope.clauses.iter().find(picks).map(|clause| clause.text.clone())
    }

    /// Whether the user would be told if all were well with their radio.
    fn is_meant(&self, user: &Entity, known: &[Client]) -> bool {
        let Situation { directory, positions, .. } = self.situation;
        let should_have_position = |client: &Client| {
            directory.users().of(&client.user).is_some_and(|profile| profile.may(Permission::ReportLocation))
        };
        let is_unplaced = known.iter().all(|client| positions.latest(client).is_none());
        let is_meant_by = |clause: &Clause| {
            let is_named = || {
                let mut groups =
                    clause.groups.iter().filter_map(|named| self.situation.group(named, user.service));
                clause.users.contains(&user.id)
                    || groups.any(|group| directory.lists_member(&group.id, &user.id))
            };
            let may_be_there = |client: &Client| {
                is_unplaced && should_have_position(client) && self.situation.passes_filters(clause, client)
            };
            known.iter().any(|client| self.situation.pick_by(clause, client, false, self.now) == Pick::Yes)
                || if clause.has_place() { known.iter().any(may_be_there) } else { is_named() }
        };
        self.draft.group.as_ref().is_some_and(|group| directory.lists_member(group, &user.id))
            || self.scope.clauses.iter().any(is_meant_by)
    }

    fn obstacle(&self, user: &Entity, is_bound: bool, known: &[Client]) -> Obstacle {
        let Situation { directory, positions, .. } = self.situation;
        let in_service = || known.iter().filter(|client| client.user == *user);
        let is_only_elsewhere = !known.is_empty() && in_service().next().is_none();
        let has_position = in_service().any(|client| positions.latest(client).is_some());
        match &self.draft.group {
            _ if directory.users().of(user).is_none() || is_only_elsewhere => Obstacle::WrongService,
            _ if !is_bound => Obstacle::NotAuthorised,
            Some(group) if directory.is_member(user, group) => Obstacle::NotAffiliated,
            Some(_) => Obstacle::NotAMember,
            None if !self.scope.has_place() => Obstacle::NotAffiliated,
            None if has_position => Obstacle::NotAddressed,
            None => Obstacle::NoPosition,
        }
    }
}
