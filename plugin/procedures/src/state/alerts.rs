//! Emergency alerts: those outstanding, and those that ended lately.

use std::{collections::BTreeSet, sync::Arc};

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::{Service, Time, Uri, location::Report};
use serde::{Deserialize, Serialize};

use super::{Ids, Party, index};
use crate::{Map, controlling::adhoc::Scope};

/// How long an alert stays in memory after its end, to word its cancellations and to know copies of
/// its request. [`TABLES`](crate::TABLES) has the same figure in SQL.
const AFTERLIFE: TimeDelta = TimeDelta::minutes(10);

/// An alert changes once only, when it ends. A repeated alert is a new one that supersedes it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Alert {
    #[serde(skip_serializing)]
    pub(crate) id: Id,
    pub(crate) service: Service,
    /// Absent for an ad hoc alert.
    pub(crate) group: Option<Id>,
    pub(crate) group_uri: Uri,
    pub(crate) originator: Id,
    pub(crate) originator_uri: Uri,
    /// The client that raised it.
    pub(crate) address: Option<Uri>,
    pub(crate) organization: Option<String>,
    pub(crate) functional_alias: Option<Uri>,
    pub(crate) location: Option<Report>,
    pub(crate) criteria: Option<String>,
    pub(crate) additional_information: Option<String>,
    pub(crate) fingerprint: Option<String>,
    /// The node that last changed it.
    pub(crate) node: Id,
    pub(crate) raised_at: Time,
    pub(crate) ended_at: Option<Time>,
    /// Absent while outstanding, and where it was superseded.
    pub(crate) cancellation: Option<Cancellation>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cancellation {
    /// Absent where an operator cancelled it.
    pub(crate) by: Option<Id>,
    pub(crate) by_uri: Option<Uri>,
    pub(crate) functional_alias: Option<Uri>,
    /// The request carried `originated-by`.
    pub(crate) names_originator: bool,
    /// The group's in-progress emergency state ended with it.
    pub(crate) ends_emergency: bool,
    pub(crate) fingerprint: Option<String>,
}

impl Alert {
    pub(crate) const TABLE: &str = "alerts";

    pub(crate) fn is_outstanding(&self) -> bool {
        self.ended_at.is_none()
    }

    pub(crate) fn party(&self) -> Party {
        Party::new(&self.originator, self.service)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Alerts {
    all: Map<Id, Arc<Alert>>,
    /// Outstanding ones only.
    by_group: Ids<Party>,
    by_originator: Ids<Party>,
    /// Ended ones too.
    by_origin: Ids<(Service, Uri, Uri)>,
    ended: BTreeSet<(Time, Id)>,
    /// The outstanding ad hoc alerts, with their criteria compiled.
    pub(crate) adhoc: Vec<(Arc<Alert>, Scope)>,
}

impl Alerts {
    pub(crate) fn get(&self, id: &str) -> Option<&Arc<Alert>> {
        self.all.get(id)
    }

    fn listed<'a>(
        &'a self,
        ids: Option<&'a BTreeSet<Id>>,
    ) -> impl DoubleEndedIterator<Item = &'a Arc<Alert>> {
        ids.into_iter().flatten().map(|id| &self.all[id])
    }

    pub(crate) fn outstanding(&self) -> impl Iterator<Item = &Arc<Alert>> {
        self.by_originator.values().flat_map(|ids| self.listed(Some(ids)))
    }

    /// The outstanding alerts on a group, oldest first.
    pub(crate) fn on_group(&self, group: &Party) -> impl Iterator<Item = &Arc<Alert>> + use<'_> {
        self.listed(self.by_group.get(group))
    }

    pub(crate) fn raised_by(&self, user: &Party) -> impl Iterator<Item = &Arc<Alert>> + use<'_> {
        self.listed(self.by_originator.get(user))
    }

    /// One originator's alerts on one group, newest first. To a client they are all the same alert.
    pub(crate) fn series(
        &self,
        service: Service,
        group: &Uri,
        originator: &Uri,
    ) -> impl Iterator<Item = &Arc<Alert>> + use<'_> {
        self.listed(self.by_origin.get(&(service, group.clone(), originator.clone()))).rev()
    }

    pub(crate) fn set(&mut self, id: &Id, alert: Option<Arc<Alert>>) -> Option<Arc<Alert>> {
        let old = self.all.remove(id);
        self.adhoc.retain(|(alert, _)| alert.id != *id);
        for (alert, present) in old.iter().map(|old| (old, false)).chain(alert.iter().map(|new| (new, true)))
        {
            index(
                &mut self.by_origin,
                (alert.service, alert.group_uri.clone(), alert.originator_uri.clone()),
                id,
                present,
            );
            match (alert.ended_at, &alert.group) {
                (Some(ended), _) if present => drop(self.ended.insert((ended, id.clone()))),
                (Some(ended), _) => drop(self.ended.remove(&(ended, id.clone()))),
                (None, Some(group)) => {
                    index(&mut self.by_group, Party::new(group, alert.service), id, present)
                }
                (None, None) => self
                    .adhoc
                    .extend(Scope::of(alert).ok().filter(|_| present).map(|scope| (alert.clone(), scope))),
            }
            index(&mut self.by_originator, alert.party(), id, present && alert.is_outstanding());
        }
        self.all.extend(alert.map(|alert| (id.clone(), alert)));
        old
    }

    pub(crate) fn forget_old(&mut self, now: Time) {
        while let Some((_, id)) = self.ended.first().filter(|(ended, _)| *ended + AFTERLIFE <= now).cloned() {
            self.set(&id, None);
        }
    }
}
