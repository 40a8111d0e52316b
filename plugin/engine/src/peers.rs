//! Which other nodes are alive, and whether this one is in touch with them.
//!
//! A node is alive while its heartbeat in Postgres keeps changing, or while it answers bulletins.
//! Each node times that by its own monotonic clock.
//!
//! This node is in one of these states. In all but the second, another node may be serving its clients.
//!
//! | State | Starts when | In the code |
//! |---|---|---|
//! | Joining | It has loaded | `is_admitted` is false |
//! | In touch | Every live node's heartbeat says that it has made room, or an outage has settled | No `outage` |
//! | Cut off | Its writes, its reads or its heartbeats are late | An `outage` |
//! | Settling | Postgres is back, and the others may not have seen that yet | An `outage` that has `ended` |

use std::{collections::BTreeMap, time::Duration};

use mcx_model::Id;
use mcx_procedures::{Membership, Peer, Reach, Stamp};
use mcx_wire::{Time, Uri};

use crate::{
    Reading,
    bulletins::{Bulletins, Header, Link},
};

/// A node that gives no sign of life for this long is dead.
const DEAD_AFTER: Duration = Duration::from_secs(5);
/// Without a snapshot for this long, this node is cut off. It asks for two a second.
const READ_PATIENCE: Duration = Duration::from_secs(2);
/// So it is when no snapshot has shown a heartbeat of its own this recent. Another node whose
/// heartbeat is this late may be cut off too.
const BEAT_PATIENCE: Duration = Duration::from_secs(3);
/// A node whose last bulletin is older is not heard any more.
pub(crate) const HEARING: Duration = Duration::from_secs(3);
/// After this long out of touch, the others may be about to take this node for dead.
const LONG_OUTAGE: Duration = Duration::from_secs(4);
/// How long after an outage the others have surely seen this node's heartbeat, and it theirs.
const SETTLING: Duration = Duration::from_secs(3);

struct Node {
    uri: Option<Uri>,
    /// Absent for a node of the first release.
    run: Option<u32>,
    has_signed_off: bool,
    is_alive: bool,
    makes_room_for: Vec<u32>,
    /// Its heartbeat, and when that was last seen to change.
    seen_at: Time,
    beat_changed: Option<Duration>,
    /// When the last bulletin went that it accepted.
    accepted: Option<Duration>,
    /// When its last bulletin came, and the last that left nothing untold.
    heard: Option<Duration>,
    heard_all: Option<Duration>,
    said: Option<Header>,
    /// When it last said that it was cut off.
    was_cut_off: Option<Duration>,
    /// The last sign of life, or reason to wait for one.
    last_sign: Duration,
}

impl Node {
    fn new(now: Duration) -> Self {
        Self {
            uri: None,
            run: None,
            has_signed_off: false,
            is_alive: false,
            makes_room_for: Vec::new(),
            seen_at: Time::default(),
            beat_changed: None,
            accepted: None,
            heard: None,
            heard_all: None,
            said: None,
            was_cut_off: None,
            last_sign: now,
        }
    }
}

fn is_within(moment: Option<Duration>, span: Duration, now: Duration) -> bool {
    moment.is_some_and(|moment| now < moment + span)
}

/// From when this node was cut off until it has settled again.
struct Outage {
    /// What it has done since this may not be in Postgres.
    since: Stamp,
    ended: Option<Duration>,
    was_long: bool,
    /// The others' heartbeats at its start.
    heartbeats: BTreeMap<Id, Time>,
    /// The nodes that it has heard all along, and that have taken it to be alive.
    in_touch: Vec<Id>,
}

/// What a bulletin that has come is worth.
pub(crate) struct Heard {
    /// One that is not shows only that its node wants to be in touch.
    pub(crate) is_fresh: bool,
    /// Its node has left nothing untold.
    pub(crate) is_complete: bool,
}

pub(crate) struct Peers {
    me: Id,
    run: u32,
    nodes: BTreeMap<Id, Node>,
    /// When the last snapshot was asked for, and when the latest heartbeat of this node's in any was made.
    read_at: Duration,
    beat_at: Duration,
    /// A snapshot has shown this run's heartbeat. Of two nodes that start at once, one then sees the other.
    is_on_record: bool,
    /// Every node that may have served this one's clients has stopped.
    is_admitted: bool,
    is_stalled: bool,
    outage: Option<Outage>,
    overlapped_until: Stamp,
}

impl Peers {
    /// From the first snapshot. `stamp` is that of the present moment.
    pub(crate) fn new(me: Id, run: u32, reading: &Reading, stamp: Stamp, now: Duration) -> Self {
        let mut peers = Self {
            me,
            run,
            nodes: BTreeMap::new(),
            read_at: now,
            beat_at: now,
            is_on_record: false,
            is_admitted: false,
            is_stalled: false,
            outage: None,
            overlapped_until: stamp,
        };
        peers.read(reading, stamp, now);
        // Loading takes a while, and is no outage.
        peers.read_at = now;
        peers
    }

    pub(crate) fn read(&mut self, reading: &Reading, stamp: Stamp, now: Duration) {
        self.read_at = reading.asked;
        self.nodes.retain(|id, node| node.is_alive || reading.nodes.iter().any(|row| row.id == *id));
        for row in &reading.nodes {
            if row.id == self.me {
                let own = row.pulse.as_ref().filter(|pulse| pulse.run == self.run);
                self.is_on_record |= own.is_some();
                self.beat_at = own.map_or(self.beat_at, |pulse| {
                    self.beat_at.max(now.saturating_sub(stamp.since(pulse.stamp)))
                });
                continue;
            }
            let has_beaten = self.nodes.get(&row.id).map_or(row.is_live, |node| node.seen_at != row.seen_at);
            let node = self.nodes.entry(row.id.clone()).or_insert_with(|| Node::new(now));
            (node.uri, node.seen_at, node.has_signed_off) = (row.uri.clone(), row.seen_at, row.stopped);
            node.run = row.pulse.as_ref().map(|pulse| pulse.run);
            node.makes_room_for =
                row.pulse.as_ref().map(|pulse| pulse.makes_room_for.clone()).unwrap_or_default();
            if has_beaten {
                (node.beat_changed, node.last_sign, node.is_alive) = (Some(now), now, true);
            }
        }
    }

    pub(crate) fn set_stalled(&mut self, is_stalled: bool) {
        self.is_stalled = is_stalled;
    }

    pub(crate) fn hear(&mut self, header: &Header, Heard { is_fresh, is_complete }: Heard, now: Duration) {
        if header.node == self.me {
            return;
        }
        let node = self.nodes.entry(header.node.clone()).or_insert_with(|| Node::new(now));
        (node.uri, node.run) = (header.uri.clone().or(node.uri.take()), node.run.or(Some(header.run)));
        if header.is_cut_off {
            node.was_cut_off = Some(now);
        }
        if is_fresh && node.said.as_ref().is_none_or(|said| said.stamp <= header.stamp) {
            (node.heard, node.said) = (Some(now), Some(header.clone()));
            node.heard_all = if is_complete { Some(now) } else { node.heard_all };
            node.has_signed_off &= node.run == Some(header.run);
        }
    }

    /// The node has accepted a bulletin that was sent then.
    pub(crate) fn accepted_by(&mut self, node: &Id, sent: Duration) {
        if let Some(node) = self.nodes.get_mut(node) {
            node.accepted = node.accepted.max(Some(sent));
        }
    }

    pub(crate) fn is_cut_off(&self, now: Duration) -> bool {
        self.is_stalled || now >= self.read_at + READ_PATIENCE || now >= self.beat_at + BEAT_PATIENCE
    }

    /// A node that cannot read would not learn of alerts, so it must not keep its clients by its heartbeat.
    pub(crate) fn may_beat(&self, now: Duration) -> bool {
        now < self.read_at + DEAD_AFTER
    }

    /// Whether any other node is on record, alive or not.
    pub(crate) fn has_others(&self) -> bool {
        !self.nodes.is_empty()
    }

    pub(crate) fn alive(&self) -> impl Iterator<Item = &Id> {
        self.nodes.iter().filter(|(_, node)| node.is_alive).map(|(id, _)| id)
    }

    pub(crate) fn living_runs(&self) -> Vec<u32> {
        self.nodes.values().filter(|node| node.is_alive).filter_map(|node| node.run).collect()
    }

    pub(crate) fn is_admitted(&self) -> bool {
        self.is_admitted
    }

    fn have_made_room(&self) -> bool {
        let would_say_so = |node: &&Node| node.is_alive && node.run.is_some();
        self.nodes.values().filter(would_say_so).all(|node| node.makes_room_for.contains(&self.run))
    }

    pub(crate) fn header(&self, uri: Option<Uri>, stamp: Stamp, now: Duration) -> Header {
        let hears = self.nodes.iter().filter(|(_, node)| is_within(node.heard, HEARING, now));
        Header {
            node: self.me.clone(),
            uri,
            run: self.run,
            stamp,
            is_cut_off: self.is_cut_off(now),
            hears: hears.map(|(id, _)| id.clone()).collect(),
            peers: self.alive().cloned().collect(),
        }
    }

    /// Takes the time into account. `unstored_since` is when the oldest write was made that Postgres
    /// lacks, and `stamp_at` gives the stamp of a moment.
    pub(crate) fn update(
        &mut self,
        unstored_since: Option<Duration>,
        stamp_at: impl Fn(Duration) -> Stamp,
        now: Duration,
    ) {
        let is_cut_off = self.is_cut_off(now);
        if is_cut_off {
            let since = unstored_since.map_or(self.read_at, |unstored| unstored.min(self.read_at));
            self.follow_outage(stamp_at(since), now);
        } else {
            self.settle(stamp_at(now), now);
        }
        let beating = self.nodes.iter().filter(|(_, node)| {
            !node.has_signed_off && node.run.is_some() && is_within(node.beat_changed, BEAT_PATIENCE, now)
        });
        let beating: Vec<Id> = beating.map(|(id, _)| id.clone()).collect();
        for (id, node) in &mut self.nodes {
            // It can serve its clients without Postgres only if every other node's alerts reach it.
            let hears_all = node
                .said
                .as_ref()
                .is_some_and(|said| beating.iter().all(|other| other == id || said.hears.contains(other)));
            if hears_all && is_within(node.heard, HEARING, now) && is_within(node.accepted, HEARING, now) {
                (node.is_alive, node.last_sign) =
                    (true, node.last_sign.max(node.accepted.unwrap_or_default()));
            }
            // Without Postgres, silence says nothing.
            if is_cut_off {
                node.last_sign = now;
            }
            node.is_alive &= !node.has_signed_off && now < node.last_sign + DEAD_AFTER;
        }
        if !self.is_admitted && self.is_on_record && self.have_made_room() {
            // Whatever it has sent until now, for lack of patience, is sent again.
            (self.is_admitted, self.overlapped_until) = (true, stamp_at(now));
        }
    }

    fn follow_outage(&mut self, since: Stamp, now: Duration) {
        let nodes = &self.nodes;
        let outage = self.outage.get_or_insert_with(|| Outage {
            since,
            ended: None,
            was_long: false,
            heartbeats: nodes.iter().map(|(id, node)| (id.clone(), node.seen_at)).collect(),
            in_touch: nodes.keys().cloned().collect(),
        });
        if outage.ended.take().is_some() {
            outage.since = since;
        }
        if now >= self.beat_at + LONG_OUTAGE {
            let is_in_touch = |node: &Node| {
                is_within(node.heard_all, HEARING, now)
                    && node.said.as_ref().is_some_and(|said| said.peers.contains(&self.me))
            };
            outage.was_long = true;
            outage.in_touch.retain(|id| nodes.get(id).is_some_and(is_in_touch));
        }
    }

    /// Another node has served this one's clients only if it was running meanwhile, and out of touch with this one.
    fn settle(&mut self, stamp: Stamp, now: Duration) {
        let Some(outage) = self.outage.take_if(|outage| now >= *outage.ended.get_or_insert(now) + SETTLING)
        else {
            return;
        };
        let has_run_apart = |(id, node): (&Id, &Node)| {
            outage.heartbeats.get(id) != Some(&node.seen_at) && !outage.in_touch.contains(id)
        };
        if outage.was_long && self.nodes.iter().any(has_run_apart) {
            log::warn!("another node may have served this one's clients meanwhile, so they are told again");
            self.overlapped_until = stamp;
        }
    }

    pub(crate) fn links(&self, now: Duration) -> BTreeMap<Id, Link> {
        let is_cut_off = self.is_cut_off(now);
        let link = |node: &Node| {
            let keeps_in_touch = is_cut_off || is_within(node.was_cut_off, HEARING, now);
            let needs_everything =
                keeps_in_touch || self.outage.is_some() || !is_within(node.beat_changed, BEAT_PATIENCE, now);
            if node.has_signed_off {
                return None;
            }
            Some(Link {
                uri: node.uri.clone()?,
                takes_alerts_only: node.run.is_none(),
                needs_everything,
                is_alive: node.is_alive,
                keeps_in_touch,
            })
        };
        self.nodes.iter().filter_map(|(id, node)| Some((id.clone(), link(node)?))).collect()
    }

    pub(crate) fn membership(&self, bulletins: &Bulletins, now: Duration) -> Membership {
        let cut_off_since =
            self.outage.as_ref().filter(|outage| outage.ended.is_none()).map(|outage| outage.since);
        let peer = |id: &Id, node: &Node| {
            let reach = match (cut_off_since, bulletins.reach(id, now), node.run) {
                (None, _, _) | (_, true, Some(_)) => Reach::Everything,
                (_, true, None) => Reach::AlertsOnly,
                (_, false, _) => Reach::Nothing,
            };
            let has_postgres = is_within(node.beat_changed, BEAT_PATIENCE, now)
                && !is_within(node.was_cut_off, HEARING, now);
            Peer { reach, has_postgres, confirms_handovers: node.run.is_some() }
        };
        Membership {
            peers: self
                .nodes
                .iter()
                .filter(|(_, node)| node.is_alive)
                .map(|(id, node)| (id.clone(), peer(id, node)))
                .collect(),
            cut_off_since,
            may_overlap: (self.outage.is_some() || !self.is_admitted) && !self.nodes.is_empty(),
            overlapped_until: self.overlapped_until,
        }
    }
}
