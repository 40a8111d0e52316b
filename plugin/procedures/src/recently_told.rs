//! The clients that this node has just told how their own alert stands.
//!
//! Another node may have changed the alert a moment before. What this node said was then out of date,
//! and may have overtaken that node's receipt.

use std::{collections::VecDeque, time::Duration};

use crate::{
    records::{Client, Series},
    step::Step,
    time::Stamp,
};

/// When news of an alert takes longer than this to come, its raiser is told again in any case.
pub(crate) const LATE_NEWS: Duration = Duration::from_secs(2);

/// Oldest first.
#[derive(Debug, Default)]
pub(crate) struct RecentlyTold(VecDeque<(Stamp, Client, Series)>);

impl RecentlyTold {
    /// Call when the request has ended.
    pub(crate) fn note(&mut self, step: &Step, client: Client, series: Series) {
        while self.0.pop_front_if(|(at, ..)| step.age_of(*at) > LATE_NEWS).is_some() {}
        self.0.push_back((step.stamp_at(step.uptime()), client, series));
    }

    /// The clients that were told about the series after it had `changed`.
    pub(crate) fn after(&self, changed: Stamp, series: &Series) -> Vec<Client> {
        let later = self.0.iter().rev().take_while(|(at, ..)| *at > changed);
        later.filter(|(.., told)| told == series).map(|(_, client, _)| client.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{client, uri};

    #[test]
    fn only_a_client_that_was_told_about_the_series_after_its_change_is_given() {
        let (mut told, step) = (RecentlyTold::default(), &mut Step::for_test());
        let series = |group| Series { group: uri(group), originator: uri("ann") };
        told.note(step, client("early"), series("yard"));
        let changed = step.stamp();
        step.pass(1);
        told.note(step, client("late"), series("yard"));
        told.note(step, client("elsewhere"), series("depot"));
        assert_eq!(told.after(changed, &series("yard")), [client("late")]);
    }
}
