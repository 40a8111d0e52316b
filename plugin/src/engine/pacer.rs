//! Keeps a fan-out from overflowing Kamailio's write queue to a next hop on TCP.
//!
//! That queue holds 1 MiB at the most. When it overflows Kamailio drops the connection with all that is
//! in it, and `tm` says nothing until the transactions time out, half a minute later.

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
}

impl Pacer {
    /// `queue` is the size of the host's queue, which its other traffic needs some of.
    pub fn new(queue: Option<usize>) -> Self {
        Self {
            window: queue.map(|bytes| bytes / 4 * 3),
            waiting: VecDeque::new(),
            recent: BTreeMap::new(),
            bytes: 0,
        }
    }

    pub fn push(&mut self, number: u64, request: Box<Outgoing>) {
        self.waiting.push_back((number, request));
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// The next request, if it may go now.
    pub fn pop(&mut self, now: Instant) -> Option<(u64, Box<Outgoing>)> {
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
        self.waiting.front().and(self.recent.first_key_value()).map(|(_, (sent, _))| *sent + DRAIN)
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
    }
}
