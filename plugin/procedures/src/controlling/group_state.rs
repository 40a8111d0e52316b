//! The end of a group's in-progress emergency (§12.1.3.3) or imminent peril state (§10.1.6), which a call has started.

use mcx_wire::{Uri, info::Info};

use super::Controlling;
use crate::{
    Set,
    clients::Originator,
    groups::GroupMark,
    notices::Message,
    records::{Entity, Filed, Series},
};

/// How long the end of a state is offered to a member.
const END_LIFETIME_S: u32 = 3600;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Danger {
    Emergency,
    ImminentPeril,
}

impl Danger {
    fn topic(self, group: &Uri) -> String {
        let name = if self == Self::Emergency { "emergency" } else { "peril" };
        format!("{name} {}", group.key())
    }
}

impl Controlling<'_> {
    /// Ends the state and tells the members, except those who learn it from the cancellation of `ended_alert`.
    pub(super) fn end_state(
        &mut self,
        danger: Danger,
        group: &Entity,
        uri: &Uri,
        by: &Originator,
        ended_alert: Option<&Series>,
    ) {
        let is_emergency = danger == Danger::Emergency;
        let mark = if is_emergency { GroupMark::Emergency(false) } else { GroupMark::ImminentPeril(false) };
        self.groups.mark(self.step, group, mark);
        let members: Set<_> =
            self.affiliations.clients_in(group).filter(|client| *client != by.client).collect();
        for client in members {
            if ended_alert.is_some_and(|series| self.deliveries.at(&client, series).next().is_some()) {
                continue;
            }
            let Some(profile) = self.directory.users().of(&client.user) else { continue };
            let info = Info {
                calling_user_id: Some(by.profile.mc_id.clone()),
                calling_group_id: Some(uri.clone()),
                emergency_ind: is_emergency.then_some(false),
                imminentperil_ind: (!is_emergency).then_some(false),
                ..Info::to(&profile.mc_id)
            };
            let message = Message {
                to: client,
                topic: danger.topic(uri),
                from: self.directory.controlling_psi().clone(),
                body: info.body(group.service),
                lifetime_s: END_LIFETIME_S,
                own_alert: None,
            };
            self.notices.queue(self.step, message);
        }
    }

    /// A member who was out of coverage must not hear that a state is over when it has begun again.
    pub(super) fn withdraw_outdated_ends(&mut self, group: &Entity) {
        let (Some(state), Some(definition)) =
            (self.groups.table().of(group).first(), self.directory.groups().of(group))
        else {
            return;
        };
        for (danger, holds) in
            [(Danger::Emergency, state.in_emergency), (Danger::ImminentPeril, state.in_peril.is_some())]
        {
            if holds {
                self.notices.withdraw(
                    self.step,
                    group.service,
                    &danger.topic(&definition.group_id),
                    state.stamp(),
                );
            }
        }
    }
}
