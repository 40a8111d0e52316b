//! Where each client is, and the railway lines that it may be on. This is soft state, written behind in batches.

mod cells;
mod devices;
mod recent;
mod silences;
mod tracked;

use std::hash::BuildHasher;

use chrono::TimeDelta;
use foldhash::fast::FixedState;
use hashbrown::HashTable;
use mcx_geofence::{Bounds, Cell, Fence, Grid, Outcome, Point};
use mcx_model::MeasuredLine;
use mcx_rail::{KilometrePoint, Network};
use mcx_wire::{
    Service, Time, Uri,
    location::{CellId, Fix},
};

pub use self::tracked::{Located, Slot};
use self::{cells::Cells, recent::Recent, silences::Silences};
pub(crate) use self::{
    recent::KeptFix,
    tracked::{Shortcut, Tracked},
};
use crate::{
    Map,
    effect::Position,
    records::{Changed, Checkpoint, Client, Contact, Device, Entity},
    step::Step,
    time::Stamp,
};

/// A client that is this near to a line may be on it.
const BESIDE_LINE_M: f64 = 200.0;
/// An event that comes later than this after a train's last fix gives its estimated place.
const FRESH_S: f64 = 1.0;

/// After so many fixes in a row have been ignored, that is reported.
const IGNORED_IN_A_ROW: u8 = 3;
/// The clients are searched for silent ones in this many parts.
const SWEEP_PARTS: usize = 100;
/// A search for the nearest clients looks at no more than these.
const MOST_NEAR: usize = 5000;

/// A place on a line, and whether that is an estimate.
#[derive(Debug, Clone)]
pub(crate) struct Whereabouts {
    pub(crate) place: KilometrePoint,
    pub(crate) is_estimate: bool,
}

/// A fix has moved a device. `from` is where that was, if it plausibly came straight.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moved {
    pub(crate) from: Option<Point>,
    /// A train's fixes have just become coarse, so the one before must be stored for it to be carried on from.
    pub(crate) needs_checkpoint: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Positions {
    network: Network,
    slots: Vec<Option<Tracked>>,
    free: Vec<Slot>,
    /// By user, so that a user's clients are found together.
    index: HashTable<Slot>,
    hasher: FixedState,
    grid: Grid<Slot>,
    /// Cells whose clients are yet to be judged again, those of the latest edit last.
    stale: Vec<Cell>,
    unsaved: Vec<Slot>,
    silences: Silences,
    cells: Cells,
    recent: Recent,
    /// The slot at which the search for clients that have gone silent goes on.
    swept: usize,
}

impl Positions {
    /// It keeps all fixes for so long.
    pub(crate) fn new(history_s: u32) -> Self {
        Self { recent: Recent::new(history_s), ..Self::default() }
    }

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
        cell: Option<CellId>,
    ) -> Shortcut {
        match self.at(slot) {
            Some(held)
                if held.client.user.service == service
                    && held.client.address == *address
                    && held.device == device
                    && (cell.is_none() || held.shortcut_cell == cell) =>
            {
                held.shortcut
            }
            _ => Shortcut::None,
        }
    }

    pub(crate) fn open_shortcut(&mut self, client: &Client, shortcut: Shortcut) -> Slot {
        let [slot] = self.slots_of(client).collect::<Vec<_>>()[..] else { return Slot::NONE };
        let cell = self.cells.of(client);
        if let Some(tracked) = self.at_mut(slot) {
            (tracked.shortcut, tracked.shortcut_cell) = (shortcut, cell);
        }
        slot
    }

    /// The user may have been deleted and made again, which takes their rows away.
    pub(crate) fn doubt_rows(&mut self, user: &Entity) {
        for slot in self.index.iter_hash(self.hasher.hash_one(user)) {
            if let Some(tracked) = &mut self.slots[slot.0 as usize] {
                tracked.has_row = false;
            }
        }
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
                let mut tracked = Tracked::new(&self.network, client, located, step.time());
                tracked.taken_at = step.stamp();
                let slot = self.insert(tracked, step.time());
                self.mark_unsaved(slot);
                self.recent.push(slot, &located.fix, step.time());
                (slot, Moved { from: None, needs_checkpoint: false })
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
        let from = match tracked.advance(&self.network, located.fix, step.time()) {
            Outcome::Moved { from } => from,
            outcome => {
                tracked.ignored = tracked.ignored.saturating_add(1);
                if tracked.ignored == IGNORED_IN_A_ROW || outcome == Outcome::Unusable {
                    step.report(Changed::FixesIgnored(tracked.client.clone(), why_ignored(outcome)));
                }
                return None;
            }
        };
        if !tracked.is_latest {
            tracked.interval_s =
                Some((step.time() - last_received).num_seconds().clamp(0, u16::MAX.into()) as u16);
        }
        (tracked.emergency, tracked.device) = (located.emergency, located.device);
        (tracked.taken_at, tracked.is_latest) = (step.stamp(), true);
        (tracked.ignored, tracked.is_silent) = (0, false);
        self.recent.push(slot, tracked.track.fix(), step.time());
        self.grid.relocate(&slot, Some(before), Some(tracked.track.point()));
        self.silences.watch(&self.network, slot, tracked, step.time());
        let needs_checkpoint = tracked.last_sharp.is_some() && tracked.best_known_at() == last_received;
        self.mark_unsaved(slot);
        Some(Moved { from, needs_checkpoint })
    }

    /// Takes a position from the ground, unless a later one is known. It is believed however far it leaps.
    /// Every node stores it, since the one that `serves` the client may have just died.
    pub(crate) fn take_from_ground(
        &mut self,
        client: &Client,
        fix: Fix,
        received: Time,
        now: Time,
        serves: bool,
    ) -> Option<Moved> {
        let is_sharper = self.latest(client).is_some_and(|known| known.best_known_at() < received);
        if !is_sharper && !self.is_newer(client, received, now) {
            return None;
        }
        let latest =
            self.slots_of(client).find(|&slot| self.at(slot).is_some_and(|tracked| tracked.is_latest));
        let (slot, from) = match latest {
            Some(slot) => {
                let tracked = self.slots[slot.0 as usize].as_mut()?;
                let before = tracked.track.point();
                let from = tracked.take_from_ground(&self.network, fix, received);
                self.grid.relocate(&slot, Some(before), Some(tracked.track.point()));
                self.silences.watch(&self.network, slot, tracked, now);
                (slot, from)
            }
            None => {
                let located = Located { fix, emergency: false, device: None };
                (self.insert(Tracked::new(&self.network, client, located, received), now), None)
            }
        };
        self.mark_unsaved(slot);
        if serves {
            self.recent.push(slot, &fix, received);
        }
        Some(Moved { from, needs_checkpoint: false })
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
        self.latest(client)
            .is_none_or(|known| mcx_model::positions::is_newer(received, known.track.received(), now))
    }

    /// Takes what a client's record says of where it is, unless this node knows better.
    pub(crate) fn restore_contact(&mut self, step: &Step, client: &Client, contact: &Contact) {
        if let Some(checkpoint) = &contact.checkpoint {
            self.restore(client, checkpoint, step.time());
        }
        if contact.cell.is_some() && (contact.node != step.node || self.cells.of(client).is_none()) {
            self.cells.set(client, contact.cell);
        }
    }

    /// Takes a stored checkpoint, if it is newer than what is known, and says whether it was.
    fn restore(&mut self, client: &Client, checkpoint: &Checkpoint, now: Time) -> bool {
        if !self.is_newer(client, checkpoint.received, now) {
            return false;
        }
        let has_row = self.devices(client).any(|known| known.has_row);
        self.remove_devices(client);
        for (at, stored) in std::iter::once(checkpoint).chain(&checkpoint.others).enumerate() {
            let Checkpoint { fix, received, emergency, device, .. } = *stored;
            let mut tracked =
                Tracked::new(&self.network, client, Located { fix, emergency, device }, received);
            (tracked.is_latest, tracked.has_row) = (at == 0, has_row);
            tracked.resume_from(&self.network, stored.last_sharp.clone());
            self.insert(tracked, now);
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
            last_sharp: self.latest(client).and_then(|known| known.last_sharp.clone()),
        };
        let counts = self.others(client).next().is_none() && self.restore(client, &checkpoint, now);
        for slot in self.slots_of(client).collect::<Vec<_>>() {
            self.at_mut(slot).into_iter().for_each(|tracked| tracked.has_row = true);
        }
        counts
    }

    fn insert(&mut self, mut tracked: Tracked, now: Time) -> Slot {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            Slot(self.slots.len() as u32 - 1)
        });
        self.grid.relocate(&slot, None, Some(tracked.track.point()));
        self.silences.watch(&self.network, slot, &mut tracked, now);
        self.slots[slot.0 as usize] = Some(tracked);
        let hash = |slot: &Slot| {
            self.slots[slot.0 as usize].as_ref().map_or(0, |held| self.hasher.hash_one(&held.client.user))
        };
        self.index.insert_unique(hash(&slot), slot, hash);
        slot
    }

    pub(crate) fn remove(&mut self, client: &Client) {
        self.cells.set(client, None);
        self.remove_devices(client);
    }

    fn remove_devices(&mut self, client: &Client) {
        for slot in self.slots_of(client).collect::<Vec<_>>() {
            self.remove_at(&client.user, slot);
        }
    }

    fn remove_at(&mut self, user: &Entity, slot: Slot) {
        if let Ok(entry) = self.index.find_entry(self.hasher.hash_one(user), |&found| found == slot) {
            entry.remove();
            self.grid.relocate(&slot, self.slots[slot.0 as usize].take().map(|old| old.track.point()), None);
            self.silences.forget(slot);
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

    /// The clients that may be in `fence` or soon due to be, and perhaps others.
    pub(crate) fn near<'p>(&'p self, fence: &'p Fence, margin_m: f64) -> impl Iterator<Item = &'p Client> {
        let cells = fence
            .shape
            .iter()
            .flat_map(move |shape| self.grid.cells_near(shape.cover(), fence.lead.range_m() + margin_m));
        cells.flat_map(|cell| self.in_cell(cell)).chain(self.near_without_fix(fence))
    }

    /// The clients within `radius_m`, the nearest first. In a great crowd some are left out.
    pub(crate) fn nearest(&self, place: Point, radius_m: f64) -> Vec<Client> {
        let cells = self.grid.cells_near(vec![Bounds::of(&[place])], radius_m).into_iter();
        let tracks =
            cells.flat_map(|cell| self.grid.in_cell(cell)).filter_map(|&slot| self.at(slot)).take(MOST_NEAR);
        let mut near: Vec<_> =
            tracks.map(|tracked| (place.distance_m(tracked.track.point()), &tracked.client)).collect();
        near.retain(|(metres, _)| *metres <= radius_m);
        near.sort_by(|(a, _), (b, _)| a.total_cmp(b));
        near.into_iter().map(|(_, client)| client.clone()).collect()
    }

    /// The recent fixes of these clients that have not been taken before.
    pub(crate) fn take_recent<'c>(
        &mut self,
        clients: impl Iterator<Item = &'c Client>,
        now: Time,
    ) -> Vec<(Client, Vec<KeptFix>)> {
        let mut after_ms = Map::default();
        for client in clients {
            after_ms.extend(
                self.slots_of(client).filter_map(|slot| Some((slot, self.at(slot)?.recorded_until_ms))),
            );
        }
        if after_ms.is_empty() {
            return Vec::new();
        }
        let found = self.recent.of(&after_ms, now).into_iter();
        let take = |(slot, fixes): (Slot, Vec<KeptFix>)| {
            let tracked = self.at_mut(slot)?;
            tracked.recorded_until_ms = fixes.iter().map(|fix| fix.0).max()?;
            Some((tracked.client.clone(), fixes))
        };
        found.filter_map(take).collect()
    }

    /// Looks at the next part of the clients, and gives those that have newly been without a fix for as long as
    /// `is_too_long` says. That is asked only after `least`.
    pub(crate) fn sweep(
        &mut self,
        now: Time,
        least: TimeDelta,
        is_too_long: impl Fn(&Client, TimeDelta) -> bool,
    ) -> Vec<Client> {
        let start = if self.swept < self.slots.len() { self.swept } else { 0 };
        self.swept = self.slots.len().min(start + SWEEP_PARTS + self.slots.len() / SWEEP_PARTS);
        let mut silent = Vec::new();
        // Only the node that took the last fix speaks of it, and so none does again after a restart.
        let is_watched = |tracked: &&mut Tracked| {
            tracked.is_latest && !tracked.is_silent && tracked.taken_at != Stamp::default()
        };
        for tracked in self.slots[start..self.swept].iter_mut().flatten().filter(is_watched) {
            let silence = now - tracked.track.received();
            tracked.is_silent = silence >= least && is_too_long(&tracked.client, silence);
            silent.extend(tracked.is_silent.then(|| tracked.client.clone()));
        }
        silent
    }

    /// Those of them that their last fix does not show to be near.
    pub(crate) fn near_without_fix<'p>(&'p self, fence: &'p Fence) -> impl Iterator<Item = &'p Client> {
        let carried = self
            .silences
            .carried()
            .take_while(|_| fence.lead.range_m() > 0.0)
            .filter_map(|slot| self.at(slot));
        let carried = carried.filter(|tracked| fence.may_be_reached_from(tracked.track.point()));
        let in_cells = fence.cells.iter().flat_map(|&cell| self.cells.clients_in(cell));
        carried.map(|tracked| &tracked.client).chain(in_cells)
    }

    /// Notes the cells only, since there may be a million clients in them. One that leaves its cell
    /// meanwhile is judged for its report.
    pub(crate) fn mark_stale(&mut self, cover: Vec<Bounds>, reach_m: f64) {
        if self.stale.len() > 2 * self.len() {
            self.stale.sort_unstable();
            self.stale.dedup();
        }
        self.stale.extend(self.grid.cells_near(cover, reach_m));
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
                    is_first: !std::mem::replace(&mut tracked.has_row, true),
                });
            }
        }
        positions
    }
}

pub(crate) fn why_ignored(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::Unusable => "they are at 0,0",
        Outcome::Suspect => "they jump further than any vehicle can",
        _ => "they are older than the last, or only repeat it",
    }
}

/// Railway lines, estimates and serving cells.
impl Positions {
    pub(crate) fn network(&self) -> &Network {
        &self.network
    }

    /// Whoever is near the line, as it was or as it is, is matched and judged again.
    pub(crate) fn set_line(&mut self, id: &str, line: Option<MeasuredLine>) {
        self.mark_stale(self.network.cover(id), BESIDE_LINE_M);
        match line {
            Some(line) => line.add_to(&mut self.network, id),
            None => self.network.remove(id),
        }
        self.mark_stale(self.network.cover(id), BESIDE_LINE_M);
    }

    /// Call before the client is judged, since lines may have changed.
    pub(crate) fn catch_up(&mut self, client: &Client, now: Time) {
        if self.network.version() == 0 {
            return;
        }
        for slot in self.slots_of(client).collect::<Vec<_>>() {
            let Some(tracked) = &mut self.slots[slot.0 as usize] else { continue };
            tracked.catch_up_with(&self.network);
            self.silences.watch(&self.network, slot, tracked, now);
        }
    }

    /// Where the device that was heard last is, if that is on a track.
    pub(crate) fn whereabouts(&self, client: &Client, now: Time) -> Option<Whereabouts> {
        let train = self.latest(client)?.train(&self.network)?;
        let estimate = train.estimate(now, FRESH_S).and_then(|estimate| estimate.places.into_iter().next());
        Some(Whereabouts {
            is_estimate: estimate.is_some(),
            place: estimate.unwrap_or_else(|| train.place()),
        })
    }

    /// Whether the fix only repeats an earlier one of a train that has moved on.
    pub(crate) fn is_frozen(&self, client: &Client, fix: &Fix, now: Time) -> bool {
        self.devices(client).any(|tracked| tracked.is_frozen(&self.network, fix, now))
    }

    pub(crate) fn next_look(&self) -> Option<Time> {
        self.silences.next_look()
    }

    /// The next moving client that has gone silent, and is due to be judged by an estimate.
    pub(crate) fn pop_silent(&mut self, now: Time) -> Option<&Client> {
        let slot = self.silences.pop(&self.network, &mut self.slots, now)?;
        Some(&self.at(slot)?.client)
    }

    pub(crate) fn clock_has_gone_back(&mut self, now: Time) {
        self.silences.bring_forward(&mut self.slots, now);
    }

    pub(crate) fn cell_of(&self, client: &Client) -> Option<CellId> {
        self.cells.of(client)
    }

    pub(crate) fn set_cell(&mut self, client: &Client, cell: CellId) {
        self.cells.set(client, Some(cell));
        self.end_shortcuts(&client.user);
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
