//! Events about what keeps a warning from somebody, bounded so that a flood of them fills no log and no disk.

use std::time::Duration;

use crate::{
    Map,
    effect::{Event, EventKind},
    step::Step,
};

/// Of each kind, a node writes one event in this time in the long run, and this many at once.
const SPACING: Duration = Duration::from_millis(100);
const BURST: u32 = 200;
/// The same trouble of the same client is written once in this time. A refused alert is news again sooner.
const REPEAT: Duration = Duration::from_secs(300);
const REPEAT_OF_REFUSAL: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
struct Allowance {
    /// The uptime up to which it has been spent.
    spent_until: Duration,
    /// How many have been left out since the last that was written.
    suppressed: u32,
}

#[derive(Debug, Default)]
pub(crate) struct Troubles {
    allowances: Map<EventKind, Allowance>,
    /// Until when each trouble is not written again.
    quiet_until: Map<(EventKind, String), Duration>,
    next_clearing: Duration,
}

impl Troubles {
    pub(crate) fn report(&mut self, step: &mut Step, mut event: Event) {
        let now = step.uptime();
        if self.next_clearing <= now {
            self.quiet_until.retain(|_, until| *until > now);
            self.next_clearing = now + REPEAT;
        }
        let Event { service, user, address, alert, reason, .. } = &event;
        let key = (event.kind, format!("{service} {user:?} {address:?} {alert:?} {reason:?}"));
        if self.quiet_until.get(&key).is_some_and(|until| now < *until) {
            return;
        }
        let allowance = self.allowances.entry(event.kind).or_default();
        let spent_until = allowance.spent_until.max(now) + SPACING;
        if spent_until > now + SPACING * BURST {
            allowance.suppressed = allowance.suppressed.saturating_add(1);
            return;
        }
        allowance.spent_until = spent_until;
        event.suppressed = Some(std::mem::take(&mut allowance.suppressed)).filter(|&count| count > 0);
        let repeat = if event.kind == EventKind::AlertRefused { REPEAT_OF_REFUSAL } else { REPEAT };
        self.quiet_until.insert(key, now + repeat);
        let id = step.new_id().to_string();
        step.store_event(id, event);
    }
}

#[cfg(test)]
mod tests {
    use mcx_wire::Service;

    use super::*;
    use crate::effect::Effect;

    #[test]
    fn a_repeat_is_dropped_and_a_flood_is_counted_and_holds_up_no_other_kind() {
        let (mut troubles, step) = (Troubles::default(), &mut Step::for_test());
        let mut report = |step: &mut Step, kind, users: std::ops::Range<u32>| {
            for user in users {
                let event = Event::new(kind, step.time(), Service::Mcptt, format!("u{user}").parse().ok());
                troubles.report(step, event);
            }
            let counts =
                |effect| if let Effect::Event(event) = effect { Some(event.suppressed) } else { None };
            step.take_effects().into_iter().filter_map(counts).collect::<Vec<_>>()
        };
        assert_eq!(report(step, EventKind::ClientSilent, 0..1000).len(), 200);
        assert_eq!(report(step, EventKind::AlertRefused, 0..1), [None]);
        assert_eq!(report(step, EventKind::AlertRefused, 0..1), []);
        step.pass(10);
        assert_eq!(report(step, EventKind::AlertRefused, 0..1), [None]);
        assert_eq!(report(step, EventKind::ClientSilent, 199..202), [Some(800), None]);
    }
}
