//! What is known of one device: its fixes, and the railway track that they put it on.

use mcx_geofence::{CARRY_S, MOVING_MS, Outcome, Point, Rails, Track, is_coarse};
use mcx_rail::{Match, Network, Observation, Train};
use mcx_wire::{
    Time,
    location::{CellId, Fix},
};

use crate::{
    records::{Checkpoint, Client, Device},
    time::Stamp,
};

/// A train that was this fast at its last fix cannot stand at that very place at its next.
const TOO_FAST_TO_STOP_MS: f64 = 15.0;

/// What one report says of where a device is.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Located {
    pub fix: Fix,
    /// The report was typed `Emergency`.
    pub emergency: bool,
    pub device: Option<Device>,
}

/// Where a client's track is kept. Whoever holds on to it saves looking the client up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub(super) u32);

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

#[derive(Debug)]
pub(crate) struct Tracked {
    pub(crate) client: Client,
    pub(crate) track: Track,
    /// The last report was typed `Emergency`.
    pub(crate) emergency: bool,
    /// Present while a railway line is near.
    matched: Option<Box<Match>>,
    /// While a train's fixes are coarse, the last that was not and when it came.
    pub(super) last_sharp: Option<Box<(Fix, Time)>>,
    /// While a position from the ground is the latest, where the device's own last fix was.
    own_point: Option<Box<Point>>,
    /// The version of the network that it was last matched to.
    matched_to: u32,
    /// When it is next looked at in case it has gone silent.
    pub(super) next_look: Option<Time>,
    /// When this node took the last fix; the default if it was read from a record.
    pub(super) taken_at: Stamp,
    /// What the last report named.
    pub(super) device: Option<Device>,
    /// The time between its last two fixes, if another device at the address was heard in between.
    pub(super) interval_s: Option<u16>,
    /// No other device at the address has been heard since.
    pub(super) is_latest: bool,
    /// How many of its last fixes in a row have been ignored.
    pub(super) ignored: u8,
    /// Its silence has been reported.
    pub(super) is_silent: bool,
    /// Recent fixes in its slot up to this time have been stored, or are those of an earlier client.
    pub(super) recorded_until_ms: i64,
    pub(super) shortcut: Shortcut,
    /// The client's serving cell when the shortcut was opened.
    pub(super) shortcut_cell: Option<CellId>,
    pub(super) unsaved: bool,
    /// The table `positions` has a row for the client, without which its entries in batches would not be found.
    pub(super) has_row: bool,
}

impl Tracked {
    pub(super) fn new(network: &Network, client: &Client, located: Located, received: Time) -> Self {
        let mut tracked = Self {
            client: client.clone(),
            track: Track::new(located.fix, received),
            emergency: located.emergency,
            matched: None,
            last_sharp: None,
            own_point: None,
            matched_to: network.version(),
            next_look: None,
            taken_at: Stamp::default(),
            device: located.device,
            interval_s: None,
            is_latest: true,
            ignored: 0,
            is_silent: false,
            recorded_until_ms: received.timestamp_millis() - 1,
            shortcut: Shortcut::None,
            shortcut_cell: None,
            unsaved: false,
            has_row: false,
        };
        tracked.follow_rails(network, &located.fix, false);
        tracked
    }

    pub(super) fn advance(&mut self, network: &Network, fix: Fix, received: Time) -> Outcome {
        if self.is_frozen(network, &fix, received) {
            return Outcome::Stale;
        }
        let last = (*self.track.fix(), self.track.received());
        let outcome = self.track.advance(fix, received);
        if matches!(outcome, Outcome::Moved { .. }) {
            if !is_coarse(&fix) {
                (self.last_sharp, self.own_point) = (None, None);
            } else if !is_coarse(&last.0) && self.carried_speed_ms(network, received).is_some() {
                self.last_sharp = Some(Box::new(last));
            }
            self.follow_rails(network, &fix, false);
        }
        outcome
    }

    /// Whether the fix only repeats the device's last, although a train has moved on. Receivers do that in tunnels.
    pub(super) fn is_frozen(&self, network: &Network, fix: &Fix, now: Time) -> bool {
        if Point::from(fix) != self.own_point.as_deref().copied().unwrap_or(self.track.point()) {
            return false;
        }
        let Some(carried_ms) = self.carried_speed_ms(network, now) else { return self.own_point.is_some() };
        let has_same_date = fix.time.is_some() && fix.time == self.track.fix().time;
        let cannot_have_stopped = match fix.speed_kmh {
            Some(kmh) => f64::from(kmh) / 3.6 >= MOVING_MS,
            None => carried_ms >= TOO_FAST_TO_STOP_MS,
        };
        !is_coarse(fix) && (self.own_point.is_some() || has_same_date || cannot_have_stopped)
    }

    /// The speed at which it is being carried along a track, if it is.
    fn carried_speed_ms(&self, network: &Network, now: Time) -> Option<f64> {
        let train = self.train(network).filter(|train| (now - train.seen()).as_seconds_f64() <= CARRY_S)?;
        train.speed_ms().filter(|&speed| speed >= MOVING_MS)
    }

    /// When the fix came that says best where it is.
    pub(super) fn best_known_at(&self) -> Time {
        self.last_sharp.as_ref().map_or(self.track.received(), |sharp| sharp.1)
    }

    /// Takes a position from the ground, however far it leaps. Gives where it has come from, if that is plausible.
    pub(super) fn take_from_ground(&mut self, network: &Network, fix: Fix, received: Time) -> Option<Point> {
        let own_point = self.own_point.take().unwrap_or_else(|| Box::new(self.track.point()));
        let from = match self.track.advance(fix, received) {
            Outcome::Moved { from } if self.track.speed_ms().is_some() => from,
            _ => {
                self.track = Track::new(fix, received);
                None
            }
        };
        (self.last_sharp, self.own_point) = (None, Some(own_point));
        self.follow_rails(network, &fix, true);
        from
    }

    /// After a restart or a take-over: goes on from a stored fix that was not coarse.
    pub(super) fn resume_from(&mut self, network: &Network, last_sharp: Option<Box<(Fix, Time)>>) {
        if last_sharp.is_some() && is_coarse(self.track.fix()) {
            self.last_sharp = last_sharp;
            self.match_afresh(network);
        }
    }

    fn match_afresh(&mut self, network: &Network) {
        let sharp = self.last_sharp.as_deref().map(|&(fix, received)| Observation::stored(fix, received));
        self.matched = sharp.and_then(|seen| Match::after(None, network, seen)).map(Box::new);
        self.follow_rails(network, &self.track.fix().clone(), false);
    }

    /// Matches the track's last fix, which came as `reported`.
    fn follow_rails(&mut self, network: &Network, reported: &Fix, is_from_ground: bool) {
        self.matched_to = network.version();
        if network.is_empty() {
            self.matched = None;
            return;
        }
        let (is_speed_reported, is_heading_reported) =
            (reported.speed_kmh.is_some(), reported.heading_deg.is_some());
        let (fix, received) = (*self.track.fix(), self.track.received());
        let seen = Observation { fix, received, is_speed_reported, is_heading_reported, is_from_ground };
        self.matched = Match::after(self.matched.take().map(|held| *held), network, seen).map(Box::new);
        // What is measured along the track is better, and is stored with the fix for a node that takes over.
        if let Some(train) = self.train(network).filter(|train| train.seen() == received) {
            let speed_ms = train.speed_ms().filter(|_| !is_speed_reported);
            let heading_deg = train.heading_deg().filter(|_| !is_heading_reported);
            self.track.correct_motion(speed_ms, heading_deg);
        }
    }

    /// Matches its last fix afresh if a line has changed, unless it is on others that have not.
    pub(super) fn catch_up_with(&mut self, network: &Network) {
        if self.matched_to != network.version() && self.train(network).is_none() {
            self.match_afresh(network);
        }
    }

    pub(crate) fn train<'a>(&'a self, network: &'a Network) -> Option<Train<'a>> {
        Train::new(network, self.matched.as_deref()?)
    }

    /// The time of the fix from which it is carried on, if it is moving.
    pub(super) fn moving_since(&self, network: &Network) -> Option<Time> {
        let (speed_ms, since) = match self.train(network) {
            Some(train) => (train.speed_ms(), train.seen()),
            None => (self.track.speed_ms(), self.track.received()),
        };
        speed_ms.is_some_and(|speed| speed >= MOVING_MS).then_some(since)
    }

    pub(super) fn checkpoint(&self) -> Checkpoint {
        let (fix, received) = (*self.track.fix(), self.track.received());
        let (emergency, device, last_sharp) = (self.emergency, self.device, self.last_sharp.clone());
        Checkpoint { fix, received, emergency, device, others: Vec::new(), last_sharp }
    }
}
