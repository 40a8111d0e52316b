//! The life of a delivery: one client's knowledge of one alert.
//!
//! ```text
//!             ┌───────── affiliates anew, or restarts ─────────┐
//!             ▼                                                │
//!  due ─▶ Pending ───────────────── 2xx ─────────────────▶ Delivered
//!          ▲  │                                                │
//!    due   │  └──────────────── the alert ends ────────────────┤
//!    again │                                                   ▼
//!          └────────────────────────────────────────────── Cancelling ── 2xx ─▶ Cancelled
//!
//!  From any of the three: a later alert of the series takes its place ─▶ Superseded
//!                         the client is gone, or silent for 7 days ────▶ Abandoned
//! ```
//!
//! Where two nodes may have told the client different things, the last word is *repeated*: `Delivered`
//! goes back to `Pending`, and a final state to `Cancelling`.

use mcx_wire::{Response, Time, body::digest};

use crate::{
    records::{Delivery, Progress},
    time::Stamp,
};

/// When and how a client has come to be due an alert.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival {
    /// Its latest affiliation to the group, or restart.
    pub(super) stamp: Stamp,
    /// From when it was due, if it has not been told before.
    pub(super) due_at: Time,
}

impl Delivery {
    /// A digest of what the client is to be told, which differs whenever that is news.
    pub(super) fn content(&self) -> u64 {
        let of_alert = digest(&self.alert) ^ self.arrived().micros();
        if self.state == Progress::Pending { of_alert } else { !of_alert }
    }

    /// The client is due to know of the alert.
    pub(super) fn when_due(self, arrival: Arrival, now: Time) -> Self {
        let has_arrived_anew = arrival.stamp > self.arrived();
        if self.state == Progress::Cancelling || has_arrived_anew {
            let arrived = Some(arrival.stamp.max(self.arrived()));
            let (due_at, first_due_at) = (now.max(arrival.due_at), self.first_due_at.or(Some(self.due_at)));
            return Self { state: Progress::Pending, due_at, first_due_at, arrived, ..self };
        }
        self
    }

    /// The alert has ended, or is no longer for this client. It is told even if it may never have heard the alert.
    pub(super) fn when_ended(self, now: Time) -> Self {
        match self.state {
            Progress::Cancelling => self,
            _ => Self {
                state: Progress::Cancelling,
                cancellation_due_at: Some(now),
                arrived: Some(self.arrived()),
                ..self
            },
        }
    }

    pub(super) fn when_superseded(self) -> Self {
        Self { state: Progress::Superseded, sender: None, ..self }
    }

    pub(super) fn when_abandoned(self) -> Self {
        Self { state: Progress::Abandoned, ..self }
    }

    pub(super) fn when_repeated(self) -> Self {
        Self { state: if self.is_addressed() { Progress::Pending } else { Progress::Cancelling }, ..self }
    }

    /// After the response to `sent`, which the delivery may have moved on from.
    pub(super) fn when_answered(mut self, sent: &Self, response: &Response, now: Time) -> Self {
        (self.sender, self.last_status) = (None, Some(response.status));
        let is_current = self.state == sent.state && self.arrived() == sent.arrived();
        if response.is_success() && sent.state == Progress::Pending {
            self.delivered_at = self.delivered_at.or(Some(now));
        }
        match (sent.state, response.is_success() && is_current) {
            (Progress::Pending, true) => self.state = Progress::Delivered,
            (Progress::Cancelling, true) => {
                (self.state, self.cancelled_at) = (Progress::Cancelled, Some(now))
            }
            // The cancellation may have arrived after the alert that another node has sent meanwhile.
            (Progress::Cancelling, false) if self.state == Progress::Delivered => {
                self.state = Progress::Pending
            }
            _ => {}
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::{Progress::*, *};

    fn at(seconds: i64) -> Time {
        Time::from_timestamp(seconds, 0).unwrap()
    }

    fn arrival(seconds: i64) -> Arrival {
        Arrival { stamp: at(seconds).into(), due_at: at(seconds) }
    }

    fn delivery(state: Progress) -> Delivery {
        let row = json!({"user": "bob", "service": "mcptt", "address": "sip:bob@x", "alert": "a", "group_uri": "sip:g@x",
            "originator_uri": "sip:ann@x", "state": state, "due_at": at(10), "attempts": 0});
        serde_json::from_value(row).unwrap()
    }

    #[test]
    fn an_alert_is_due_again_after_a_new_arrival_or_a_cancellation_but_not_after_a_refresh() {
        assert_eq!(delivery(Delivered).when_due(arrival(10), at(30)).state, Delivered);
        assert_eq!(delivery(Delivered).when_due(arrival(20), at(30)).state, Pending);
        assert_eq!(delivery(Cancelling).when_due(arrival(10), at(30)).state, Pending);
    }

    #[test]
    fn a_repeat_says_the_same_again_and_never_revives_an_alert() {
        let states = [Pending, Delivered, Cancelling, Cancelled, Superseded, Abandoned];
        let repeated = states.map(|state| delivery(state).when_repeated().state);
        assert_eq!(repeated, [Pending, Pending, Cancelling, Cancelling, Cancelling, Cancelling]);
    }

    #[test]
    fn only_a_2xx_to_what_is_still_due_moves_it_on() {
        for (sent, held, status, after) in [
            (delivery(Pending), delivery(Pending), 200, Delivered),
            (delivery(Pending), delivery(Pending), 480, Pending),
            (delivery(Pending), delivery(Pending).when_ended(at(20)), 200, Cancelling),
            (delivery(Pending), delivery(Pending).when_due(arrival(20), at(20)), 200, Pending),
            (delivery(Cancelling), delivery(Cancelling), 200, Cancelled),
            (delivery(Cancelling), delivery(Cancelling), 408, Cancelling),
            (delivery(Cancelling), delivery(Cancelling).when_due(arrival(10), at(20)), 200, Pending),
            (delivery(Cancelling), delivery(Delivered), 200, Pending),
            (delivery(Cancelling), delivery(Delivered), 408, Pending),
        ] {
            let answered = held.clone().when_answered(&sent, &Response::new(status), at(30));
            assert_eq!(answered.state, after, "{:?} sent, {:?} held, {status}", sent.state, held.state);
        }
    }
}
