//! Where each client is. This is soft state, written behind in batches.

use mcx_geofence::{Grid, Outcome, Shape, Track};
use mcx_wire::{Time, location::Fix};

use super::Client;
use crate::{Map, Position};

#[derive(Debug)]
pub(crate) struct Tracked {
    pub(crate) track: Track,
    /// The last report was typed `Emergency`.
    pub(crate) emergency: bool,
    unsaved: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Tracks {
    /// Boxed, so that the map's spare room is cheap.
    all: Map<Client, Box<Tracked>>,
    grid: Grid<Client>,
    unsaved: Vec<Client>,
}

impl Tracks {
    pub(crate) fn get(&self, client: &Client) -> Option<&Tracked> {
        self.all.get(client).map(Box::as_ref)
    }

    pub(crate) fn len(&self) -> usize {
        self.all.len()
    }

    pub(crate) fn advance(&mut self, client: &Client, fix: Fix, emergency: bool, now: Time) -> Outcome {
        let Some(tracked) = self.all.get_mut(client) else {
            self.replace(client, Some(Tracked { track: Track::new(fix, now), emergency, unsaved: true }));
            self.unsaved.push(client.clone());
            return Outcome::Moved { from: None };
        };
        let before = tracked.track.point();
        let outcome = tracked.track.advance(fix, now);
        if let Outcome::Moved { .. } = outcome {
            tracked.emergency = emergency;
            self.grid.relocate(client, Some(before), Some(tracked.track.point()));
            if !std::mem::replace(&mut tracked.unsaved, true) {
                self.unsaved.push(client.clone());
            }
        }
        outcome
    }

    /// Takes a stored position, if it is newer than the one known, and says whether it was.
    pub(crate) fn restore(&mut self, client: &Client, fix: Fix, received: Time) -> bool {
        let is_newer = self.get(client).is_none_or(|tracked| tracked.track.received() < received);
        if is_newer {
            self.replace(
                client,
                Some(Tracked { track: Track::new(fix, received), emergency: false, unsaved: false }),
            );
        }
        is_newer
    }

    pub(crate) fn remove(&mut self, client: &Client) {
        self.replace(client, None);
    }

    fn replace(&mut self, client: &Client, tracked: Option<Tracked>) {
        let to = tracked.as_ref().map(|tracked| tracked.track.point());
        let old = match tracked {
            Some(tracked) => self.all.insert(client.clone(), Box::new(tracked)),
            None => self.all.remove(client),
        };
        self.grid.relocate(client, old.map(|old| old.track.point()), to);
    }

    pub(crate) fn end_emergency(&mut self, client: &Client) {
        if let Some(tracked) = self.all.get_mut(client) {
            tracked.emergency = false;
        }
    }

    pub(crate) fn near(&self, shape: &Shape, reach_m: f64) -> Vec<&Client> {
        self.grid.near(shape, reach_m)
    }

    pub(crate) fn take_unsaved(&mut self) -> Vec<Position> {
        let position = |client: Client| {
            let tracked = self.all.get_mut(&client).filter(|tracked| tracked.unsaved)?;
            tracked.unsaved = false;
            let (fix, received) = (*tracked.track.fix(), tracked.track.received());
            Some(Position {
                user: client.party.id,
                service: client.party.service,
                address: client.address,
                fix,
                received,
            })
        };
        std::mem::take(&mut self.unsaved).into_iter().filter_map(position).collect()
    }
}
