//! Which identities may report their location, so that a worker can answer without asking.
//!
//! The engine alone writes. It is only a cache of "yes": an identity that is missing, or that did
//! not fit, takes the slow way through the engine and gets the exact answer there.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use mcx_model::Services;
use mcx_wire::Service;

use super::Key;

/// One cache line.
const BUCKET: usize = 8;

/// Each word is a key, with one low bit for each service that it is admitted to. Only the first
/// `BUCKET << doublings` words are in use, so that a small table stays in the processor's caches.
pub struct Admissions {
    pub(super) words: &'static [AtomicU64],
    pub(super) doublings: &'static AtomicU64,
}

impl Admissions {
    /// Four million entries. While a quarter are taken, about one identity in ten thousand does not fit.
    pub(super) const WORDS: usize = 1 << 22;

    fn in_use(&self) -> &[AtomicU64] {
        &self.words[..BUCKET << self.doublings.load(Relaxed)]
    }

    fn bucket(&self, key: Key) -> &[AtomicU64] {
        let words = self.in_use();
        &words[key.0 as usize & (words.len() - 1)..][..BUCKET]
    }

    pub fn admits(&self, key: Key, service: Service) -> bool {
        let wanted = key.0 | 1 << service as u8;
        self.bucket(key).iter().any(|word| word.load(Relaxed) & (Key::MASK | 1 << service as u8) == wanted)
    }

    pub fn set(&self, key: Key, services: Services) {
        self.put(key, services.iter().fold(0, |entry, service| entry | key.0 | 1 << service as u8));
    }

    fn put(&self, key: Key, entry: u64) {
        let find = |held: u64| self.bucket(key).iter().find(|word| word.load(Relaxed) & Key::MASK == held);
        if let Some(word) = find(key.0).or_else(|| find(0)) {
            word.store(entry, Relaxed);
        }
    }

    /// Grows to hold so many identities. Meanwhile a worker may miss one, but never finds a wrong one.
    pub fn reserve(&self, identities: usize) {
        while self.in_use().len() < self.words.len().min(4 * identities) {
            let old = self.in_use();
            self.doublings.fetch_add(1, Relaxed);
            for entry in old.iter().map(|word| word.swap(0, Relaxed)).filter(|&entry| entry != 0) {
                self.put(Key(entry & Key::MASK), entry);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(words: usize) -> Admissions {
        Admissions { words: super::super::zeroed(words), doublings: &super::super::zeroed(1)[0] }
    }

    #[test]
    fn growing_keeps_the_admitted_and_lets_no_racing_worker_admit_a_stranger() {
        let (table, mut rng) = (table(1 << 18), fastrand::Rng::with_seed(1));
        let keys: Vec<_> = (0..60_000).map(|_| Key(rng.u64(..) & Key::MASK)).collect();
        let (admitted, strangers) = keys.split_at(50_000);
        std::thread::scope(|scope| {
            let engine = scope.spawn(|| {
                for (count, &key) in (1..).zip(admitted) {
                    table.reserve(count);
                    table.set(key, Services::default());
                }
            });
            while !engine.is_finished() {
                assert!(!strangers.iter().any(|&key| table.admits(key, Service::Mcptt)));
            }
        });
        let found = || admitted.iter().filter(|&&key| table.admits(key, Service::Mcptt)).count();
        assert!(found() > 49_950, "{}", found());
        admitted.iter().for_each(|&key| table.set(key, Services::NONE));
        assert_eq!(found(), 0);
    }

    #[test]
    fn a_full_bucket_never_admits_a_stranger_and_frees_up_on_revocation() {
        let table = table(BUCKET);
        let keys: Vec<_> = (1..=9).map(|number| Key(number << 3)).collect();
        keys.iter().for_each(|&key| table.set(key, [Service::Mcdata].into_iter().collect()));
        assert!(
            keys[..8]
                .iter()
                .all(|&key| table.admits(key, Service::Mcdata) && !table.admits(key, Service::Mcptt))
        );
        assert!(!table.admits(keys[8], Service::Mcdata));

        table.set(keys[0], Services::NONE);
        table.set(keys[8], Services::default());
        assert!(!table.admits(keys[0], Service::Mcdata));
        assert!(table.admits(keys[8], Service::Mcvideo));
    }
}
