//! What an operator provisions. These types are the REST API's bodies, and their fields are the
//! columns that the module reads, so each is defined and checked once.
#![forbid(unsafe_code)]

mod area;
mod directory;
mod id;
mod line;
pub mod metrics;
mod order;
pub mod positions;
mod rule;

pub use area::{Area, AreaKind, Follow, Stretch};
pub use directory::{Compatibility, FunctionalAlias, Group, LocationProfile, Permission, Services, User};
pub use id::Id;
pub use line::{Connection, Line, MeasuredLine};
pub use order::{AlertDetails, Order};
pub use rule::{AlertRule, Amendment};

/// The most events that one row of the event log stands for.
pub const MAX_BUNDLED_EVENTS: usize = 500;

/// A field whose value cannot be accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {reason}")]
pub struct Invalid {
    pub field: String,
    pub reason: String,
}

impl Invalid {
    pub fn new(field: impl Into<String>, reason: impl ToString) -> Self {
        Self { field: field.into(), reason: reason.to_string() }
    }
}

fn require(holds: bool, field: &str, reason: &str) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::new(field, reason)) }
}

fn check_text(field: &str, text: Option<&str>) -> Result<(), Invalid> {
    let fits = |text: &str| text.chars().count() <= 256 && text.chars().all(mcx_wire::xml::is_xml_char);
    require(text.is_none_or(fits), field, "must be at most 256 characters, and none that XML cannot carry")
}
