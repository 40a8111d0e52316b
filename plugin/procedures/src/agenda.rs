//! What must be looked at again, and when.

use std::collections::{BTreeSet, VecDeque};

use mcx_model::Id;
use mcx_wire::Time;

use crate::{
    Map,
    state::{Party, records::Tables},
};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Task {
    Party(Party),
    /// An area starts or ceases to be valid.
    Area(Id),
}

#[derive(Debug, Default)]
pub(crate) struct Agenda {
    urgent: VecDeque<Party>,
    /// The fallout of provisioning, which must not hold up an alert.
    background: VecDeque<Party>,
    /// Everybody, after a start or a change that may concern anybody. It comes last.
    sweep: Vec<Party>,
    pub(crate) wants_sweep: bool,
    /// A snapshot is being applied, and a sweep will follow.
    pub(crate) is_loading: bool,
    /// Whether each waiting party is in the urgent queue.
    waiting: Map<Party, bool>,
    /// The party being reconciled, whose own changes need no second look.
    current: Option<Party>,
    timers: BTreeSet<(Time, Task)>,
    deadlines: Map<Task, Time>,
}

impl Agenda {
    pub(crate) fn touch(&mut self, party: Party) {
        if !self.is_loading
            && self.current.as_ref() != Some(&party)
            && self.waiting.insert(party.clone(), true) != Some(true)
        {
            self.urgent.push_back(party);
        }
    }

    pub(crate) fn touch_later(&mut self, party: Party) {
        if !self.is_loading && !self.waiting.contains_key(&party) {
            self.waiting.insert(party.clone(), false);
            self.background.push_back(party);
        }
    }

    /// Beyond the first thousands they join the sweep, which costs a tenth as much to join.
    pub(crate) fn touch_all_later(&mut self, mut parties: impl Iterator<Item = Party>) {
        parties.by_ref().take(4096).for_each(|party| self.touch_later(party));
        self.sweep.extend(parties);
        // It may hold a party many times over, and a new one holds each once.
        self.wants_sweep |= self.sweep.len() > 1 << 22;
    }

    pub(crate) fn is_short_of_work(&self, wanted: usize) -> bool {
        self.background.len() < wanted
    }

    pub(crate) fn start_sweep(&mut self, tables: &Tables) {
        if std::mem::take(&mut self.wants_sweep) {
            self.sweep = tables.parties().collect();
        }
    }

    pub(crate) fn next(&mut self, urgent_only: bool) -> Option<Party> {
        self.current = None;
        while self.current.is_none() {
            let party = self
                .urgent
                .pop_front()
                .or_else(|| if urgent_only { None } else { self.background.pop_front() });
            let Some(party) = party else { break };
            self.current = self.waiting.remove(&party).map(|_| party);
        }
        if self.current.is_none() && !urgent_only {
            self.current = self.sweep.pop();
            self.sweep.shrink_to(self.sweep.len().next_multiple_of(1 << 16));
        }
        if self.waiting.is_empty() && self.waiting.capacity() > 1 << 16 {
            (self.waiting, self.urgent, self.background) = Default::default();
        }
        self.current.clone()
    }

    pub(crate) fn finish(&mut self) {
        self.current = None;
    }

    pub(crate) fn has_work(&self, urgent_only: bool) -> bool {
        if urgent_only { !self.urgent.is_empty() } else { self.backlog() > 0 }
    }

    pub(crate) fn backlog(&self) -> usize {
        self.waiting.len() + self.sweep.len()
    }

    /// Asks for `task` at `time`, unless it is due sooner: it then asks again.
    pub(crate) fn wake(&mut self, task: Task, time: Time) {
        if self.deadlines.get(&task).is_none_or(|&sooner| time < sooner) {
            if let Some(later) = self.deadlines.insert(task.clone(), time) {
                self.timers.remove(&(later, task.clone()));
            }
            self.timers.insert((time, task));
        }
    }

    pub(crate) fn pop_due(&mut self, now: Time) -> Option<Task> {
        self.next_deadline().filter(|&time| time <= now)?;
        let (_, task) = self.timers.pop_first()?;
        self.deadlines.remove(&task);
        Some(task)
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.timers.first().map(|(time, _)| *time)
    }
}
