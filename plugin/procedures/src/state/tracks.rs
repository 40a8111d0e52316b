//! Where each client is. This is soft state, written behind in batches.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use mcx_geofence::{Cell, Grid, Outcome, Shape, Track};
use mcx_wire::{Service, Time, Uri, location::Fix};

use super::{Client, Party};
use crate::Position;

/// Where a client's track is kept. Whoever holds on to it saves looking the client up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Slot(u32);

impl Slot {
    pub const NONE: Self = Self(u32::MAX);
}

/// What the next plain report may leave out. It holds until something about the user changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd)]
pub(crate) enum Shortcut {
    None,
    /// The client is this node's, and nothing waits for a sign of life from it.
    Known,
    /// And it is in no area, and no area follows it.
    Clear,
}

#[derive(Debug)]
pub(crate) struct Tracked {
    pub(crate) client: Client,
    pub(crate) track: Track,
    /// The last report was typed `Emergency`.
    pub(crate) emergency: bool,
    pub(crate) shortcut: Shortcut,
    unsaved: bool,
    was_ever_saved: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Tracks {
    slots: Vec<Option<Tracked>>,
    free: Vec<Slot>,
    /// By party, so that a party's clients are found together.
    index: HashTable<Slot>,
    hasher: RandomState,
    grid: Grid<Slot>,
    /// Cells whose clients are yet to be judged again, those of the latest edit last.
    stale: Vec<Cell>,
    unsaved: Vec<Slot>,
}

impl Tracks {
    pub(crate) fn at(&self, slot: Slot) -> Option<&Tracked> {
        self.slots.get(slot.0 as usize)?.as_ref()
    }

    pub(crate) fn at_mut(&mut self, slot: Slot) -> Option<&mut Tracked> {
        self.slots.get_mut(slot.0 as usize)?.as_mut()
    }

    pub(crate) fn slot(&self, client: &Client) -> Slot {
        let is_it = |&slot: &Slot| self.at(slot).is_some_and(|tracked| tracked.client == *client);
        self.index.find(self.hasher.hash_one(&client.party), is_it).copied().unwrap_or(Slot::NONE)
    }

    pub(crate) fn get(&self, client: &Client) -> Option<&Tracked> {
        self.at(self.slot(client))
    }

    pub(crate) fn len(&self) -> usize {
        self.index.len()
    }

    /// The slot may have passed to somebody else since it was given out.
    pub(crate) fn shortcut(&self, slot: Slot, service: Service, address: &Uri) -> Shortcut {
        let is_same =
            |held: &&Tracked| held.client.party.service == service && held.client.address == *address;
        self.at(slot).filter(is_same).map_or(Shortcut::None, |tracked| tracked.shortcut)
    }

    pub(crate) fn end_shortcuts(&mut self, party: &Party) {
        // Now and then the hash brings up a stranger, who then takes the long way once.
        for slot in self.index.iter_hash(self.hasher.hash_one(party)) {
            self.slots[slot.0 as usize].iter_mut().for_each(|tracked| tracked.shortcut = Shortcut::None);
        }
    }

    pub(crate) fn advance(&mut self, client: &Client, fix: Fix, emergency: bool, now: Time) -> Outcome {
        self.advance_at(self.slot(client), fix, emergency, now).unwrap_or_else(|| {
            self.insert(client, Track::new(fix, now), emergency, true);
            Outcome::Moved { from: None }
        })
    }

    pub(crate) fn advance_at(&mut self, slot: Slot, fix: Fix, emergency: bool, now: Time) -> Option<Outcome> {
        let tracked = self.slots.get_mut(slot.0 as usize)?.as_mut()?;
        let before = tracked.track.point();
        let outcome = tracked.track.advance(fix, now);
        if let Outcome::Moved { .. } = outcome {
            tracked.emergency = emergency;
            self.grid.relocate(&slot, Some(before), Some(tracked.track.point()));
            if !std::mem::replace(&mut tracked.unsaved, true) {
                self.unsaved.push(slot);
            }
        }
        Some(outcome)
    }

    /// Takes a stored position, if it is newer than the one known, and says whether it was.
    pub(crate) fn restore(&mut self, client: &Client, fix: Fix, received: Time) -> bool {
        match self.get(client).map(|tracked| tracked.track.received()) {
            Some(known) if known >= received => return false,
            Some(_) => self.remove(client),
            None => {}
        }
        self.insert(client, Track::new(fix, received), false, false);
        true
    }

    fn insert(&mut self, client: &Client, track: Track, emergency: bool, unsaved: bool) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            Slot(self.slots.len() as u32 - 1)
        });
        self.grid.relocate(&slot, None, Some(track.point()));
        self.unsaved.extend(unsaved.then_some(slot));
        self.slots[slot.0 as usize] = Some(Tracked {
            client: client.clone(),
            track,
            emergency,
            shortcut: Shortcut::None,
            unsaved,
            was_ever_saved: !unsaved,
        });
        let hash = |slot: &Slot| {
            self.slots[slot.0 as usize].as_ref().map_or(0, |held| self.hasher.hash_one(&held.client.party))
        };
        self.index.insert_unique(hash(&slot), slot, hash);
    }

    pub(crate) fn remove(&mut self, client: &Client) {
        let slot = self.slot(client);
        if let Ok(entry) = self.index.find_entry(self.hasher.hash_one(&client.party), |&found| found == slot)
        {
            entry.remove();
            self.grid.relocate(&slot, self.slots[slot.0 as usize].take().map(|old| old.track.point()), None);
            self.free.push(slot);
        }
    }

    pub(crate) fn end_emergency(&mut self, client: &Client) {
        if let Some(tracked) = self.at_mut(self.slot(client)) {
            tracked.emergency = false;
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

    pub(crate) fn take_unsaved(&mut self) -> Vec<Position> {
        let unsaved = std::mem::take(&mut self.unsaved);
        let position = |slot: Slot| {
            let Tracked { client, track, unsaved, was_ever_saved, .. } =
                self.at_mut(slot).filter(|tracked| tracked.unsaved)?;
            *unsaved = false;
            let (user, service, address) =
                (client.party.id.clone(), client.party.service, client.address.clone());
            Some(Position {
                user,
                service,
                address,
                fix: *track.fix(),
                received: track.received(),
                is_first: !std::mem::replace(was_ever_saved, true),
            })
        };
        unsaved.into_iter().filter_map(position).collect()
    }
}
