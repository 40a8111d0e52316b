//! Interned text. A client's identities stand in many of its records, which all share one copy.

use std::{
    borrow::Borrow,
    fmt,
    hash::BuildHasher,
    ops::Deref,
    sync::{LazyLock, Mutex, PoisonError},
};

use arcstr::ArcStr;
use foldhash::quality::RandomState;
use hashbrown::HashTable;
use serde::{Deserialize, Deserializer, Serialize, de};

/// The pool is in parts, so that making room in one takes only milliseconds.
const PARTS: usize = 1024;

struct Pool {
    hasher: RandomState,
    parts: Box<[Mutex<HashTable<ArcStr>>]>,
}

static POOL: LazyLock<Pool> = LazyLock::new(|| Pool {
    hasher: RandomState::default(),
    parts: (0..PARTS).map(|_| Mutex::default()).collect(),
});

/// Immutable text that is as large as a pointer. It compares by content, whether or not it is shared.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Name(ArcStr);

impl Name {
    /// For text that is soon dropped, or that nothing else will hold.
    pub fn unshared(text: &str) -> Self {
        Self(text.into())
    }
}

/// Gives the copy that others hold, if there is one.
impl From<&str> for Name {
    fn from(text: &str) -> Self {
        let hash_of = |text: &str| POOL.hasher.hash_one(text);
        let hash = hash_of(text);
        // The table itself goes by the lowest and the highest bits.
        let mut part =
            POOL.parts[(hash >> 32) as usize % PARTS].lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(held) = part.find(hash, |held| held == text) {
            return Self(held.clone());
        }
        if part.len() == part.capacity() {
            part.retain(|held| ArcStr::strong_count(held) != Some(1));
            // With little room left, the next sweep would come too soon.
            let room = part.len() / 2;
            part.reserve(room, |held| hash_of(held));
        }
        Self(part.insert_unique(hash, text.into(), |held| hash_of(held)).get().clone())
    }
}

/// Deserialises a string through `read`, without making a `String` of it first.
pub fn deserialize_text<'de, D: Deserializer<'de>, T, E: fmt::Display>(
    deserializer: D,
    read: impl FnOnce(&str) -> Result<T, E>,
) -> Result<T, D::Error> {
    struct Visitor<F>(F);

    impl<T, E: fmt::Display, F: FnOnce(&str) -> Result<T, E>> de::Visitor<'_> for Visitor<F> {
        type Value = T;

        fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
            formatter.write_str("a string")
        }

        fn visit_str<Fault: de::Error>(self, text: &str) -> Result<T, Fault> {
            self.0(text).map_err(Fault::custom)
        }
    }

    deserializer.deserialize_str(Visitor(read))
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_text(deserializer, |text| Ok::<_, std::convert::Infallible>(text.into()))
    }
}

impl Deref for Name {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    #[inline]
    fn borrow(&self) -> &str {
        self
    }
}

impl PartialEq<str> for Name {
    fn eq(&self, other: &str) -> bool {
        **self == *other
    }
}

impl PartialEq<&str> for Name {
    fn eq(&self, other: &&str) -> bool {
        **self == **other
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_names_share_their_text_and_those_that_nobody_holds_are_dropped() {
        let kept = Name::from("kept");
        (0..200_000).for_each(|number| drop(Name::from(&*format!("passing {number}"))));
        assert_eq!(Name::from("kept").as_ptr(), kept.as_ptr());
        assert_eq!(Name::unshared("kept"), kept);
        assert!(POOL.parts.iter().map(|part| part.lock().unwrap().len()).sum::<usize>() < 20_000);
    }
}
