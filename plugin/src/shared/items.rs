//! What the shared queues carry, and its packing into words.

use mcx_procedures::{Device, Located, Sighting};
use mcx_wire::{
    Service, Time,
    location::{CellId, Fix},
};

use super::{
    Key,
    queue::{Item, Words},
};

/// A plain location report that a worker has answered.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Report {
    pub sender: Key,
    pub service: Service,
    pub sighting: Sighting,
}

/// The flags beside the sender's key.
const SERVICE: u64 = 0b011;
const EMERGENCY: u64 = 0b100;

/// NaN stands for an absent number, and so does `i64::MIN` for a time or an altitude.
impl Item for Report {
    fn pack(&self) -> Words {
        let nowhere =
            Located { fix: Fix { latitude: f64::NAN, ..Fix::default() }, emergency: false, device: None };
        let Located { fix, emergency, device } = self.sighting.located.unwrap_or(nowhere);
        let bits = |value: Option<f32>| u64::from(value.unwrap_or(f32::NAN).to_bits());
        [
            self.sender.0 | self.service as u64 | if emergency { EMERGENCY } else { 0 },
            fix.latitude.to_bits(),
            fix.longitude.to_bits(),
            bits(fix.speed_kmh) << 32 | bits(fix.heading_deg),
            device.map_or(0, |Device(digest)| u64::from(digest.get())) << 32 | bits(fix.accuracy_m),
            fix.time.map_or(i64::MIN, |time| time.timestamp_micros()) as u64,
            fix.altitude_m.map_or(i64::MIN, i64::from) as u64,
            self.sighting.serving_cell.map_or(0, |CellId(bits)| bits.get()),
        ]
    }

    fn unpack([sender, latitude, longitude, motion, accuracy, time, altitude, cell]: Words) -> Self {
        let number = |bits: u64| Some(f32::from_bits(bits as u32)).filter(|value| !value.is_nan());
        let fix = Fix {
            latitude: f64::from_bits(latitude),
            longitude: f64::from_bits(longitude),
            altitude_m: (altitude as i64).try_into().ok(),
            accuracy_m: number(accuracy),
            speed_kmh: number(motion >> 32),
            heading_deg: number(motion),
            time: Time::from_timestamp_micros(time as i64),
        };
        let (service, emergency) = (Service::ALL[(sender & SERVICE) as usize], sender & EMERGENCY != 0);
        let device = std::num::NonZeroU32::new((accuracy >> 32) as u32).map(Device);
        let located = (!fix.latitude.is_nan()).then_some(Located { fix, emergency, device });
        let serving_cell = std::num::NonZeroU64::new(cell).map(CellId);
        Self { sender: Key(sender & Key::MASK), service, sighting: Sighting { located, serving_cell } }
    }
}

/// The engine's request with this number was answered 2xx.
#[derive(Debug, Clone, Copy)]
pub struct Acknowledgement(pub u64);

impl Item for Acknowledgement {
    fn pack(&self) -> Words {
        [self.0; _]
    }

    fn unpack(words: Words) -> Self {
        Self(words[0])
    }
}
