//! Finds the moving clients that have gone silent, so that they can be judged by an estimate.
//!
//! A client that keeps reporting costs one look every [`INTERVAL`], and nothing for each report.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap},
};

use chrono::TimeDelta;
use mcx_geofence::{CARRY_S, LOOK_AHEAD_S};
use mcx_rail::Network;
use mcx_wire::Time;

use super::tracked::{Slot, Tracked};

/// It is shorter than a judgement looks ahead, so that the next may wait behind urgent work.
const INTERVAL: TimeDelta = TimeDelta::seconds(LOOK_AHEAD_S as i64 * 2 / 3);
const CARRY: TimeDelta = TimeDelta::seconds(CARRY_S as i64);

#[derive(Debug, Default)]
pub(super) struct Silences {
    /// One that differs from its device's `next_look` is void.
    looks: BinaryHeap<Reverse<(Time, Slot)>>,
    /// The trains that were silent at their last look, and so may be far from their last fix.
    carried: BTreeSet<Slot>,
}

impl Silences {
    /// Call when the device has a new fix or a new match.
    pub(super) fn watch(&mut self, network: &Network, slot: Slot, tracked: &mut Tracked, now: Time) {
        if tracked.next_look.is_none()
            && let Some(since) = tracked.moving_since(network).filter(|since| now < *since + CARRY)
        {
            self.look_at(slot, tracked, since.min(now) + INTERVAL);
        }
    }

    fn look_at(&mut self, slot: Slot, tracked: &mut Tracked, time: Time) {
        tracked.next_look = Some(time);
        self.looks.push(Reverse((time, slot)));
    }

    pub(super) fn next_look(&self) -> Option<Time> {
        self.looks.peek().map(|Reverse((time, _))| *time)
    }

    /// The next device that is due a look, and has been silent since the last.
    pub(super) fn pop(
        &mut self,
        network: &Network,
        slots: &mut [Option<Tracked>],
        now: Time,
    ) -> Option<Slot> {
        while self.next_look().is_some_and(|time| time <= now) {
            let Reverse((time, slot)) = self.looks.pop()?;
            let Some(tracked) = slots[slot.0 as usize].as_mut().filter(|held| held.next_look == Some(time))
            else {
                continue;
            };
            tracked.next_look = None;
            self.carried.remove(&slot);
            match tracked.moving_since(network).filter(|since| now < *since + CARRY) {
                Some(since) if since + INTERVAL <= now => {
                    self.carried.extend(tracked.train(network).map(|_| slot));
                    self.look_at(slot, tracked, now + INTERVAL);
                    return Some(slot);
                }
                Some(since) => self.look_at(slot, tracked, since.min(now) + INTERVAL),
                None => {}
            }
        }
        None
    }

    /// After the time of day has gone back, all looks are due.
    pub(super) fn bring_forward(&mut self, slots: &mut [Option<Tracked>], now: Time) {
        for Reverse((time, slot)) in std::mem::take(&mut self.looks) {
            if let Some(tracked) = slots[slot.0 as usize].as_mut().filter(|held| held.next_look == Some(time))
            {
                self.look_at(slot, tracked, now);
            }
        }
    }

    pub(super) fn carried(&self) -> impl Iterator<Item = Slot> {
        self.carried.iter().copied()
    }

    pub(super) fn forget(&mut self, slot: Slot) {
        self.carried.remove(&slot);
    }
}
