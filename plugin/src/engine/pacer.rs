//! Keeps a fan-out from overflowing Kamailio's shared memory, or its write queue to a next hop on TCP.
//!
//! The host's calls need that memory too. The queue holds 1 MiB at the most; when it overflows Kamailio
//! drops the connection with all that is in it, and `tm` says nothing for half a minute.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use mcx_wire::Outgoing;

/// A request that is answered has left the queue. One that is this old is taken to have.
const DRAIN: Duration = Duration::from_millis(50);
/// What a request has beyond its body, at a generous guess.
const HEADER_BYTES: usize = 1000;

pub struct Pacer {
    /// The most bytes that may be in the host's queue; absent over UDP.
    window: Option<usize>,
    waiting: VecDeque<(u64, Box<Outgoing>)>,
    /// When each request went, and its size. Their numbers rise.
    recent: BTreeMap<u64, (Instant, usize)>,
    bytes: usize,
    /// While memory is short: when the next request may go.
    trickle: Option<Instant>,
}

impl Pacer {
    /// `queue` is the size of the host's queue, which its other traffic needs some of.
    pub fn new(queue: Option<usize>) -> Self {
        Self {
            window: queue.map(|bytes| bytes / 4 * 3),
            waiting: VecDeque::new(),
            recent: BTreeMap::new(),
            bytes: 0,
            trickle: None,
        }
    }

    pub fn push(&mut self, number: u64, request: Box<Outgoing>) {
        self.waiting.push_back((number, request));
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// While memory is short, requests trickle: it may be the host's calls that have taken it, and they must
    /// not silence alerts. Returns whether the shortage is new.
    pub fn set_short_of_memory(&mut self, is_short: bool, now: Instant) -> bool {
        let is_new = is_short && self.trickle.is_none();
        self.trickle = is_short.then(|| self.trickle.unwrap_or(now));
        is_new
    }

    /// The next request, if it may go now.
    pub fn pop(&mut self, now: Instant) -> Option<(u64, Box<Outgoing>)> {
        if let Some(next) = &mut self.trickle {
            *next = (*next <= now).then_some(now + DRAIN)?;
        }
        let Some(window) = self.window else { return self.waiting.pop_front() };
        while let Some((&number, _)) =
            self.recent.first_key_value().filter(|(_, (sent, _))| *sent + DRAIN <= now)
        {
            self.landed(number);
        }
        let (number, request) = self.waiting.front()?;
        let size = HEADER_BYTES + request.body.as_ref().map_or(0, |body| body.text.len());
        if self.bytes > 0 && self.bytes + size > window {
            return None;
        }
        self.bytes += size;
        self.recent.insert(*number, (now, size));
        self.waiting.pop_front()
    }

    pub fn landed(&mut self, number: u64) {
        self.bytes -= self.recent.remove(&number).map_or(0, |(_, size)| size);
    }

    /// When there is room again at the latest, if anything waits for that.
    pub fn deadline(&self) -> Option<Instant> {
        let drained = self.recent.first_key_value().map(|(_, (sent, _))| *sent + DRAIN);
        self.waiting.front().and(self.trickle.or(drained))
    }
}

#[cfg(test)]
mod tests {
    use mcx_wire::{Service, body::Body};

    use super::*;

    #[test]
    fn answers_and_time_make_room_and_a_large_request_still_goes() {
        let (mut pacer, start, uri) = (Pacer::new(Some(8000)), Instant::now(), "sip:a@b".parse().unwrap());
        for (number, bytes) in (0..).zip([1000, 1000, 1000, 1000, 1000, 9000]) {
            let body = Body::new("a/b", "x".repeat(bytes));
            pacer.push(number, Outgoing::from_function("MESSAGE", Service::Mcptt, &uri, &uri, body).into());
        }
        let sent =
            |pacer: &mut Pacer, now| std::iter::from_fn(|| Some(pacer.pop(now)?.0)).collect::<Vec<_>>();
        assert_eq!(sent(&mut pacer, start), [0, 1, 2]);
        pacer.landed(1);
        assert_eq!((sent(&mut pacer, start), pacer.deadline()), (vec![3], Some(start + DRAIN)));
        assert_eq!(sent(&mut pacer, start + DRAIN), [4]);
        assert_eq!((sent(&mut pacer, start + 2 * DRAIN), pacer.deadline()), (vec![5], None));

        let mut pacer = Pacer::new(None);
        for number in 0..4 {
            let body = Body::new("a/b", String::new());
            pacer.push(number, Outgoing::from_function("MESSAGE", Service::Mcptt, &uri, &uri, body).into());
        }
        assert!(pacer.set_short_of_memory(true, start) && !pacer.set_short_of_memory(true, start));
        assert_eq!([sent(&mut pacer, start), sent(&mut pacer, start + DRAIN)], [[0], [1]]);
        pacer.set_short_of_memory(false, start);
        assert_eq!(sent(&mut pacer, start + DRAIN), [2, 3]);
    }
}
