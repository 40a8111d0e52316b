//! The state of each group's calls. The host carries those, so its script says what they are doing.

use mcx_wire::Time;
use serde::{Deserialize, Serialize};

use crate::{
    directory::Directory,
    records::{Entity, Filed, GroupState, Update, Version},
    step::Step,
    table::{Origin, Table},
};

/// A communication whose end is never reported must not hold back late entry for good.
const COMMUNICATION_LIFETIME_S: u32 = 3600;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupMark {
    /// Whether a communication is ongoing.
    Communication(bool),
    /// Whether the group is in the in-progress emergency state.
    Emergency(bool),
    /// Whether it is in the in-progress imminent peril state.
    ImminentPeril(bool),
}

#[derive(Debug, Default)]
pub(crate) struct Groups(Table<GroupState>);

impl Groups {
    pub(crate) fn table(&self) -> &Table<GroupState> {
        &self.0
    }

    fn state(&self, group: &Entity) -> Option<&GroupState> {
        self.0.of(group).first()
    }

    pub(crate) fn is_communicating(&self, group: &Entity, now: Time) -> bool {
        self.state(group).is_some_and(|state| state.communication_until > Some(now))
    }

    pub(crate) fn is_in_emergency(&self, group: &Entity) -> bool {
        self.state(group).is_some_and(|state| state.in_emergency)
    }

    pub(crate) fn is_in_peril(&self, group: &Entity) -> bool {
        self.state(group).is_some_and(|state| state.in_peril.is_some())
    }

    pub(crate) fn mark(&mut self, step: &mut Step, group: &Entity, mark: GroupMark) {
        let idle = GroupState {
            group: group.id.clone(),
            service: group.service,
            in_emergency: false,
            in_peril: None,
            communication_until: None,
            written_at: Version::default(),
        };
        let mut state = self.state(group).unwrap_or(&idle).clone();
        match mark {
            GroupMark::Communication(is_ongoing) => {
                state.communication_until = is_ongoing.then(|| step.after(COMMUNICATION_LIFETIME_S));
            }
            GroupMark::Emergency(is_in_progress) => state.in_emergency = is_in_progress,
            GroupMark::ImminentPeril(is_in_progress) => state.in_peril = is_in_progress.then_some(true),
        }
        if state == idle { self.0.delete(step, &state) } else { self.0.affirm(step, state) }
    }

    pub(crate) fn prune(&mut self, step: &mut Step, directory: &Directory, group: &Entity) {
        let Some(state) = self.state(group).cloned() else { return };
        let is_over = state.communication_until.is_some_and(|until| step.has_come(group, until));
        let is_deleted = directory.groups().of(group).is_none() && step.may_judge(group, state.stamp());
        if is_deleted || (is_over && !state.in_emergency && state.in_peril.is_none()) {
            self.0.expire(step, &state);
        } else if is_over {
            self.0.amend(step, GroupState { communication_until: None, ..state });
        }
    }

    pub(crate) fn apply(&mut self, step: &mut Step, update: Update<GroupState>, origin: Origin) -> bool {
        self.0.apply(step, update, origin)
    }
}

#[cfg(test)]
mod tests {
    use mcx_wire::Service;

    use super::*;
    use crate::fixtures::id;

    #[test]
    fn a_communication_whose_end_is_never_reported_ends_by_itself_but_an_emergency_does_not() {
        let (mut groups, step) = (Groups::default(), &mut Step::for_test());
        let yard = &Entity::new(&id("yard"), Service::Mcptt);
        groups.mark(step, yard, GroupMark::Communication(true));
        groups.mark(step, yard, GroupMark::Emergency(true));
        assert!(groups.is_communicating(yard, step.time()));
        step.pass(COMMUNICATION_LIFETIME_S);
        assert!(!groups.is_communicating(yard, step.time()) && groups.is_in_emergency(yard));
    }
}
