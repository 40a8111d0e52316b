//! Recorded rides, from a GPX file, a table, or any format with lines or points.

mod order;
mod sources;

use anyhow::{Result, ensure};
use chrono::TimeDelta;
use mcx_geofence::{Geometry, Outcome, Point, Track};
use mcx_wire::{Time, location::Fix};

use crate::{
    hints::Hints,
    report::{Report, Warnings},
};

#[derive(Debug)]
pub struct Ride {
    /// Each has a time.
    pub fixes: Vec<Fix>,
    pub report: Report,
}

/// A ride that has no times is ridden at `speed_kmh`, from 1970, with a fix each second.
pub fn read(bytes: &[u8], hints: &Hints, speed_kmh: f64) -> Result<Ride> {
    let mut report = Report::default();
    let mut fixes = sources::read(bytes, hints, &mut report)?;
    ensure!(!fixes.is_empty(), "the trace has no positions");
    let (warnings, count) = (&mut report.warnings, fixes.len());
    match fixes.iter().filter(|fix| fix.time.is_none()).count() {
        0 => {}
        untimed if untimed == count => {
            warnings.add("times", format!("the ride has no times, so they are made up: {speed_kmh} km/h from 1970-01-01, with a fix each second"));
            fixes = ride(&fixes, speed_kmh)?;
        }
        untimed => {
            warnings.add("fixes", format!("{untimed} of {count} positions have no time, and are dropped"));
            fixes.retain(|fix| fix.time.is_some());
        }
    }
    order::sort_if_shuffled(&mut fixes, warnings);
    warn_of_ignored(&fixes, warnings);
    Ok(Ride { fixes, report })
}

/// Counts the fixes that a node passes over.
fn warn_of_ignored(fixes: &[Fix], warnings: &mut Warnings) {
    let mut track: Option<Track> = None;
    let outcome = |(fix, arrival): (&Fix, Time)| match &mut track {
        Some(track) => track.advance(*fix, arrival),
        None if mcx_geofence::is_usable(fix) => {
            track = Some(Track::new(*fix, arrival));
            Outcome::Moved { from: None }
        }
        None => Outcome::Unusable,
    };
    let outcomes: Vec<Outcome> = fixes.iter().zip(arrivals(fixes)).map(outcome).collect();
    for (ignored, why) in [
        (Outcome::Stale, "older than the fix before"),
        (Outcome::Suspect, "an impossible jump"),
        (Outcome::Unusable, "no place, such as 0,0"),
    ] {
        if let Some(first) = outcomes.iter().position(|outcome| *outcome == ignored) {
            let count = outcomes.iter().filter(|outcome| **outcome == ignored).count();
            warnings.add(
                "fixes",
                format!(
                    "{count} of {} fixes are dropped as {why}; the first is fix {}",
                    fixes.len(),
                    first + 1
                ),
            );
        }
    }
}

/// Fixes a second apart along the way through `waypoints`.
pub fn ride(waypoints: &[Fix], speed_kmh: f64) -> Result<Vec<Fix>> {
    ensure!((1.0..=1000.0).contains(&speed_kmh), "the speed must be 1 to 1000 km/h");
    let way = Geometry::LineString {
        coordinates: waypoints
            .iter()
            .chain(waypoints.last())
            .map(|fix| vec![fix.longitude, fix.latitude])
            .collect(),
    };
    let (chainage, step_m) = (way.chainage()?, speed_kmh / 3.6);
    let length_m = chainage.last().map_or(0.0, |&(_, along)| along);
    ensure!(length_m / step_m < 1e6, "the ride would take more than a million seconds");
    let fix = |second: i64| {
        let Point { longitude, latitude } =
            Geometry::point_along(&chainage, (second as f64 * step_m).min(length_m));
        Fix {
            latitude,
            longitude,
            time: Some(Time::UNIX_EPOCH + TimeDelta::seconds(second)),
            ..Fix::default()
        }
    };
    Ok((0..=(length_m / step_m).ceil() as i64).map(fix).collect())
}

/// When each fix is taken to arrive: at its date, by a clock that never goes back. Where the dates
/// step back, that clock runs on at their pace.
pub fn arrivals(fixes: &[Fix]) -> Vec<Time> {
    let mut arrivals = Vec::with_capacity(fixes.len());
    let mut last_date = fixes.first().and_then(|fix| fix.time).unwrap_or_default();
    let mut now = last_date;
    for fix in fixes {
        let date = fix.time.unwrap_or(last_date);
        let step = (date - last_date).max(TimeDelta::zero());
        now = if date > now { date } else { now + step };
        last_date = date;
        arrivals.push(now);
    }
    arrivals
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrivals_run_on_when_the_dates_step_back() {
        let arrive = |dates: [i64; 5]| -> Vec<i64> {
            let fixes = dates.map(|date| Fix { time: Time::from_timestamp(date, 0), ..Fix::default() });
            arrivals(&fixes).iter().map(Time::timestamp).collect()
        };
        assert_eq!(arrive([900, 910, 20, 30, 40]), [900, 910, 910, 920, 930]);
        // One late fix does not shift the rest of the ride.
        assert_eq!(arrive([900, 910, 700, 920, 930]), [900, 910, 910, 920, 930]);
    }
}
