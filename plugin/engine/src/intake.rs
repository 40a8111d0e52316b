//! Takes urgent inputs by turns from each group, so that hundreds of alerts on one group do not stand
//! before a single one on another. Those of one group keep their order.

use std::collections::VecDeque;

use mcx_wire::Uri;

use crate::{Input, Map};

#[derive(Default)]
pub(crate) struct Intake {
    /// No queue is empty. Bulletins and new ad hoc alerts name no group.
    by_group: Map<Option<Uri>, VecDeque<Input>>,
    turns: VecDeque<Option<Uri>>,
}

impl Intake {
    pub(crate) fn push(&mut self, input: Input) {
        let group = group_of(&input).cloned();
        let queue = self.by_group.entry(group.clone()).or_default();
        if queue.is_empty() {
            self.turns.push_back(group);
        }
        queue.push_back(input);
    }

    pub(crate) fn pop(&mut self) -> Option<Input> {
        let group = self.turns.pop_front()?;
        let queue = self.by_group.get_mut(&group)?;
        let input = queue.pop_front();
        if queue.is_empty() {
            self.by_group.remove(&group);
        } else {
            self.turns.push_back(group);
        }
        input
    }
}

fn group_of(input: &Input) -> Option<&Uri> {
    match input {
        // Another server's notification is addressed to a user, and names the group as calling.
        Input::Request(_, request) => {
            request.info.calling_group_id.as_ref().or(request.info.request_uri.as_ref())
        }
        Input::Mark(_, group, _) => Some(group),
        Input::Outcome(..) | Input::Abandoned(_) | Input::Recheck { .. } | Input::Refused(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use mcx_procedures::GroupMark;
    use mcx_wire::Service;

    use super::*;

    #[test]
    fn groups_take_turns_and_each_keeps_its_order() {
        let mut intake = Intake::default();
        for (group, is_on) in [("storm", true), ("storm", false), ("storm", true), ("small", false)] {
            let group = format!("sip:{group}@x").parse().unwrap();
            intake.push(Input::Mark(Service::Mcptt, group, GroupMark::Emergency(is_on)));
        }
        let words = |input| match input {
            Input::Mark(_, group, GroupMark::Emergency(is_on)) => format!("{group} {is_on}"),
            other => panic!("{other:?} was never pushed"),
        };
        let taken: Vec<_> = std::iter::from_fn(|| intake.pop()).map(words).collect();
        assert_eq!(taken, ["sip:storm@x true", "sip:small@x false", "sip:storm@x false", "sip:storm@x true"]);
    }
}
