//! The identifiers that operators choose.

use std::{borrow::Borrow, fmt, ops::Deref, str::FromStr};

use ecow::EcoString;
use serde::{Deserialize, Serialize};

/// 1 to 128 letters, digits or `. _ - ~ + @ :`, starting with a letter, a digit, `_` or `+`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String, pattern = "^[A-Za-z0-9_+][A-Za-z0-9._~+@:-]{0,127}$", example = "yard")]
pub struct Id(EcoString);

impl Id {
    pub const MAX_LENGTH: usize = 128;

    /// The ID made of a number, for things that the server names itself.
    pub fn from_number(number: u128) -> Self {
        Self(format!("{number:024x}").into())
    }
}

impl FromStr for Id {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let starts_well = text.starts_with(|c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '+'));
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-~+@:".contains(&byte);
        if starts_well && text.len() <= Self::MAX_LENGTH && text.bytes().all(allowed) {
            return Ok(Self(text.into()));
        }
        Err("an id is 1 to 128 ASCII letters, digits or . _ - ~ + @ : and starts with a letter, a digit, _ or +".into())
    }
}

impl TryFrom<String> for Id {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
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
