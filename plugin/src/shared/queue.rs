//! A bounded queue from any worker to the engine.

use std::marker::PhantomData;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release, SeqCst},
};

/// The words of a slot: a stamp, then the item. The head and the tail have a slot each, and so a cache line.
const SLOT: usize = 9;
pub const CAPACITY: u64 = 1 << 15;
pub(super) const WORDS: usize = (2 + CAPACITY as usize) * SLOT;

pub type Words = [u64; SLOT - 1];

pub trait Item {
    fn pack(&self) -> Words;
    fn unpack(words: Words) -> Self;
}

/// A worker claims a position by advancing `tail`, fills the slot, then stamps it with the position
/// plus one. The engine reads the slot at `head` once it bears that stamp.
pub struct Queue<T> {
    head: &'static AtomicU64,
    tail: &'static AtomicU64,
    slots: &'static [AtomicU64],
    items: PhantomData<T>,
}

impl<T: Item> Queue<T> {
    pub(super) fn new(words: &'static [AtomicU64]) -> Self {
        Self { head: &words[0], tail: &words[SLOT], slots: &words[2 * SLOT..], items: PhantomData }
    }

    fn slot(&self, position: u64) -> &[AtomicU64] {
        &self.slots[(position % CAPACITY) as usize * SLOT..][..SLOT]
    }

    pub fn depth(&self) -> u64 {
        let head = self.head.load(Acquire);
        self.tail.load(SeqCst) - head
    }

    /// Returns false if the queue is full.
    pub fn push(&self, item: &T) -> bool {
        let has_room = |tail: u64| tail.saturating_sub(self.head.load(Acquire)) < CAPACITY;
        let Ok(position) = self.tail.fetch_update(SeqCst, SeqCst, |tail| has_room(tail).then_some(tail + 1))
        else {
            return false;
        };
        let slot = self.slot(position);
        slot[1..].iter().zip(item.pack()).for_each(|(word, value)| word.store(value, Relaxed));
        slot[0].store(position + 1, Release);
        true
    }

    /// For the engine only.
    pub fn pop(&self) -> Option<T> {
        let position = self.head.load(Relaxed);
        let slot = self.slot(position);
        (slot[0].load(Acquire) == position + 1).then(|| {
            let item = T::unpack(std::array::from_fn(|index| slot[index + 1].load(Relaxed)));
            self.head.store(position + 1, Release);
            item
        })
    }
}

#[cfg(test)]
mod tests {
    use mcx_procedures::{Device, Located, Sighting};
    use mcx_wire::{
        Service, Time,
        location::{CellId, Fix},
    };

    use super::{
        super::{Key, Report},
        *,
    };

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
        let device = odd.then(|| Device::of("cab"));
        Report {
            sender: Key(worker << 3),
            service: Service::ALL[number as usize % 3],
            sighting: Sighting {
                located: (!number.is_multiple_of(5)).then_some(Located { fix, emergency: odd, device }),
                serving_cell: std::num::NonZeroU64::new(u64::from(number % 7)).map(CellId),
            },
        }
    }

    #[test]
    fn reports_from_racing_workers_arrive_whole_once_and_in_order() {
        const EACH: u32 = 100_000;
        let queue = &Queue::<Report>::new(super::super::zeroed(WORDS));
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
        let queue = Queue::<Report>::new(super::super::zeroed(WORDS));
        assert!((0..CAPACITY).all(|_| queue.push(&report(1, 1))));
        assert!(!queue.push(&report(1, 1)));
        queue.pop();
        assert!(queue.push(&report(1, 1)));
    }
}
