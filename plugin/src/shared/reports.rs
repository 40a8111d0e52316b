//! A bounded queue of location reports, from any worker to the engine.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release, SeqCst},
};

use mcx_wire::{Service, Time, location::Fix};

use super::Key;

/// A slot is one cache line: a stamp, then the report.
const SLOT: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Report {
    pub sender: Key,
    pub service: Service,
    pub emergency: bool,
    pub fix: Option<Fix>,
}

/// A worker claims a position by advancing `tail`, fills the slot, then stamps it with the position
/// plus one. The engine reads the slot at `head` once it bears that stamp.
pub struct Reports {
    head: &'static AtomicU64,
    tail: &'static AtomicU64,
    slots: &'static [AtomicU64],
}

impl Reports {
    pub const CAPACITY: u64 = 1 << 15;
    pub(super) const WORDS: usize = (2 + Self::CAPACITY as usize) * SLOT;

    pub(super) fn new(words: &'static [AtomicU64]) -> Self {
        Self { head: &words[0], tail: &words[SLOT], slots: &words[2 * SLOT..] }
    }

    fn slot(&self, position: u64) -> &[AtomicU64] {
        &self.slots[(position % Self::CAPACITY) as usize * SLOT..][..SLOT]
    }

    pub fn depth(&self) -> u64 {
        let head = self.head.load(Acquire);
        self.tail.load(SeqCst) - head
    }

    /// Returns false if the queue is full.
    pub fn push(&self, report: &Report) -> bool {
        let has_room = |tail: u64| tail.saturating_sub(self.head.load(Acquire)) < Self::CAPACITY;
        let Ok(position) = self.tail.fetch_update(SeqCst, SeqCst, |tail| has_room(tail).then_some(tail + 1))
        else {
            return false;
        };
        let slot = self.slot(position);
        slot[1..].iter().zip(encode(report)).for_each(|(word, value)| word.store(value, Relaxed));
        slot[0].store(position + 1, Release);
        true
    }

    /// For the engine only.
    pub fn pop(&self) -> Option<Report> {
        let position = self.head.load(Relaxed);
        let slot = self.slot(position);
        (slot[0].load(Acquire) == position + 1).then(|| {
            let report = decode(std::array::from_fn(|index| slot[index + 1].load(Relaxed)));
            self.head.store(position + 1, Release);
            report
        })
    }
}

/// NaN stands for an absent number, and so does `i64::MIN` for a time or an altitude.
fn encode(report: &Report) -> [u64; SLOT - 1] {
    let fix = report.fix.unwrap_or(Fix { latitude: f64::NAN, ..Fix::default() });
    let bits = |value: Option<f32>| u64::from(value.unwrap_or(f32::NAN).to_bits());
    [
        report.sender.0 | u64::from(report.emergency) << 2 | report.service as u64,
        fix.latitude.to_bits(),
        fix.longitude.to_bits(),
        bits(fix.speed_kmh) << 32 | bits(fix.heading_deg),
        bits(fix.accuracy_m),
        fix.time.map_or(i64::MIN, |time| time.timestamp_micros()) as u64,
        fix.altitude_m.map_or(i64::MIN, i64::from) as u64,
    ]
}

fn decode([sender, latitude, longitude, motion, accuracy, time, altitude]: [u64; SLOT - 1]) -> Report {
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
    let (service, emergency) = (Service::ALL[(sender & 3) as usize], sender & 4 != 0);
    Report { sender: Key(sender & !7), service, emergency, fix: (!fix.latitude.is_nan()).then_some(fix) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(worker: u64, number: u32) -> Report {
        let odd = number % 2 == 1;
        let fix = Fix {
            latitude: number.into(),
            longitude: -f64::from(number),
            altitude_m: odd.then_some(-12),
            accuracy_m: odd.then_some(3.5),
            speed_kmh: Some(number as f32),
            heading_deg: odd.then_some(275.0),
            time: Time::from_timestamp_micros(number.into()).filter(|_| odd),
        };
        Report {
            sender: Key(worker << 3),
            service: Service::ALL[number as usize % 3],
            emergency: odd,
            fix: (!number.is_multiple_of(5)).then_some(fix),
        }
    }

    #[test]
    fn reports_from_racing_workers_arrive_whole_once_and_in_order() {
        const EACH: u32 = 100_000;
        let queue = &Reports::new(super::super::zeroed(Reports::WORDS));
        std::thread::scope(|scope| {
            for worker in 0..4 {
                scope.spawn(move || {
                    for number in 0..EACH {
                        while !queue.push(&report(worker, number)) {
                            std::thread::yield_now();
                        }
                    }
                });
            }
            let (mut next, mut wrong) = ([0; 4], 0);
            for _ in 0..4 * EACH {
                let got = std::iter::repeat_with(|| queue.pop()).flatten().next().unwrap();
                let worker = got.sender.0 >> 3;
                wrong += u32::from(got != report(worker, next[worker as usize]));
                next[worker as usize] += 1;
            }
            assert_eq!((wrong, queue.pop()), (0, None));
        });
    }

    #[test]
    fn a_full_queue_refuses_until_one_is_taken() {
        let queue = Reports::new(super::super::zeroed(Reports::WORDS));
        assert!((0..Reports::CAPACITY).all(|_| queue.push(&report(1, 1))));
        assert!(!queue.push(&report(1, 1)));
        queue.pop();
        assert!(queue.push(&report(1, 1)));
    }
}
