//! What the engine needs of the world around it.
//!
//! A `Duration` that names a moment is an uptime, as [`Host::uptime`] gives it.

use std::{collections::BTreeMap, time::Duration};

use mcx_model::{Id, Services};
use mcx_procedures::{
    Change, Event, GroupMark, Position, RefusedAlert, Sighting, Slot, Stamp, Ticket, Write,
};
use mcx_wire::{Outgoing, Response, Service, Time, Uri, request::Request};
use serde::{Deserialize, Serialize};

/// The SIP server that the engine runs in.
pub trait Host {
    /// The machine's time of day, which may be wrong and may jump.
    fn wall_clock(&self) -> Time;
    /// A monotonic clock.
    fn uptime(&self) -> Duration;

    fn next_input(&mut self, queue: Queue) -> Option<Input>;
    fn next_report(&mut self) -> Option<PlainReport<'_>>;
    /// From now on, answer plain location reports from this identity in exactly these services.
    fn admit(&mut self, identity: Uri, services: Services);
    /// Until it is said again, or for a few seconds. A node that is not serving admits nobody.
    fn set_serving(&mut self, is_serving: bool);

    fn reply(&mut self, ticket: Ticket, response: &Response);
    /// Sends by the next hop, or a bulletin straight to its node. Says whether an [`Input::Outcome`] will follow.
    fn send(&mut self, number: u64, request: &Outgoing) -> bool;
    fn event(&mut self, event: &Event);
    /// The bytes of shared memory that are free.
    fn free_memory(&self) -> usize;

    /// Runs `work`, and gives `None` if it panicked.
    fn guarded<T>(work: impl FnOnce() -> T) -> Option<T>;
}

/// Each has a share of every turn, in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    /// Alerts, cancellations, bulletins, and the script's marks, which must keep their order with them.
    Urgent,
    /// 2xx responses to the engine's own requests.
    Acknowledgements,
    Ordinary,
}

#[derive(Debug)]
pub enum Input {
    Request(Ticket, Box<Request>),
    /// The final response to the request that was sent with this number.
    Outcome(u64, Response),
    /// In place of an outcome: the request may never have got past its next hop.
    Abandoned(u64),
    /// That hop may have passed a copy of it on by now, after newer requests. `is_last` says that it will not any more.
    Recheck {
        number: u64,
        is_last: bool,
    },
    Mark(Service, Uri, GroupMark),
    /// The host has refused an alert by itself.
    Refused(Box<RefusedAlert>),
}

/// A location report that the host has answered by itself.
pub struct PlainReport<'h> {
    pub service: Service,
    pub sender: &'h Uri,
    pub sighting: Sighting,
    /// Kept by the host for the sender's next report in this service, and reset by [`Host::admit`].
    pub slot: &'h mut Slot,
}

/// Postgres and the journal. No call waits for either.
pub trait Store {
    fn next_news(&mut self) -> Option<News>;
    fn commit(&mut self, batch: Batch);
    fn want(&mut self, want: Want);
    /// Stores what `take` gives, unless the last positions are still being written. Until then they
    /// stay with the engine, where newer ones replace them.
    fn save_positions(&mut self, take: impl FnOnce() -> Vec<Position>);
    /// Writes this node's heartbeat.
    fn beat(&mut self, pulse: Pulse, beat: Beat);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Beat {
    Routine,
    /// The other nodes are to read it at once.
    Announcement,
}

/// Writes that are stored together or not at all. It is also a line of the journal.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Batch {
    /// Counts from 1 in each run; 0 if it was recovered from the journal.
    #[serde(skip)]
    pub number: u64,
    pub at: Stamp,
    pub writes: Vec<Write>,
}

impl Batch {
    /// For a line of the journal. The first release stamped the batch and not its writes.
    pub fn recovered(mut self) -> Self {
        for write in self.writes.iter_mut().filter(|write| write.at == Stamp::default()) {
            write.at = self.at;
        }
        self
    }

    /// Of several writes to one row, the one that counts, by table and id. All nodes write in this
    /// order, which keeps deadlocks rare.
    pub fn latest<'b>(
        writes: impl Iterator<Item = &'b Write>,
    ) -> BTreeMap<&'b str, BTreeMap<&'b str, &'b Write>> {
        let mut tables: BTreeMap<&str, BTreeMap<&str, &Write>> = BTreeMap::new();
        for write in writes {
            let held = tables.entry(&write.table).or_default().entry(&write.id).or_insert(write);
            if held.at <= write.at {
                *held = write;
            }
        }
        tables
    }
}

/// A table and an id.
pub type RowKey = (&'static str, String);

/// What the store tells the engine.
#[derive(Debug)]
pub enum News {
    /// The last run has left a journal, which begins at this stamp.
    Recovered(Stamp),
    /// Batches up to this number will survive a crash.
    Durable(u64),
    /// Batches up to this number are in Postgres.
    Committed(u64),
    /// Whether writes to Postgres fail, or are a second or more behind.
    Stalled(bool),
    /// Batches up to this number are in neither Postgres nor the journal, and no more can be taken.
    Full(u64),
    /// Nothing is waiting for Postgres any more.
    CaughtUp,
    /// The first snapshot is about to be read, perhaps after an attempt that broke off.
    LoadStarted,
    /// Part of the first snapshot.
    Loading(Vec<Change>),
    Loaded(Reading),
    /// The log of changes cannot be followed any more: forget everything and ask for [`Want::Load`].
    Lost,
    /// Rows as they were when the batches up to `committed` had been written. With a `reading`, they
    /// are all that others have changed since the last one.
    Changed {
        committed: u64,
        rows: Vec<(RowKey, Change)>,
        reading: Option<Reading>,
    },
    Positions(Vec<Change>),
}

/// What else a snapshot has shown.
#[derive(Debug, Clone)]
pub struct Reading {
    /// It was taken, and Postgres's clock showed `time`, between these two moments.
    pub asked: Duration,
    pub answered: Duration,
    pub time: Time,
    /// This node among them.
    pub nodes: Vec<NodeRow>,
}

#[derive(Debug, Clone, Deserialize)]
pub struct NodeRow {
    pub id: Id,
    pub uri: Option<Uri>,
    /// It has signed off.
    pub stopped: bool,
    /// Changes with each heartbeat.
    pub seen_at: Time,
    /// By Postgres's clock, its last heartbeat is recent.
    pub is_live: bool,
    /// Absent for a node of the first release.
    pub pulse: Option<Pulse>,
}

/// What a heartbeat tells the other nodes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pulse {
    /// Differs from one start of the node to the next.
    pub run: u32,
    pub stamp: Stamp,
    /// The runs of other nodes that it has left their share of the clients to.
    pub makes_room_for: Vec<u32>,
}

/// What the engine asks the store to read.
#[derive(Debug)]
pub enum Want {
    /// A snapshot of everything, once the batches up to this number are written.
    Load(u64),
    /// These rows again, once the batches up to this number are written.
    Rows(u64, Vec<RowKey>),
    /// The positions of the clients whose node is none of these.
    PositionsExcept(Vec<Id>),
    /// The log of changes, now.
    Poll,
}
