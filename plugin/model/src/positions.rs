//! Positions packed into batches, which nodes write and the API reads. This is a stored format.
//!
//! An entry takes about 27 bytes, where updating a row writes 200. Every value is read back exactly as it was.

use chrono::TimeDelta;
use foldhash::HashMap;
use mcx_wire::{
    Service, Time, Uri,
    location::{Fix, coding},
};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A position received further ahead than this was dated by a clock that has since been set back.
const CLOCK_SLACK: TimeDelta = TimeDelta::seconds(5);

/// What a batch calls a client. It is the column `key` of its row in `positions`.
pub type Key = i64;

pub fn key(user: &str, service: Service, address: &Uri) -> Key {
    let mut id = Sha256::new();
    [user, "/", service.names().name, "/", &address.key()].iter().for_each(|part| id.update(part));
    let digest = id.finalize();
    Key::from_be_bytes(std::array::from_fn(|at| digest[at]))
}

/// Of two positions of one client, whether the one that was received at `this` counts rather than the `other`.
pub fn is_newer(this: Time, other: Time, now: Time) -> bool {
    let rank = |received: Time| (received <= now + CLOCK_SLACK, received);
    rank(this) > rank(other)
}

/// A fix without its altitude, and when it came.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Stored {
    pub fix: Fix,
    pub received: Time,
}

/// As postcard writes it. Times are in microseconds.
#[derive(Serialize, Deserialize)]
struct Entry {
    key: [u8; 8],
    place: Place,
    /// Since the entry before, or for the first since 1970.
    received: i64,
    /// How long before that the fix was taken.
    age: Option<i64>,
    accuracy_m: Number,
    speed_kmh: Number,
    heading_deg: Number,
}

/// Latitude and longitude.
#[derive(Serialize, Deserialize)]
enum Place {
    /// As a client reports them (TS 23.032 §6.1).
    Codes([u8; 3], [u8; 3]),
    Degrees(f64, f64),
}

impl Place {
    fn of(&Fix { latitude, longitude, .. }: &Fix) -> Self {
        let bytes = |code: u32| [code as u8, (code >> 8) as u8, (code >> 16) as u8];
        let codes =
            Self::Codes(bytes(coding::latitude_code(latitude)), bytes(coding::longitude_code(longitude)));
        if codes.degrees() == Some((latitude, longitude)) {
            codes
        } else {
            Self::Degrees(latitude, longitude)
        }
    }

    fn degrees(&self) -> Option<(f64, f64)> {
        let code = |[low, middle, high]: [u8; 3]| u32::from_le_bytes([low, middle, high, 0]);
        match *self {
            Self::Codes(latitude, longitude) => {
                coding::latitude(code(latitude)).zip(coding::longitude(code(longitude)))
            }
            Self::Degrees(latitude, longitude) => Some((latitude, longitude)),
        }
    }
}

#[derive(Serialize, Deserialize)]
enum Number {
    Absent,
    Whole(u16),
    Other(f32),
}

impl Number {
    fn of(value: Option<f32>) -> Self {
        match value {
            None => Self::Absent,
            Some(value) if f32::from(value as u16) == value => Self::Whole(value as u16),
            Some(value) => Self::Other(value),
        }
    }

    fn value(self) -> Option<f32> {
        match self {
            Self::Absent => None,
            Self::Whole(value) => Some(value.into()),
            Self::Other(value) => Some(value),
        }
    }
}

pub fn pack(positions: impl Iterator<Item = (Key, Stored)>) -> Vec<u8> {
    let mut last = 0;
    positions.fold(Vec::new(), |packed, (key, Stored { fix, received })| {
        let received = received.timestamp_micros();
        let entry = Entry {
            key: key.to_be_bytes(),
            place: Place::of(&fix),
            received: received - std::mem::replace(&mut last, received),
            age: fix.time.map(|time| received - time.timestamp_micros()),
            accuracy_m: Number::of(fix.accuracy_m),
            speed_kmh: Number::of(fix.speed_kmh),
            heading_deg: Number::of(fix.heading_deg),
        };
        postcard::to_extend(&entry, packed).expect("an entry is plain data")
    })
}

/// It ends at the first entry that is damaged.
pub fn unpack(mut packed: &[u8]) -> impl Iterator<Item = (Key, Stored)> {
    let mut received = 0i64;
    std::iter::from_fn(move || {
        let entry: Entry;
        (entry, packed) = postcard::take_from_bytes(packed).ok()?;
        received = received.checked_add(entry.received)?;
        let (latitude, longitude) = entry.place.degrees()?;
        let fix = Fix {
            latitude,
            longitude,
            altitude_m: None,
            accuracy_m: entry.accuracy_m.value(),
            speed_kmh: entry.speed_kmh.value(),
            heading_deg: entry.heading_deg.value(),
            time: entry.age.and_then(|age| Time::from_timestamp_micros(received.checked_sub(age)?)),
        };
        Some((
            Key::from_be_bytes(entry.key),
            Stored { fix, received: Time::from_timestamp_micros(received)? },
        ))
    })
}

/// The newest position of each client in some batches.
#[derive(Debug, Default)]
pub struct Newest(pub HashMap<Key, Stored>);

impl Newest {
    pub fn add(&mut self, positions: impl Iterator<Item = (Key, Stored)>, now: Time) {
        for (key, new) in positions {
            let held = self.0.entry(key).or_insert(new);
            if is_newer(new.received, held.received, now) {
                *held = new;
            }
        }
    }

    /// The position of the client whose row has `key` and says `row`.
    pub fn or_row(&self, key: Key, row: Stored, now: Time) -> Stored {
        self.0.get(&key).copied().filter(|held| is_newer(held.received, row.received, now)).unwrap_or(row)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64) -> Time {
        Time::from_timestamp(1_800_000_000 + seconds, 123_000).unwrap()
    }

    #[test]
    fn the_format_stays_as_it_is_and_loses_nothing() {
        let (latitude, longitude) =
            (coding::latitude(11_544_290).unwrap(), coding::longitude(13_326_492).unwrap());
        let reported = Fix {
            latitude,
            longitude,
            speed_kmh: Some(160.0),
            heading_deg: Some(5.0),
            time: Some(at(-1)),
            ..Fix::default()
        };
        let from_ground =
            Fix { latitude: 50.123_456_789, longitude: -4.1, accuracy_m: Some(15.9), ..Fix::default() };
        let positions = [
            (-2, Stored { fix: reported, received: at(0) }),
            (7, Stored { fix: from_ground, received: at(-9) }),
        ];
        let packed = pack(positions.into_iter());
        assert_eq!(unpack(&packed).collect::<Vec<_>>(), positions);
        assert_eq!(unpack(&packed[..packed.len() - 1]).count(), 1);
        let first = b"\xff\xff\xff\xff\xff\xff\xff\xfe\x00\xe2\x26\xb0\x9c\x58\xcb\xf6\x81\xc4\x89\xe5\xc5\xb2\x06\x01\x80\x89\x7a\x00\x01\xa0\x01\x01\x05";
        assert_eq!(&packed[..first.len()], first);
    }

    #[test]
    fn the_newest_counts_unless_it_lies_in_the_future() {
        let position = |seconds| Stored { fix: Fix::default(), received: at(seconds) };
        let mut newest = Newest::default();
        newest.add([2, 3600, 5, 4].into_iter().map(|seconds| (1, position(seconds))), at(10));
        assert_eq!([3, 6].map(|row| newest.or_row(1, position(row), at(10))), [position(5), position(6)]);
    }
}
