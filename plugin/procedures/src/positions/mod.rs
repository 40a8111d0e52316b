//! Where each client is. This is soft state, written behind in batches.

mod devices;

use std::hash::BuildHasher;

use chrono::TimeDelta;
use foldhash::fast::FixedState;
use hashbrown::HashTable;
use mcx_geofence::{Cell, Grid, Outcome, Point, Shape, Track};
use mcx_wire::{Service, Time, Uri, location::Fix};

use crate::{
    effect::Position,
    records::{Checkpoint, Client, Device, Entity},
    step::Step,
    time::Stamp,
};

/// A position received further ahead than this was dated by a clock that has since been set back.
const CLOCK_SLACK: TimeDelta = TimeDelta::seconds(5);

/// What one report says of where a device is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Located {
    pub fix: Fix,
    /// The report was typed `Emergency`.
    pub emergency: bool,
    pub device: Option<Device>,
}

/// Where a client's track is kept. Whoever holds on to it saves looking the client up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Slot(u32);

impl Slot {
    pub const NONE: Self = Self(u32::MAX);
}

/// What the next plain report may leave out. It holds until something about the user changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shortcut {
    None,
    /// The client is this node's, has one device, and nothing waits for a sign of life from it.
    Known,
    /// And it is in no area, and no area follows it.
    Clear,
}

/// One device.
#[derive(Debug)]
pub(crate) struct Tracked {
    pub(crate) client: Client,
    pub(crate) track: Track,
    /// The last report was typed `Emergency`.
    pub(crate) emergency: bool,
    /// When this node took the last fix; the default if it was read from a record.
    taken_at: Stamp,
    /// What the last report named.
    device: Option<Device>,
    /// The time between its last two fixes, if another device at the address was heard in between.
    interval_s: Option<u16>,
    /// No other device at the address has been heard since.
    is_latest: bool,
    shortcut: Shortcut,
    unsaved: bool,
    was_ever_saved: bool,
}

impl Tracked {
    fn new(client: &Client, located: Located, received: Time) -> Self {
        Self {
            client: client.clone(),
            track: Track::new(located.fix, received),
            emergency: located.emergency,
            taken_at: Stamp::default(),
            device: located.device,
            interval_s: None,
            is_latest: true,
            shortcut: Shortcut::None,
            unsaved: false,
            was_ever_saved: false,
        }
    }

    fn checkpoint(&self) -> Checkpoint {
        let (fix, received) = (*self.track.fix(), self.track.received());
        Checkpoint { fix, received, emergency: self.emergency, device: self.device, others: Vec::new() }
    }
}

/// A fix has moved a device. `from` is where that was, if it plausibly came straight.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moved {
    pub(crate) from: Option<Point>,
}

#[derive(Debug, Default)]
pub(crate) struct Positions {
    slots: Vec<Option<Tracked>>,
    free: Vec<Slot>,
    /// By user, so that a user's clients are found together.
    index: HashTable<Slot>,
    hasher: FixedState,
    grid: Grid<Slot>,
    /// Cells whose clients are yet to be judged again, those of the latest edit last.
    stale: Vec<Cell>,
    unsaved: Vec<Slot>,
}

impl Positions {
    pub(crate) fn at(&self, slot: Slot) -> Option<&Tracked> {
        self.slots.get(slot.0 as usize)?.as_ref()
    }

    fn at_mut(&mut self, slot: Slot) -> Option<&mut Tracked> {
        self.slots.get_mut(slot.0 as usize)?.as_mut()
    }

    fn slots_of<'p>(&'p self, client: &'p Client) -> impl Iterator<Item = Slot> {
        let is_its = |slot: &Slot| self.at(*slot).is_some_and(|tracked| tracked.client == *client);
        self.index.iter_hash(self.hasher.hash_one(&client.user)).copied().filter(is_its)
    }

    /// The tracks of all the devices at the client's address.
    pub(crate) fn devices<'p>(&'p self, client: &'p Client) -> impl Iterator<Item = &'p Tracked> {
        self.slots_of(client).filter_map(|slot| self.at(slot))
    }

    /// The track of the device that was heard last.
    pub(crate) fn latest(&self, client: &Client) -> Option<&Tracked> {
        self.slots_of(client)
            .find(|&slot| self.at(slot).is_some_and(|tracked| tracked.is_latest))
            .and_then(|slot| self.at(slot))
    }

    pub(crate) fn others<'p>(&'p self, client: &'p Client) -> impl Iterator<Item = &'p Tracked> {
        self.devices(client).filter(|tracked| !tracked.is_latest)
    }

    pub(crate) fn len(&self) -> usize {
        self.index.len()
    }

    /// When this node last took a fix of the client, unless a newer one has been read since.
    pub(crate) fn taken_at(&self, client: &Client) -> Option<Stamp> {
        self.latest(client).map(|tracked| tracked.taken_at).filter(|taken_at| *taken_at != Stamp::default())
    }

    /// The slot may have passed to somebody else since it was given out.
    pub(crate) fn shortcut(
        &self,
        slot: Slot,
        service: Service,
        address: &Uri,
        device: Option<Device>,
    ) -> Shortcut {
        match self.at(slot) {
            Some(held)
                if held.client.user.service == service
                    && held.client.address == *address
                    && held.device == device =>
            {
                held.shortcut
            }
            _ => Shortcut::None,
        }
    }

    pub(crate) fn open_shortcut(&mut self, client: &Client, shortcut: Shortcut) -> Slot {
        let [slot] = self.slots_of(client).collect::<Vec<_>>()[..] else { return Slot::NONE };
        if let Some(tracked) = self.at_mut(slot) {
            tracked.shortcut = shortcut;
        }
        slot
    }

    pub(crate) fn end_shortcuts(&mut self, user: &Entity) {
        // Now and then the hash brings up a stranger, who then takes the long way once.
        for slot in self.index.iter_hash(self.hasher.hash_one(user)) {
            if let Some(tracked) = &mut self.slots[slot.0 as usize] {
                tracked.shortcut = Shortcut::None;
            }
        }
    }

    /// Takes a fix from an address at which `known` client IDs are in use.
    pub(crate) fn advance(
        &mut self,
        step: &mut Step,
        client: &Client,
        located: Located,
        known: usize,
    ) -> Option<Moved> {
        if !mcx_geofence::is_usable(&located.fix) {
            return None;
        }
        let slots: Vec<Slot> = self.slots_of(client).collect();
        let tracks: Vec<&Tracked> = self.devices(client).collect();
        let (slot, moved) = match devices::choose(&tracks, &located, known, step.time()) {
            Some(at) => (slots[at], self.advance_at(step, slots[at], located)?),
            None => {
                let slot = self
                    .insert(Tracked { taken_at: step.stamp(), ..Tracked::new(client, located, step.time()) });
                self.mark_unsaved(slot);
                (slot, Moved { from: None })
            }
        };
        for other in slots.into_iter().filter(|other| *other != slot) {
            self.at_mut(other).into_iter().for_each(|tracked| tracked.is_latest = false);
        }
        Some(moved)
    }

    pub(crate) fn advance_at(&mut self, step: &mut Step, slot: Slot, located: Located) -> Option<Moved> {
        let tracked = self.slots.get_mut(slot.0 as usize)?.as_mut()?;
        let (before, last_received) = (tracked.track.point(), tracked.track.received());
        let Outcome::Moved { from } = tracked.track.advance(located.fix, step.time()) else { return None };
        if !tracked.is_latest {
            tracked.interval_s =
                Some((step.time() - last_received).num_seconds().clamp(0, u16::MAX.into()) as u16);
        }
        (tracked.emergency, tracked.device) = (located.emergency, located.device);
        (tracked.taken_at, tracked.is_latest) = (step.stamp(), true);
        self.grid.relocate(&slot, Some(before), Some(tracked.track.point()));
        self.mark_unsaved(slot);
        Some(Moved { from })
    }

    fn mark_unsaved(&mut self, slot: Slot) {
        if self.at_mut(slot).is_some_and(|tracked| !std::mem::replace(&mut tracked.unsaved, true)) {
            self.unsaved.push(slot);
        }
    }

    /// Drops the tracks of devices that have gone silent beside one that has not. Says whether any went.
    pub(crate) fn drop_silent_devices(
        &mut self,
        step: &mut Step,
        client: &Client,
        known: impl FnOnce() -> Vec<Device>,
    ) -> bool {
        if self.others(client).next().is_none() {
            return false;
        }
        let Some(latest) = self.latest(client) else { return false };
        let known = known();
        let has_ended = |slot: &Slot| {
            let other = self.at(*slot).filter(|tracked| !tracked.is_latest);
            other.is_some_and(|other| step.has_come(&client.user, devices::end_of(other, latest, &known)))
        };
        let ended: Vec<Slot> = self.slots_of(client).filter(has_ended).collect();
        ended.iter().for_each(|&slot| self.remove_at(&client.user, slot));
        !ended.is_empty()
    }

    pub(crate) fn checkpoint(&self, client: &Client) -> Option<Checkpoint> {
        let others = self.others(client).map(Tracked::checkpoint).collect();
        Some(Checkpoint { others, ..self.latest(client)?.checkpoint() })
    }

    fn is_newer(&self, client: &Client, received: Time, now: Time) -> bool {
        let rank = |received: Time| (received <= now + CLOCK_SLACK, received);
        self.latest(client).is_none_or(|known| rank(known.track.received()) < rank(received))
    }

    /// Takes a stored checkpoint, if it is newer than what is known, and says whether it was.
    pub(crate) fn restore(&mut self, client: &Client, checkpoint: &Checkpoint, now: Time) -> bool {
        if !self.is_newer(client, checkpoint.received, now) {
            return false;
        }
        self.remove(client);
        for (at, stored) in std::iter::once(checkpoint).chain(&checkpoint.others).enumerate() {
            let Checkpoint { fix, received, emergency, device, .. } = *stored;
            let tracked = Tracked::new(client, Located { fix, emergency, device }, received);
            self.insert(Tracked { is_latest: at == 0, was_ever_saved: true, ..tracked });
        }
        true
    }

    /// The same for a row of `positions`, which does not say which of several devices it is about.
    pub(crate) fn restore_position(&mut self, client: &Client, position: &Position, now: Time) -> bool {
        let (emergency, device) =
            self.latest(client).map_or((false, None), |known| (known.emergency, known.device));
        let checkpoint = Checkpoint {
            fix: position.fix,
            received: position.received,
            emergency,
            device,
            others: Vec::new(),
        };
        self.others(client).next().is_none() && self.restore(client, &checkpoint, now)
    }

    fn insert(&mut self, tracked: Tracked) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            Slot(self.slots.len() as u32 - 1)
        });
        self.grid.relocate(&slot, None, Some(tracked.track.point()));
        self.slots[slot.0 as usize] = Some(tracked);
        let hash = |slot: &Slot| {
            self.slots[slot.0 as usize].as_ref().map_or(0, |held| self.hasher.hash_one(&held.client.user))
        };
        self.index.insert_unique(hash(&slot), slot, hash);
        slot
    }

    pub(crate) fn remove(&mut self, client: &Client) {
        for slot in self.slots_of(client).collect::<Vec<_>>() {
            self.remove_at(&client.user, slot);
        }
    }

    fn remove_at(&mut self, user: &Entity, slot: Slot) {
        if let Ok(entry) = self.index.find_entry(self.hasher.hash_one(user), |&found| found == slot) {
            entry.remove();
            self.grid.relocate(&slot, self.slots[slot.0 as usize].take().map(|old| old.track.point()), None);
            self.free.push(slot);
        }
    }

    pub(crate) fn end_emergency(&mut self, client: &Client) {
        for slot in self.slots_of(client).collect::<Vec<_>>() {
            self.at_mut(slot).into_iter().for_each(|tracked| tracked.emergency = false);
        }
    }

    fn in_cell(&self, cell: Cell) -> impl Iterator<Item = &Client> {
        self.grid.in_cell(cell).filter_map(|&slot| Some(&self.at(slot)?.client))
    }

    pub(crate) fn near(&self, shape: &Shape, reach_m: f64) -> impl Iterator<Item = &Client> + use<'_> {
        self.grid.cells_near(shape, reach_m).into_iter().flat_map(|cell| self.in_cell(cell))
    }

    /// Notes the cells only, since there may be a million clients in them. One that leaves its cell
    /// meanwhile is judged for its report.
    pub(crate) fn mark_stale(&mut self, shape: &Shape, reach_m: f64) {
        if self.stale.len() > 2 * self.len() {
            self.stale.sort_unstable();
            self.stale.dedup();
        }
        self.stale.extend(self.grid.cells_near(shape, reach_m));
    }

    pub(crate) fn has_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    /// The clients of the next such cell.
    pub(crate) fn take_stale(&mut self) -> Option<impl Iterator<Item = &Client>> {
        let cell = self.stale.pop()?;
        Some(self.in_cell(cell))
    }

    pub(crate) fn unsaved(&self) -> usize {
        self.unsaved.len()
    }

    /// One position for each client that has moved: that of the device that was heard last.
    pub(crate) fn take_unsaved(&mut self) -> Vec<Position> {
        let mut positions = Vec::with_capacity(self.unsaved.len());
        for slot in std::mem::take(&mut self.unsaved) {
            let Some(tracked) = self.at_mut(slot) else { continue };
            if std::mem::take(&mut tracked.unsaved) && tracked.is_latest {
                positions.push(Position {
                    user: tracked.client.user.id.clone(),
                    service: tracked.client.user.service,
                    address: tracked.client.address.clone(),
                    fix: *tracked.track.fix(),
                    received: tracked.track.received(),
                    is_first: !std::mem::replace(&mut tracked.was_ever_saved, true),
                });
            }
        }
        positions
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const METRES_PER_DEGREE: f64 = 111_229.0;

    struct Pair {
        positions: Positions,
        step: Step,
        client: Client,
        known: usize,
    }

    impl Pair {
        fn new(known: usize) -> Self {
            let client =
                Entity::new(&"ann".parse().unwrap(), Service::Mcptt).at(&"sip:ann@x".parse().unwrap());
            Self { positions: Positions::default(), step: Step::for_test(), client, known }
        }

        /// Reports 5 s later from so many metres north, and gives where the devices then are.
        fn report(&mut self, metres: i32, device: Option<&str>) -> Vec<i32> {
            self.step.pass(5);
            let fix = Fix {
                latitude: 50.0 + f64::from(metres) / METRES_PER_DEGREE,
                longitude: 4.0,
                ..Fix::default()
            };
            let located = Located { fix, emergency: false, device: device.map(Device::of) };
            self.positions.advance(&mut self.step, &self.client, located, self.known);
            self.positions.drop_silent_devices(&mut self.step, &self.client, || {
                vec![Device::of("cab"), Device::of("hand")]
            });
            let north = |tracked: &Tracked| {
                ((tracked.track.fix().latitude - 50.0) * METRES_PER_DEGREE).round() as i32
            };
            let mut places: Vec<_> = self.positions.devices(&self.client).map(north).collect();
            places.sort_unstable();
            places
        }
    }

    #[test]
    fn two_devices_that_take_turns_keep_a_track_each_until_one_goes_silent() {
        let pair = &mut Pair::new(2);
        pair.report(0, None);
        for round in 0..20 {
            assert_eq!(pair.report(1000 + 100 * round, None), [0, 1000 + 100 * round]);
            assert_eq!(pair.report(0, None), [0, 1000 + 100 * round]);
        }
        let counts: Vec<_> = (0..6).map(|_| pair.report(0, None).len()).collect();
        assert_eq!(counts, [2, 2, 2, 2, 1, 1]);
    }

    #[test]
    fn one_device_has_one_track_or_soon_has_again() {
        let alone = &mut Pair::new(1);
        assert_eq!([alone.report(0, None), alone.report(400, None)], [[0], [400]]);
        let beside_a_silent_one = &mut Pair::new(2);
        let places: Vec<_> = (0..7).map(|step| beside_a_silent_one.report(400 * step, None)).collect();
        assert_eq!((&places[5][..], &places[6][..]), (&[0, 2000][..], &[2400][..]));
    }

    #[test]
    fn a_client_id_names_the_device_wherever_it_is() {
        let pair = &mut Pair::new(2);
        pair.report(0, Some("cab"));
        assert_eq!(pair.report(10, Some("hand")), [0, 10]);
        (0..100).for_each(|_| drop(pair.report(10, Some("hand"))));
        assert_eq!(pair.report(700, Some("hand")), [0, 700]);
    }
}
