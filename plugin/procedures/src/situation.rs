//! A read-only view of where everybody is and what they hold, by which areas and ad hoc alerts pick their clients.

use mcx_geofence::{Fence, Point, Stay, Subject};
use mcx_wire::{Time, Uri};

use crate::{
    alerts::{Alerts, Scope},
    aliases::Aliases,
    areas::Areas,
    directory::Directory,
    groups::Groups,
    positions::Positions,
    records::{Alert, Client, Entity},
};

#[derive(Clone, Copy)]
pub(crate) struct Situation<'a> {
    pub(crate) directory: &'a Directory,
    pub(crate) aliases: &'a Aliases,
    pub(crate) alerts: &'a Alerts,
    pub(crate) groups: &'a Groups,
    pub(crate) areas: &'a Areas,
    pub(crate) positions: &'a Positions,
}

impl<'a> Situation<'a> {
    /// Whether the group has an outstanding alert or an emergency in progress.
    pub(crate) fn has_emergency(&self, group: &Entity) -> bool {
        self.alerts.on_group(group).next().is_some() || self.groups.is_in_emergency(group)
    }

    /// The client as criteria see it: once for each of its devices, or once with no position.
    /// `aliases` must be the user's active ones, and `came_from` is for the device heard last.
    pub(crate) fn subjects<'s>(
        &self,
        client: &'s Client,
        aliases: &'s [Uri],
        came_from: Option<Point>,
    ) -> Vec<Subject<'s>>
    where
        'a: 's,
    {
        let has_alert = self.alerts.raised_by(&client.user).next().is_some();
        let in_emergency = has_alert || self.positions.devices(client).any(|tracked| tracked.emergency);
        let nowhere = Subject { aliases, in_emergency, ..Subject::default() };
        let latest = Subject {
            track: self.positions.latest(client).map(|tracked| &tracked.track),
            came_from,
            ..nowhere
        };
        let others =
            self.positions.others(client).map(|other| Subject { track: Some(&other.track), ..nowhere });
        std::iter::once(latest).chain(others).collect()
    }

    fn places<'s>(&self, alert: &Alert, scope: &'s Scope) -> Vec<&'s Fence>
    where
        'a: 's,
    {
        let areas = scope
            .areas
            .iter()
            .filter_map(|id| self.areas.get(id))
            .filter(|area| area.services.contains(alert.service));
        areas.map(|area| &area.fence).chain(&scope.circles).collect()
    }

    /// The clients that an ad hoc alert may be for, and perhaps others.
    pub(crate) fn adhoc_candidates(&self, alert: &Alert, scope: &Scope) -> Vec<Client> {
        let mut clients = Vec::new();
        for fence in self.places(alert, scope) {
            clients.extend(
                fence.shape.iter().flat_map(|shape| self.positions.near(shape, fence.reach_m())).cloned(),
            );
        }
        if !scope.has_place() {
            for user in self.aliases.table().entities() {
                clients.extend(self.aliases.table().of(&user).iter().map(|row| user.at(&row.address)));
            }
        }
        clients.retain(|client| client.user.service == alert.service);
        clients
    }

    /// As for an area, speed and heading gate the entry only, and leaving takes a margin.
    pub(crate) fn matches_adhoc(
        &self,
        alert: &Alert,
        scope: &Scope,
        client: &Client,
        was_in: bool,
        now: Time,
    ) -> bool {
        if client.user.service != alert.service || client.user.id == alert.originator {
            return false;
        }
        let (aliases, places) =
            (self.aliases.active(self.directory, &client.user), self.places(alert, scope));
        self.subjects(client, &aliases, None).iter().any(|subject| {
            let is_in = |fence: &&Fence| {
                // A client that was picked on its approach stays picked while it is within the area's reach.
                let before = was_in.then_some(Stay::Approaching { distance_m: fence.reach_m() });
                fence.assess(subject, before, now).is_some()
            };
            (!scope.has_place() || places.iter().any(is_in))
                && scope.criteria.lasting_misses(subject).next().is_none()
                && (was_in || scope.criteria.entry_misses(subject, None).next().is_none())
        })
    }
}
