//! Limits the requests in flight to one client about one group. A radio cannot take hundreds at once,
//! and one that is silent must not hold as many transactions.

use std::collections::VecDeque;

use mcx_wire::Uri;

use crate::{
    Map,
    records::{Client, Series},
};

const MAX_IN_FLIGHT: usize = 8;

#[derive(Debug, Default)]
struct Window {
    in_flight: usize,
    /// The series that wait for room, oldest first.
    waiting: VecDeque<Series>,
}

/// By client and group, while anything is in flight or waits.
#[derive(Debug, Default)]
pub(super) struct Windows(Map<(Client, Uri), Window>);

impl Windows {
    /// Takes a place in the client's window, or has the series wait for one.
    pub(super) fn take_place(&mut self, client: &Client, series: &Series) -> bool {
        let window = self.0.entry((client.clone(), series.group.clone())).or_default();
        if window.in_flight < MAX_IN_FLIGHT {
            window.in_flight += 1;
            return true;
        }
        if !window.waiting.contains(series) {
            window.waiting.push_back(series.clone());
        }
        false
    }

    pub(super) fn free_place(&mut self, client: &Client, group: &Uri) {
        if let Some(window) = self.0.get_mut(&(client.clone(), group.clone())) {
            window.in_flight = window.in_flight.saturating_sub(1);
        }
    }

    /// The series that has waited longest, if there is a place for it.
    pub(super) fn next_waiting(&mut self, client: &Client, group: &Uri) -> Option<Series> {
        let key = (client.clone(), group.clone());
        let window = self.0.get_mut(&key).filter(|window| window.in_flight < MAX_IN_FLIGHT)?;
        let next = window.waiting.pop_front();
        if next.is_none() && window.in_flight == 0 {
            self.0.remove(&key);
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{client, uri};

    #[test]
    fn a_full_window_makes_series_wait_in_order_but_holds_up_no_other_group() {
        let (mut windows, bob) = (Windows::default(), &client("bob"));
        let series =
            |group, number: usize| Series { group: uri(group), originator: uri(&number.to_string()) };
        let placed = (0..10).filter(|&number| windows.take_place(bob, &series("yard", number))).count();
        assert_eq!((placed, windows.next_waiting(bob, &uri("yard"))), (MAX_IN_FLIGHT, None));
        assert!(windows.take_place(bob, &series("depot", 0)));
        windows.free_place(bob, &uri("yard"));
        assert_eq!(windows.next_waiting(bob, &uri("yard")), Some(series("yard", MAX_IN_FLIGHT)));
    }
}
