//! Memory that all of Kamailio's processes share. It is nothing but atomic words, so it needs no
//! locks and no `unsafe`, and no process can leave it blocked.

mod admissions;
mod items;
mod queue;
mod throttle;

use std::{
    hash::{BuildHasher, RandomState},
    sync::atomic::{
        AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
};

use mcx_wire::Uri;

pub use self::throttle::Rate;
use self::{admissions::Admissions, queue::Queue, throttle::Throttle};
pub use self::{
    items::{Acknowledgement, Report},
    queue::CAPACITY,
};

/// The outcomes that requests are counted by.
pub const OUTCOMES: [&str; 5] = ["accepted", "refused", "malformed", "shed", "error"];

/// An identity, hashed with a key that is made at each start. Its low three bits are zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(u64);

impl Key {
    /// Stands for all senders that are not known.
    pub const NOBODY: Self = Self(0);
    /// The rest of a word that holds a key is free for flags.
    const MASK: u64 = !0b111;
}

pub struct Shared {
    pub admissions: Admissions,
    pub reports: Queue<Report>,
    pub acknowledgements: Queue<Acknowledgement>,
    pub throttle: Throttle,
    /// Requests that hold a transaction and await the engine's answer.
    pub pending: &'static AtomicU64,
    /// The engine's promise to serve until this uptime, in microseconds. It renews it as it runs.
    pub ready_until: &'static AtomicU64,
    /// A worker has met a token whose key it does not know.
    pub keys_wanted: &'static AtomicU64,
    /// The uptime, in microseconds, at which the issuer's keys were last asked for and got; 0 if never.
    pub keys_fetched: &'static AtomicU64,
    /// The engine will not look at the queues until it is woken.
    asleep: &'static AtomicU64,
    answered: &'static [AtomicU64],
    hasher: RandomState,
}

impl Shared {
    /// Words that are written often have a cache line each.
    const HEADER: usize = 40;
    pub const WORDS: usize = Self::HEADER + Admissions::WORDS + 2 * queue::WORDS + Throttle::WORDS;

    /// `words` must be zero.
    pub fn new(words: &'static [AtomicU64]) -> Self {
        let (header, rest) = words.split_at(Self::HEADER);
        let (admissions, rest) = rest.split_at(Admissions::WORDS);
        let (reports, rest) = rest.split_at(queue::WORDS);
        let (acknowledgements, throttle) = rest.split_at(queue::WORDS);
        Self {
            admissions: Admissions { words: admissions, doublings: &header[32] },
            reports: Queue::new(reports),
            acknowledgements: Queue::new(acknowledgements),
            throttle: Throttle(throttle),
            pending: &header[0],
            ready_until: &header[8],
            keys_wanted: &header[33],
            keys_fetched: &header[34],
            asleep: &header[16],
            answered: &header[24..32],
            hasher: RandomState::new(),
        }
    }

    pub fn key(&self, identity: &Uri) -> Key {
        Key(self.hasher.hash_one(identity) & Key::MASK)
    }

    pub fn count(&self, status: u16) {
        let outcome = match status {
            ..300 => 0,
            400 | 413 => 2,
            503 => 3,
            500 => 4,
            _ => 1,
        };
        self.answered[outcome].fetch_add(1, Relaxed);
    }

    pub fn counts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        OUTCOMES.into_iter().zip(self.answered.iter().map(|count| count.load(Relaxed)))
    }

    /// For the engine: asks to be woken for the next item, and says whether it may go to sleep.
    pub fn fall_asleep(&self) -> bool {
        self.asleep.store(1, SeqCst);
        self.reports.depth() + self.acknowledgements.depth() == 0
    }

    /// For a worker that has queued an item: whether it falls to it to wake the engine.
    pub fn must_wake(&self) -> bool {
        self.asleep.load(SeqCst) == 1 && self.asleep.swap(0, SeqCst) == 1
    }
}

#[cfg(test)]
fn zeroed(words: usize) -> &'static [AtomicU64] {
    (0..words).map(|_| AtomicU64::new(0)).collect::<Vec<_>>().leak()
}
