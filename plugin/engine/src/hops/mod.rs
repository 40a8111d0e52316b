//! Chooses the next hop for each request, and tells a dead hop from a silent client.
//!
//! A request that gets no answer says nothing about which of the two has failed. So the hop is then
//! sent a *probe*, an OPTIONS that it answers by itself (RFC 3261 §11). A request that may never have
//! got past its hop is *abandoned*: it is not repeated, and the procedures decide afresh what is due.
//!
//! | The hop | Its requests are abandoned |
//! |---|---|
//! | Answers neither probes nor requests for [`DOWN_AFTER`] | As soon as another hop is up |
//! | Answers a probe again after it has lost some | At once, rather than at their next retransmission |
//! | Answers a probe on a new connection | At once, since the old one may have taken them with it |
//! | Answers 503 | That request, if there is another hop (RFC 3263 §4.3) |
//!
//! A hop may also answer probes and yet fail every request. The retries then go through another.

use std::{collections::VecDeque, time::Duration};

use mcx_wire::Uri;

use crate::Map;

/// A request that is unanswered for this long has its hop probed. It is also the least time between two probes.
const SUSPECT_AFTER: Duration = Duration::from_millis(500);
/// A hop is down when it has answered nothing for this long since a probe.
const DOWN_AFTER: Duration = Duration::from_secs(1);
/// A probe that is unanswered for this long is lost.
const PROBE_LIFETIME: Duration = Duration::from_secs(2);
/// How long a hop that has answered 503 is passed over.
const REST_AFTER_503: Duration = Duration::from_secs(5);
/// How long a hop that may be failing every request is used only if there is no better one.
const DISTRUST: Duration = Duration::from_secs(60);
/// A little more than the 32 s for which a SIP transaction repeats its request, here or in the hop.
const TRANSACTION_LIFETIME: Duration = Duration::from_secs(35);
/// How long a hop that is away is expected to come back, and to pass on what it had queued.
const LONGEST_ABSENCE: Duration = Duration::from_secs(3600);
/// The most abandoned requests that are remembered. A long outage abandons each request again and again.
const MAX_STRAYS: usize = 100_000;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Tells the numbers of probes from those of the procedures' requests and of bulletins.
const PROBE_MARK: u64 = 1 << 61;

/// An address to send to.
#[derive(Debug, Clone)]
pub struct Target {
    /// It names no host, so that sending needs no look-up.
    pub uri: Uri,
    /// It is reached over a connection, as with TCP.
    pub is_stream: bool,
    /// The lowest that works is used.
    pub priority: u32,
    /// Its share among those of the same priority (RFC 2782).
    pub weight: u16,
}

/// When hops are probed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Probing {
    Never,
    /// On suspicion, and also this often.
    Every(Duration),
    /// The same, but a lone hop over UDP is probed on suspicion only.
    WhereUseful(Duration),
}

/// What the host knows one of its transactions by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transaction(pub u64);

/// What the host must do.
#[derive(Debug, Clone, PartialEq)]
pub enum HopAction {
    /// Send an OPTIONS with this number, and call [`Hops::probe_sent`].
    Probe(u64, Uri),
    /// End this transaction, so that its request is not repeated.
    End(Transaction),
    /// Pass on [`Input::Abandoned`](crate::Input::Abandoned).
    Abandoned(u64),
    /// Pass on [`Input::Recheck`](crate::Input::Recheck).
    Recheck { number: u64, is_last: bool },
}

/// Where a request has gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Hop(u32),
    /// Straight to another node.
    Direct,
    /// No address was known.
    Nowhere,
}

struct Request {
    way: Way,
    sent: Duration,
    transaction: Option<Transaction>,
}

struct Probe {
    number: u64,
    sent: Duration,
    transaction: Option<Transaction>,
}

/// An abandoned request, of which the hop may yet pass on a copy.
struct Stray {
    number: u64,
    hop: u32,
    /// When that has happened at the latest. Absent while it waits for its hop to come back.
    over_at: Option<Duration>,
    abandoned: Duration,
}

struct Hop {
    id: u32,
    target: Target,
    /// When it ceased to be a target. It is watched until its requests have ended.
    retired: Option<Duration>,
    is_down: bool,
    resting_until: Duration,
    /// When it last passed on a client's answer.
    last_success: Option<Duration>,
    /// When a request last failed on it, with none succeeding meanwhile or since.
    failed: Option<Duration>,
    has_answered_request: bool,
    has_answered_probe: bool,
    /// What was sent before this has reached it, as far as can be told.
    reached_until: Duration,
    connection: Option<u32>,
    is_suspect: bool,
    probes: Vec<Probe>,
    last_probe: Option<Duration>,
    /// When the first probe went that nothing has been heard since.
    silent_since: Option<Duration>,
    /// It has lost a probe while it was down, and has answered none since.
    was_away: bool,
}

impl Hop {
    fn new(id: u32, target: Target) -> Self {
        Self {
            id,
            target,
            retired: None,
            is_down: false,
            resting_until: Duration::ZERO,
            last_success: None,
            failed: None,
            has_answered_request: false,
            has_answered_probe: false,
            reached_until: Duration::ZERO,
            connection: None,
            is_suspect: false,
            probes: Vec::new(),
            last_probe: None,
            silent_since: None,
            was_away: false,
        }
    }

    fn is_up(&self) -> bool {
        self.retired.is_none() && !self.is_down
    }

    fn is_willing(&self, now: Duration) -> bool {
        self.is_up() && self.resting_until <= now
    }

    /// One that answers requests but never a probe seems down whenever its clients are silent.
    fn is_surely_down(&self) -> bool {
        self.is_down && (self.has_answered_probe || !self.has_answered_request)
    }

    /// A lone silent or broken client looks the same, but using another hop for a while does no harm.
    fn note_outcome(&mut self, status: u16, sent: Duration, now: Duration) {
        match status {
            408 | 500 | 502 | 504 if self.last_success.is_none_or(|last| last < sent) => {
                self.failed = Some(now)
            }
            408 | 500..=599 => {}
            _ => (self.last_success, self.failed) = (Some(now), None),
        }
    }

    fn hear(&mut self) {
        self.silent_since = None;
        if std::mem::take(&mut self.is_down) {
            log::warn!("the next hop {} answers again", self.target.uri);
        }
    }

    fn is_probe_due(&self, routine: Option<Duration>, now: Duration) -> bool {
        let is_in_doubt = self.is_suspect || self.was_away || self.silent_since.is_some();
        let interval = if is_in_doubt { Some(SUSPECT_AFTER) } else { routine };
        interval.is_some_and(|interval| self.last_probe.is_none_or(|last| last + interval <= now))
    }
}

pub struct Hops {
    probing: Probing,
    hops: Vec<Hop>,
    requests: Map<u64, Request>,
    /// The requests that are not yet old enough to be suspect, oldest first.
    young: VecDeque<(Duration, u64)>,
    strays: Vec<Stray>,
    actions: Vec<HopAction>,
    /// The last number given to a hop or a probe.
    last_number: u32,
    next_sweep: Duration,
}

impl Hops {
    pub fn new(probing: Probing) -> Self {
        Self {
            probing,
            hops: Vec::new(),
            requests: Map::default(),
            young: VecDeque::new(),
            strays: Vec::new(),
            actions: Vec::new(),
            last_number: 0,
            next_sweep: Duration::ZERO,
        }
    }

    pub fn is_probe(number: u64) -> bool {
        number & PROBE_MARK != 0
    }

    /// Each target, and whether it is up.
    pub fn states(&self) -> impl Iterator<Item = (&Uri, bool)> {
        self.hops.iter().filter(|hop| hop.retired.is_none()).map(|hop| (&hop.target.uri, hop.is_up()))
    }

    /// Of two targets with one URI, the first counts.
    pub fn set_targets(&mut self, targets: Vec<Target>, now: Duration) {
        self.hops.iter_mut().for_each(|hop| hop.retired = hop.retired.or(Some(now)));
        for target in targets {
            match self.hops.iter_mut().find(|hop| hop.target.uri.as_str() == target.uri.as_str()) {
                Some(hop) if hop.retired.is_some() => (hop.target, hop.retired) = (target, None),
                Some(_) => {}
                None => {
                    self.last_number += 1;
                    self.hops.push(Hop::new(self.last_number, target));
                }
            }
        }
        self.rescue(now);
    }

    /// Where the next request goes. If no hop is up, it goes all the same.
    pub fn choose(&self, now: Duration, rng: &mut fastrand::Rng) -> Option<(Way, &Uri)> {
        // Of hops that have all failed, the one that did so longest ago has its turn.
        let failed = |hop: &Hop| hop.failed.filter(|failed| now < *failed + DISTRUST);
        let rank = |hop: &Hop| (hop.is_down, hop.resting_until > now, failed(hop), hop.target.priority);
        let targets = || self.hops.iter().filter(|hop| hop.retired.is_none());
        let best = targets().map(rank).min()?;
        let equals = || targets().filter(|hop| rank(hop) == best);
        // A weight of 0 still has a small share.
        let weight = |hop: &Hop| u64::from(hop.target.weight) * 100 + 1;
        let mut drawn = rng.u64(..equals().map(weight).sum::<u64>());
        let chosen = equals().find(|hop| {
            let is_drawn = drawn < weight(hop);
            drawn = drawn.saturating_sub(weight(hop));
            is_drawn
        })?;
        Some((Way::Hop(chosen.id), &chosen.target.uri))
    }

    pub fn sent(&mut self, number: u64, way: Way, transaction: Option<Transaction>, now: Duration) {
        self.requests.insert(number, Request { way, sent: now, transaction });
        self.young.push_back((now, number));
    }

    /// Takes the final response to a request; 408 if none came. Says whether it is the client's to answer for.
    /// If not, the request is abandoned.
    pub fn answered(&mut self, number: u64, status: u16, now: Duration) -> bool {
        let Some(request) = self.requests.remove(&number) else { return true };
        let Some(hop) = self.hops.iter_mut().find(|hop| Way::Hop(hop.id) == request.way) else { return true };
        hop.note_outcome(status, request.sent, now);
        let is_hops_fault = match status {
            408 => hop.is_surely_down(),
            503 => {
                hop.resting_until = now + REST_AFTER_503;
                self.hops.iter().any(|other| other.is_willing(now))
            }
            _ => {
                // On a stream, a later request may have gone on a new connection.
                if !hop.target.is_stream {
                    hop.reached_until = hop.reached_until.max(request.sent);
                }
                let was_down = hop.is_down;
                hop.has_answered_request = true;
                hop.hear();
                if was_down {
                    self.rescue(now);
                }
                false
            }
        };
        if is_hops_fault {
            self.give_up(number, &Request { transaction: None, ..request }, now);
        }
        !is_hops_fault
    }

    /// `now` may be well after the time given to [`advance`](Self::advance). The hop's silence counts from `now`.
    pub fn probe_sent(&mut self, number: u64, transaction: Transaction, now: Duration) {
        for hop in &mut self.hops {
            let Some(probe) = hop.probes.iter_mut().find(|probe| probe.number == number) else { continue };
            if hop.silent_since == Some(probe.sent) {
                hop.silent_since = Some(now);
            }
            (probe.transaction, probe.sent) = (Some(transaction), now);
        }
    }

    /// Any answer but 503 shows that the hop is there. `connection` is the host's id of the one that it came on.
    pub fn probe_answered(&mut self, number: u64, status: u16, connection: Option<u32>, now: Duration) {
        let find = |hop: &Hop| Some(hop.probes.iter().find(|probe| probe.number == number)?.sent);
        let Some((sent, hop)) = self.hops.iter_mut().find_map(|hop| Some((find(hop)?, hop))) else { return };
        if matches!(status, 408 | 503) {
            return;
        }
        hop.probes.retain(|probe| probe.number != number);
        hop.hear();
        hop.has_answered_probe = true;
        hop.reached_until = hop.reached_until.max(sent);
        let is_new_connection = connection.is_some() && connection != hop.connection;
        hop.connection = connection.or(hop.connection);
        let (id, was_away) = (hop.id, std::mem::take(&mut hop.was_away));
        for stray in self.strays.iter_mut().filter(|stray| stray.hop == id && stray.over_at.is_none()) {
            stray.over_at = Some(now + TRANSACTION_LIFETIME);
            self.actions.push(HopAction::Recheck { number: stray.number, is_last: false });
        }
        if was_away || is_new_connection {
            self.abandon(|request| request.way == Way::Hop(id) && request.sent < sent, now);
        }
        self.rescue(now);
    }

    /// Call at least ten times a second, with a time up to which all responses have been passed in.
    pub fn advance(&mut self, now: Duration) -> Vec<HopAction> {
        self.find_suspects(now);
        self.judge_silence(now);
        self.send_probes(now);
        if self.next_sweep <= now {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.sweep(now);
        }
        std::mem::take(&mut self.actions)
    }

    fn find_suspects(&mut self, now: Duration) {
        while let Some((sent, number)) = self.young.pop_front_if(|(sent, _)| *sent + SUSPECT_AFTER <= now) {
            let Some(request) = self.requests.get(&number) else { continue };
            let may_be_lost = |hop: &Hop| Way::Hop(hop.id) == request.way && hop.reached_until <= sent;
            // The others too, so that it is known by then where to turn.
            if self.hops.iter().any(may_be_lost) {
                self.hops.iter_mut().for_each(|hop| hop.is_suspect = true);
            }
        }
    }

    fn judge_silence(&mut self, now: Duration) {
        let mut has_lost_one = false;
        for hop in &mut self.hops {
            if !hop.is_down && hop.silent_since.is_some_and(|since| since + DOWN_AFTER <= now) {
                log::error!("the next hop {} does not answer", hop.target.uri);
                (hop.is_down, has_lost_one) = (true, true);
            }
            for lost in hop.probes.extract_if(.., |probe| probe.sent + PROBE_LIFETIME <= now) {
                hop.was_away |= hop.is_down;
                self.actions.extend(lost.transaction.map(HopAction::End));
            }
        }
        if has_lost_one {
            self.rescue(now);
        }
    }

    fn send_probes(&mut self, now: Duration) {
        let is_lone_udp = matches!(&self.hops[..], [only] if !only.target.is_stream);
        let routine = match self.probing {
            Probing::Never => return,
            Probing::WhereUseful(_) if is_lone_udp => None,
            Probing::Every(interval) | Probing::WhereUseful(interval) => Some(interval),
        };
        for hop in self.hops.iter_mut().filter(|hop| hop.is_probe_due(routine, now)) {
            self.last_number = self.last_number.wrapping_add(1);
            let number = PROBE_MARK | u64::from(self.last_number);
            hop.probes.push(Probe { number, sent: now, transaction: None });
            (hop.is_suspect, hop.last_probe) = (false, Some(now));
            hop.silent_since = hop.silent_since.or(Some(now));
            self.actions.push(HopAction::Probe(number, hop.target.uri.clone()));
        }
    }

    fn sweep(&mut self, now: Duration) {
        // `tm` neither reports nor frees a transaction whose request it could not send.
        let overdue = self.requests.iter().filter(|(_, request)| request.sent + TRANSACTION_LIFETIME <= now);
        for number in overdue.map(|(number, _)| *number).collect::<Vec<_>>() {
            let Some(request) = self.requests.remove(&number) else { continue };
            let hop = self.hops.iter().find(|hop| Way::Hop(hop.id) == request.way);
            if request.way == Way::Nowhere || hop.is_some_and(Hop::is_surely_down) {
                self.give_up(number, &request, now);
            } else {
                self.actions.extend(request.transaction.map(HopAction::End));
            }
        }
        let is_over = |stray: &mut Stray| stray.over_at.unwrap_or(stray.abandoned + LONGEST_ABSENCE) <= now;
        let over = self.strays.extract_if(.., is_over);
        self.actions.extend(over.map(|stray| HopAction::Recheck { number: stray.number, is_last: true }));
        let is_done = |hop: &mut Hop| {
            let is_awaited = self.strays.iter().any(|stray| stray.hop == hop.id);
            !is_awaited && hop.retired.is_some_and(|since| since + TRANSACTION_LIFETIME <= now)
        };
        let probes = self.hops.extract_if(.., is_done).flat_map(|hop| hop.probes);
        self.actions.extend(probes.filter_map(|probe| probe.transaction.map(HopAction::End)));
    }

    /// Abandons the requests that have gone to a hop that is down, or nowhere, if there is now a better way.
    fn rescue(&mut self, now: Duration) {
        if !self.hops.iter().any(Hop::is_up) {
            return;
        }
        let down = self.hops.iter().filter(|hop| hop.is_down).map(|hop| Way::Hop(hop.id));
        let dead_ends: Vec<Way> = down.chain([Way::Nowhere]).collect();
        self.abandon(|request| dead_ends.contains(&request.way), now);
    }

    fn abandon(&mut self, is_lost: impl Fn(&Request) -> bool, now: Duration) {
        let mut lost: Vec<_> = self.requests.extract_if(|_, request| is_lost(request)).collect();
        lost.sort_by_key(|(number, _)| *number);
        for (number, request) in lost {
            self.give_up(number, &request, now);
        }
    }

    fn give_up(&mut self, number: u64, request: &Request, now: Duration) {
        self.actions.extend(request.transaction.map(HopAction::End));
        self.actions.push(HopAction::Abandoned(number));
        match self.hops.iter().find(|hop| Way::Hop(hop.id) == request.way) {
            Some(hop) if self.strays.len() < MAX_STRAYS => {
                let over_at = (!hop.is_down).then_some(now + TRANSACTION_LIFETIME);
                self.strays.push(Stray { number, hop: hop.id, over_at, abandoned: now });
            }
            _ => self.actions.push(HopAction::Recheck { number, is_last: true }),
        }
    }
}

#[cfg(test)]
mod tests;
