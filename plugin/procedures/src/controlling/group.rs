//! The state of a group's calls. The host carries those, so its script says what they are doing.

use std::sync::Arc;

use mcx_model::Group;
use mcx_wire::{Service, Time, Uri, info::Info};
use serde::{Deserialize, Serialize};

use crate::{
    Server,
    participating::Originator,
    state::{Party, alerts::Cancellation, records::GroupState},
};

/// A communication whose end is never reported must not hold back late entry for good.
const COMMUNICATION_LIFETIME_S: u32 = 3600;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupMark {
    /// Whether a communication is ongoing.
    Communication(bool),
    /// Whether the group is in the in-progress emergency state.
    Emergency(bool),
}

impl Server {
    /// A group that this server controls.
    pub(crate) fn own_group(&self, uri: &Uri, service: Service) -> Option<(Party, Arc<Group>)> {
        self.directory
            .groups
            .find(uri, service)
            .filter(|(group, _)| self.remote_controller(&group.id, service).is_none())
    }

    pub fn mark_group(&mut self, service: Service, uri: &Uri, mark: GroupMark, now: Time) {
        self.now = now;
        match self.own_group(uri, service) {
            Some((group, _)) => self.mark(&group, mark),
            None => log::warn!("the script marked {uri}, which is no {service} group of this server"),
        }
    }

    fn mark(&mut self, group: &Party, mark: GroupMark) {
        let idle = GroupState {
            group: group.id.clone(),
            service: group.service,
            in_emergency: false,
            communication_until: None,
        };
        let mut state = self.group_state(group).unwrap_or(&idle).clone();
        match mark {
            GroupMark::Communication(ongoing) => {
                state.communication_until = ongoing.then(|| self.after(COMMUNICATION_LIFETIME_S))
            }
            GroupMark::Emergency(in_progress) => state.in_emergency = in_progress,
        }
        if state == idle { self.delete_where(group, |_: &GroupState| true) } else { self.put(state) }
    }

    pub(crate) fn group_state(&self, group: &Party) -> Option<&GroupState> {
        self.tables.group_states.of(group).first()
    }

    pub(crate) fn is_communicating(&self, group: &Party) -> bool {
        self.group_state(group).is_some_and(|state| state.communication_until > Some(self.now))
    }

    /// Whether the group has an outstanding alert or an emergency in progress.
    pub(crate) fn has_emergency(&self, group: &Party) -> bool {
        self.alerts.on_group(group).next().is_some()
            || self.group_state(group).is_some_and(|state| state.in_emergency)
    }

    /// Ends the in-progress emergency state, and tells the members who are not about to learn it
    /// from the cancellation of `originator`'s alert (§12.1.3.3).
    pub(super) fn end_group_emergency(
        &mut self,
        group: &Party,
        uri: &Uri,
        by: &Originator,
        originator: Option<&Uri>,
    ) {
        self.mark(group, GroupMark::Emergency(false));
        for client in self.affiliated_clients(group).into_iter().filter(|client| *client != by.client) {
            let mut deliveries = self.tables.deliveries.of(&client.party).iter();
            let will_learn = deliveries.any(|row| {
                row.address == client.address
                    && row.group_uri == *uri
                    && Some(&row.originator_uri) == originator
            });
            let Some(user) = self.directory.users.of(&client.party).filter(|_| !will_learn) else { continue };
            let info = Info {
                calling_user_id: Some(by.user.mc_id.clone()),
                calling_group_id: Some(uri.clone()),
                emergency_ind: Some(false),
                ..Info::to(&user.mc_id)
            };
            self.owe(
                &client,
                format!("emergency {}", uri.key()),
                self.controlling_psi(),
                info.body(group.service),
                3600,
            );
        }
    }

    /// Looks again at all that depends on the group, its alerts or its state.
    pub(crate) fn group_changed(&mut self, group: &Party) {
        self.agenda.touch(group.clone());
        self.tables
            .affiliations
            .parties_about(group.service, &group.id)
            .for_each(|party| self.agenda.touch(party));
        for area in self.areas.asking_about_emergency(&group.id) {
            self.area_changed(&area);
        }
    }

    pub(crate) fn prune_group(&mut self, group: &Party) {
        let until = self.group_state(group).and_then(|state| state.communication_until);
        if until.is_some_and(|until| self.has_lapsed(group, until)) {
            self.mark(group, GroupMark::Communication(false));
        }
        if (self.group_state(group).is_some() || self.alerts.on_group(group).next().is_some())
            && self.directory.groups.of(group).is_none()
        {
            self.delete_where(group, |_: &GroupState| true);
            for alert in self.alerts.on_group(group).cloned().collect::<Vec<_>>() {
                self.cancel_alert(&alert, Cancellation::default(), None);
            }
        }
    }
}
