//! The provisioned areas: compiled, indexed, and moved along with whom they follow.

mod following;

use std::{collections::BTreeSet, sync::Arc};

use chrono::TimeDelta;
use mcx_geofence::{Bounds, Fence, Index, Lead, Miss, Shape, Subject};
use mcx_model::{AreaKind, Follow, Id, Invalid, Services};
use mcx_wire::{Time, location::CellId};

use self::following::Anchors;
use crate::{
    Ids, Map,
    aliases::Aliases,
    directory::Directory,
    index,
    positions::Positions,
    records::{Anchor, Client, Entity, Update},
    step::Step,
    table::{Origin, Table},
};

#[derive(Debug, Clone)]
pub(crate) struct Area {
    pub(crate) id: Id,
    pub(crate) kind: AreaKind,
    pub(crate) group: Option<Id>,
    pub(crate) functional_alias: Option<Id>,
    pub(crate) services: Services,
    pub(crate) fence: Fence,
    following: Option<Box<Following>>,
}

#[derive(Debug, Clone)]
struct Following {
    target: Follow,
    radius_m: f64,
    lapse_after: Option<TimeDelta>,
    /// When the first of the users that it now surrounds has been silent for that long.
    next_lapse: Option<Time>,
}

impl Area {
    pub(crate) fn compile(id: Id, area: mcx_model::Area) -> Result<Self, Invalid> {
        let fence = area.fence()?;
        let lapse_after = area.lapse_after_s.map(|seconds| TimeDelta::seconds(seconds.into()));
        let following = area.follow.zip(area.buffer_m).map(|(target, radius_m)| {
            Box::new(Following { target, radius_m, lapse_after, next_lapse: None })
        });
        let mcx_model::Area { kind, group, functional_alias, services, .. } = area;
        Ok(Self { id, kind, group, functional_alias, services, fence, following })
    }

    fn target(&self) -> Option<&Follow> {
        self.following.as_ref().map(|following| &following.target)
    }

    /// The next time at which it changes by itself.
    pub(crate) fn next_change(&self, now: Time) -> Option<Time> {
        let lapse = self.following.as_ref().and_then(|following| following.next_lapse);
        self.fence.next_change(now).into_iter().chain(lapse.filter(|&time| now < time)).min()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Areas {
    all: Map<Id, Arc<Area>>,
    /// Areas that only a position inside can enter.
    plain: Index<Id>,
    /// Areas that a course towards them, or a way through them, can enter too.
    timed: Index<Id>,
    longest_approach_s: u32,
    by_cell: Ids<CellId>,
    by_target: Ids<Follow>,
    /// Areas whose criteria ask about their group's emergency, by group.
    by_group_emergency: Ids<Id>,
    anchors: Anchors,
    /// Following areas whose shape is out of date.
    unplaced: BTreeSet<Id>,
}

impl Areas {
    pub(crate) fn get(&self, id: &str) -> Option<&Arc<Area>> {
        self.all.get(id)
    }

    pub(crate) fn all(&self) -> impl ExactSizeIterator<Item = &Arc<Area>> {
        self.all.values()
    }

    pub(crate) fn anchors(&self) -> &Table<Anchor> {
        self.anchors.table()
    }

    /// Gives the area as it was. A following area keeps its place through an edit, so that nobody is
    /// told to leave it.
    pub(crate) fn set(
        &mut self,
        aliases: &Aliases,
        now: Time,
        id: &Id,
        area: Option<Area>,
    ) -> Option<Arc<Area>> {
        let old = self.all.remove(id);
        if let Some(old) = &old {
            self.reindex(old, false);
        }
        if let Some(area) = area.map(|area| self.placed(aliases, now, area)) {
            self.reindex(&area, true);
            self.all.insert(id.clone(), Arc::new(area));
        }
        old
    }

    fn reindex(&mut self, area: &Area, present: bool) {
        let Area { id, fence, .. } = area;
        let shapes = if fence.lead == Lead::None { &mut self.plain } else { &mut self.timed };
        match fence.shape.as_deref() {
            _ if area.kind == AreaKind::AdHoc => {}
            Some(shape) if present => shapes.insert(id, shape),
            Some(shape) => shapes.remove(id, shape),
            None => {}
        }
        self.longest_approach_s = self.longest_approach_s.max(fence.lead.seconds());
        fence.cells.iter().for_each(|&cell| index(&mut self.by_cell, cell, id, present));
        if let Some(target) = area.target() {
            index(&mut self.by_target, target.clone(), id, present);
        }
        if let Some(group) = fence.criteria.group_in_emergency.and(area.group.as_ref()) {
            index(&mut self.by_group_emergency, group.clone(), id, present);
        }
    }

    /// The area, with its shape around where its targets last were if it follows any.
    fn placed(&self, aliases: &Aliases, now: Time, mut area: Area) -> Area {
        let Some(following) = &mut area.following else { return area };
        let lapse_after = following.lapse_after;
        let lapse = |anchor: &&Anchor| lapse_after.map(|after| anchor.received_at + after);
        let users = self.anchors.users(aliases, &following.target);
        let mut anchors: Vec<&Anchor> = users.iter().filter_map(|user| self.anchors.latest(user)).collect();
        anchors.retain(|anchor| lapse(anchor).is_none_or(|time| now < time));
        following.next_lapse = anchors.iter().filter_map(lapse).min();
        area.fence.shape =
            Shape::around(anchors.into_iter().flat_map(following::centers), following.radius_m).map(Arc::new);
        area
    }

    /// Whether any can be entered by an estimate.
    pub(crate) fn has_timed(&self) -> bool {
        !self.timed.is_empty()
    }

    pub(crate) fn has_cells(&self) -> bool {
        !self.by_cell.is_empty()
    }

    /// The areas that `subject` might enter, now or soon; one may come more than once.
    pub(crate) fn near(&self, subject: &Subject<'_>, now: Time) -> impl Iterator<Item = &Id> + use<'_> {
        let here = subject.track.map(|track| Bounds::of(&[track.point()]));
        let way = if self.timed.is_empty() { None } else { subject.way(self.longest_approach_s, now) };
        let entered = here.into_iter().flat_map(|here| self.plain.near(here));
        let of_cell = subject.serving_cell.and_then(|cell| self.by_cell.get(&cell));
        entered
            .chain(way.into_iter().flat_map(|way| self.timed.near(way)))
            .chain(of_cell.into_iter().flatten())
    }

    /// Why the area is not for this user at all, if it is not.
    pub(crate) fn exclusion(
        &self,
        directory: &Directory,
        aliases: &Aliases,
        area: &Area,
        user: &Entity,
    ) -> Option<Miss> {
        if !area.services.contains(user.service) {
            return Some(Miss::Services);
        }
        if area.group.as_ref().is_some_and(|group| !directory.is_member(user, group))
            || area.functional_alias.as_ref().is_some_and(|alias| !directory.may_hold(user, alias))
        {
            return Some(Miss::Membership);
        }
        // The train that an alert area surrounds needs no warning of itself.
        let is_its_center =
            area.target().is_some_and(|target| self.anchors.targets(aliases, &user.id).contains(target));
        (area.kind == AreaKind::EmergencyAlert && is_its_center).then_some(Miss::Followed)
    }

    pub(crate) fn asking_about_emergency(&self, group: &str) -> Vec<Arc<Area>> {
        self.by_group_emergency.get(group).into_iter().flatten().map(|id| self.all[id].clone()).collect()
    }

    pub(crate) fn is_followed(&self, aliases: &Aliases, user: &Id) -> bool {
        !self.by_target.is_empty()
            && self.anchors.targets(aliases, user).iter().any(|target| self.by_target.contains_key(target))
    }

    pub(crate) fn followed_by(&self, aliases: &Aliases, area: &Area) -> Vec<Id> {
        area.target().map(|target| self.anchors.users(aliases, target)).unwrap_or_default()
    }

    /// Records where the client is, if an area follows its user.
    pub(crate) fn follow(
        &mut self,
        step: &mut Step,
        aliases: &Aliases,
        positions: &Positions,
        client: &Client,
    ) {
        if self.is_followed(aliases, &client.user.id) {
            self.anchors.update(step, positions, client);
        }
    }

    pub(crate) fn keep_following(&mut self, step: &mut Step, user: &Entity, mut lost_aliases: Vec<Id>) {
        lost_aliases.retain(|alias| self.by_target.contains_key(&Follow::FunctionalAlias(alias.clone())));
        self.anchors.keep_aliases(step, user, lost_aliases);
    }

    /// `lost_aliases` are those of the anchor that has come or gone.
    pub(crate) fn user_moved(&mut self, aliases: &Aliases, user: &Id, lost_aliases: Vec<Id>) {
        for target in self
            .anchors
            .targets(aliases, user)
            .into_iter()
            .chain(lost_aliases.into_iter().map(Follow::FunctionalAlias))
        {
            self.target_changed(&target);
        }
    }

    /// Gives the users whom the alias's areas may have ceased to follow.
    pub(crate) fn holders_changed(&mut self, alias: &Id) -> Vec<Entity> {
        self.target_changed(&Follow::FunctionalAlias(alias.clone()));
        self.anchors.former_holders(alias).collect()
    }

    fn target_changed(&mut self, target: &Follow) {
        self.unplaced.extend(self.by_target.get(target).into_iter().flatten().cloned());
    }

    /// Has the area placed afresh, if it follows anybody.
    pub(crate) fn time_has_come(&mut self, id: &Id) {
        if self.get(id).is_some_and(|area| area.following.is_some()) {
            self.unplaced.insert(id.clone());
        }
    }

    pub(crate) fn has_unplaced(&self) -> bool {
        !self.unplaced.is_empty()
    }

    /// Moves one following area to where it should be, and gives it.
    pub(crate) fn place_next(&mut self, aliases: &Aliases, now: Time) -> Option<Arc<Area>> {
        while let Some(id) = self.unplaced.pop_first() {
            if let Some(area) = self.get(&id).map(|area| Area::clone(area)) {
                self.set(aliases, now, &id, Some(area));
                return self.get(&id).cloned();
            }
        }
        None
    }

    pub(crate) fn prune(&mut self, step: &mut Step, directory: &Directory, aliases: &Aliases, user: &Entity) {
        if !self.anchors().of(user).is_empty() {
            let is_followed = directory.users().of(user).is_some() && self.is_followed(aliases, &user.id);
            self.anchors.prune(step, aliases, user, is_followed);
        }
    }

    pub(crate) fn apply_anchor(&mut self, step: &mut Step, update: Update<Anchor>, origin: Origin) -> bool {
        self.anchors.apply(step, update, origin)
    }
}
