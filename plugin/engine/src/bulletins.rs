//! Writes that nodes send straight to each other, so that each goes on serving its own clients, in
//! order, while Postgres is away from any of them.
//!
//! Alerts and cancellations always go this way too. All other run-time state goes only while one of
//! the two nodes is cut off. Each write has its stamp, so bulletins and rows from Postgres may come
//! twice or in any order.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use mcx_model::Id;
use mcx_procedures::{Source, Stamp, Write};
use mcx_wire::{BULLETIN_TYPE, Error, Outgoing, Uri, body::Body};
use serde::{Deserialize, Serialize};
use serde_json::{Value, value::to_raw_value};

use crate::Map;

/// The next bulletin does not wait for the last one to time out: its node may be back sooner.
const REPEAT: Duration = Duration::from_millis(500);
/// A node that has left bulletins unanswered for this long is out of reach, and gets empty ones.
const PATIENCE: Duration = Duration::from_secs(2);
/// Writes are kept for this long, in case it turns out that a node was already cut off.
const RECENT: Duration = Duration::from_secs(5);
/// The host ends a transaction well before this.
const FORGOTTEN: Duration = Duration::from_secs(45);
const MAX_BYTES: usize = 40_000;
/// What a write has beyond its id and its row, in JSON.
const WRITE_OVERHEAD: usize = 100;
/// The most writes kept for one node, and the most recent ones. Older ones are left to Postgres.
const MAX_KEPT: usize = 50_000;
/// Tells the number of a bulletin from that of a request of the procedures.
const NUMBER_MARK: u64 = 1 << 62;

/// What a node says of itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) node: Id,
    pub(crate) uri: Option<Uri>,
    pub(crate) run: u32,
    pub(crate) stamp: Stamp,
    pub(crate) is_cut_off: bool,
    /// The nodes whose bulletins it gets.
    pub(crate) hears: Vec<Id>,
    /// The nodes that it takes to be alive.
    pub(crate) peers: Vec<Id>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Bulletin {
    /// Absent from a node of the first release.
    pub(crate) from: Option<Header>,
    /// With these, the receiver has all the sender's writes.
    pub(crate) is_complete: bool,
    pub(crate) writes: Vec<Arc<Write>>,
}

impl Bulletin {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let read = if text.trim_start().starts_with('[') {
            Self::parse_alerts(text)
        } else {
            serde_json::from_str(text)
        };
        read.map_err(|error| Error::Malformed(format!("the bulletin is unreadable: {error}")))
    }

    /// The first release sends an array of alerts, with no stamps.
    fn parse_alerts(text: &str) -> serde_json::Result<Self> {
        let mut writes = Vec::new();
        for mut row in serde_json::from_str::<Vec<serde_json::Map<String, Value>>>(text)? {
            let id = serde_json::from_value(row.remove("id").unwrap_or_default())?;
            let changed_at = row.get("ended_at").filter(|time| !time.is_null()).or(row.get("raised_at"));
            let at = serde_json::from_value(changed_at.cloned().unwrap_or_default())?;
            writes.push(Arc::new(Write { table: "alerts".into(), id, row: Some(to_raw_value(&row)?), at }));
        }
        Ok(Self { from: None, is_complete: false, writes })
    }

    fn alerts_text(&self) -> String {
        let alerts =
            self.writes.iter().filter(|write| write.table == "alerts").filter_map(|write| write.whole_row());
        format!("[{}]", alerts.collect::<Vec<_>>().join(","))
    }
}

/// How another node is to be treated.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Link {
    pub(crate) uri: Uri,
    /// It is of the first release.
    pub(crate) takes_alerts_only: bool,
    /// It may not get this node's writes through Postgres.
    pub(crate) needs_everything: bool,
    pub(crate) is_alive: bool,
    /// It gets a bulletin twice a second, even an empty one.
    pub(crate) keeps_in_touch: bool,
}

/// Alerts go first, and otherwise the oldest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Place {
    is_ordinary: bool,
    sequence: u64,
}

#[derive(Clone)]
struct Entry {
    place: Place,
    write: Arc<Write>,
    made: Duration,
}

struct Outbox {
    link: Link,
    untold: BTreeMap<Place, Entry>,
    /// Only the last write to each row is kept.
    places: Map<(String, String), Place>,
    /// Writes have been dropped that the node may not have.
    has_gaps: bool,
    last_sent: Option<Duration>,
    /// When the last bulletin went that it accepted.
    last_accepted: Option<Duration>,
    /// When the oldest bulletin went that is later than every one that was accepted.
    unanswered_since: Option<Duration>,
    /// The log has said that it takes no bulletins.
    is_failing: bool,
}

impl Outbox {
    fn add(&mut self, entry: Entry) {
        if let Some(earlier) = self.places.insert(key(&entry.write), entry.place) {
            self.untold.remove(&earlier);
        }
        self.untold.insert(entry.place, entry);
        if self.untold.len() > MAX_KEPT {
            let ordinary = self.untold.range(Place { is_ordinary: true, sequence: 0 }..).next();
            if let Some((&oldest, _)) = ordinary.or(self.untold.first_key_value()) {
                self.remove(oldest);
            }
            if !std::mem::replace(&mut self.has_gaps, true) {
                log::warn!(
                    "{} is {MAX_KEPT} changes behind; the older ones wait for Postgres",
                    self.link.uri
                );
            }
        }
    }

    fn remove(&mut self, place: Place) {
        if let Some(entry) = self.untold.remove(&place) {
            self.places.remove(&key(&entry.write));
        }
    }

    fn takes(&self, entry: &Entry) -> bool {
        !entry.place.is_ordinary || (self.link.needs_everything && !self.link.takes_alerts_only)
    }

    fn is_silent(&self, now: Duration) -> bool {
        self.unanswered_since.is_some_and(|since| now >= since + PATIENCE)
    }

    fn deadline(&self) -> Option<Duration> {
        let has_news = !self.untold.is_empty() && (self.link.is_alive || self.link.keeps_in_touch);
        match self.last_sent {
            _ if has_news && self.unanswered_since.is_none() => Some(Duration::ZERO),
            _ if !has_news && !self.link.keeps_in_touch => None,
            last => Some(last.map_or(Duration::ZERO, |sent| sent + REPEAT)),
        }
    }

    /// The entries for the next bulletin. One that fits none is left to Postgres.
    fn next_entries(&mut self) -> Vec<Entry> {
        let size = |entry: &Entry| {
            WRITE_OVERHEAD + entry.write.id.len() + entry.write.row.as_ref().map_or(0, |row| row.get().len())
        };
        while let Some((&place, _)) =
            self.untold.first_key_value().filter(|(_, entry)| size(entry) > MAX_BYTES)
        {
            self.remove(place);
        }
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            bytes += size(entry);
            bytes <= MAX_BYTES
        };
        self.untold.values().take_while(fits).cloned().collect()
    }
}

fn key(write: &Write) -> (String, String) {
    (write.table.to_string(), write.id.clone())
}

struct InFlight {
    node: Id,
    sent: Duration,
    places: Vec<Place>,
}

#[derive(Default)]
pub(crate) struct Bulletins {
    outboxes: BTreeMap<Id, Outbox>,
    recent: VecDeque<Entry>,
    last_sequence: u64,
    in_flight: BTreeMap<u64, InFlight>,
}

impl Bulletins {
    pub(crate) fn set_links(&mut self, links: BTreeMap<Id, Link>, now: Duration) {
        self.forget_old(now);
        self.outboxes.retain(|node, _| links.contains_key(node));
        for (node, link) in links {
            let was_needed = self.outboxes.get(&node).is_some_and(|outbox| outbox.link.needs_everything);
            let outbox = self.outboxes.entry(node).or_insert_with(|| Outbox {
                link: link.clone(),
                untold: BTreeMap::new(),
                places: Map::default(),
                has_gaps: false,
                last_sent: None,
                last_accepted: None,
                unanswered_since: None,
                is_failing: false,
            });
            outbox.link = link;
            if !outbox.link.needs_everything {
                // It has them from Postgres by now.
                let stale = outbox
                    .untold
                    .values()
                    .filter(|entry| entry.place.is_ordinary || now >= entry.made + RECENT);
                stale
                    .map(|entry| entry.place)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|place| outbox.remove(place));
                outbox.has_gaps = false;
            } else if !was_needed {
                for entry in self.recent.iter().filter(|entry| entry.place.is_ordinary) {
                    if outbox.takes(entry) {
                        outbox.add(entry.clone());
                    }
                }
            }
            if outbox.deadline().is_none() {
                outbox.unanswered_since = None;
            }
        }
    }

    fn forget_old(&mut self, now: Duration) {
        while self.recent.front().is_some_and(|entry| now >= entry.made + RECENT)
            || self.recent.len() > MAX_KEPT
        {
            self.recent.pop_front();
        }
        while self.in_flight.first_key_value().is_some_and(|(_, bulletin)| now >= bulletin.sent + FORGOTTEN) {
            self.in_flight.pop_first();
        }
    }

    fn entry(&mut self, write: Arc<Write>, now: Duration) -> Entry {
        self.last_sequence += 1;
        let is_ordinary = !matches!(&*write.table, "alerts" | "withdrawals");
        Entry { place: Place { is_ordinary, sequence: self.last_sequence }, write, made: now }
    }

    /// Notes a write of this node's.
    pub(crate) fn announce(&mut self, write: &Write, now: Duration) {
        if self.outboxes.is_empty() || !Source::of(&write.table).is_some_and(|source| source.is_state) {
            return;
        }
        let entry = self.entry(Arc::new(write.clone()), now);
        for outbox in self.outboxes.values_mut().filter(|outbox| outbox.takes(&entry)) {
            outbox.add(entry.clone());
        }
        self.recent.push_back(entry);
        self.forget_old(now);
    }

    /// Passes an alert on to the nodes that are cut off, which `origin` may not reach.
    pub(crate) fn forward(&mut self, write: Arc<Write>, origin: Option<&Id>, now: Duration) {
        let entry = self.entry(write, now);
        for (node, outbox) in self.outboxes.iter_mut().filter(|_| !entry.place.is_ordinary) {
            if outbox.link.needs_everything && Some(node) != origin {
                outbox.add(entry.clone());
            }
        }
    }

    /// Whether `node` gets all this one's writes by bulletins, as far as is known.
    pub(crate) fn reach(&self, node: &Id, now: Duration) -> bool {
        self.outboxes.get(node).is_some_and(|outbox| !outbox.is_silent(now) && !outbox.has_gaps)
    }

    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.outboxes.values().filter_map(Outbox::deadline).min()
    }

    /// The next bulletin that is due, and its number. `psi` is the identity to assert.
    pub(crate) fn pop(
        &mut self,
        header: impl FnOnce() -> Header,
        psi: &Uri,
        now: Duration,
    ) -> Option<(u64, Outgoing)> {
        let (node, outbox) =
            self.outboxes.iter_mut().find(|(_, outbox)| outbox.deadline().is_some_and(|time| time <= now))?;
        let entries = if outbox.is_silent(now) { Vec::new() } else { outbox.next_entries() };
        let is_complete = !outbox.has_gaps && entries.len() == outbox.untold.len();
        let bulletin = Bulletin {
            from: Some(header()),
            is_complete,
            writes: entries.iter().map(|entry| entry.write.clone()).collect(),
        };
        let text = if outbox.link.takes_alerts_only {
            bulletin.alerts_text()
        } else {
            serde_json::to_string(&bulletin).ok()?
        };
        outbox.last_sent = Some(now);
        outbox.unanswered_since.get_or_insert(now);
        self.last_sequence += 1;
        let number = NUMBER_MARK | self.last_sequence;
        self.in_flight.insert(
            number,
            InFlight {
                node: node.clone(),
                sent: now,
                places: entries.iter().map(|entry| entry.place).collect(),
            },
        );
        let (headers, body) =
            (vec![("P-Asserted-Identity", format!("<{psi}>"))], Some(Body::new(BULLETIN_TYPE, text)));
        Some((
            number,
            Outgoing {
                method: "MESSAGE",
                from: psi.clone(),
                to: outbox.link.uri.clone(),
                headers,
                body,
                dialog: None,
            },
        ))
    }

    pub(crate) fn is_bulletin(number: u64) -> bool {
        number & NUMBER_MARK != 0
    }

    /// For a bulletin that was accepted, gives its node and when it was sent.
    pub(crate) fn answered(&mut self, number: u64, is_accepted: bool) -> Option<(Id, Duration)> {
        let InFlight { node, sent, places } = self.in_flight.remove(&number)?;
        let outbox = self.outboxes.get_mut(&node)?;
        if !is_accepted {
            // A later one may have been accepted long before this one timed out.
            let is_news = outbox.last_accepted.is_none_or(|accepted| accepted < sent);
            if is_news && !std::mem::replace(&mut outbox.is_failing, true) {
                log::warn!("node {node} does not take bulletins at {}", outbox.link.uri);
            }
            return None;
        }
        if std::mem::take(&mut outbox.is_failing) {
            log::warn!("node {node} takes bulletins again");
        }
        outbox.last_accepted = outbox.last_accepted.max(Some(sent));
        places.into_iter().for_each(|place| outbox.remove(place));
        outbox.unanswered_since = outbox.last_sent.filter(|&last| last > sent);
        Some((node, sent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn linked(needs_everything: bool) -> BTreeMap<Id, Link> {
        let uri = "sip:other".parse().unwrap();
        [(
            "other".parse().unwrap(),
            Link { uri, takes_alerts_only: false, needs_everything, is_alive: true, keeps_in_touch: false },
        )]
        .into()
    }

    fn announce(bulletins: &mut Bulletins, table: &'static str, id: &str) {
        bulletins.announce(
            &Write { table: table.into(), id: id.into(), row: None, at: Stamp::default() },
            Duration::ZERO,
        );
    }

    /// The ids in the next bulletin.
    fn pop(bulletins: &mut Bulletins, now: Duration, is_accepted: bool) -> Option<Vec<String>> {
        let (node, stamp) = ("me".parse().unwrap(), Stamp::default());
        let header = || Header {
            node,
            uri: None,
            run: 1,
            stamp,
            is_cut_off: false,
            hears: Vec::new(),
            peers: Vec::new(),
        };
        let (number, request) = bulletins.pop(header, &"sip:cf@x".parse().unwrap(), now)?;
        bulletins.answered(number, is_accepted);
        Some(
            Bulletin::parse(&request.body?.text)
                .unwrap()
                .writes
                .iter()
                .map(|write| write.id.clone())
                .collect(),
        )
    }

    #[test]
    fn alerts_always_go_and_the_rest_from_just_before_a_node_is_cut_off() {
        let bulletins = &mut Bulletins::default();
        bulletins.set_links(linked(false), Duration::ZERO);
        for (table, id) in [("affiliations", "b"), ("events", "e"), ("affiliations", "b"), ("alerts", "a")] {
            announce(bulletins, table, id);
        }
        assert_eq!(pop(bulletins, Duration::ZERO, false).unwrap(), ["a"]);
        assert_eq!(pop(bulletins, REPEAT / 2, true), None);
        bulletins.set_links(linked(true), REPEAT);
        assert_eq!(pop(bulletins, REPEAT, true).unwrap(), ["a", "b"]);
        assert_eq!(pop(bulletins, 2 * REPEAT, true), None);
    }

    #[test]
    fn the_first_releases_array_of_alerts_is_read_and_written() {
        let text = r#"[{"id":"a1","ended_at":null,"raised_at":"2026-03-01T08:15:00Z"}]"#;
        let again = Bulletin::parse(text).unwrap().alerts_text();
        assert_eq!(
            again,
            r#"[{"id":"a1","written_at":"2026-03-01T08:15:00Z","ended_at":null,"raised_at":"2026-03-01T08:15:00Z"}]"#
        );
    }
}
