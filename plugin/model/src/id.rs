//! The identifiers that operators choose.

use std::{borrow::Borrow, fmt, ops::Deref, str::FromStr};

use mcx_wire::{Name, deserialize_text};
use serde::{Deserialize, Serialize};

/// 1 to 128 letters, digits or `. _ - ~ + @ :`, starting with a letter, a digit, `_` or `+`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, utoipa::ToSchema)]
#[schema(value_type = String, pattern = "^[A-Za-z0-9_+][A-Za-z0-9._~+@:-]{0,127}$", example = "yard")]
pub struct Id(Name);

impl Id {
    pub const MAX_LENGTH: usize = 128;

    /// The ID made of a number, for things that the server names itself.
    pub fn from_number(number: u128) -> Self {
        Self(Name::unshared(&format!("{number:024x}")))
    }

    /// For `#[serde(deserialize_with)]` on an id that no other record has, which is not worth interning.
    pub fn deserialize_unshared<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_text(deserializer, |text| Self::read(text, Name::unshared))
    }

    fn read(text: &str, store: fn(&str) -> Name) -> Result<Self, String> {
        let starts_well = text.starts_with(|c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '+'));
        let allowed = |byte: u8| {
            byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'_' | b'-' | b'~' | b'+' | b'@' | b':')
        };
        if starts_well && text.len() <= Self::MAX_LENGTH && text.bytes().all(allowed) {
            return Ok(Self(store(text)));
        }
        Err("an id is 1 to 128 ASCII letters, digits or . _ - ~ + @ : and starts with a letter, a digit, _ or +".into())
    }
}

impl FromStr for Id {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::read(text, |text| text.into())
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_text(deserializer, str::parse)
    }
}

impl Deref for Id {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Id {
    #[inline]
    fn borrow(&self) -> &str {
        self
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
