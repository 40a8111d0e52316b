//! A client's position and motion, from fixes that may be late, wrongly dated or plain wrong.

use mcx_wire::{Time, location::Fix};

use crate::{
    Point,
    motion::Motion,
    sample::{LONGEST_GAP_S, Sample, is_usable},
};

/// What became of a fix.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Outcome {
    /// The client is now there. `from` is where it was, if it plausibly came straight.
    Moved { from: Option<Point> },
    /// Older than the last one. If the next fix keeps pace with it, the client's clock was set back.
    Stale,
    /// An impossible jump, held back until a second fix confirms it.
    Suspect,
    /// No place at all: see [`is_usable`].
    Unusable,
}

#[derive(Debug, Clone)]
pub struct Track {
    fix: Fix,
    received: Time,
    /// The latest date that was not in the future when it came.
    newest: Option<Time>,
    /// An impossible jump since the last accepted fix.
    suspect: Option<Box<Sample>>,
    /// A stale fix since the last accepted one, which may be the first of a clock that was set back.
    stale: Option<Box<Sample>>,
    motion: Motion,
}

impl Track {
    pub fn new(fix: Fix, received: Time) -> Self {
        let sample = Sample::new(&fix, received);
        let newest = fix.time.filter(|_| !sample.is_future());
        Self { fix, received, newest, suspect: None, stale: None, motion: Motion::starting_at(sample) }
    }

    /// The last accepted fix, with derived speed and heading where the client gave none.
    pub fn fix(&self) -> &Fix {
        &self.fix
    }

    pub fn point(&self) -> Point {
        (&self.fix).into()
    }

    pub fn speed_ms(&self) -> Option<f64> {
        self.fix.speed_kmh.map(|kmh| f64::from(kmh) / 3.6)
    }

    /// Replaces the derived speed and heading by better ones, where there are such.
    pub fn correct_motion(&mut self, speed_ms: Option<f64>, heading_deg: Option<f64>) {
        self.fix.speed_kmh = speed_ms.map(|speed| (speed * 3.6) as f32).or(self.fix.speed_kmh);
        self.fix.heading_deg = heading_deg.map(|heading| heading as f32).or(self.fix.heading_deg);
    }

    pub fn received(&self) -> Time {
        self.received
    }

    /// Takes a fix that arrived at `now`, which may be earlier than the last `now`.
    pub fn advance(&mut self, fix: Fix, now: Time) -> Outcome {
        if !is_usable(&fix) {
            return Outcome::Unusable;
        }
        // A stored position may be 0,0, which is nothing to judge a jump by.
        if !is_usable(&self.fix) {
            *self = Self::new(fix, now);
            return Outcome::Moved { from: None };
        }
        let (last, new) = (Sample::new(&self.fix, self.received), Sample::new(&fix, now));
        if let Some(first) = self.stale.take_if(|first| new.keeps_pace_with(first) && new.could_follow(first))
        {
            return self.follow_set_back_clock(last, *first, fix, new);
        }
        if self.is_stale(&last, &new) {
            if !self.stale.as_ref().is_some_and(|first| new.is_too_soon_for_pace(first)) {
                self.stale = Some(Box::new(new));
            }
            return Outcome::Stale;
        }
        if !new.could_follow(&last) {
            return self.jump(fix, new);
        }
        if new.seconds_since(&last) > LONGEST_GAP_S {
            let newest = self.newest;
            *self = Self::new(fix, now);
            self.newest = self.newest.max(newest);
            return Outcome::Moved { from: None };
        }
        self.accept(fix, new);
        Outcome::Moved { from: Some(last.point) }
    }

    fn is_stale(&self, last: &Sample, new: &Sample) -> bool {
        let Some(dated) = new.dated else { return false };
        // A clock that runs ahead still orders its own fixes, but one wild date must not outrank the rest.
        let behind_own_clock = new.is_future()
            && last.dated.is_some_and(|last| dated < last && (last - dated).as_seconds_f64() < LONGEST_GAP_S);
        behind_own_clock || self.newest.is_some_and(|newest| dated < newest)
    }

    /// `first` and `new` are by a clock that was set back after `last`, so earlier dates count no more.
    fn follow_set_back_clock(&mut self, last: Sample, first: Sample, fix: Fix, new: Sample) -> Outcome {
        let last = Sample { dated: None, ..last };
        let came_straight = new.could_follow(&last) && new.seconds_since(&last) <= LONGEST_GAP_S;
        if !came_straight {
            self.forget_motion();
        }
        self.newest = None;
        self.motion = Motion::starting_at(first);
        self.accept(fix, new);
        Outcome::Moved { from: came_straight.then_some(last.point) }
    }

    /// Follows an impossible jump only when a second fix agrees with it.
    fn jump(&mut self, fix: Fix, new: Sample) -> Outcome {
        let Some(first) = self.suspect.replace(Box::new(new)).filter(|first| new.could_follow(first)) else {
            return Outcome::Suspect;
        };
        self.forget_motion();
        self.motion = Motion::starting_at(*first);
        self.accept(fix, new);
        Outcome::Moved { from: None }
    }

    fn forget_motion(&mut self) {
        (self.fix.speed_kmh, self.fix.heading_deg) = (None, None);
    }

    fn accept(&mut self, mut fix: Fix, new: Sample) {
        let (speed, heading) = self.motion.derive(&self.fix, &new);
        // A receiver that stands still has no course, whatever it reports.
        let standing = fix.speed_kmh == Some(0.0) && heading.is_some();
        fix.heading_deg = if standing { heading } else { fix.heading_deg.or(heading) };
        fix.speed_kmh = fix.speed_kmh.or(speed);
        if !new.is_future() {
            self.newest = self.newest.max(new.dated);
        }
        (self.fix, self.received) = (fix, new.received);
        (self.suspect, self.stale) = (None, None);
    }
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;

    const YEAR_S: f64 = 365.0 * 86_400.0;

    fn time(seconds: f64) -> Time {
        Time::UNIX_EPOCH
            + TimeDelta::days(20_000)
            + TimeDelta::milliseconds((seconds * 1000.0).round() as i64)
    }

    fn north(metres: f64) -> Fix {
        Fix { latitude: 50.0 + metres / 111_229.0, longitude: 4.0, ..Fix::default() }
    }

    /// Where a train at 108 km/h is after `seconds`, by a clock that is `behind_s` slow.
    fn train(seconds: f64, behind_s: f64) -> Fix {
        Fix { time: Some(time(seconds - behind_s)), ..north(30.0 * seconds) }
    }

    fn coarse(fix: Fix, metres: f32) -> Fix {
        Fix { accuracy_m: Some(metres), ..fix }
    }

    fn has_moved(outcome: Outcome) -> bool {
        matches!(outcome, Outcome::Moved { .. })
    }

    #[track_caller]
    fn assert_runs_north(track: &Track, kmh: f32) {
        let Fix { speed_kmh, heading_deg, .. } = *track.fix();
        assert!(speed_kmh.is_some_and(|speed| (speed - kmh).abs() < 1.0), "{speed_kmh:?} km/h");
        assert!(heading_deg.is_some_and(|heading| heading < 1.0), "{heading_deg:?} degrees");
    }

    #[test]
    fn zero_zero_is_no_fix_however_often_it_comes() {
        let mut track = Track::new(north(0.0), time(0.0));
        for (latitude, longitude) in [(0.0, 0.0), (0.0, 0.0), (5.4e-6, 1.1e-5), (f64::NAN, 4.0)] {
            let outcome = track.advance(Fix { latitude, longitude, ..Fix::default() }, time(1000.0));
            assert_eq!(outcome, Outcome::Unusable);
        }
        assert_eq!((track.fix(), track.received()), (&north(0.0), time(0.0)));
    }

    #[test]
    fn the_equator_and_the_prime_meridian_are_places() {
        for (latitude, longitude) in [(0.0, 32.5), (51.5, 0.0), (-90.0, 180.0)] {
            assert!(is_usable(&Fix { latitude, longitude, ..Fix::default() }));
        }
    }

    #[test]
    fn a_track_restored_at_zero_zero_takes_the_first_real_fix() {
        let mut track = Track::new(Fix::default(), time(0.0));
        assert_eq!(track.advance(north(0.0), time(1.0)), Outcome::Moved { from: None });
    }

    #[test]
    fn a_clock_set_back_by_any_amount_is_followed_from_its_second_fix() {
        for period in [1.0, 10.0, 60.0] {
            for behind in [1.5 * period, 2.5 * period, 3600.0, 20.0 * YEAR_S] {
                let mut track = Track::new(train(0.0, 0.0), time(0.0));
                let from = Some(track.point());
                assert_eq!(track.advance(train(period, behind), time(period)), Outcome::Stale);
                let second = track.advance(train(2.0 * period, behind), time(2.2 * period));
                assert_eq!(second, Outcome::Moved { from }, "{behind} s behind, every {period} s");
                assert_runs_north(&track, 108.0);
                assert!(has_moved(track.advance(train(3.0 * period, behind), time(3.0 * period))));
                assert_eq!(track.advance(train(period, behind), time(3.1 * period)), Outcome::Stale);
            }
        }
    }

    #[test]
    fn a_clock_set_back_while_the_node_was_down_is_followed() {
        let mut track = Track::new(train(0.0, 0.0), time(0.0));
        assert_eq!(track.advance(train(7200.0, YEAR_S), time(7200.0)), Outcome::Stale);
        assert_eq!(track.advance(train(7210.0, YEAR_S), time(7210.0)), Outcome::Moved { from: None });
    }

    #[test]
    fn a_fast_clock_that_is_partly_corrected_is_followed() {
        let mut track = Track::new(train(0.0, -3600.0), time(0.0));
        assert_eq!(track.advance(train(10.0, -3400.0), time(10.0)), Outcome::Stale);
        assert!(has_moved(track.advance(train(20.0, -3400.0), time(20.0))));
    }

    #[test]
    fn five_fixes_a_second_show_their_pace_within_a_second() {
        let mut track = Track::new(train(0.0, 0.0), time(0.0));
        let mut times = (1..=6).map(|fifth| f64::from(fifth) / 5.0);
        assert!(times.any(|seconds| has_moved(track.advance(train(seconds, 3600.0), time(seconds)))));
    }

    #[test]
    fn stored_fixes_sent_in_a_burst_are_not_followed() {
        for (dated_apart, sent_apart) in [(1.0, 0.0), (1.0, 0.3), (10.0, 1.0), (-10.0, 10.0), (0.0, 10.0)] {
            let mut track = Track::new(train(0.0, 0.0), time(0.0));
            for count in (1..30).map(f64::from) {
                let stored = train(count * dated_apart - 600.0, 0.0);
                assert_eq!(track.advance(stored, time(count * sent_apart)), Outcome::Stale);
            }
        }
    }

    #[test]
    fn stored_fixes_sent_between_live_ones_are_not_followed() {
        let mut track = Track::new(train(0.0, 0.0), time(0.0));
        for seconds in [10.0, 20.0, 30.0] {
            assert!(has_moved(track.advance(train(seconds, 0.0), time(seconds))));
            assert_eq!(track.advance(train(seconds - 600.0, 0.0), time(seconds + 1.0)), Outcome::Stale);
        }
    }

    #[test]
    fn speed_is_still_derived_after_our_own_clock_is_set_back() {
        let mut track = Track::new(north(0.0), time(3600.0));
        track.advance(north(0.0), time(3610.0));
        for (metres, seconds) in [(300.0, 20.0), (600.0, 30.0)] {
            assert!(has_moved(track.advance(north(metres), time(seconds))));
        }
        assert_runs_north(&track, 108.0);
    }

    #[test]
    fn both_clocks_may_be_set_back_together() {
        let mut track = Track::new(train(0.0, -3600.0), time(3600.0));
        assert_eq!(track.advance(train(10.0, 0.0), time(3610.0)), Outcome::Stale);
        assert_eq!(track.advance(train(20.0, 0.0), time(20.0)), Outcome::Stale);
        assert!(has_moved(track.advance(train(30.0, 0.0), time(30.0))));
    }

    #[test]
    fn a_coarse_fix_leaves_speed_and_heading_alone() {
        let mut track = Track::new(train(0.0, 0.0), time(0.0));
        let astray = coarse(Fix { longitude: 4.02, ..train(20.0, 0.0) }, 1000.0);
        for (fix, seconds) in [(train(10.0, 0.0), 10.0), (astray, 20.0), (train(30.0, 0.0), 30.0)] {
            assert!(has_moved(track.advance(fix, time(seconds))));
            assert_runs_north(&track, 108.0);
        }
    }

    #[test]
    fn no_motion_is_measured_from_a_coarse_first_fix() {
        let mut track = Track::new(coarse(north(1500.0), 3000.0), time(0.0));
        track.advance(north(300.0), time(10.0));
        assert_eq!((track.fix().speed_kmh, track.fix().heading_deg), (None, None));
        track.advance(north(600.0), time(20.0));
        assert_runs_north(&track, 108.0);
    }

    #[test]
    fn coarse_fixes_alone_give_a_long_move_or_leave_the_motion_unknown() {
        let ride = |accuracy_m| {
            let mut track = Track::new(Fix { speed_kmh: Some(0.0), ..train(0.0, 0.0) }, time(0.0));
            for seconds in (1..=9).map(|tens| f64::from(tens) * 10.0) {
                track.advance(coarse(train(seconds, 0.0), accuracy_m), time(seconds));
            }
            track
        };
        assert_runs_north(&ride(150.0), 108.0);
        assert_eq!(ride(3000.0).fix().speed_kmh, None);
    }
}
