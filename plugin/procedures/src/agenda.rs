//! What must be looked at again, when, and in which order.

use std::collections::{BTreeSet, VecDeque};

use chrono::TimeDelta;
use mcx_model::Id;
use mcx_wire::{Time, Uri};

use crate::{
    Map, Set,
    records::{Client, Entity, Series},
    table::PARTS,
};

/// Of the entities that one edit touches, those beyond so many join the sweep, which keeps no index.
const MAX_INDEXED: usize = 4096;
/// A sweep that has grown beyond this is replaced by a new one, which holds each entity once.
const MAX_SWEEP: usize = 1 << 22;
/// How often everybody is looked at while something is due in the far future.
const SWEEP_INTERVAL: TimeDelta = TimeDelta::hours(1);
/// A queue that has had room for more than this gives its memory back when it is empty.
const KEPT_CAPACITY: usize = 1 << 16;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Timer {
    Entity(Entity),
    /// An area starts or ceases to be valid, or ceases to follow somebody.
    Area(Id),
    /// It stands in for the timers of entities that are not due for hours.
    Everybody,
}

/// The kinds of work that a host which is behind can hold back one by one.
#[derive(Debug, Clone, Copy)]
pub enum Work<'a> {
    /// Sending the alerts and cancellations of this group.
    Alerts(&'a Uri),
    /// Whatever is not urgent.
    Background,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Priority {
    Urgent,
    Busy,
    Background,
}

#[derive(Debug, Default)]
pub(crate) struct Agenda {
    urgent: VecDeque<Entity>,
    /// The fallout of provisioning, which must not hold up an alert.
    background: VecDeque<Entity>,
    /// Users in an alert storm, who are urgent but each take long, and so have a queue of their own.
    busy: VecDeque<Entity>,
    waiting: Map<Entity, Priority>,
    /// Everybody, after a start or a change that may concern anybody. It comes last.
    sweep: Vec<Entity>,
    /// How many of the tables' parts have yet to join the sweep, and which is next.
    unswept_parts: usize,
    next_part: usize,
    /// The entity being looked at, whose own changes need no second look.
    current: Option<Entity>,
    deliveries: DeliveryQueue,
    timers: BTreeSet<(Time, Timer)>,
    deadlines: Map<Timer, Time>,
}

impl Agenda {
    pub(crate) fn touch(&mut self, entity: Entity) {
        let is_queued = matches!(self.waiting.get(&entity), Some(Priority::Urgent | Priority::Busy));
        if !is_queued && self.current.as_ref() != Some(&entity) {
            self.waiting.insert(entity.clone(), Priority::Urgent);
            self.urgent.push_back(entity);
        }
    }

    /// Instead of [`finish`](Self::finish): the entity would take too long to look at now.
    pub(crate) fn put_off_as_busy(&mut self) {
        if let Some(entity) = self.current.take() {
            self.waiting.insert(entity.clone(), Priority::Busy);
            self.busy.push_back(entity);
        }
    }

    pub(crate) fn touch_later(&mut self, entity: Entity) {
        if !self.waiting.contains_key(&entity) {
            self.waiting.insert(entity.clone(), Priority::Background);
            self.background.push_back(entity);
        }
    }

    pub(crate) fn touch_all_later(&mut self, mut entities: impl Iterator<Item = Entity>) {
        entities.by_ref().take(MAX_INDEXED).for_each(|entity| self.touch_later(entity));
        self.sweep.extend(entities);
        if self.sweep.len() > MAX_SWEEP {
            self.touch_everybody();
        }
    }

    pub(crate) fn touch_everybody(&mut self) {
        (self.sweep, self.unswept_parts) = (Vec::new(), PARTS);
    }

    pub(crate) fn continue_sweep(&mut self, everybody_in: impl Fn(usize) -> Vec<Entity>) {
        while self.sweep.is_empty() && self.unswept_parts > 0 {
            self.sweep = everybody_in(self.next_part);
            (self.unswept_parts, self.next_part) = (self.unswept_parts - 1, (self.next_part + 1) % PARTS);
        }
    }

    pub(crate) fn background_len(&self) -> usize {
        self.background.len()
    }

    /// Call [`finish`](Self::finish) when the entity has been looked at.
    pub(crate) fn next_urgent(&mut self) -> Option<Entity> {
        self.current = pop_waiting(&mut self.urgent, &mut self.waiting);
        self.current.clone()
    }

    pub(crate) fn next_busy(&mut self) -> Option<Entity> {
        self.current = pop_waiting(&mut self.busy, &mut self.waiting);
        self.current.clone()
    }

    pub(crate) fn next_in_background(&mut self) -> Option<Entity> {
        self.current = pop_waiting(&mut self.background, &mut self.waiting).or_else(|| self.sweep.pop());
        self.sweep.shrink_to(self.sweep.len().next_multiple_of(KEPT_CAPACITY));
        self.current.clone()
    }

    pub(crate) fn finish(&mut self) {
        self.current = None;
        if self.waiting.is_empty() && self.waiting.capacity() > KEPT_CAPACITY {
            (self.waiting, self.urgent, self.busy, self.background) = Default::default();
        }
    }

    pub(crate) fn touch_series(&mut self, client: Client, series: Series) {
        self.deliveries.push(client, series);
    }

    /// The next delivery in a group for which there is room.
    pub(crate) fn next_series(&mut self, has_room: impl Fn(&Uri) -> bool) -> Option<(Client, Series)> {
        self.deliveries.pop(has_room)
    }

    pub(crate) fn backlog(&self) -> usize {
        self.waiting.len() + self.sweep.len() + self.unswept_parts + self.deliveries.queued.len()
    }

    /// Has the entity looked at again at `time`. Millions of authorisations end in days, and a timer for each would take much memory.
    pub(crate) fn wake_at(&mut self, entity: Entity, time: Time, now: Time) {
        if time < now + SWEEP_INTERVAL * 2 {
            self.set_timer(Timer::Entity(entity), time);
        } else {
            self.set_timer(Timer::Everybody, now + SWEEP_INTERVAL);
        }
    }

    /// Sets the timer, unless it is due sooner: whoever it is for then asks again.
    pub(crate) fn set_timer(&mut self, timer: Timer, time: Time) {
        if self.deadlines.get(&timer).is_none_or(|&sooner| time < sooner) {
            if let Some(later) = self.deadlines.insert(timer.clone(), time) {
                self.timers.remove(&(later, timer.clone()));
            }
            self.timers.insert((time, timer));
        }
    }

    pub(crate) fn pop_due(&mut self, now: Time) -> Option<Timer> {
        self.next_deadline().filter(|&time| time <= now)?;
        let (_, timer) = self.timers.pop_first()?;
        self.deadlines.remove(&timer);
        Some(timer)
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.timers.first().map(|(time, _)| *time)
    }
}

/// An entity that became urgent is in both queues, and is passed over in the second.
fn pop_waiting(queue: &mut VecDeque<Entity>, waiting: &mut Map<Entity, Priority>) -> Option<Entity> {
    std::iter::from_fn(|| queue.pop_front()).find(|entity| waiting.remove(entity).is_some())
}

/// Takes the groups in turn, and within each its clients. So one group's storm delays no other
/// group, and every member hears a first alert before any hears a second.
#[derive(Debug, Default)]
struct DeliveryQueue {
    groups: RoundRobin<Uri, RoundRobin<Client, VecDeque<Series>>>,
    queued: Set<(Client, Series)>,
}

impl DeliveryQueue {
    fn push(&mut self, client: Client, series: Series) {
        if self.queued.insert((client.clone(), series.clone())) {
            self.groups.queue_of(series.group.clone()).queue_of(client).push_back(series);
        }
    }

    fn pop(&mut self, has_room: impl Fn(&Uri) -> bool) -> Option<(Client, Series)> {
        let next = self.groups.serve(has_room, |_, clients| {
            let next = clients.serve(
                |_| true,
                |client, series| (series.pop_front().map(|next| (client.clone(), next)), series.is_empty()),
            );
            (next, clients.turns.is_empty())
        })?;
        self.queued.remove(&next);
        if self.queued.is_empty() && self.queued.capacity() > KEPT_CAPACITY {
            self.queued = Set::default();
        }
        Some(next)
    }
}

/// Queues that are served one item at a time, each in its turn.
#[derive(Debug)]
struct RoundRobin<K, Q> {
    turns: VecDeque<K>,
    queues: Map<K, Q>,
}

impl<K, Q> Default for RoundRobin<K, Q> {
    fn default() -> Self {
        Self { turns: VecDeque::new(), queues: Map::default() }
    }
}

impl<K: Clone + Eq + std::hash::Hash, Q: Default> RoundRobin<K, Q> {
    /// The caller must put something in.
    fn queue_of(&mut self, key: K) -> &mut Q {
        self.queues.entry(key).or_insert_with_key(|key| {
            self.turns.push_back(key.clone());
            Q::default()
        })
    }

    /// Has `take` take an item from the next queue that `may_go`, and say whether that left it empty.
    fn serve<T>(
        &mut self,
        may_go: impl Fn(&K) -> bool,
        take: impl FnOnce(&K, &mut Q) -> (Option<T>, bool),
    ) -> Option<T> {
        let key = self.turns.remove(self.turns.iter().position(may_go)?)?;
        let (item, is_empty) = take(&key, self.queues.get_mut(&key)?);
        if is_empty {
            self.queues.remove(&key);
        } else {
            self.turns.push_back(key);
        }
        item
    }
}

#[cfg(test)]
mod tests {
    use mcx_wire::Service;

    use super::*;

    fn uri(name: &str) -> Uri {
        format!("sip:{name}@x").parse().unwrap()
    }

    fn touch(agenda: &mut Agenda, group: &str, originator: &str, member: &str) {
        let client = Entity::new(&member.parse().unwrap(), Service::Mcptt).at(&uri(member));
        agenda.touch_series(client, Series { group: uri(group), originator: uri(originator) });
    }

    fn drain(agenda: &mut Agenda, has_room: impl Fn(&Uri) -> bool) -> Vec<String> {
        let words = |(client, series): (Client, Series)| {
            format!("{} {}", client.user.id, &series.originator.as_str()[4..5])
        };
        std::iter::from_fn(|| agenda.next_series(&has_room)).map(words).collect()
    }

    #[test]
    fn groups_take_turns_and_so_do_their_members() {
        let agenda = &mut Agenda::default();
        for (member, originator) in [("ann", "1"), ("ann", "2"), ("ann", "1"), ("bob", "1"), ("bob", "2")] {
            touch(agenda, "storm", originator, member);
        }
        touch(agenda, "small", "3", "cy");
        assert_eq!(drain(agenda, |_| true), ["ann 1", "cy 3", "bob 1", "ann 2", "bob 2"]);
    }

    #[test]
    fn a_busy_user_stands_before_nobody_and_is_still_looked_at_once() {
        let agenda = &mut Agenda::default();
        let [ann, bob] = ["ann", "bob"].map(|name| Entity::new(&name.parse().unwrap(), Service::Mcptt));
        agenda.touch(ann.clone());
        agenda.next_urgent();
        agenda.put_off_as_busy();
        agenda.touch(ann.clone());
        agenda.touch(bob.clone());
        assert_eq!([agenda.next_urgent(), agenda.next_urgent()], [Some(bob), None]);
        assert_eq!([agenda.next_busy(), agenda.next_busy()], [Some(ann), None]);
    }

    #[test]
    fn a_group_without_room_is_passed_over_and_keeps_its_place() {
        let agenda = &mut Agenda::default();
        touch(agenda, "storm", "1", "ann");
        touch(agenda, "small", "2", "cy");
        assert_eq!(drain(agenda, |group| *group != uri("storm")), ["cy 2"]);
        assert_eq!((drain(agenda, |_| true), agenda.backlog()), (vec!["ann 1".to_owned()], 0));
    }
}
