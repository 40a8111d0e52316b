//! URIs that are safe to put in a SIP header, and their comparison.

use std::{
    borrow::Cow,
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
};

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{Name, deserialize_text, has_byte};

/// Kamailio refuses URIs of 1,024 bytes; this leaves room for parameters that a core adds.
const MAX_LENGTH: usize = 512;

/// A URI of any scheme, at most 512 printable ASCII characters without `<`, `>` or `"`.
///
/// It keeps its spelling. Two are equal when they name the same party: the case of scheme and
/// host, escapes, SIP parameters and the separators in a telephone number do not count.
#[derive(Clone, utoipa::ToSchema)]
#[schema(value_type = String, pattern = "^[A-Za-z][A-Za-z0-9+.-]*:[!#-;=?-~]+$", example = "sip:ann@mcx.example")]
pub struct Uri(Name);

/// The stored text starts with one of these, which says whether the rest is its own [`Uri::key`]. URIs
/// are compared and hashed far more often than they are read, and a field for it would double their size.
const IS_KEY: u8 = b'=';
const HAS_KEY: u8 = b'~';

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("not a URI: {0}")]
pub struct InvalidUri(&'static str);

impl Uri {
    #[inline]
    pub fn as_str(&self) -> &str {
        &self.0[1..]
    }

    /// Whether a request can be addressed to it.
    pub fn is_routable(&self) -> bool {
        let (scheme, rest) = self.as_str().split_once(':').unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "tel" => true,
            "sip" | "sips" => {
                rest.matches('@').count() <= 1 && !rest.starts_with('@') && !self.host().is_empty()
            }
            _ => false,
        }
    }

    /// The host of a SIP URI, with its port if it has one.
    pub fn host(&self) -> &str {
        let rest = self.as_str().split_once(':').unwrap_or_default().1;
        let host = rest.rsplit_once('@').map_or(rest, |(_, host)| host);
        host.split([';', '?']).next().unwrap_or_default()
    }

    /// The spelling that all equal URIs share (RFC 3261 §19.1.4; RFC 3966 §4).
    #[inline]
    pub fn key(&self) -> Cow<'_, str> {
        if self.is_key() { Cow::Borrowed(self.as_str()) } else { Cow::Owned(self.normalised()) }
    }

    #[inline]
    fn is_key(&self) -> bool {
        self.0.as_bytes()[0] == IS_KEY
    }

    fn normalised(&self) -> String {
        let text = self.as_str();
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let rest = match scheme.as_str() {
            "sip" | "sips" => {
                let host = self.host().to_ascii_lowercase();
                match rest.rsplit_once('@') {
                    Some((user, _)) => format!("{}@{host}", unescape(user)),
                    None => host,
                }
            }
            "tel" if rest.starts_with('+') => {
                rest.split(';').next().unwrap_or_default().replace(['-', '.', '(', ')'], "")
            }
            _ => rest.to_owned(),
        };
        format!("{scheme}:{rest}")
    }
}

fn unescape(user: &str) -> Cow<'_, str> {
    match percent_decode_str(user).decode_utf8() {
        Ok(text) if !text.contains(char::is_control) => text,
        _ => Cow::Borrowed(user),
    }
}

impl Uri {
    /// `store` makes a name of the text that is kept.
    fn read(text: &str, store: fn(&str) -> Name) -> Result<Self, InvalidUri> {
        if text.len() > MAX_LENGTH {
            return Err(InvalidUri("it is longer than 512 characters"));
        }
        if has_byte(text, |byte| !byte.is_ascii_graphic() | (byte == b'<') | (byte == b'>') | (byte == b'"'))
        {
            return Err(InvalidUri(
                "spaces, control and non-ASCII characters, <, > and \" must be percent-encoded",
            ));
        }
        let in_scheme = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.');
        let (scheme, rest) = text.split_at(text.bytes().take_while(in_scheme).count());
        let rest = rest.strip_prefix(':').unwrap_or_default();
        if rest.is_empty() || !scheme.starts_with(|c: char| c.is_ascii_alphabetic()) {
            return Err(InvalidUri("it needs a scheme and a name, as in sip:ann@mcx.example"));
        }
        let varies = |byte: u8| byte.is_ascii_uppercase() | (byte == b';') | (byte == b'?') | (byte == b'%');
        let is_plain_number = |digits: &str| digits.bytes().all(|byte| byte.is_ascii_digit());
        let is_key = match scheme {
            "tel" => rest.strip_prefix('+').is_some_and(is_plain_number),
            _ => !has_byte(text, varies),
        };
        let mut stored = SmallVec::<[u8; 128]>::new();
        stored.push(if is_key { IS_KEY } else { HAS_KEY });
        stored.extend_from_slice(text.as_bytes());
        Ok(Self(store(str::from_utf8(&stored).unwrap_or_default())))
    }
}

impl FromStr for Uri {
    type Err = InvalidUri;

    fn from_str(text: &str) -> Result<Self, InvalidUri> {
        Self::read(text, Name::unshared)
    }
}

/// All that the engine keeps has come this way, from Postgres or from a worker, so it is here that a URI is interned.
impl<'de> Deserialize<'de> for Uri {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserialize_text(deserializer, |text| Self::read(text, |stored| stored.into()))
    }
}

impl Serialize for Uri {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl PartialEq for Uri {
    fn eq(&self, other: &Self) -> bool {
        // The case of the scheme is all that may vary in its first letter.
        let may_be_spelt_otherwise = || {
            !(self.is_key() && other.is_key())
                && self.0.as_bytes()[1].eq_ignore_ascii_case(&other.0.as_bytes()[1])
        };
        self.0 == other.0 || (may_be_spelt_otherwise() && self.key() == other.key())
    }
}

impl Eq for Uri {}

impl Hash for Uri {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uri(text: &str) -> Uri {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_one_party_are_equal() {
        assert_eq!(uri("SIP:ann@MCX.example;user=phone"), uri("sip:%61nn@mcx.example"));
        assert_eq!(uri("tel:+33-1-23.45;npdi"), uri("tel:+3312345"));
        assert_eq!(uri("sip:MCX.example;transport=tcp"), uri("sip:mcx.example"));
    }

    #[test]
    fn different_parties_differ() {
        assert_ne!(uri("sip:Ann@mcx.example"), uri("sip:ann@mcx.example"));
        assert_ne!(uri("sip:ann@mcx.example:5070"), uri("sip:ann@mcx.example"));
        assert_ne!(uri("tel:g-1"), uri("tel:g1"));
        assert_ne!(uri("tel:12;phone-context=a"), uri("tel:12;phone-context=b"));
    }

    #[test]
    fn nothing_that_could_leave_a_header_is_a_uri() {
        for text in
            ["sip:a\r\nVia: x", "sip:a>;x", "sip:\"a", "sip:a b", "ann", "sip:", ":a", "sip:é", "sip:\0"]
        {
            assert!(text.parse::<Uri>().is_err(), "{text:?}");
        }
    }
}
