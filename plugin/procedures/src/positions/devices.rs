//! Tells apart the devices that share one public user identity.
//!
//! A plain report names no device, so each fix goes to the track that it continues. In doubt a track
//! is kept for a while: the user is in an area where any of their devices is.

use chrono::TimeDelta;
use mcx_geofence::Point;
use mcx_wire::{Time, location::Fix};

use super::tracked::{Located, Tracked};
use crate::records::Device;

/// The most tracks at one address.
const MAX_DEVICES: usize = 8;
/// A fix this near to where a device was, beyond what its speed and accuracy explain, is that device's.
const SAME_PLACE_M: f64 = 50.0;
/// Allows for a device that has sped up.
const SPEED_MARGIN: f64 = 1.5;
/// With no room for another track, a fix further from every track than this speed explains starts the oldest afresh.
const TOP_SPEED_MS: f64 = 100.0;

/// How long a track outlives its last fix while another device is heard: one that may only be where
/// that other device was before,
const UNCONFIRMED_LIFETIME: TimeDelta = TimeDelta::seconds(30);
/// one that has taken turns with another, as so many of its own intervals within bounds,
const INTERVALS_MISSED: i32 = 3;
const SHORTEST_LIFETIME: TimeDelta = TimeDelta::seconds(15);
const LONGEST_LIFETIME: TimeDelta = TimeDelta::minutes(5);
/// and one whose reports name a client ID that is still in use.
const NAMED_LIFETIME: TimeDelta = TimeDelta::hours(1);

/// Which of `tracks` the fix continues, or `None` if it starts another. `known` is the number of
/// client IDs in use at the address.
pub(super) fn choose(tracks: &[&Tracked], located: &Located, known: usize, now: Time) -> Option<usize> {
    if let Some(named) =
        tracks.iter().position(|tracked| tracked.device.is_some() && tracked.device == located.device)
    {
        return Some(named);
    }
    let distance_m = |at: &usize| tracks[*at].track.point().distance_m(Point::from(&located.fix));
    let oldest = (0..tracks.len()).min_by_key(|&at| tracks[at].track.received());
    let could_be_it = |at: &usize| located.device.is_none() || tracks[*at].device.is_none();
    let Some(nearest) =
        (0..tracks.len()).filter(could_be_it).min_by(|a, b| distance_m(a).total_cmp(&distance_m(b)))
    else {
        return oldest.filter(|_| tracks.len() >= MAX_DEVICES);
    };
    let seconds = (now - tracks[nearest].track.received()).as_seconds_f64().max(0.0);
    if distance_m(&nearest) <= expected_way_m(tracks[nearest].track.fix(), &located.fix, seconds) {
        return Some(nearest);
    }
    if tracks.len() < known.min(MAX_DEVICES) {
        return None;
    }
    let is_within_reach = distance_m(&nearest) <= TOP_SPEED_MS * seconds.max(1.0);
    if is_within_reach { Some(nearest) } else { oldest }
}

fn expected_way_m(last: &Fix, new: &Fix, seconds: f64) -> f64 {
    let accuracy_m = last.accuracy_m.unwrap_or(0.0) + new.accuracy_m.unwrap_or(0.0);
    let speed_ms = f64::from(last.speed_kmh.or(new.speed_kmh).unwrap_or(0.0)) / 3.6;
    SAME_PLACE_M + f64::from(accuracy_m) + SPEED_MARGIN * speed_ms * seconds
}

/// When a track is dropped, given that `latest` has been heard since.
pub(super) fn end_of(tracked: &Tracked, latest: &Tracked, known: &[Device]) -> Time {
    let is_named = latest.device.is_some() && tracked.device.is_some_and(|device| known.contains(&device));
    let lifetime = match tracked.interval_s {
        _ if is_named => NAMED_LIFETIME,
        Some(seconds) => {
            (TimeDelta::seconds(seconds.into()) * INTERVALS_MISSED).clamp(SHORTEST_LIFETIME, LONGEST_LIFETIME)
        }
        None => UNCONFIRMED_LIFETIME,
    };
    tracked.track.received() + lifetime
}
