//! The three kinds of time that the procedures use.
//!
//! | Kind | Used for | May it jump? |
//! |---|---|---|
//! | [`Now::time`] | Expiry, an area's validity, and what people are shown | Either way |
//! | [`Now::uptime`] | Back-off and time-outs | Never |
//! | [`Stamp`] | Deciding which of two things came later | Forward only |

use std::time::Duration;

use mcx_wire::{Time, time_text::TimeText};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Now {
    /// The date and time of day, in whole microseconds as Postgres stores them.
    pub time: Time,
    /// A monotonic clock, counted from any moment.
    pub uptime: Duration,
}

/// For a made-up clock that never goes back, and so can serve as both.
impl From<Time> for Now {
    fn from(time: Time) -> Self {
        Self { time, uptime: (time - Time::UNIX_EPOCH).to_std().unwrap_or_default() }
    }
}

/// A reading of a hybrid logical clock that all nodes share. It is stored as a timestamp, and is
/// usually close to the time of day, but it never follows a wall clock.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "TimeText", into = "TimeText")]
pub struct Stamp(i64);

impl Stamp {
    /// The stamp that beats this one and no other.
    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros((self.0 - earlier.0).try_into().unwrap_or(0))
    }

    pub(crate) fn micros(self) -> u64 {
        self.0.unsigned_abs()
    }
}

impl From<Time> for Stamp {
    fn from(time: Time) -> Self {
        Self(time.timestamp_micros())
    }
}

impl From<Stamp> for Time {
    fn from(stamp: Stamp) -> Self {
        Self::from_timestamp_micros(stamp.0).unwrap_or_default()
    }
}

impl From<TimeText> for Stamp {
    fn from(TimeText(time): TimeText) -> Self {
        time.into()
    }
}

impl From<Stamp> for TimeText {
    fn from(stamp: Stamp) -> Self {
        Self(stamp.into())
    }
}

/// Runs at the pace of the monotonic clock, and jumps ahead of every stamp that it sees.
///
/// So a change is always stamped later than whatever caused it. Nodes that lose touch keep counting
/// in step, so their changes can still be put in the order in which they happened.
#[derive(Debug, Default)]
pub(crate) struct StampClock {
    /// From uptime to stamp, in microseconds. It only grows.
    offset: i64,
    last: Stamp,
}

impl StampClock {
    pub(crate) fn at(&self, uptime: Duration) -> Stamp {
        Stamp(uptime.as_micros() as i64 + self.offset)
    }

    /// A stamp later than every one that was given or seen before.
    pub(crate) fn tick(&mut self, uptime: Duration) -> Stamp {
        self.last = self.at(uptime).max(self.last.next());
        self.last
    }

    pub(crate) fn observe(&mut self, seen: Stamp, uptime: Duration) {
        // A stamp of its own that comes back may be a few ticks ahead, and must not speed it up.
        if seen > self.last {
            self.offset += (seen.0 - self.at(uptime).0).max(0);
            self.last = seen;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_rise_pass_what_was_seen_and_keep_the_pace_of_uptime() {
        let (mut clock, second) = (StampClock::default(), Duration::from_secs(1));
        assert!(clock.tick(second) < clock.tick(second));
        let seen = Stamp(5_000_000);
        clock.observe(seen, second);
        assert_eq!(clock.tick(second), seen.next());
        clock.observe(Stamp(1), 2 * second);
        assert_eq!(clock.tick(3 * second).since(seen), 2 * second);
    }
}
