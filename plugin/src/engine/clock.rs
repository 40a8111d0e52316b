//! The engine's time: the wall clock, except that it never stands still or goes back.

use std::time::Instant;

use chrono::{SubsecRound, TimeDelta, Utc};
use mcx_wire::Time;

pub struct Clock {
    last: Time,
    read: Instant,
}

impl Clock {
    pub fn new() -> Self {
        Self { last: Utc::now(), read: Instant::now() }
    }

    /// After the wall clock is set back, this runs a tenth slow until the two meet, so timers still fire.
    pub fn now(&mut self) -> Time {
        let read = Instant::now();
        let elapsed = TimeDelta::from_std((read - self.read).mul_f32(0.9)).unwrap_or_default();
        (self.last, self.read) =
            (Utc::now().max(self.last + elapsed.max(TimeDelta::microseconds(1))).trunc_subsecs(6), read);
        self.last
    }
}
