//! The last few minutes' fixes of all clients, in the order in which they came. They are stored only if an alert calls for them.

use std::collections::VecDeque;

use mcx_wire::{Time, location::Fix};

use super::tracked::Slot;
use crate::Map;

/// They take 24 bytes each. With more reports than this in the time to be kept, that time is shorter.
const MOST: usize = 1 << 21;
const DEGREE: f64 = 1e7;
const UNKNOWN: u16 = u16::MAX;

#[derive(Debug, Clone, Copy)]
struct Entry {
    time_ms: i64,
    slot: Slot,
    latitude: i32,
    longitude: i32,
    speed_kmh: u16,
    heading_deg: u16,
}

/// Milliseconds since 1970, latitude, longitude, km/h and degrees.
pub(crate) type KeptFix = (i64, f64, f64, Option<u16>, Option<u16>);

#[derive(Debug, Default)]
pub(super) struct Recent {
    entries: VecDeque<Entry>,
    /// 0 if nothing is kept.
    span_ms: i64,
}

impl Recent {
    pub(super) fn new(span_s: u32) -> Self {
        Self { entries: VecDeque::new(), span_ms: i64::from(span_s) * 1000 }
    }

    pub(super) fn push(&mut self, slot: Slot, fix: &Fix, received: Time) {
        if self.span_ms == 0 {
            return;
        }
        let time_ms = received.timestamp_millis();
        while self.entries.len() >= MOST
            || self.entries.front().is_some_and(|oldest| oldest.time_ms < time_ms - self.span_ms)
        {
            self.entries.pop_front();
        }
        let small = |value: Option<f32>| value.map_or(UNKNOWN, |value| value.round() as u16);
        self.entries.push_back(Entry {
            time_ms,
            slot,
            latitude: (fix.latitude * DEGREE).round() as i32,
            longitude: (fix.longitude * DEGREE).round() as i32,
            speed_kmh: small(fix.speed_kmh),
            heading_deg: small(fix.heading_deg),
        });
    }

    /// The fixes of each of these slots that came after its time, and within the span before `now`.
    pub(super) fn of(&self, after_ms: &Map<Slot, i64>, now: Time) -> Map<Slot, Vec<KeptFix>> {
        let (oldest_ms, mut found) =
            (now.timestamp_millis() - self.span_ms, Map::<Slot, Vec<KeptFix>>::default());
        // Most entries are of other slots, which this rules out more quickly than the map does.
        let mut may_be_wanted = vec![false; 1 << u16::BITS];
        after_ms.keys().for_each(|slot| may_be_wanted[usize::from(slot.0 as u16)] = true);
        for entry in self.entries.iter().filter(|entry| may_be_wanted[usize::from(entry.slot.0 as u16)]) {
            if after_ms.get(&entry.slot).is_some_and(|&after_ms| entry.time_ms > after_ms.max(oldest_ms)) {
                let known = |value: u16| (value != UNKNOWN).then_some(value);
                let (latitude, longitude) =
                    (f64::from(entry.latitude) / DEGREE, f64::from(entry.longitude) / DEGREE);
                let fix =
                    (entry.time_ms, latitude, longitude, known(entry.speed_kmh), known(entry.heading_deg));
                found.entry(entry.slot).or_default().push(fix);
            }
        }
        found
    }
}
