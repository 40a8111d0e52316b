//! Hands requests to `tm`, no faster than the host can take them.

use std::time::{Duration, Instant};

use mcx_wire::{Outgoing, Response, Uri, sip};

use super::Engine;
use crate::{host, link::Post};

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// The size of Kamailio's queue to the next hop, if it has one.
pub(super) fn write_queue(next_hop: &Uri) -> Option<usize> {
    let transport = sip::parameter(next_hop.as_str(), "transport");
    let is_stream = next_hop.key().starts_with("sips:")
        || transport.is_some_and(|name| !name.eq_ignore_ascii_case("udp"));
    let bytes = is_stream.then(host::tcp_queue_bytes).flatten()?;
    if bytes < 1 << 20 {
        log::warn!("tcp_conn_wq_max is {bytes}, which slows alerts to large groups; set it to 1048576");
    }
    Some(bytes)
}

impl Engine {
    /// Sends a share of what waits, and says whether any went.
    pub(super) fn send_paced(&mut self) -> bool {
        if self.pacer.len() == 0 {
            return false;
        }
        let now = Instant::now();
        if self.pacer.set_short_of_memory(host::free_shared_memory() < self.memory_reserve, now)
            && self.warned_of_memory.is_none_or(|warned| now - warned > WARNING_INTERVAL)
        {
            log::warn!("Kamailio is short of shared memory, so notices are slowed down; raise -m");
            self.warned_of_memory = Some(now);
        }
        let requests: Vec<_> = std::iter::from_fn(|| self.pacer.pop(now)).take(64).collect();
        requests
            .iter()
            .for_each(|(number, request)| self.send(*number, request, &self.module.config.next_hop));
        !requests.is_empty()
    }

    pub(super) fn send(&mut self, number: u64, request: &Outgoing, next_hop: &Uri) {
        if !host::send(number, request, next_hop, &mut self.rng) {
            self.take_letter((Post::Outcome(number, Response::new(503)), None));
        }
    }
}
