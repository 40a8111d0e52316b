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

/// Each word is a key, with one low bit for each service that it is admitted to.
pub struct Admissions(pub(super) &'static [AtomicU64]);

impl Admissions {
    /// Four million entries: at one million identities, about one in ten thousand does not fit.
    pub(super) const WORDS: usize = 1 << 22;

    fn bucket(&self, key: Key) -> &[AtomicU64] {
        &self.0[key.0 as usize % self.0.len()..][..BUCKET]
    }

    pub fn admits(&self, key: Key, service: Service) -> bool {
        let wanted = key.0 | 1 << service as u8;
        self.bucket(key).iter().any(|word| word.load(Relaxed) & (!7 | 1 << service as u8) == wanted)
    }

    pub fn set(&self, key: Key, services: Services) {
        let entry = services.iter().fold(0, |entry, service| entry | key.0 | 1 << service as u8);
        let find = |held: u64| self.bucket(key).iter().find(|word| word.load(Relaxed) & !7 == held);
        if let Some(word) = find(key.0).or_else(|| find(0)) {
            word.store(entry, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_bucket_never_admits_a_stranger_and_frees_up_on_revocation() {
        let table = Admissions(super::super::zeroed(BUCKET));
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
