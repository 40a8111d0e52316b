//! The SIP and XML formats of MCPTT, MCData and MCVideo, with no I/O.
//!
//! Everything is written strictly, in schema order, and read leniently: by local name, in any
//! order, wrapped or plain. Clause numbers are those of TS 24.379 unless another document is named.
#![forbid(unsafe_code)]

pub mod body;
mod classify;
pub mod info;
pub mod lists;
pub mod location;
mod name;
mod outgoing;
pub mod pidf;
pub mod registration;
pub mod request;
mod response;
mod service;
pub mod settings;
pub mod sip;
pub mod time_text;
mod uri;
pub mod xml;

pub use classify::{Identities, classify};
pub use name::{Name, deserialize_text};
pub use outgoing::{Dialog, Outgoing};
pub use response::{Refusal, Response};
pub use service::Service;
pub use uri::{InvalidUri, Uri};

/// A point in time.
pub type Time = chrono::DateTime<chrono::Utc>;

/// The `Expires` of a publication or subscription that is meant to last (§9.2.1.2).
pub const FOREVER: u32 = u32::MAX;

/// Starts every entity tag and dialog tag that the server issues, so that it knows them again.
pub const TAG_PREFIX: &str = "mcx-";

/// The media type in which one node of this server tells another of its alerts.
pub const BULLETIN_TYPE: &str = "application/vnd.mcx.bulletin+json";

/// Why a message could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("the XML content is encrypted")]
    Encrypted,
}

/// With no early exit, the compiler can test many bytes at once.
pub(crate) fn has_byte(text: &str, test: impl Fn(u8) -> bool) -> bool {
    text.bytes().fold(false, |found, byte| found | test(byte))
}

pub(crate) fn malformed(why: impl Into<String>) -> Error {
    Error::Malformed(why.into())
}
