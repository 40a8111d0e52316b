//! The provisioned areas, compiled and indexed.

use std::{collections::BTreeSet, sync::Arc};

use mcx_geofence::{Bounds, Fence, Index, Subject};
use mcx_model::{AreaKind, Follow, Id, Invalid, Services};

use crate::Map;

#[derive(Debug, Clone)]
pub(crate) struct Area {
    pub(crate) id: Id,
    pub(crate) kind: AreaKind,
    pub(crate) group: Option<Id>,
    pub(crate) services: Services,
    /// Whom it follows, and at what radius.
    pub(crate) follow: Option<(Follow, f64)>,
    pub(crate) fence: Fence,
}

impl Area {
    pub(crate) fn compile(id: Id, area: mcx_model::Area) -> Result<Self, Invalid> {
        let fence = area.fence()?;
        let follow = area.follow.zip(area.buffer_m);
        Ok(Self { id, kind: area.kind, group: area.group, services: area.services, follow, fence })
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
    followers: Map<Follow, BTreeSet<Id>>,
    /// Areas whose criteria ask about their group's emergency, by group.
    by_group_emergency: Map<Id, BTreeSet<Id>>,
    /// Following areas whose shape is out of date.
    pub(crate) stale: BTreeSet<Id>,
}

impl Areas {
    pub(crate) fn get(&self, id: &str) -> Option<&Arc<Area>> {
        self.all.get(id)
    }

    pub(crate) fn all(&self) -> impl ExactSizeIterator<Item = &Arc<Area>> {
        self.all.values()
    }

    pub(crate) fn set(&mut self, id: &Id, area: Option<Area>) -> Option<Arc<Area>> {
        let old = self.all.remove(id);
        for (area, present) in old.iter().map(|old| (&**old, false)).chain(area.iter().map(|new| (new, true)))
        {
            let fence = &area.fence;
            let index =
                if fence.approach_s > 0 || fence.crossing { &mut self.timed } else { &mut self.plain };
            match fence.shape.as_deref().filter(|_| area.kind != AreaKind::AdHoc) {
                Some(shape) if present => index.insert(id, shape),
                Some(shape) => index.remove(id, shape),
                None => {}
            }
            self.longest_approach_s = self.longest_approach_s.max(fence.approach_s);
            note(&mut self.followers, area.follow.as_ref().map(|(target, _)| target), id, present);
            note(
                &mut self.by_group_emergency,
                fence.criteria.group_in_emergency.and(area.group.as_ref()),
                id,
                present,
            );
        }
        self.all.extend(area.map(|area| (id.clone(), Arc::new(area))));
        old
    }

    /// The areas that `subject` might enter; one may come more than once.
    pub(crate) fn near(&self, subject: &Subject<'_>) -> impl Iterator<Item = &Id> + use<'_> {
        let here = subject.track.map(|track| Bounds::of(&[track.point()]));
        let way = if self.timed.is_empty() { None } else { subject.way(self.longest_approach_s) };
        here.into_iter()
            .flat_map(|here| self.plain.near(here))
            .chain(way.into_iter().flat_map(|way| self.timed.near(way)))
    }

    pub(crate) fn follows_anybody(&self) -> bool {
        !self.followers.is_empty()
    }

    pub(crate) fn follows(&self, target: &Follow) -> bool {
        self.followers.contains_key(target)
    }

    pub(crate) fn target_moved(&mut self, target: &Follow) {
        self.stale.extend(self.followers.get(target).into_iter().flatten().cloned());
    }

    pub(crate) fn asking_about_emergency(&self, group: &str) -> Vec<Arc<Area>> {
        self.by_group_emergency.get(group).into_iter().flatten().map(|id| self.all[id].clone()).collect()
    }
}

fn note<K: Clone + std::hash::Hash + Eq>(
    ids: &mut Map<K, BTreeSet<Id>>,
    key: Option<&K>,
    id: &Id,
    present: bool,
) {
    if let Some(key) = key {
        super::index(ids, key.clone(), id, present);
    }
}
