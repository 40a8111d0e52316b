//! Hands requests to the host no faster than it can take them, and takes the groups in turn.
//!
//! The host's calls need its shared memory too. Its write queue to a next hop on TCP holds 1 MiB at the
//! most; when that overflows, Kamailio drops the connection with all that is in it, and `tm` says
//! nothing for half a minute.

use std::{collections::VecDeque, time::Duration};

use mcx_wire::{Outgoing, Uri};

use crate::Map;

/// A request that is answered has left the write queue. One that is this old is taken to have.
const DRAIN: Duration = Duration::from_millis(50);
/// What a request has beyond its body, at a generous guess.
const HEADER_BYTES: usize = 1000;
/// While memory is short, one request goes this often: it may be the host's calls that have taken the
/// memory, and they must not silence alerts.
const TRICKLE: Duration = Duration::from_millis(50);
/// `tm` keeps a transaction for about this long after its end.
const MEMORY_HELD: Duration = Duration::from_secs(6);
/// A group that has sent more than this lately is heavy, and is the first to be slowed down.
const HEAVY: usize = 2000;
/// A request that has waited this long is not sent. The procedures decide afresh what is due.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// What the host has to send with.
#[derive(Debug, Clone, Copy)]
pub struct Capacity {
    /// The size of its write queue to the next hop; absent over UDP.
    pub write_queue: Option<usize>,
    /// Its shared memory that was free at the start.
    pub memory: usize,
}

pub(crate) struct Waiting {
    pub(crate) number: u64,
    pub(crate) request: Box<Outgoing>,
    pub(crate) since: Duration,
}

pub(crate) enum Paced {
    Send(Waiting),
    /// The number of a request that has waited for too long.
    Dropped(u64),
}

/// The requests about one group's alerts or, under `None`, all others.
#[derive(Default)]
struct Flow {
    waiting: VecDeque<Waiting>,
    /// How many it has sent in this period of [`MEMORY_HELD`], and in the last.
    sent: usize,
    sent_before: usize,
}

pub(crate) struct Pacer {
    capacity: Capacity,
    flows: Map<Option<Uri>, Flow>,
    /// The flows with requests waiting.
    turns: VecDeque<Option<Uri>>,
    period_end: Duration,
    /// The requests that may be in the write queue, oldest first, with when each went.
    recent: VecDeque<(Duration, u64)>,
    sizes: Map<u64, usize>,
    bytes: usize,
    next_trickle: Duration,
    next_warning: Duration,
}

impl Pacer {
    pub(crate) fn new(capacity: Capacity) -> Self {
        Self {
            capacity,
            flows: Map::default(),
            turns: VecDeque::new(),
            period_end: Duration::ZERO,
            recent: VecDeque::new(),
            sizes: Map::default(),
            bytes: 0,
            next_trickle: Duration::ZERO,
            next_warning: Duration::ZERO,
        }
    }

    pub(crate) fn push(&mut self, group: Option<Uri>, request: Waiting) {
        let flow = self.flows.entry(group.clone()).or_default();
        if flow.waiting.is_empty() {
            self.turns.push_back(group);
        }
        flow.waiting.push_back(request);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    pub(crate) fn waiting(&self, group: Option<&Uri>) -> usize {
        self.flows.get(&group.cloned()).map_or(0, |flow| flow.waiting.len())
    }

    /// The next request, if one may go now that so much of the host's memory is free.
    pub(crate) fn pop(&mut self, now: Duration, free_memory: usize) -> Option<Paced> {
        self.let_time_pass(now);
        let has_memory = self.turns.iter().position(|group| free_memory >= self.reserve(&self.flows[group]));
        let turn = match has_memory {
            Some(turn) => turn,
            None if !self.is_empty() && self.next_trickle <= now => 0,
            None => return None,
        };
        let next = self.flows[&self.turns[turn]].waiting.front()?;
        let is_too_old = now >= next.since + LONGEST_WAIT;
        let size = HEADER_BYTES + next.request.body.as_ref().map_or(0, |body| body.text.len());
        // The host's other traffic needs some of the queue. A request larger than all of it goes alone.
        let overflows = self
            .capacity
            .write_queue
            .is_some_and(|queue| self.bytes > 0 && self.bytes + size > queue / 4 * 3);
        if overflows && !is_too_old {
            return None;
        }
        let next = self.take(turn)?;
        if is_too_old {
            return Some(Paced::Dropped(next.number));
        }
        if has_memory.is_none() {
            self.trickle(now);
        }
        if self.capacity.write_queue.is_some() {
            self.bytes += size;
            self.sizes.insert(next.number, size);
            self.recent.push_back((now, next.number));
        }
        Some(Paced::Send(next))
    }

    /// The memory that a flow leaves free: a quarter for the host, and for a heavy flow an eighth more for the other groups.
    fn reserve(&self, flow: &Flow) -> usize {
        let for_the_host = self.capacity.memory / 4;
        let for_other_groups =
            if flow.sent + flow.sent_before > HEAVY { self.capacity.memory / 8 } else { 0 };
        for_the_host + for_other_groups
    }

    fn take(&mut self, turn: usize) -> Option<Waiting> {
        let group = self.turns.remove(turn)?;
        let flow = self.flows.get_mut(&group)?;
        let next = flow.waiting.pop_front();
        flow.sent += 1;
        if !flow.waiting.is_empty() {
            self.turns.push_back(group);
        }
        next
    }

    fn trickle(&mut self, now: Duration) {
        self.next_trickle = now + TRICKLE;
        if self.next_warning <= now {
            log::warn!("Kamailio is short of shared memory, so notices are slowed down; raise -m");
            self.next_warning = now + WARNING_INTERVAL;
        }
    }

    fn let_time_pass(&mut self, now: Duration) {
        while let Some((_, number)) = self.recent.pop_front_if(|(sent, _)| *sent + DRAIN <= now) {
            self.answered(number);
        }
        if self.period_end <= now {
            let is_next_period = now < self.period_end + MEMORY_HELD;
            self.period_end = now + MEMORY_HELD;
            self.flows.retain(|_, flow| {
                flow.sent_before = if is_next_period { flow.sent } else { 0 };
                flow.sent = 0;
                flow.sent_before > 0 || !flow.waiting.is_empty()
            });
        }
    }

    pub(crate) fn answered(&mut self, number: u64) {
        self.bytes -= self.sizes.remove(&number).unwrap_or(0);
    }

    /// When to try again at the latest, after [`pop`](Self::pop) has given nothing.
    pub(crate) fn deadline(&self, now: Duration) -> Option<Duration> {
        if self.is_empty() {
            return None;
        }
        let drained = self.recent.front().map(|(sent, _)| *sent + DRAIN);
        let trickled = Some(self.next_trickle).filter(|&time| time > now);
        drained.into_iter().chain(trickled).min()
    }
}

#[cfg(test)]
mod tests {
    use mcx_wire::{Service, body::Body};

    use super::*;

    const START: Duration = Duration::ZERO;
    const MEMORY: usize = 800;

    fn push(pacer: &mut Pacer, group: &str, number: u64, bytes: usize) {
        let (uri, body) = (format!("sip:{group}@x").parse().unwrap(), Body::new("a/b", "x".repeat(bytes)));
        let request = Outgoing::from_function("MESSAGE", Service::Mcptt, &uri, &uri, body).into();
        pacer.push(Some(uri), Waiting { number, request, since: START });
    }

    fn sent(pacer: &mut Pacer, now: Duration, free: usize) -> Vec<u64> {
        let paced = std::iter::from_fn(|| pacer.pop(now, free));
        paced
            .filter_map(|paced| if let Paced::Send(next) = paced { Some(next.number) } else { None })
            .collect()
    }

    #[test]
    fn answers_and_time_make_room_and_a_large_request_still_goes() {
        let pacer = &mut Pacer::new(Capacity { write_queue: Some(8000), memory: MEMORY });
        (0..)
            .zip([1000, 1000, 1000, 1000, 1000, 9000])
            .for_each(|(number, bytes)| push(pacer, "g", number, bytes));
        assert_eq!(sent(pacer, START, MEMORY), [0, 1, 2]);
        pacer.answered(1);
        assert_eq!((sent(pacer, START, MEMORY), pacer.deadline(START)), (vec![3], Some(DRAIN)));
        assert_eq!(sent(pacer, DRAIN, MEMORY), [4]);
        assert_eq!((sent(pacer, 2 * DRAIN, MEMORY), pacer.deadline(2 * DRAIN)), (vec![5], None));
    }

    #[test]
    fn short_of_memory_requests_trickle_and_none_is_sent_long_after_its_time() {
        let pacer = &mut Pacer::new(Capacity { write_queue: None, memory: MEMORY });
        (0..4).for_each(|number| push(pacer, "g", number, 0));
        assert_eq!([sent(pacer, START, 100), sent(pacer, TRICKLE, 100)], [[0], [1]]);
        assert!(matches!(pacer.pop(LONGEST_WAIT, MEMORY), Some(Paced::Dropped(2))));
    }

    #[test]
    fn a_heavy_group_leaves_memory_and_turns_to_a_light_one() {
        let pacer = &mut Pacer::new(Capacity { write_queue: None, memory: MEMORY });
        (0..3000).for_each(|number| push(pacer, "storm", number, 0));
        assert_eq!(sent(pacer, START, 250).len(), HEAVY + 2);
        (5000..5002).for_each(|number| push(pacer, "small", number, 0));
        assert_eq!(sent(pacer, START, 250), [5000, 5001]);
        push(pacer, "small", 5002, 0);
        assert_eq!(sent(pacer, START, MEMORY)[..3], [2002, 5002, 2003]);
    }
}
