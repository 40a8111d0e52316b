//! The node's time of day.
//!
//! A wall clock that is an hour ahead for two seconds would end every authorisation. So the time
//! runs on from the monotonic clock, and is corrected only as far as the machine's clock and
//! Postgres's both say that it is wrong.

use std::time::Duration;

use chrono::{SubsecRound, TimeDelta};
use mcx_procedures::{Now, Stamp};
use mcx_wire::Time;

use crate::Reading;

/// Clocks that differ by more than this are reported.
const TOLERANCE: TimeDelta = TimeDelta::seconds(2);

/// A stamp that is ahead of its heartbeat's time by less than this is taken to be level with it.
const LEAST_LEAD: Duration = Duration::from_millis(500);

/// Each clock is kept as the time of day at which the uptime was zero.
pub(crate) struct Clock {
    own: Time,
    machine: Time,
    /// The earliest and the latest that Postgres's last reading allows.
    postgres: Option<(Time, Time)>,
    has_complained: bool,
}

impl Clock {
    pub(crate) fn new(wall_clock: Time, uptime: Duration) -> Self {
        Self { own: wall_clock - uptime, machine: wall_clock - uptime, postgres: None, has_complained: false }
    }

    pub(crate) fn now(&self, uptime: Duration) -> Now {
        Now { time: (self.own + uptime).trunc_subsecs(6), uptime }
    }

    pub(crate) fn read_machine(&mut self, wall_clock: Time, uptime: Duration) {
        self.machine = wall_clock - uptime;
        if self.postgres.is_none() {
            self.own = self.machine;
        }
    }

    /// The time is corrected here only. With an old reading, two clocks that were wrong at different
    /// times could seem to agree.
    ///
    /// At the first reading there is no third witness. Postgres's clock is then believed, since all nodes share it.
    pub(crate) fn read_postgres(&mut self, reading: &Reading) {
        let (earliest, latest) = (reading.time - reading.answered, reading.time - reading.asked);
        self.own = match self.postgres.replace((earliest, latest)) {
            Some(_) => median(self.own, self.machine, self.own.clamp(earliest, latest)),
            None => self.machine.clamp(earliest, latest),
        };
        let is_wrong = self.skew().abs() > TOLERANCE;
        match (std::mem::replace(&mut self.has_complained, is_wrong), is_wrong) {
            (false, true) => log::error!(
                "this machine's clock differs from Postgres's by {} s; set both by NTP",
                self.skew().num_seconds()
            ),
            (true, false) => log::warn!("this machine's clock agrees with Postgres's again"),
            _ => {}
        }
    }

    /// How far the machine's clock is ahead of Postgres's, at the least.
    pub(crate) fn skew(&self) -> TimeDelta {
        self.postgres.map_or(TimeDelta::zero(), |(earliest, latest)| {
            self.machine - self.machine.clamp(earliest, latest)
        })
    }
}

/// Where a starting node's stamps begin. Other nodes' heartbeats may then move them on.
///
/// Too late a start is a fault too: all nodes would jump to it except one that is cut off, whose writes
/// would then lose to earlier ones.
pub(crate) fn first_stamp(reading: &Reading, machine: Time, uptime: Duration) -> Stamp {
    let postgres = reading.time + (uptime - reading.answered);
    let pulses = || reading.nodes.iter().filter_map(|node| Some((node, node.pulse.as_ref()?)));
    let latest_pulse = pulses().map(|(_, pulse)| Time::from(pulse.stamp)).max();
    let is_postgres_ahead =
        postgres > machine + TOLERANCE && latest_pulse.is_some_and(|pulse| pulse <= machine + TOLERANCE);
    let time = if is_postgres_ahead { machine } else { postgres };
    // Stamps that lead the time of day keep their lead while no node runs, since a dead node's journal
    // may hold stamps from after its last heartbeat.
    // One that is behind the time by now may have had no lead: Postgres's clock may have been behind.
    let dead = pulses().filter(|(node, pulse)| !node.is_live && pulse.stamp > time.into());
    let leads = dead.map(|(node, pulse)| pulse.stamp.since(node.seen_at.into()));
    (time + leads.filter(|lead| *lead > LEAST_LEAD).max().unwrap_or_default()).into()
}

fn median(a: Time, b: Time, c: Time) -> Time {
    c.clamp(a.min(b), a.max(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time after each pair of errors, in seconds, of the machine's clock and Postgres's.
    fn errors_after(errors: &[(i64, i64)]) -> Vec<i64> {
        let at = |seconds: i64| Time::from_timestamp(1_000_000 + seconds, 0).unwrap();
        let mut clock = Clock::new(at(errors[0].0), Duration::ZERO);
        let mut seen = Vec::new();
        for (second, (machine, postgres)) in (0..).zip(errors) {
            let uptime = Duration::from_secs(second as u64);
            clock.read_machine(at(second + machine), uptime);
            clock.read_postgres(&Reading {
                asked: uptime,
                answered: uptime,
                time: at(second + postgres),
                nodes: Vec::new(),
            });
            seen.push((clock.now(uptime).time - at(second)).num_seconds());
        }
        seen
    }

    #[test]
    fn stamps_start_from_a_clock_that_fits_the_last_heartbeat_and_keep_its_lead() {
        let at = |seconds: i64| Time::from_timestamp(1_000_000 + seconds, 0).unwrap();
        // The last heartbeat was written at -60.
        let start = |machine: i64, postgres: i64, pulse: i64| {
            let node = crate::NodeRow {
                id: "dead".parse().unwrap(),
                uri: None,
                stopped: false,
                seen_at: at(-60),
                is_live: false,
                pulse: Some(crate::Pulse { run: 1, stamp: at(pulse).into(), makes_room_for: Vec::new() }),
            };
            let (asked, answered) = (Duration::ZERO, Duration::ZERO);
            let reading = Reading { asked, answered, time: at(postgres), nodes: vec![node] };
            (Time::from(first_stamp(&reading, at(machine), Duration::ZERO)) - at(0)).num_seconds()
        };
        assert_eq!([start(0, 3600, -60), start(3600, 0, -60), start(-3600, 0, -60)], [0; 3]);
        assert_eq!(start(0, 0, 3540), 3600);
    }

    #[test]
    fn one_wrong_clock_changes_nothing_and_two_that_agree_are_followed() {
        assert_eq!(errors_after(&[(0, 0), (3600, 0), (-3600, 0), (0, 3600), (3600, -3600), (0, 0)]), [0; 6]);
        assert_eq!(errors_after(&[(60, 60), (0, 60), (0, 0)]), [60, 60, 0]);
        assert_eq!(errors_after(&[(3600, 0), (0, 0)]), [0, 0]);
        assert_eq!(errors_after(&[(0, 0), (0, 3600), (3600, 0)]), [0; 3], "they are wrong in turn");
    }
}
