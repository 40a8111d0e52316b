//! What every part is handed when it acts: the time, and the place for what comes of the act.

use std::time::Duration;

use chrono::{Datelike, TimeDelta};
use mcx_model::Id;
use mcx_wire::{FOREVER, Time};
use serde::Serialize;

use crate::{
    effect::{Effect, Event, EventKind, Write},
    records::{Belief, Changed, Client, Entity, Occasion},
    time::{Now, Stamp, StampClock},
};

/// Most things are granted for 136 years. What ends further ahead than this needs no timer.
const HORIZON_YEARS: i32 = 10;
/// How soon an entity is looked at again that could not be judged by the provisioning at hand.
const PROVISIONING_WAIT: TimeDelta = TimeDelta::milliseconds(250);
/// The low bits of an id are random, and the rest is a stamp.
const RANDOM_ID_BITS: u32 = 44;

#[derive(Serialize)]
struct EventRow<'e> {
    r#type: &'static str,
    #[serde(with = "mcx_wire::time_text")]
    time: Time,
    data: &'e Event,
}

#[derive(Debug)]
pub(crate) struct Step {
    pub(crate) node: Id,
    pub(crate) rng: fastrand::Rng,
    now: Now,
    stamps: StampClock,
    /// The provisioning is known as it stood at this stamp. Absent if it is always up to date.
    provisioning_read: Option<Stamp>,
    /// Whether [`Changed::Belief`] is of use, which it is only where there are other nodes.
    reports_beliefs: bool,
    effects: Vec<Effect>,
    changes: Vec<Changed>,
    refusal: Option<String>,
}

impl Step {
    pub(crate) fn new(node: Id, seed: u64, now: Now) -> Self {
        Self {
            node,
            rng: fastrand::Rng::with_seed(seed),
            now,
            stamps: StampClock::default(),
            provisioning_read: None,
            reports_beliefs: false,
            effects: Vec::new(),
            changes: Vec::new(),
            refusal: None,
        }
    }

    pub(crate) fn set_now(&mut self, now: Now) {
        self.now = now;
    }

    pub(crate) fn time(&self) -> Time {
        self.now.time
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.now.uptime
    }

    pub(crate) fn after(&self, seconds: u32) -> Time {
        self.now.time + TimeDelta::seconds(seconds.into())
    }

    /// When something held `since` then ends. "For ever" counts from its start, so that a refresh
    /// leaves the record as it is.
    pub(crate) fn expiry(&self, since: Time, expires: u32) -> Time {
        if expires == FOREVER { since + TimeDelta::seconds(FOREVER.into()) } else { self.after(expires) }
    }

    /// A stamp later than every other that this node knows of.
    pub(crate) fn stamp(&mut self) -> Stamp {
        self.stamps.tick(self.now.uptime)
    }

    pub(crate) fn stamp_at(&self, uptime: Duration) -> Stamp {
        self.stamps.at(uptime)
    }

    /// How long ago something with this stamp happened.
    pub(crate) fn age_of(&self, stamp: Stamp) -> Duration {
        self.stamp_at(self.now.uptime).since(stamp)
    }

    pub(crate) fn observe(&mut self, stamp: Stamp) {
        self.stamps.observe(stamp, self.now.uptime);
    }

    /// A new identifier. They sort by their stamps.
    pub(crate) fn new_id(&mut self) -> Id {
        let random = self.rng.u128(..1 << RANDOM_ID_BITS);
        Id::from_number(u128::from(self.stamp().micros()) << RANDOM_ID_BITS | random)
    }

    /// Whether `time` has come. If not, the entity is looked at again when it does.
    pub(crate) fn has_come(&mut self, entity: &Entity, time: Time) -> bool {
        self.wake_at(entity, time);
        time <= self.now.time
    }

    /// Has the entity looked at again at `time`, if that is still to come.
    pub(crate) fn wake_at(&mut self, entity: &Entity, time: Time) {
        if self.now.time < time && time.year() < self.now.time.year() + HORIZON_YEARS {
            self.report(Changed::DueAt(entity.clone(), time));
        }
    }

    pub(crate) fn set_provisioning_read(&mut self, uptime: Duration) {
        self.provisioning_read = Some(self.stamps.at(uptime));
    }

    /// Whether this node knows all the provisioning that the writer of a record can have known. Until
    /// it does, it must not drop the record for what the provisioning lacks; the entity is looked at again.
    pub(crate) fn may_judge(&mut self, entity: &Entity, written: Stamp) -> bool {
        let is_known = self.provisioning_read.is_none_or(|read| written < read);
        if !is_known {
            self.report(Changed::DueAt(entity.clone(), self.now.time + PROVISIONING_WAIT));
        }
        is_known
    }

    pub(crate) fn effect(&mut self, effect: Effect) {
        self.effects.push(effect);
    }

    pub(crate) fn emit(&mut self, kind: EventKind, user: &Entity, details: impl FnOnce(&mut Event)) {
        let id = self.new_id().to_string();
        self.emit_once(id, kind, user, details);
    }

    /// For an event that several nodes may each find: Postgres keeps the first with this `id`.
    pub(crate) fn emit_once(
        &mut self,
        id: String,
        kind: EventKind,
        user: &Entity,
        details: impl FnOnce(&mut Event),
    ) {
        let mut event = Event::new(kind, self.now.time, user.service, Some(user.id.clone()));
        details(&mut event);
        self.store_event(id, event);
    }

    pub(crate) fn store_event(&mut self, id: String, event: Event) {
        let row = EventRow { r#type: event.kind.name(), time: event.time, data: &event };
        let write = Write::put("events", id, &row, self.stamp());
        self.effects.extend([Effect::Store(write), Effect::Event(Box::new(event))]);
    }

    /// Says for the operator why the present request is refused, where its response may not say so.
    pub(crate) fn explain_refusal(&mut self, why: &str) {
        self.refusal = Some(why.to_owned());
    }

    pub(crate) fn take_explanation(&mut self) -> Option<String> {
        self.refusal.take()
    }

    pub(crate) fn report(&mut self, changed: Changed) {
        self.changes.push(changed);
    }

    pub(crate) fn set_reports_beliefs(&mut self, is_of_use: bool) {
        self.reports_beliefs = is_of_use;
    }

    pub(crate) fn report_belief(&mut self, occasion: Occasion, belief: impl FnOnce() -> (Client, Belief)) {
        if self.reports_beliefs {
            let (client, belief) = belief();
            self.report(Changed::Belief { client, belief, occasion });
        }
    }

    pub(crate) fn take_changes(&mut self) -> Option<Vec<Changed>> {
        (!self.changes.is_empty()).then(|| std::mem::take(&mut self.changes))
    }

    pub(crate) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }
}

#[cfg(test)]
impl Step {
    /// A step of the node `here`, at a made-up time.
    pub(crate) fn for_test() -> Self {
        Self::new("here".parse().unwrap(), 1, "2026-03-01T08:00:00Z".parse::<Time>().unwrap().into())
    }

    pub(crate) fn pass(&mut self, seconds: u32) {
        self.now = self.after(seconds).into();
    }
}
